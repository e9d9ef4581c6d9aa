"""Standard noise laws, with tails that keep their precision in logs."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from efi_lightning.core.noise import Noise

FAR = 600.0  # stands in for an open end, and has a finite exponential
TINY = 1e-300  # stands in for 0 under a log, just above float64's underflow
NEGLIGIBLE = -300.0  # a log chance
LOG_ROOT_2PI = math.log(2 * math.pi) / 2
LOG2_E = math.log2(math.e)  # torch's exp2 is four times as fast as its exp
NORMAL_REACH = 37.0  # erfc underflows beyond this
NARROW = 1e-4  # the chance of a shorter range is its length times the density, as a difference would cancel
KNOTS, TABLE_REACH = 4000, 14.0  # of a table, which is even in asinh of the value


class Standard:
    """The law of one number t, with no parameters."""

    def log_pdf(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def log_below(self, t: Tensor) -> Tensor:
        raise NotImplementedError

    def log_above(self, t: Tensor) -> Tensor:
        return self.log_below(-t)

    def quantile(self, probability: np.ndarray) -> Tensor:
        raise NotImplementedError

    def bounded(self, t: Tensor) -> Tensor:
        """t, with an infinite value replaced by one that has no mass beyond it."""
        return t.clamp(-FAR, FAR)

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        """The log chance of a range, from the nearer tail. Either end may be infinite."""
        low, high = self.bounded(low), self.bounded(high)
        upper = low + high > 0
        near = torch.where(upper, self.log_above(low), self.log_below(high))
        far = torch.where(upper, self.log_above(high), self.log_below(low))
        narrow = (high - low < NARROW) & (far > NEGLIGIBLE)
        short = self.log_pdf(torch.where(narrow, (low + high) / 2, 0.0)) + (high - low).clamp(min=TINY).log()
        return torch.where(narrow, short, near + log1mexp(far - near))

    def log_sharpness(self, t: Tensor) -> Tensor:
        """The log of the information about the law's location that lies in knowing on which side of t it fell."""
        t = self.bounded(t)
        return 2 * self.log_pdf(t) - self.log_below(t) - self.log_above(t)

    def class_parts(self, cuts: Tensor) -> tuple[Tensor, Tensor]:
        """The density at rising cuts, (..., cut, row), and the chances of the classes that they divide."""
        below, above = self.log_below(cuts).exp(), self.log_above(cuts).exp()
        return self.log_pdf(cuts).exp(), _chances(cuts, below, above)

    def normal_score(self, t: Tensor) -> Tensor:
        return torch.where(t.isinf(), t, normal_score(self.log_below(t).exp(), self.log_above(t).exp()))

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
        return self.quantile(rng.uniform(math.ulp(1.0), 1.0, shape))


class Gaussian(Standard):
    def log_pdf(self, t: Tensor) -> Tensor:
        return t.square() * -0.5 - LOG_ROOT_2PI

    def log_below(self, t: Tensor) -> Tensor:
        # torch's own log_ndtr is ten times slower. Beyond erfc's reach the tail goes on as its asymptote.
        near = t.clamp(min=-NORMAL_REACH)
        beyond = near - t
        return (torch.erfc(near * -(0.5**0.5)) / 2).log() - beyond * (beyond / 2 + NORMAL_REACH + 1 / NORMAL_REACH)

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        low, high = self.bounded(low), self.bounded(high)
        near = self.log_below(torch.minimum(high, -low))
        return near + log1mexp(self.log_below(torch.minimum(low, -high)) - near)

    def quantile(self, probability: np.ndarray) -> Tensor:
        return torch.special.ndtri(torch.as_tensor(probability))

    def normal_score(self, t: Tensor) -> Tensor:
        return t


class Logistic(Standard):
    def log_pdf(self, t: Tensor) -> Tensor:
        return 2 * logsigmoid(t) - t

    def log_below(self, t: Tensor) -> Tensor:
        return logsigmoid(t)

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        low, high = self.bounded(low), self.bounded(high)
        return (high.sigmoid() * low.neg().sigmoid() * (low - high).expm1().neg()).clamp(min=TINY).log()

    def log_sharpness(self, t: Tensor) -> Tensor:
        return self.log_pdf(self.bounded(t))

    def class_parts(self, cuts: Tensor) -> tuple[Tensor, Tensor]:
        below, above = cuts.sigmoid(), cuts.neg().sigmoid()
        return below * above, _chances(cuts, below, above)

    def quantile(self, probability: np.ndarray) -> Tensor:
        return torch.logit(torch.as_tensor(probability))


