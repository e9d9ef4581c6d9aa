"""A survival fit, drawn over the Kaplan-Meier steps of the same rows."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.core.intervals import tail_probabilities
from efi_lightning.core.pictures import Picture, Series
from efi_lightning.inference.kaplan_meier import staircase

MOST_GROUPS = 6
THIRDS = ("worst third", "middle third", "best third")
TIMES, DRAWS, ROWS = 50, 400, 40

Surviving = Callable[[Tensor, Mapping[str, Tensor], Tensor], Tensor]
"""From rows, draws and times to the chance of surviving, (time, draw, row)."""


def survival_picture(
    data: Equation,
    theta: Mapping[str, Tensor],
    typical: Tensor,
    surviving: Surviving,
    level: float,
    beyond: float = 0.02,
) -> Picture:
    """`typical` is each row's predictor. A group's curve is the mean of its rows' curves, as its steps are.

    With late entry, both are for those who live to the group's first entry. They go on for the share `beyond`.
    """
    y = data.y[:, 0].numpy()
    low, high = (y, y) if data.limits is None else (data.limits.low.clamp(min=0).numpy(), data.limits.high.numpy())
    draws = {name: values[:: max(1, len(values) // DRAWS)] for name, values in theta.items()}
    counts = np.ones(len(y)) if data.frequencies is None else data.frequencies.numpy()
    entry = np.zeros(len(y)) if data.window is None else data.window[:, 0].clamp(min=0).numpy()
    plain, series = ((low == high) | np.isinf(high)).all(), []
    # Turnbull's estimate knows of no truncation, and Kaplan and Meier's only of late entry.
    stepped = data.window is None or (plain and bool(data.window[:, 1].isinf().all()))
    for label, rows in _groups(data, typical.numpy()):
        rows, size = rows[typical.numpy()[rows].argsort()], min(ROWS, int(counts[rows].sum()))
        some = rows[np.searchsorted(counts[rows].cumsum(), (np.arange(size) + 0.5) / size * counts[rows].sum())]
        times = torch.linspace(entry[rows].min(), (1 + beyond) * float(y.max()), TIMES, dtype=torch.float64)
        each = surviving(torch.as_tensor(some), draws, times)
        chances = (each / each[0] if times[0] else each).nan_to_num(0.0).mean(-1).numpy()
        estimate, lower, upper = np.quantile(chances, tail_probabilities(level), axis=1).tolist()
        steps = staircase(low[rows], high[rows], entry[rows], counts[rows]) if stepped else []
        steps = [[max(time, float(times[0])), share] for time, share in steps]
        series.append(Series(label, times.tolist(), estimate, lower, upper, steps=steps))
    name = "the Kaplan-Meier" if plain else "Turnbull's form of the Kaplan-Meier"
    caption = f"The fitted chance of surviving, with its {100 * level:g}% confidence band."
    caption += f" The steps are {name} estimate for the same rows, which assumes no law." * bool(stepped)
    caption += " Each curve is for those who live to the first entry among its rows." * bool(entry.min())
    caption += " The rows are split by their fitted lifetimes." * (series[0].label in THIRDS)
    return Picture("curve", "Survival", caption, "curves", data.responses[0], "share surviving", series)


def _groups(data: Equation, typical: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Each combination of the predictors, where there are few. Otherwise thirds of the rows, by their fit."""
    x = data.x.numpy()
    kinds, member = np.unique(x, axis=0, return_inverse=True) if len(np.unique(typical)) <= 50 else (x, None)
    if member is None or len(kinds) > MOST_GROUPS:
        third = np.searchsorted(np.quantile(typical, [1 / 3, 2 / 3]), typical)
        return [(label, np.flatnonzero(third == at)) for at, label in enumerate(THIRDS) if (third == at).any()]
    varying = [at for at, name in enumerate(data.names) if np.ptp(x[:, at]) > 0 and ":" not in name]
    labels = [
        [_label(data.names[at], kind[at]) for at in varying if kind[at] or "[" not in data.names[at]] for kind in kinds
    ]
    plain = "reference level" if varying else ""
    return [(", ".join(parts) or plain, np.flatnonzero(member.ravel() == at)) for at, parts in enumerate(labels)]


def _label(column: str, value: float) -> str:
    name, bracket, level = column.removesuffix("]").partition("[")
    return f"{name} = {level.removeprefix('T.')}" if bracket and value == 1 else f"{column} = {value:.4g}"
