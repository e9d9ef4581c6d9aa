"""The p-value of any quantities against zero: from the draws where they resolve it, and else from the law's tail."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from efi_lightning.core.diagnostics import diagnose
from efi_lightning.core.wording import p_value_text
from efi_lightning.results import p_values, tails
from efi_lightning.results.closed_form import Linearity
from efi_lightning.results.findings import is_scale
from efi_lightning.results.law import LARGEST, Law
from efi_lightning.results.likelihood_ratio import LikelihoodRatio
from efi_lightning.results.p_values import Alternative

# From here up, a p-value is always a share of the draws, so that it agrees with the 95% interval.
AGREED = 0.04
ENOUGH_BEYOND = 20  # effective draws, whose share has an error of 22%
_FEWEST_TO_EXTEND = 400  # effective draws
_MOST_SCALES = 12
_MISFIT = 1e-3  # a fitted tail is given up if the draws that lie in it are this unlikely
_TINY = 1e-300
_ROUNDING = 1e-13  # of a sum of a few terms, as a share of its size
_WORTH_REFITTING = 1e-20
_APART = 2.0  # the most by which the logs of two extrapolations may differ, as a ratio
# Smaller ones are shown as bounds.
_SHOWN, _SHOWN_EXTRAPOLATED = 1e-16, 1e-10


class PValue(NamedTuple):
    """A p-value that equals `resolution` is a bound. One that is `extrapolated` comes from a fitted tail."""

    p_value: float
    resolution: float
    extrapolated: bool = False

    def __str__(self) -> str:
        """`p = 0.031`, `p ≈ 3e-07` if it is extrapolated, or a bound such as `p < 0.001`."""
        if self.p_value < (least := _SHOWN_EXTRAPOLATED if self.extrapolated else _SHOWN):
            return f"p < {least:g}"
        if self.extrapolated:
            return f"p ≈ {self.p_value:.1g}"
        return f"p = {self.p_value:.2g}" if self.p_value < self.resolution else p_value_text(*self[:2])


COLUMNS = list(PValue._fields)


class Tester:
    """Tests quantities whose draws are in step with all those of a law. They are given as (quantity, draw).

    `ratio` makes the fit's likelihood ratio, if it has one. It is called when that is first needed.
    """

    extrapolates = True

    def __init__(self, law: Law, ratio: Callable[[], LikelihoodRatio | None] = lambda: None) -> None:
        self.law, self._make_ratio = law, ratio

    def ess(self, values: np.ndarray) -> float:
        """The smallest effective sample size among them."""
        found = diagnose(values.clip(-LARGEST, LARGEST).reshape(len(values), *self.law.shape))
        return float(np.fmin(np.fmin.reduce(np.minimum(found.ess_bulk, found.ess_tail)), self.law.size))

    def test(self, values: np.ndarray, alternative: Alternative = "two-sided", ess: float | None = None) -> PValue:
        """That all are zero. A one-sided test takes one quantity."""
        ess, sides = self.ess(values) if ess is None else ess, 2 if alternative == "two-sided" else 1
        floor = p_values.resolution(ess, self.law.size, sides)
        if not self.law.usable or _is_assumed(values):
            return PValue(math.nan, floor)
        ess, both = float(np.fmin(ess, self.law.size)), sides == 2
        share = p_values.joint_share(values) if both else p_values.tail_share(values[0], alternative)
        counted = PValue(float(np.maximum(share, floor)), floor)
        if not both and share > 0.5:
            return counted
        if (exact := self._exact(values)) is not None:
            return PValue(max(exact * sides / 2, _TINY), floor) if exact < AGREED or len(values) > 1 else counted
        resolved = min(AGREED, 2 * ENOUGH_BEYOND / ess) * sides / 2
        if not share < resolved:
            return counted
        per_tail = ess / 2 if both and len(values) == 1 else ess
        for extended in self._extensions(values, ess):
            extended *= sides / 2
            if extended < 4 * resolved and _likely(share * per_tail, extended * per_tail):
                return PValue(max(min(extended, resolved), _TINY), floor, True)
        return counted

    def linear(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Centres and loadings on `ClosedForm.noise`, if the law of these quantities is known."""
        return None if self.law.closed_form is None else self._linearity(values)

    def freedom(self, values: np.ndarray, ess: float) -> float:
        """The degrees of freedom of one quantity's t law."""
        if self.law.closed_form is not None:
            return self.law.closed_form.freedom
        tail = tails.Tail.of(values, self._scales, ess) if np.isfinite(values).all() else None
        return math.inf if tail is None else tail.freedom

    @cached_property
    def _ratio(self) -> LikelihoodRatio | None:
        return self._make_ratio()

    @cached_property
    def _linearity(self) -> Linearity:
        form = self.law.closed_form
        assert form is not None
        return Linearity(partial(form.standardised, self.law.near), len(form.names), self.law.size)

    @cached_property
    def _scales(self) -> np.ndarray:
        scales = [draws.ravel() for name, draws in self.law.near.items() if is_scale(name) and np.ptp(draws) > 0]
        return tails.scale_directions(np.reshape(scales[-_MOST_SCALES:], (-1, self.law.size)))

    def _exact(self, values: np.ndarray) -> float | None:
        """That of the t or F test."""
        if (linear := self.linear(values)) is None or self.law.closed_form is None:
            return None
        centres, loadings = linear
        if (found := _nearest(centres, loadings)) is None:
            return None
        direction, rank = found
        return tails.beyond(math.sqrt(direction @ centres), rank, self.law.closed_form.freedom)

    def _extensions(self, values: np.ndarray, ess: float) -> Iterator[float]:
        """The two-sided p-values that could carry on from the draws, the better first."""
        if not self.extrapolates or ess < max(_FEWEST_TO_EXTEND, 10 * len(values)) or not np.isfinite(values).all():
            return
        fitted = self._fitted(values, ess)
        ratio = self._ratio if fitted is None or fitted > _WORTH_REFITTING else None
        found = None if ratio is None else ratio(values)
        # Far from the draws' own answer, the search has failed or the likelihood is not their law.
        if found is not None and (
            fitted is None or 1 / _APART < math.log(found + _TINY) / math.log(min(fitted, AGREED)) < _APART
        ):
            yield found
        if fitted is not None:
            yield fitted

    def _fitted(self, values: np.ndarray, ess: float) -> float | None:
        """From the tail of the one combination of the quantities in which zero lies farthest out."""
        values = values / np.abs(values).max(axis=1, keepdims=True).clip(_TINY)
        centres = values.mean(axis=1)
        if (found := _nearest(centres, values - centres[:, None])) is None:
            return None
        direction, rank = found
        along = direction @ values
        if (tail := tails.Tail.of(along, self._scales, ess)) is None:
            return None
        seen = min(AGREED / 2, ENOUGH_BEYOND / ess)
        fitted = tails.beyond(tail.distance(float(np.quantile(along, seen))), 1, tail.freedom) / 2
        if not _likely(seen * ess, fitted * ess):
            return None
        # The direction was chosen for its small spread in these very draws.
        return tails.beyond(max(0.0, tail.distance(0.0)) * (1 - (rank - 1) / ess), rank, tail.freedom)


