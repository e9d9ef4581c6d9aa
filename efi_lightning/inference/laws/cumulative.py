"""Ordered classes: the class is the range between two cuts in which the predictor plus the noise falls."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from efi_lightning.core.errors import InputError
from efi_lightning.inference.laws.base import Information, Law, Observed
from efi_lightning.inference.laws.categorical import class_counts
from efi_lightning.inference.laws.held import Held
from efi_lightning.inference.laws.standard import TINY, of_link

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Cumulative(Law):
    """`P(y ≤ k) = F(cut_k − predictor)`.

    The extras are the first cut and the logs of the gaps between cuts, or unless `gaps` the cuts themselves.
    """

    step, dispersed = 1.0, False
    power = 1.0  # Under Jeffreys' rule, small tables put the slopes and the cuts too far from zero.

    def __init__(self, levels: Sequence[str], link: str = "logit", gaps: bool = True) -> None:
        self.names = tuple(f"cut[{low}|{high}]" for low, high in pairwise(levels))
        self.levels, self.link, self.standard, self.gaps = levels, link, of_link(link), gaps

    def constrain(self, extras: Tensor) -> Tensor:
        return torch.cat([extras[..., :1], extras[..., 1:].exp()], dim=-1).cumsum(-1) if self.gaps else extras

    def unconstrain(self, values: Tensor) -> Tensor:
        return torch.cat([values[..., :1], values.diff().log()], dim=-1) if self.gaps else values

    def log_volume(self, extras: Tensor) -> Tensor | float:
        return extras[..., 1:].sum(-1) if self.gaps else 0.0

    def holding(self, values: Mapping[str, float]) -> Law:
        return _HeldCuts(Cumulative(self.levels, self.link, gaps=False), values) if values else self

    def _edges(self, extras: Tensor) -> Tensor:
        """(..., class + 1, 1 or row): the cuts, between −∞ and ∞."""
        return pad(pad(self.constrain(extras.mT), (1, 0), value=-math.inf), (0, 1), value=math.inf).mT

    def _range(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        edges = self._edges(extras)
        *batch, rows = np.broadcast_shapes(seen.low.shape, edges[..., 0, :].shape)
        edges, index = edges.expand(*batch, -1, rows), seen.low.long().expand(*batch, rows)[..., None, :]
        low, high = (ends.gather(-2, index)[..., 0, :] for ends in (edges[..., :-1, :], edges[..., 1:, :]))
        return low - predictor, high - predictor

    def log_prob(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        return self.standard.log_between(*self._range(seen, predictor, extras))

    def information(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Information:
        # In the cuts, a row's information is tridiagonal, and its predictor moves them all at once.
        density, chances = self.standard.class_parts(self.constrain(extras.mT).mT - predictor[..., None, :])
        inverse = chances.clamp(min=TINY**0.5).reciprocal()
        below, above = density * inverse[..., :-1, :], density * inverse[..., 1:, :]
        own, beside = density * (below + above), -above[..., :-1, :] * density[..., 1:, :]
        together = own + pad(beside, (0, 0, 1, 0)) + pad(beside, (0, 0, 0, 1))
        sides = torch.diag_embed(seen.total(beside), 1)
        about_cuts = torch.diag_embed(seen.total(own)) + sides + sides.mT
        if not self.gaps:
            return Information(together.sum(-2), -together, total=about_cuts)
        gaps = pad(extras[..., 1:, 0].exp(), (1, 0), value=1.0)
        change = gaps[..., None] * gaps.new_ones(len(self.names), len(self.names)).triu()
        return Information(together.sum(-2), -change @ together, total=change @ about_cuts @ change.mT)

    def scores(self, seen: Observed, predictor: Tensor, extras: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._range(seen, predictor, extras)
        return self.standard.normal_score(low), self.standard.normal_score(high)

    def mean(self, seen: Observed, predictor: Tensor, extras: Tensor) -> Tensor:
        edges = self._edges(extras) - predictor[..., None, :]
        return self.standard.log_between(edges[..., :-1, :], edges[..., 1:, :]).exp().mT

    def sample(self, seen: Observed, predictor: Tensor, extras: Tensor, rng: np.random.Generator) -> Tensor:
        cuts = self.constrain(extras.mT).mT - predictor[..., None, :]
        return (cuts < self.standard.sample((*cuts.shape[:-2], 1, cuts.shape[-1]), rng)).sum(-2).double()

    def _counts(self, seen: Observed) -> Tensor:
        return class_counts(seen, len(self.names) + 1)

    def working(self, seen: Observed) -> Tensor:
        counts = self._counts(seen)
        return self.standard.quantile(((counts.cumsum(0) - counts / 2) / counts.sum())[seen.low.long()].numpy())

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        counts = self._counts(seen) + 0.5
        return self.unconstrain(
            self.standard.quantile((counts.cumsum(0) / counts.sum())[:-1].numpy()) + predictor.mean()
        )

    def sides(self, seen: Observed) -> Tensor:
        return (seen.low == len(self.names)).double() - (seen.low == 0).double()

    def margins(self, seen: Observed) -> Sequence["sparray"]:
        """How far inside each end of its range a row lies."""
        from scipy import sparse

        classes, rows = seen.low.long().numpy(), sparse.eye_array(len(seen.low), format="csr")
        above, below = classes > 0, classes < len(self.names)
        signed = sparse.vstack([rows[above], -rows[below]], "csr")
        ends = np.concatenate([classes[above] - 1, classes[below]])
        return [signed, *(sparse.diags_array(-1.0 * (ends == cut)) @ signed for cut in range(len(self.names)))]

    def events(self, seen: Observed) -> float:
        return float(seen.rows - self._counts(seen).max())


class _HeldCuts(Held):
    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        """The free cuts must keep their order among the known ones."""
        rough, held = (
            self.law.start(seen, predictor).numpy(),
            [at for at in range(len(self.known)) if at not in self.kept],
        )
        known = np.array(self.known)[held]
        if (np.diff(known) <= 0).any():
            raise InputError("The fixed cuts must rise from each class to the next.")
        return torch.as_tensor(rough + np.interp(rough, rough[held], known - rough[held]))[self.kept]
