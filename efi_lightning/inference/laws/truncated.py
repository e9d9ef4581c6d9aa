"""Any law for rows that would not have been in the table, had their response been outside a window."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from efi_lightning.inference.laws.base import Information, Law, Observed
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.laws.within import sample_within
from efi_lightning.inference.laws.wrapper import Wrapper

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Truncated(Wrapper):
    """The window is `Observed.entry` and `exit`, which is infinite unless `capped`. The mean is the whole law's."""

    def __init__(self, law: Law, capped: bool) -> None:
        super().__init__(law.censored())
        self.capped, self.levels_off = capped, True

    def _log_chance(self, seen: Observed, low: Tensor, high: Tensor, predictor: Tensor, extras: Tensor) -> Tensor:
        return self.law.log_prob(seen.within(low, high), predictor, extras)

    def _log_window(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return self._log_chance(seen, *_window(seen), predictor, extras)

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        entry, exit = _window(seen)
        # An open end of a censored row stops at the window's.
        kind = None if seen.kind == "below" or (seen.kind == "above" and self.capped) else seen.kind
        inside = seen.within(seen.low.maximum(entry), seen.high.minimum(exit), kind)
        return self.law.log_prob(inside, predictor, extras) - self._log_window(seen, predictor, extras)

    def cdf(self, y: Tensor, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        entry, exit = _window(seen)
        least, most = y <= entry, y >= exit + self.step
        y, whole = y.where(~(least | most), seen.recorded()), self._log_window(seen, predictor, extras)
        below, above = (
            (self._log_chance(seen, low, high, predictor, extras) - whole).exp()
            for low, high in ((entry, y - self.step), (y, exit))
        )
        return below.where(~(least | most), most.double()), above.where(~(least | most), least.double())

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        return Law.scores(self, seen, predictor, extras)

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The likelihood levels off as the law leaves the window, so the weight must fade there.

        The factor is close to the share of a normal law's information that is left. Counts need none for their lower
        limit, since their own information fades with their mean.
        """
        entry, exit = _window(seen)
        of_rows = self.law.weight(seen, predictor, extras)
        if self.step and not self.capped:
            return of_rows
        log_chance = self._log_chance(seen, entry - math.inf if self.step else entry, exit, predictor, extras)
        return of_rows.times((1 - log_chance) ** -2)

    def flat(self, seen: Observed) -> bool:
        return False

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        return sample_within(self.law, seen.within(*_window(seen)), predictor, extras, rng)

    def sides(self, seen: Observed) -> Tensor:
        entry, exit = _window(seen)
        ends = (seen.high >= exit).double() - (seen.low <= entry).double()
        return ends.where(ends != 0, self.law.sides(seen)) if self.step else self.law.sides(seen)

    def margins(self, seen: Observed) -> Sequence["sparray"]:
        own = self.law.margins(seen)
        return own if len(own) > 1 else Law.margins(self, seen)

    def censored(self) -> Law:
        return self


class TruncatedLocationScale(Truncated):
    law: LocationScale

    def log_scale(self, extras: Tensor) -> Tensor:
        return self.law.log_scale(extras)

    def _between(self, low: Tensor, high: Tensor) -> Tensor:
        """The log chance of a range of the noise that ends where the window does."""
        standard = self.law.standard
        return standard.log_between(low, high) if self.capped else standard.log_above(standard.bounded(low))

    def _log_window(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        window = seen.within(*_window(seen))
        return self._between(*self.law.standardised(window, predictor, self.law.precision(seen, extras)))

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The Jacobian of the truncated law's quantile function: no row can follow the law past the window's ends."""
        precision, standard = self.law.precision(seen, extras), self.law.standard
        low, high = self.law.standardised(seen.within(*_window(seen)), predictor, precision)
        t = (seen.recorded() - predictor) * precision
        whole = self._between(low, high) + standard.log_pdf(t)
        ends = [(low, self._between(t, high)), *([(high, standard.log_between(low, t))] if self.capped else [])]
        by_mean, by_scale = torch.ones_like(t), t
        for end, beyond in ends:
            place = end.nan_to_num(0.0, 0.0, 0.0)
            held = (standard.log_pdf(place) + beyond - whole).masked_fill(end.isinf(), -math.inf).exp()
            by_mean, by_scale = by_mean - held, by_scale - held * place
        size = seen.size * by_mean.square()
        if not self.names or extras.shape[-1] > 1:
            return Information.diagonal(size, *[by_mean.square()] * len(self.names))
        by_scale = by_scale / precision
        cross, own = seen.size * by_mean * by_scale, seen.size * by_scale.square()
        return Information(size, cross[..., None, :], own[..., None, None, :])


def truncated(law: Law, capped: bool) -> Truncated:
    return (TruncatedLocationScale if isinstance(law, LocationScale) else Truncated)(law, capped)


def _window(seen: Observed) -> tuple[Tensor, Tensor]:
    assert seen.entry is not None and seen.exit is not None
    return seen.entry, seen.exit
