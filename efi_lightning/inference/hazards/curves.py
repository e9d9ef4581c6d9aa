"""Survival, from draws of the baseline and of each row's predictor."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from efi_lightning.inference.laws.standard import FAR, LOG2_E

# In the restricted mean, more steps than this are gathered into bins of the log hazard, with two of Gauss's nodes each.
MOST_NODES = 32
BINS, WIDTH = 8, 1.2  # That is right to a thousandth of the follow-up.


class Baseline(NamedTuple):
    """Every draw's baseline.

    Attributes:
        hazards: (draw, stratum, 1 + knot), the log cumulative hazard.
        starts, knots: (knot,). The hazard rises evenly from each start to its knot, and is then level.
        shares, ends: (stratum,), each one's share of the rows, and the last time at which any of them was seen.
    """

    hazards: Tensor
    starts: Tensor
    knots: Tensor
    shares: Tensor
    ends: Tensor

    def vectors(self) -> dict[str, Tensor]:
        """As a fit keeps them, (draw, element)."""
        constant = {
            f"baseline:{name}": part.expand(len(self.hazards), -1)
            for name, part in zip(self._fields[1:], self[1:], strict=True)
        }
        return {"baseline:hazards": self.hazards.flatten(1).float(), **constant}

    @classmethod
    def of(cls, theta: Mapping[str, Tensor]) -> "Baseline":
        # A mean over the draws may have moved a time in its last digits, and single precision takes that out again.
        starts, knots, shares, ends = (theta[f"baseline:{name}"][0].float() for name in cls._fields[1:])
        return cls(
            theta["baseline:hazards"].double().unflatten(1, (len(shares), -1)), starts, knots, shares.double(), ends
        )

    def log_hazard(self, stratum: Tensor, time: Tensor, before: bool = False) -> Tensor:
        """(draw, ...), where the two broadcast. With `before`, the events at that very time are left out."""
        stratum, time = torch.broadcast_tensors(stratum, time.float())
        passed = torch.searchsorted(self.knots, time.contiguous(), right=not before)
        coming = passed.clamp(max=len(self.knots) - 1)
        start, knot = self.starts[coming], self.knots[coming]
        part = ((time - start) / (knot - start)).double().where((start < time) & (time <= knot), 0.0)
        low, high = self.hazards[:, stratum, passed], self.hazards[:, stratum, coming + 1]
        # The half gap before the first event is gathered evenly from time 0.
        low = low + (time / self.starts[0]).clamp(min=0).log().where(time < self.starts[0], 0.0)
        return torch.logaddexp(low + (-part).log1p(), high + part.log()) if part.any() else low

    def surviving(self, predictor: Tensor, strata: Tensor, time: Tensor) -> Tensor:
        """(draw, row), to `time`, which is (1 or draw, 1 or row). A row of no stratum gets the average over them."""
        total = torch.zeros_like(predictor)
        for stratum, share in self._mixture(strata):
            total += share * _left(self._in_draws(stratum, time) + predictor)
        return total

    def _in_draws(self, stratum: Tensor, time: Tensor) -> Tensor:
        if len(time) == 1:
            return self.log_hazard(stratum, time[0])
        # Each draw has its own times, so the draws take the place of the strata.
        flat = self._replace(hazards=self.hazards.flatten(0, 1)[None])
        return flat.log_hazard(torch.arange(len(time))[:, None] * len(self.shares) + stratum, time)[0]

    def _mixture(self, strata: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for at, share in enumerate(self.shares if (strata < 0).any() else self.shares.new_ones(1)):
            yield strata.where(strata >= 0, at), share.where(strata < 0, float(not at))

    def last_seen(self, strata: Tensor) -> Tensor:
        """(row,)."""
        return self.ends[strata.clamp(min=0)].where(strata >= 0, self.ends.max())

    def restricted_mean(self, predictor: Tensor, strata: Tensor) -> Tensor:
        """(draw, row): the mean time that is lived, from 0 to the end of all follow-up."""
        edges = torch.cat([self.knots.new_zeros(1), (self.starts + self.knots) / 2, self.ends.max()[None]]).double()
        mean = torch.zeros_like(predictor)
        for stratum in strata.clamp(min=-1).unique().tolist():
            shares = self.shares if stratum < 0 else torch.eye(len(self.shares)).to(self.shares)[stratum]
            nodes, weights = _gathered(
                self.hazards[:, shares > 0].flatten(1), (shares[shares > 0, None] * edges.diff()).flatten()
            )
            rows = (strata.clamp(min=-1) == stratum).nonzero()[:, 0]
            own = predictor[:, rows]
            total = torch.zeros_like(own)
            # Products are far cheaper than exponentials, and serve unless a draw is at an open end.
            plain = max(own.abs().max(), nodes.abs().max()) < FAR / 2
            ratios = own.exp().mul_(-LOG2_E) if plain else own
            for node, weight in zip(nodes.T[..., None], weights.T[..., None], strict=True):
                total.addcmul_(weight, (ratios * node.exp()).exp2_() if plain else _left(own + node))
            mean[:, rows] = total
        return mean


def _left(log_hazard: Tensor) -> Tensor:
    return (log_hazard.clamp(max=FAR) * LOG2_E).exp2_().mul_(-LOG2_E).exp2_()


def _gathered(values: Tensor, masses: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights, (draw, node), that stand for the values (draw, value) with these masses in a smooth sum."""
    if len(masses) <= MOST_NODES:
        return values, masses.expand_as(values)
    bins = ((values.amax(-1, keepdim=True) - values) / WIDTH).nan_to_num(0.0).clamp(max=BINS - 1).long()

    def total(terms: Tensor) -> Tensor:
        return values.new_zeros(len(values), BINS).scatter_add_(1, bins, terms * masses)

    mass = total(torch.ones_like(values))
    each = mass.clamp(min=math.ulp(0.0))
    middle = total(values) / each
    gaps = values - middle.gather(1, bins)
    spread = (total(gaps.square()) / each).sqrt() + 1e-9
    lean = total(gaps**3) / each / spread**3 / 2
    reach = (1 + lean.square()).sqrt()
    nodes = torch.cat([middle + spread * (lean + reach), middle + spread * (lean - reach)], dim=1)
    return nodes, torch.cat([mass * (1 - lean / reach), mass * (1 + lean / reach)], dim=1) / 2
