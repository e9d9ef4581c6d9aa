"""Parameters at which the fit jumps or bends as they pass a row: change points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.errors import InputError
from efi_lightning.inference.search.subsample import spaced_rows

BISECTIONS = 70  # more than float64's 53 bits, so that a break is found to rounding error from a wide bracket
NUDGE = 1e-9  # of a column's range
BREAK_ROWS = 64  # at which a parameter is tried for a break: a sample, as each costs four evaluations


@dataclass(frozen=True)
class Threshold:
    """One change point.

    Attributes:
        breaks: The values, in order, at which it passes a row.
        jumps: Whether that row's value jumps there. If not, only its slope does.
        sloping: Whether the fit also moves with it between the breaks.
    """

    index: int
    breaks: Tensor
    jumps: bool
    sloping: bool


def find_thresholds(
    equation: GeneratingEquation, x: Tensor, point: Tensor, no_slope: Tensor, curved: Tensor
) -> list[Threshold]:
    """Those among the `curved` parameters, at `point`. One with `no_slope` must be a threshold."""
    equation, found = equation.natural(), []
    for index in curved.nonzero()[:, 0].tolist():
        sloping = not no_slope[index]
        columns = [column for column in x if not sloping or column.min() <= point[index] <= column.max()]
        kinds = [_kind(equation, x, point, index, column) for column in columns]
        # Another column may share a few values with the one that the parameter is compared to.
        rows, jumps, place = max(((*kind, place) for place, kind in enumerate(kinds)), default=(0, False, 0))
        if rows:
            found.append(Threshold(index, columns[place].unique(), jumps, sloping))
        elif not sloping:
            found.append(Threshold(index, _bisected(equation, x, point, index), True, False))
    return found


def _at(equation: GeneratingEquation, x: Tensor, point: Tensor, index: int, values: Tensor) -> tuple[Tensor, Tensor]:
    """The equation and its slope in one parameter, when each row has its own `values` of it, (..., row)."""
    points = point.repeat(*values.shape, 1)
    points[..., index] = values
    value, jacobian, _ = equation.linearise(x, torch.ones_like(values), points)
    return value, jacobian[..., index, :]


def _kind(equation: GeneratingEquation, x: Tensor, point: Tensor, index: int, column: Tensor) -> tuple[int, bool]:
    """At how many of the column's values the fit breaks as the parameter passes them, and whether it jumps there.

    A jump is as large across a narrow gap as across a wide one. A steep slope is not, and nor is a pole.
    """
    nudge = NUDGE * (column.max() - column.min()) + 1e-14 * column.abs().max()
    some = spaced_rows(x, BREAK_ROWS)
    x, column = x[:, some], column[some]
    offsets = nudge * column.new_tensor([-1, 1, -100, 100])[:, None]
    for jumps, values in zip((True, False), _at(equation, x, point, index, column + offsets), strict=True):
        narrow, wide = values[1] - values[0], values[3] - values[2]
        broken = ((narrow - wide).abs() < 0.01 * narrow.abs()) & (narrow.abs() > 1e-10 * values[0].abs())
        # A ratio of a column to a parameter breaks where both are zero, and nowhere else.
        if column[broken].any() and column.min() < column.max():
            return len(column[broken].unique()), jumps
    return 0, False


def _bisected(equation: GeneratingEquation, x: Tensor, point: Tensor, index: int) -> Tensor:
    """Where each row jumps, for a threshold that is not in the units of a column."""

    def value(position: Tensor) -> Tensor:
        return _at(equation, x, point, index, position)[0]

    here = point[index].expand(x.shape[-1])
    size = point[index].abs() + 1e-300
    ends = [size * torch.full_like(here, reach).sinh() for reach in (-40.0, 40.0)]
    now = value(here)
    # A logarithm of the threshold is not defined below zero.
    ends[0] = torch.where(value(ends[0]).isnan(), size * 1e-17, ends[0])
    changed = [value(end) != now for end in ends]
    far = torch.where(changed[0], ends[0], ends[1])
    inner, outer = (here / size).asinh(), (far / size).asinh()
    for _ in range(BISECTIONS):
        middle = (inner + outer) / 2
        same = value(size * middle.sinh()) == now
        inner, outer = torch.where(same, middle, inner), torch.where(same, outer, middle)
    breaks = size * outer.sinh()
    sweep = size * torch.linspace(-12, 12, 97, dtype=torch.float64).sinh()[:, None].expand(-1, len(here))
    once = bool(((value(sweep).diff(dim=0).abs() > 0).sum(0) <= 1).all())
    breaks = breaks[changed[0] | changed[1]].unique()
    if not once or len(breaks) < 2:
        name = equation.names[index]
        raise InputError(
            f"The equation has no slope in '{name}', and '{name}' is not a threshold that each row passes once. "
            f"Write it as a comparison such as (x > {name}), with one parameter for each change, or smoothly."
        )
    return breaks