def _is_assumed(values: np.ndarray) -> bool:
    """Whether one of the quantities is the same in every draw, and not zero, as what rests on fixed values is."""
    with np.errstate(invalid="ignore"):
        return bool((np.ptp(values, axis=1) < _ROUNDING * np.abs(values).min(axis=1)).any())


def _nearest(centres: np.ndarray, loadings: np.ndarray) -> tuple[np.ndarray, int] | None:
    """V⁻¹ times the centres, for V = loadings loadingsᵀ, and V's rank. None if the quantities can never all be 0."""
    unit = np.linalg.norm(loadings, axis=1)
    if not unit.all():
        return None
    centres, loadings = centres / unit, loadings / unit[:, None]
    variances, axes = np.linalg.eigh(loadings @ loadings.T)
    varies = variances > 1e-13 * variances[-1]
    if (np.abs(axes[:, ~varies].T @ centres) > 1e-5 * np.abs(centres).max()).any():
        return None
    return axes[:, varies] @ (axes[:, varies].T @ centres / variances[varies]) / unit, int(varies.sum())


def _likely(count: float, mean: float) -> bool:
    """Whether a Poisson count of this mean could be so large, and so small."""
    return min(special.gammaincc(count + 1, mean), special.gammainc(count, mean) if count else 1.0) > _MISFIT
