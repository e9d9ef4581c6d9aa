"""The reported parameters, each from held-out residuals so that the networks' smoothing does not bias it."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

_LEAST_VARIANCE_FREEDOM = 4.0  # a floor, since the estimate is noisy and fewer would give very heavy tails
# The chance of treatment is kept this far from 0 and 1, so that no row counts for more than 50.
CLIP = 0.02
# What is left of the bias is the mean product of two networks' errors. Their correlation is taken to have this sd.
ERROR_CORRELATION = 0.15
SHARE_ERROR = 0.8  # the relative error of the share of the residuals that is put down to the network


@dataclass(frozen=True)
class Linearised:
    """Parameters that are `estimate − influence @ z` for the rows' noise z, up to an allowance for bias.

    Attributes:
        estimate, allowance: (parameter,). The allowance is an sd.
        influence: (parameter, row).
    """

    estimate: Tensor
    influence: Tensor
    allowance: Tensor

    @classmethod
    def none(cls, rows: int) -> "Linearised":
        empty = torch.zeros(0, rows, dtype=torch.float64)
        return cls(empty[:, 0], empty, empty[:, 0])

    @classmethod
    def mean(cls, values: Tensor, allowance: float = 0.0) -> "Linearised":
        centre = values.mean(0, keepdim=True)
        return cls(centre, (values - centre).abs()[None] / (len(values) - 1), torch.full_like(centre, allowance))

    @property
    def sd(self) -> Tensor:
        return (self.influence.square().sum(1) + self.allowance.square()).sqrt()

    @property
    def freedom(self) -> Tensor:
        """Satterthwaite's degrees of freedom for each variance, which few rows may dominate."""
        shares = (self.influence / self.influence.norm(dim=1, keepdim=True)).square()
        return (3 / shares.square().sum(1)).nan_to_num(0.0).clamp(_LEAST_VARIANCE_FREEDOM, self.influence.shape[1])


class Scale(NamedTuple):
    """The noise's sd, and the degrees of freedom of its χ² law."""

    estimate: float
    freedom: float

    @classmethod
    def of(cls, estimate: float, residuals: Tensor, used: float, blur: float) -> "Scale":
        """Heavy tails, the `used` parameters, and the network's own share of the residuals leave less to know it by."""
        squares = residuals.double().square()
        spread = float((squares.var() / squares.mean().square()).nan_to_num(2.0))
        relative_variance = max(spread, 2.0) / max(1.0, len(squares) - used) + (SHARE_ERROR * blur) ** 2
        return cls(estimate, max(_LEAST_VARIANCE_FREEDOM, 2 / relative_variance))


def partialled(left: Tensor, purged: Tensor, score: Tensor, information: Tensor, products: Tensor) -> Linearised:
    """The change in the coefficients that leaves the residuals orthogonal to what the inputs leave of each column.

    Args:
        left: (column, row), each column less its held-out prediction from the network's inputs.
        purged: The same with any remaining pattern taken out.
        score, information: (row,), of the response at its held-out prediction.
        products: (column, row), the sd of that column's prediction times the sd of the response's.
    """
    bread = torch.linalg.inv((purged * information) @ left.T)
    change = bread @ (purged @ score)
    residual = score - information * (change @ left)
    allowance = ERROR_CORRELATION * (bread * (products @ information)).norm(dim=1)
    return Linearised(change, bread @ purged * residual.abs(), allowance)


def average_effect(y: Tensor, treated: Tensor, chance: Tensor, means: Tensor, sds: Tensor) -> Linearised:
    """Augmented inverse probability weighting, from each arm's held-out `means` and their `sds`, both (arm, row)."""
    arms, chances = torch.stack([1 - treated, treated]), torch.stack([1 - chance, chance])
    kept = chances.clamp(min=CLIP)
    weights = arms / kept
    corrected = means + weights / weights.mean(1, keepdim=True) * (y - means)
    # Where an arm has next to no rows, nothing corrects its network, whose error there then counts in full.
    allowance = ((1 - chances / kept) * sds).mean(1).norm()
    return Linearised.mean(corrected[1] - corrected[0], float(allowance))
