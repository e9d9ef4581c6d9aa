"""Plots of a fitted function along each of its inputs."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.core.intervals import tail_probabilities
from efi_lightning.core.pictures import Picture, Series

MOST_PICTURES = 12  # of the inputs along which the function changes most, to keep a report short
_CURVE_POINTS = 60  # enough to look smooth, and each is a row that every draw predicts
_MOST_DRAWN_LEVELS = 30  # of a factor: more labels would not be legible


def along_each(
    kind: str, label: str, net: Equation, function: Callable[[Equation], Tensor], level: float
) -> list[Picture]:
    """`function` gives (draw, row). Of many inputs, those along which it changes most are drawn."""
    places = {term: [net.names.index(name) for name in names] for term, names in net.terms.items()}
    typical = net.x.median(0).values
    for columns in places.values():
        if len(columns) > 1:
            rows, counts = net.x[:, columns].unique(dim=0, return_counts=True)
            typical[columns] = rows[counts.argmax()]
    held = " The other inputs are at their medians, or their commonest levels." * (len(places) > 1)
    pictures = []
    for term, columns in places.items():
        values, labels = _grid(net, columns)
        if len(values) < 2:
            continue
        x = typical.repeat(len(values), 1)
        x[:, columns] = values
        draws = function(replace(net, x=x, y=x[:, :0]))
        bands = draws.quantile(torch.tensor(tail_probabilities(level), dtype=draws.dtype), dim=0).tolist()
        words = (
            f"{kind}:{term}",
            f"{label[0].upper()}{label[1:]}, along {term}",
            f"With {level * 100:g}% pointwise confidence intervals.{held}",
        )
        if labels:
            series = Series("", [float(place) for place in range(len(labels))], *bands)
            pictures.append(Picture(*words, "intervals", label, term, [series], labels))
        else:
            pictures.append(Picture(*words, "curves", term, label, [Series("", values[:, 0].tolist(), *bands)]))
    changes = [max(picture.series[0].estimate) - min(picture.series[0].estimate) for picture in pictures]
    shown = sorted(range(len(pictures)), key=lambda place: -changes[place])[:MOST_PICTURES]
    return [pictures[place] for place in sorted(shown)]


def _grid(net: Equation, columns: list[int]) -> tuple[Tensor, list[str]]:
    """(point, column), and the points' labels if the term is a factor or has only two values."""
    x = net.x[:, columns]
    if len(columns) > 1:
        levels = torch.eye(len(columns), dtype=x.dtype)[:_MOST_DRAWN_LEVELS]
        indicators = bool((x.sum(1) == 1).all() and (x * (1 - x) == 0).all())
        return (levels, [net.names[column] for column in columns[:_MOST_DRAWN_LEVELS]]) if indicators else (x[:0], [])
    if len(distinct := x.unique()) <= 2:
        return distinct[:, None], [f"{net.names[columns[0]]} = {value:g}" for value in distinct.tolist()]
    return torch.linspace(float(x.min()), float(x.max()), _CURVE_POINTS, dtype=x.dtype)[:, None], []
