"""The parameters' limits, and the coordinates in which the inverse is learnt."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from efi_lightning.core.errors import InputError

Limits = Mapping[str, tuple[float, float]]

# An end with no limit is followed to sinh(8), which is 1,500 units. A draw that gets there has no end.
FARTHEST = 8.0
# A parameter with one limit is even in its logarithm down to a tenth of its start, and can still reach the limit.
UNIT_NEAR_LIMIT = 0.1
STRAIGHT = 20  # sds. A unit this large leaves sinh straight over the draws.
FIRST_REACH = 1.5  # round a start, in coordinates: a factor of 4.5 each way, or twice the size of a real start


@dataclass(frozen=True)
class Space:
    """Each parameter is `origin + unit × sinh(v)` of its coordinate v, or `exp(v)` where `logarithmic`.

    Attributes:
        limits: (2, parameter), in the user's units. They may be infinite.
        first: (2, parameter), the coordinates between which the search begins.
    """

    names: tuple[str, ...]
    limits: np.ndarray
    origin: np.ndarray
    unit: np.ndarray
    logarithmic: np.ndarray
    first: np.ndarray

    @classmethod
    def of(cls, limits: Limits, start: Mapping[str, float], sizes: Mapping[str, float] | None = None) -> "Space":
        """`sizes` are plausible distances from the start, where more is known of them than that they are 1."""
        rows = [
            _coordinate(name, *ends, start.get(name), (sizes or {}).get(name, 1.0)) for name, ends in limits.items()
        ]
        origin, unit, logarithmic, *first = map(np.array, zip(*rows, strict=True))
        return cls(tuple(limits), np.array(list(limits.values()), float).T, origin, unit, logarithmic, np.stack(first))

    @property
    def box(self) -> np.ndarray:
        """(2, parameter): the limits as coordinates, all finite."""
        return np.where(np.isfinite(self.limits), self.coordinates(self.limits), [[-FARTHEST], [FARTHEST]])

    def coordinates(self, theta: np.ndarray) -> np.ndarray:
        logs = np.log(np.where(self.logarithmic, theta, 1.0))
        return np.where(self.logarithmic, logs, np.arcsinh((theta - self.origin) / self.unit))

    def values(self, coordinates: np.ndarray) -> np.ndarray:
        """θ, (..., parameter). A coordinate at a limit gives exactly that limit."""
        theta = np.where(self.logarithmic, np.exp(coordinates), self.origin + self.unit * np.sinh(coordinates))
        for reached, limit in zip(self.at_ends(coordinates), self.limits, strict=True):
            theta = np.where(reached & np.isfinite(limit), limit, theta)
        return np.clip(theta, *self.limits)

    def at_ends(self, coordinates: np.ndarray) -> np.ndarray:
        """(2, ..., parameter): whether each is at its lower end, and at its upper end."""
        low, high = self.box
        return np.stack([coordinates <= low, coordinates >= high])

    def straightened(self, draws: np.ndarray) -> "Space":
        """With the real parameters even over these draws. The search needed their logarithm to travel far."""
        real = np.isinf(self.limits).all(0) & ~self.at_ends(draws).any((0, 1))
        spread = np.ptp(np.quantile(self.values(draws), [0.16, 0.84], axis=0), axis=0) / 2
        return replace(self, unit=np.where(real, np.maximum(self.unit, STRAIGHT * spread), self.unit))


def _coordinate(
    name: str, low: float, high: float, start: float | None, size: float
) -> tuple[float, float, bool, float, float]:
    """The origin, the unit, whether it is logarithmic, and the two coordinates between which the search begins."""
    if not low < high:
        raise InputError(f"The bounds of '{name}' leave it no room within its constraint.")
    if start is not None and not low <= start <= high:
        raise InputError(f"start gives {name} = {start:g}, which is outside its limits, {low:g} to {high:g}.")
    if math.isfinite(low) and math.isfinite(high):
        if low > 0:
            origin, unit, ends = 0.0, 1.0, np.log([low, high])
        else:  # So large a unit leaves sinh straight.
            origin, unit, ends = (low + high) / 2, 10 * (high - low), np.arcsinh([-0.05, 0.05])
        if start is not None:  # It singles out one of several solutions, or a small part of a vast range.
            centre = math.log(start) if low > 0 else math.asinh((start - origin) / unit)
            reach = min(FIRST_REACH, (ends[1] - ends[0]) / 4)
            ends = np.clip([centre - reach, centre + reach], *ends)
        return origin, unit, low > 0, ends[0], ends[1]
    if start is None:
        key = name.partition("[")[0]
        raise InputError(
            f"The parameter '{name}' needs two finite limits or a start, so that the simulations know where to begin. "
            f'Give it constraints.interval(low, high), or bounds="{{{key}: [low, high]}}", or start="{{{key}: value}}".'
        )
    if math.isinf(low) and math.isinf(high):
        return start, max(abs(start), size), False, -FIRST_REACH, FIRST_REACH
    origin = low if math.isfinite(low) else high
    if start == origin:
        raise InputError(f"start gives {name} = {start:g}, which is its limit. Give a value of a plausible size.")
    centre = math.copysign(math.asinh(1 / UNIT_NEAR_LIMIT), start - origin)
    return origin, abs(start - origin) * UNIT_NEAR_LIMIT, False, centre - FIRST_REACH, centre + FIRST_REACH
