"""What the exact method asks of some rows many thousands of times, in as few passes over them as their law allows.

A predictor is (point, row), and may be overwritten. Nothing here is differentiated, and constants are left out.
"""

import torch
from torch import Tensor

from efi_lightning.inference.laws.base import Information, Law, Observed
from efi_lightning.inference.laws.binomial import Binomial
from efi_lightning.inference.laws.poisson import Poisson
from efi_lightning.inference.laws.standard import LOG2_E, TINY
from efi_lightning.inference.target.weight import weigh_rows

FACTORS = 16  # chances that are multiplied before a log is taken, which costs twenty times as much


class Kernel:
    def __init__(self, law: Law, seen: Observed) -> None:
        self.law, self.seen = law, seen

    def evaluate(self, predictor: Tensor, extras: Tensor, informed: bool) -> tuple[Tensor, Information | None]:
        """The log likelihood, (point,), and if `informed` the rows' information."""
        total = self.seen.total(self.law.log_prob(self.seen, predictor, extras))
        return total, weigh_rows(self.law, self.seen, predictor, extras) if informed else None


class Canonical(Kernel):
    """A law with no extras whose information is minus the curvature of its log likelihood."""

    def slopes(self, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's score, its information, and the slope of that."""
        raise NotImplementedError


class LogLinear(Canonical):
    def evaluate(self, predictor: Tensor, extras: Tensor, informed: bool) -> tuple[Tensor, Information | None]:
        total = predictor @ self.seen.low
        mean = predictor.mul_(LOG2_E).exp2_()
        return total - mean.sum(-1), Information(mean)

    def slopes(self, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        mean = predictor.mul_(LOG2_E).exp2_()
        return self.seen.low - mean, mean, mean


class Logit(Canonical):
    def __init__(self, law: Law, seen: Observed) -> None:
        super().__init__(law, seen)
        self._sign = 2 * seen.low - 1 if (seen.size == 1).all() else None

    def evaluate(self, predictor: Tensor, extras: Tensor, informed: bool) -> tuple[Tensor, Information | None]:
        y, size = self.seen.low, self.seen.size
        if self._sign is None:
            success, failure = predictor.sigmoid(), predictor.neg_().sigmoid_()
            total = success.clamp(min=TINY).log_() @ y + failure.clamp(min=TINY).log_() @ (size - y)
            return total, Information(success.mul_(failure).mul_(size))
        right = predictor.mul_(self._sign).sigmoid_()
        whole = len(y) - len(y) % FACTORS
        products = right[:, :whole].unflatten(1, (FACTORS, -1)).prod(1) if whole else right[:, :0]
        total = torch.cat([products, right[:, whole:]], dim=1).log_().sum(-1)
        return total, Information(right.addcmul_(right, right, value=-1))

    def slopes(self, predictor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        chance = predictor.sigmoid_()
        mean = chance * self.seen.size
        information = torch.addcmul(mean, mean, chance, value=-1)
        return self.seen.low - mean, information, torch.addcmul(information, information, chance, value=-2)


def kernel_of(law: Law, seen: Observed) -> Kernel:
    if seen.frequency is not None:
        return Kernel(law, seen)
    if type(law) is Poisson and law.link == "log":
        return LogLinear(law, seen)
    return Logit(law, seen) if type(law) is Binomial and law.link == "logit" else Kernel(law, seen)
