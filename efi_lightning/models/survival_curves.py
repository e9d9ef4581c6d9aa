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
    data: Equation, theta: Mapping[str, Tensor], typical: Tensor, surviving: Surviving, level: float
) -> Picture:
    """`typical` is each row's predictor. A group's curve is the mean of its rows' curves, as its steps are."""
    y = data.y[:, 0].numpy()
    low, high = (y, y) if data.limits is None else (data.limits.low.clamp(min=0).numpy(), data.limits.high.numpy())
    draws = {name: values[:: max(1, len(values) // DRAWS)] for name, values in theta.items()}
    times, series = torch.linspace(0, 1.02 * float(y.max()), TIMES, dtype=torch.float64), []
    for label, rows in _groups(data, typical.numpy()):
        places = (np.arange(min(ROWS, len(rows))) + 0.5) / min(ROWS, len(rows))
        some = rows[typical.numpy()[rows].argsort()][(places * len(rows)).astype(int)]
        chances = surviving(torch.as_tensor(some), draws, times).mean(-1).numpy()
        estimate, lower, upper = np.quantile(chances, tail_probabilities(level), axis=1).tolist()
        series.append(Series(label, times.tolist(), estimate, lower, upper, steps=staircase(low[rows], high[rows])))
    steps = "Kaplan-Meier" if ((low == high) | np.isinf(high)).all() else "Turnbull's form of the Kaplan-Meier"
    caption = (
        f"The fitted chance of surviving, with its {100 * level:g}% confidence band. The steps are the {steps} "
        "estimate for the same rows, which assumes no law."
    )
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