class Extreme(Standard):
    """The log of a standard exponential variable: the noise of a Weibull lifetime, and of the cloglog link."""

    def log_pdf(self, t: Tensor) -> Tensor:
        return t + self.log_above(t)

    def log_below(self, t: Tensor) -> Tensor:
        return log1mexp(self.log_above(t))

    def log_above(self, t: Tensor) -> Tensor:
        return -(t.clamp(max=FAR) * LOG2_E).exp2()

    def log_between(self, low: Tensor, high: Tensor) -> Tensor:
        near = self.log_above(low)
        return near + log1mexp(self.log_above(high) - near)

    def quantile(self, probability: np.ndarray) -> Tensor:
        return torch.as_tensor(np.log(-np.log1p(-probability)))


class Tabulated(Standard):
    """The latent variable of any noise law. Few of torch's have a distribution function, so it is integrated once."""

    def __init__(self, noise: Noise) -> None:
        self.noise = noise
        places = torch.linspace(-TABLE_REACH, TABLE_REACH, 8 * KNOTS + 1, dtype=torch.float64)
        log_densities = (
            (noise.log_prob(places.sinh()) + places.cosh().log()).nan_to_num(-FAR, -FAR, -FAR).clamp(min=-FAR)
        )
        # Simpson's rule on each pair of steps.
        triples = log_densities.unfold(0, 3, 2) + torch.tensor([1.0, 4.0, 1.0], dtype=torch.float64).log()
        cells = triples.logsumexp(-1) + math.log(2 * TABLE_REACH / (8 * KNOTS) / 3)
        self._total = float(cells.logsumexp(0))
        self._tables = [_cubics(cells, log_densities), _cubics(cells.flip(0), log_densities.flip(0))]

    def bounded(self, t: Tensor) -> Tensor:
        return t.clamp(-math.sinh(TABLE_REACH), math.sinh(TABLE_REACH))

    def log_pdf(self, t: Tensor) -> Tensor:
        return self.noise.log_prob(t) - self._total

    def log_below(self, t: Tensor) -> Tensor:
        return self._look_up(0, t)

    def log_above(self, t: Tensor) -> Tensor:
        return self._look_up(1, -t)

    def _look_up(self, side: int, t: Tensor) -> Tensor:
        if self._tables[side].device != t.device:
            self._tables[side] = self._tables[side].to(t.device)
        place = (self.bounded(t).asinh() + TABLE_REACH) * (KNOTS / (2 * TABLE_REACH))
        index = place.detach().nan_to_num(0.0).long().clamp(0, KNOTS - 1)
        part, (a, b, c, d) = place - index, (row.take(index) for row in self._tables[side])
        return a + part * (b + part * (c + part * d))

    def quantile(self, probability: np.ndarray) -> Tensor:
        return self.noise.latent_quantile(probability)


def _cubics(cells: Tensor, log_densities: Tensor) -> Tensor:
    """Hermite's coefficients, (4, knot), of the log of the mass to the left, from the log mass of quarter intervals."""
    values = torch.cat([cells[:1], cells.logcumsumexp(0)])[::4]
    slopes = (log_densities[::8] - values).exp() * (2 * TABLE_REACH / KNOTS)
    rise = values.diff()
    # Where the density falls too fast for the grid, this keeps the curve rising.
    left, right = torch.minimum(slopes[:-1], 3 * rise), torch.minimum(slopes[1:], 3 * rise)
    return torch.stack([values[:-1] - values[-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


def _chances(cuts: Tensor, below: Tensor, above: Tensor) -> Tensor:
    inner = torch.where(cuts[..., 1:, :] < 0, below.diff(dim=-2), -above.diff(dim=-2))
    return torch.cat([below[..., :1, :], inner, above[..., -1:, :]], dim=-2)


def log1mexp(value: Tensor) -> Tensor:
    """`log(1 − exp(value))`."""
    return value.expm1().neg().clamp(min=TINY).log()


def normal_score(below: Tensor, above: Tensor) -> Tensor:
    """Φ⁻¹ of a chance that is given from both sides, so that neither tail is rounded away."""
    return torch.special.ndtri(torch.minimum(below, above)) * torch.where(below < above, 1.0, -1.0)


@cache
def of_link(link: str) -> Standard:
    return {"logit": Logistic, "probit": Gaussian, "cloglog": Extreme}[link]()
