"""What a law of the response must say, and what follows from that.

A *predictor* is (..., row), with any offset added. A law's *extras*, such as a shape or the cuts, are unconstrained,
and are (..., extra, 1), or (..., extra, row) where they differ among rows. All tensors are float64.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Equation, Rows
from efi_lightning.inference.laws.standard import normal_score

if TYPE_CHECKING:
    from scipy.sparse import sparray

Kind = Literal["exact", "above", "below", "between"]
Tails = tuple[np.ndarray, np.ndarray]
LARGEST_SCORE = 8.0  # the normal distribution function rounds to 1 soon after


class Observed(NamedTuple):
    """What was seen in each row. Each tensor broadcasts against a predictor.

    Attributes:
        low, high: The response's range, on the law's own scale. They are equal where it was seen exactly.
        size: The number of trials, or a number's precision weight. Otherwise 1.
        kind: The kind of range that every row has, if that is known. It only saves work.
        frequency: How many equal rows each stands for. None is one each.
        floor, ceiling: Where a response would have escaped censoring, for a weight that is to know of it.
        entry, exit: Outside this range a row would not have been in the table at all.
    """

    low: Tensor
    high: Tensor
    size: Tensor
    kind: Kind | None = None
    frequency: Tensor | None = None
    floor: Tensor | None = None
    ceiling: Tensor | None = None
    entry: Tensor | None = None
    exit: Tensor | None = None

    def map(self, change: Callable[[Tensor], Tensor]) -> "Observed":
        return Observed(*(change(part) if isinstance(part, Tensor) else part for part in self))  # type: ignore[arg-type]

    def take(self, rows: Rows) -> "Observed":
        return self.map(lambda part: part[..., rows])

    def counted(self, values: Tensor) -> Tensor:
        """Each row's value, times the number of rows that it stands for."""
        return values if self.frequency is None else values * self.frequency

    def total(self, values: Tensor) -> Tensor:
        """The sum over all the rows that these stand for."""
        return self.counted(values).sum(-1)

    @property
    def rows(self) -> int:
        return self.low.shape[-1] if self.frequency is None else int(self.frequency.sum())

    def within(self, low: Tensor, high: Tensor, kind: Kind | None = None) -> "Observed":
        """The same rows, with another range."""
        return self._replace(low=low, high=high, kind=kind)

    def recorded(self) -> Tensor:
        """One finite value of each range: its middle, or its closed end."""
        low, high = self.low, self.high
        return ((torch.where(low.isinf(), high, low) + torch.where(high.isinf(), low, high)) / 2).nan_to_num(0, 0, 0)

    def kinds(self) -> dict[Kind, Tensor]:
        """Which rows are of each kind."""
        exact, above = self.low == self.high, self.high.isinf()
        below = self.low.isinf() & ~above
        return {"exact": exact, "above": above, "below": below, "between": ~(exact | above | below)}

    def with_kind(self) -> "Observed":
        return self._replace(kind=next((kind for kind, rows in self.kinds().items() if rows.all()), None))


class Information(NamedTuple):
    """Each row's information about its predictor and its extras, in blocks. A block that is None is zero or flat.

    With no `cross`, the extras are orthogonal to each other too.

    Attributes:
        predictor: (..., row).
        cross: (..., extra, row).
        extras: (..., extra, extra, row).
        total: (..., extra, extra), in place of `extras`, from a law that has many and sums them over the rows itself.
    """

    predictor: Tensor
    cross: Tensor | None = None
    extras: Tensor | None = None
    total: Tensor | None = None

    @classmethod
    def diagonal(cls, predictor: Tensor, *extras: Tensor) -> "Information":
        """For parameters that are orthogonal, or are to be taken so."""
        predictor, *own = torch.broadcast_tensors(predictor, *extras)
        if len(own) == 1:
            return cls(predictor, None, own[0][..., None, None, :])
        return cls(predictor, None, torch.diag_embed(torch.stack(own, dim=-1)).movedim(-3, -1) if own else None)

    def times(self, factor: Tensor | None) -> "Information":
        """With each row's share multiplied by `factor`, (..., row)."""
        if factor is None:
            return self
        cross = None if self.cross is None else self.cross * factor[..., None, :]
        extras = None if self.extras is None else self.extras * factor[..., None, None, :]
        return Information(self.predictor * factor, cross, extras, self.total)

    def summed(self) -> Tensor | None:
        """(..., extra, extra), for extras that all rows share."""
        return self.total if self.extras is None else self.extras.sum(-1)


