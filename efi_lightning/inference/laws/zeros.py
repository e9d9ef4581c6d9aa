"""Any law with more zeros than it would give, or with zeros of their own."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from efi_lightning.core.design import Equation
from efi_lightning.inference.laws.base import Information, Law, Observed
from efi_lightning.inference.laws.standard import FAR, TINY, log1mexp
from efi_lightning.inference.laws.within import sample_within

if TYPE_CHECKING:
    from scipy.sparse import sparray

LEAST_LOGIT = -30.0  # of the chance of a zero, below which nothing changes
LEAST_PREDICTOR = -20.0  # of a chance under a hurdle. Below it, rounding would swamp the chance of any success


class Zeros(Law):
    """The first extra is the logit of the chance `zero`. The predictor and the other extras are those of `law`.

    An inflated row is an extra zero with that chance, and otherwise follows `law`. Under a `hurdle` it is any zero, and
    otherwise follows the part of `law` above zero.
    """

    def __init__(self, law: Law, hurdle: bool) -> None:
        self.law, self.hurdle, self.names = law, hurdle, ("zero", *law.names)
        self.link, self.step, self.largest_mean = law.link, law.step, law.largest_mean
        self.limits, self.dispersed = {"zero": LEAST_LOGIT, **law.limits}, law.dispersed and bool(law.names)
        self.cuts_off = hurdle and bool(law.step)
        self.levels_off = bool(law.step)

    @property
    def log_linear(self) -> bool:
        return self.law.log_linear and not self.cuts_off

    def _is_zero(self, seen: Observed) -> Tensor:
        return seen.high <= self.step / 2

    def _inner(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Observed, Tensor, Tensor]:
        """The arguments of `law`."""
        if self.cuts_off:
            predictor = predictor.clamp(min=-FAR / 2 if self.link == "log" else LEAST_PREDICTOR)
        return self._above_zero(seen), predictor, extras[..., 1:, :]

    def _above_zero(self, seen: Observed) -> Observed:
        """A law of positive numbers has no place for a zero, so another value stands in for it."""
        if self.step:
            return seen
        low, high = (self.law.own_scale(end.masked_fill(self._is_zero(seen), 0.5)) for end in seen[:2])
        return seen.within(low, high, seen.kind)

    def observe(self, data: Equation) -> Observed:
        seen = super().observe(data)
        return seen._replace(floor=None, ceiling=None)

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        inner, logit = self._inner(seen, predictor, extras), extras[..., 0, :]
        own = self.law.log_prob(*inner)
        if self.cuts_off:
            own = (own - log1mexp(self.law.log_zero(*inner))).clamp(max=0)
        zero = logsigmoid(logit)
        rest = zero - logit + own
        return torch.where(self._is_zero(seen), zero if self.hurdle else torch.logaddexp(zero, rest), rest)

    def cdf(self, y: Tensor, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        inner, logit = self._inner(seen, predictor, extras), extras[..., 0, :]
        below, above = self.law.cdf(self.law.own_scale(y), *inner)
        if self.cuts_off:
            nothing = self.law.log_zero(*inner)
            some = log1mexp(nothing).exp()
            above = (above / some).clamp(max=1)
            below = torch.where(above < 0.5, 1 - above, (below - nothing.exp()).clamp(min=0) / some)
        zero, rest = logit.sigmoid(), logit.neg().sigmoid()
        return (zero + rest * below).masked_fill(y <= 0, 0.0), (rest * above).masked_fill(y <= 0, 1.0)

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        """A zero among positive numbers has the range of the whole chance `zero`."""
        return super().scores(seen._replace(high=seen.high.clamp(min=TINY)), predictor, extras)

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        return self._joined(self.law.information(*self._inner(seen, predictor, extras)), seen, predictor, extras)

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        return self._joined(self.law.weight(*self._inner(seen, predictor, extras)), seen, predictor, extras)

    def _joined(self, own: Information, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """Each part by itself. For `law`, a row counts by the chance that it came from there, given its response.

        Jeffreys' rule would count a zero in full however large its mean, and then the density need not be proper.
        """
        logit, is_zero = extras[..., 0, :], self._is_zero(seen)
        zero, rest = logit.sigmoid(), logit.neg().sigmoid()
        share, about_zero = (~is_zero).double() + torch.zeros_like(predictor), zero * rest
        if self.step:
            nothing = self.law.log_zero(*self._inner(seen, predictor, extras))
            if self.hurdle:  # Close to the share of a count's variance that is left above zero.
                share = share * (1 - (nothing / 2).exp() / 2)
            else:
                extra = logit - nothing  # the log odds that a zero is an extra one
                share = torch.where(is_zero, extra.neg().sigmoid(), share)
                about_zero = about_zero * extra.sigmoid() * nothing.expm1().neg()
        own, about_zero = own.times(share), about_zero.expand_as(share)[..., None, None, :]
        if own.extras is None:
            return Information(own.predictor, None, about_zero)
        others = len(self.law.names)
        extras = pad(own.extras, (0, 0, 1, 0, 1, 0)) + pad(about_zero, (0, 0, 0, others, 0, others))
        return Information(own.predictor, None if own.cross is None else pad(own.cross, (0, 0, 1, 0)), extras)

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        inner, *others = self._inner(seen, predictor, extras)
        if self.cuts_off:
            ones = torch.ones_like(seen.size)
            y = sample_within(self.law, inner.within(ones, ones * torch.inf), others[0], others[1], rng)
        else:
            y = self.law.sample(inner, others[0], others[1], rng)
        return y.masked_fill(torch.as_tensor(rng.random(y.shape)) < extras[..., 0, :].sigmoid(), 0.0)

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        inner = self._inner(seen, predictor, extras)
        mean, rest = self.law.mean(*inner), extras[..., 0, :].neg().sigmoid()
        mean = mean / log1mexp(self.law.log_zero(*inner)).exp() if self.cuts_off else mean
        return (mean * rest).masked_fill(rest == 0, 0.0)

    def working(self, seen: Observed) -> Tensor:
        """A zero may say nothing of the predictor, so it gets the mean of the others."""
        values, is_zero = self.law.working(self._above_zero(seen)), self._is_zero(seen)
        return values.where(~is_zero, values[~is_zero].mean().nan_to_num(0.0))

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        is_zero = self._is_zero(seen)
        share = (seen.total(is_zero) + 0.5) / (seen.rows + 1) / (1 if self.hurdle else 2)
        return torch.cat(
            [share.logit()[None], self.law.start(self._above_zero(seen).take(~is_zero), predictor[~is_zero])]
        )

    def constrain(self, extras: Tensor) -> Tensor:
        return torch.cat([extras[..., :1].sigmoid(), self.law.constrain(extras[..., 1:])], dim=-1)

    def unconstrain(self, values: Tensor) -> Tensor:
        return torch.cat([values[..., :1].logit(), self.law.unconstrain(values[..., 1:])], dim=-1)

    def scale_of(self, extra: str) -> str:
        return "logit" if extra == "zero" else self.law.scale_of(extra)

    def sides(self, seen: Observed) -> Tensor:
        sides = self.law.sides(self._above_zero(seen))
        sides = (sides - ((seen.low <= 1) & (sides >= 0)).double()) if self.cuts_off else sides
        return sides.masked_fill(self._is_zero(seen), -1.0)

    def margins(self, seen: Observed) -> Sequence["sparray"]:
        """The two parts have margins apart. Under a hurdle a zero has none for the predictor."""
        from scipy import sparse

        (own,), is_zero = super().margins(seen), self._is_zero(seen).numpy()
        own = own @ sparse.diags_array(1.0 - is_zero) if self.hurdle else own
        # A range that holds zero and more may gain or lose by more zeros, so it holds their chance in place.
        rows, unclear = sparse.eye_array(len(is_zero), format="csr"), (seen.low <= 0).numpy() & ~is_zero
        zeros = sparse.vstack([rows[is_zero | unclear], -rows[~is_zero]])
        return [sparse.vstack([own, 0 * zeros]), sparse.vstack([0 * own, zeros])]

    def events(self, seen: Observed) -> float:
        """The fewer of the zeros and the other rows."""
        zeros = float(seen.total(self._is_zero(seen)))
        return min(zeros, seen.rows - zeros)