class Law:
    """It holds no data, so one law serves any rows, tables and devices.

    A new law defines `log_prob`, `tails`, `information` and `sample`. The rest suits a positive mean with a log link,
    and positive extras.

    Attributes:
        names: The extras, as they are reported.
        link: How the predictor gives the mean.
        step: The gap between possible responses: 1 for counts and classes, and 0 for numbers.
        location_scale: Whether the response is `predictor + σ t`. Its weight is then flat about a linear predictor.
        power: Of the determinant that is the weight about a linear predictor with no latent terms. One half is
            Jeffreys' rule and the Jacobian's, and holds for every other predictor.
        dispersed: Whether an extra gives each row a spread of its own, as a random effect for each row would.
        log_linear: Whether the mean goes as the exponential of the predictor.
        limits: For each extra that has one, the unconstrained value beyond which the law no longer changes.
        levels_off: Whether the likelihood can stay high as a coefficient runs off, although some rows then fit worse.
    """

    names: tuple[str, ...] = ()
    link = "log"
    step = 0.0
    location_scale = False
    power = 0.5
    largest_mean = math.inf
    limits: Mapping[str, float] = {}
    dispersed, levels_off = True, False

    @property
    def log_linear(self) -> bool:
        return self.link == "log"

    def own_scale(self, y: Tensor) -> Tensor:
        """Responses as `Observed` holds them."""
        return y

    def observe(self, data: Equation) -> Observed:
        y, limits = data.y[:, 0].contiguous(), data.limits
        low, high = (y, y) if limits is None else (limits.low, limits.high)
        if self.step and limits is not None:  # A half goes to the next count up, as in rounding.
            low, high = low.ceil(), high.ceil() - 1 if limits.kind == "rounded" else high.floor()
        size = next((given for given in (data.trials, data.weights) if given is not None), torch.ones_like(y))
        seen = Observed(self.own_scale(low), self.own_scale(high), size, frequency=data.frequencies)
        if limits is not None and limits.floor is not None and limits.ceiling is not None and not self.step:
            seen = seen._replace(floor=self.own_scale(limits.floor), ceiling=self.own_scale(limits.ceiling))
        if data.window is None:
            return seen
        entry, exit = self.own_scale(data.window.T.contiguous())
        return seen._replace(entry=entry.ceil() if self.step else entry, exit=exit.floor() if self.step else exit)

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        """(..., row), with all its constants. It is differentiable."""
        raise NotImplementedError

    def log_zero(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        """For counts, the log chance of a 0."""
        zero = torch.zeros_like(seen.size)
        return self.log_prob(seen.within(zero, zero, "exact"), predictor, extras)

    def tails(self, y: np.ndarray, seen: Observed, predictor: Tensor, extras: Tensor) -> Tails:
        """The chances of less than y, and of the rest, each to its own precision. On the CPU only."""
        raise NotImplementedError

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The expected information of a row that is seen exactly, or something near it."""
        raise NotImplementedError

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        """New responses, (..., row), none of them censored."""
        raise NotImplementedError

    def weight(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        """The I of the fiducial weight, `det(I)^power`."""
        return self.information(seen, predictor, extras)

    def flat(self, seen: Observed) -> bool:
        """Whether the weight is the same everywhere, about a linear predictor."""
        return self.location_scale and seen.floor is None

    def slopes(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        """The first and second derivatives of `log_prob` in the predictor."""
        return elementwise_slopes(lambda leaf: self.log_prob(seen, leaf, extras), predictor)

    def cdf(self, y: Tensor, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        """`tails` as tensors, for any y, also beyond the law's support."""
        with np.errstate(all="ignore"):
            below, above = map(torch.as_tensor, self.tails(y.numpy(), seen, predictor, extras))
        least, most = y <= 0, y >= self.largest_mean * seen.size + self.step
        return below.where(~(least | most), most.double()), above.where(~(least | most), least.double())

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        """The range of each row's normal score, `Φ⁻¹(F)`. Its ends may be equal or infinite. On the CPU only."""
        low, high = (normal_score(*self.cdf(y, seen, predictor, extras)) for y in (seen.low, seen.high + self.step))
        return low, high

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        """The mean count or number, or the chance of a success: (..., row). Class chances are (..., row, class)."""
        return predictor.exp()

    def working(self, seen: Observed) -> Tensor:
        """A rough value of each row's predictor, (row,), for least squares to give a start."""
        return (seen.recorded() + self.step / 2).log()

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        """Rough extras, (extra,), to go with a rough predictor, (row,)."""
        return predictor.new_zeros(len(self.names))

    def constrain(self, extras: Tensor) -> Tensor:
        """The reported values of extras that are laid out as (..., extra)."""
        return extras.exp()

    def log_volume(self, extras: Tensor) -> Tensor | float:
        """Of the extras on their links' scales, for each unit of the unconstrained ones, (..., extra)."""
        return 0.0

    def scale_of(self, extra: str) -> str:
        """The name of the scale on which an extra is unconstrained."""
        return "log"

    def unconstrain(self, values: Tensor) -> Tensor:
        return values.log()

    def sides(self, seen: Observed) -> Tensor:
        """(row,): 1 where a larger predictor always fits better, −1 where a smaller one does, and otherwise 0."""
        return (seen.high >= self.largest_mean * seen.size).double() - (seen.low <= 0).double()

    def margins(self, seen: Observed) -> Sequence["sparray"]:
        """Sums of predictors, none of which may fall if no row is to fit worse.

        Gives a matrix (sum, row) for the predictor, and one for each of the first extras that take part.
        """
        from scipy import sparse

        sides, rows = self.sides(seen).numpy(), sparse.eye_array(len(seen.low), format="csr")
        return [sparse.vstack([rows[sides >= 0], -rows[sides <= 0]])]

    def events(self, seen: Observed) -> float:
        """How many events the rows hold: what the precision rests on."""
        return float(seen.total(self.sides(seen) == 0))

    def holding(self, values: Mapping[str, float]) -> "Law":
        """This law with some of its extras known."""
        from efi_lightning.inference.laws.held import Held

        return Held(self, values) if values else self

    def censored(self) -> "Law":
        """This law for responses that are known only to lie in a range."""
        from efi_lightning.inference.laws.censored import Censored

        return Censored(self)


def elementwise_slopes(function: Callable[[Tensor], Tensor], at: Tensor) -> tuple[Tensor, Tensor]:
    """The first two derivatives of a function that works element by element."""
    with torch.enable_grad():
        leaf = at.detach().requires_grad_()
        (first,) = torch.autograd.grad(function(leaf).sum(), leaf, create_graph=True)
        return first.detach(), torch.autograd.grad((first + 0 * leaf).sum(), leaf)[0]


def draw_scores(low: Tensor, high: Tensor, uniform: Tensor) -> Tensor:
    """Standard normal values within their ranges, from uniform ones: randomised quantile residuals."""
    side = torch.where(low + high > 0, -1.0, 1.0)
    ends = [torch.erfc(end * side * -math.sqrt(0.5)) / 2 for end in (low, high)]
    scores = torch.special.ndtri(torch.lerp(ends[0], ends[1], uniform)) * side
    return torch.where(low == high, low, scores).clamp(-LARGEST_SCORE, LARGEST_SCORE)
