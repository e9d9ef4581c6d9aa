"""A target as the exact method sees it."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Chains, Density
from efi_lightning.core.design import Grouping
from efi_lightning.core.outcome import Outcome, Unlisted
from efi_lightning.inference.latent.hamiltonian import Hamiltonian
from efi_lightning.inference.latent.independence import Independence
from efi_lightning.inference.latent.target import Target
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.predictors.origin import carry_back

TRIES = 3  # of independent proposals, each fitted to the weights that the last one met


class GroupDensity(Density):
    """Tries independent proposals, which give a draw for each few, and then Hamiltonian Monte Carlo.

    Args:
        names: The reported parameters.
        given: The target's, which may be more, or in another order.
        rows: How many rows of a plain model would cost as much for each draw.

    Attributes:
        unmoved: The user's own group terms, where the target has `origin.moved` ones.
    """

    def __init__(self, target: Target, layout: Layout, names: Sequence[str], given: Sequence[str], rows: int) -> None:
        self.target, self.order, self.rows = target, [given.index(name) for name in names], rows
        self.effects = [effect for effect in layout.effects if effect.group.name]
        self.covariance = target.covariance
        self.unmoved: Sequence[Grouping] = ()
        self._sampler: Independence | Hamiltonian | None = None

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        frozen = self.target.frozen()
        targets = [self.target] if frozen is None else [frozen, self.target]
        steered = next((target for target in reversed(targets) if target.differentiable), None)
        for target in targets:
            if not target.ready(rng) and steered is not None:
                continue
            self._sampler = sampler = Independence(target, rng)
            for tries_left in reversed(range(TRIES if target is self.target else 1)):
                if sampler.suitable or not (tries_left or steered or target is frozen):
                    yield "independence", _Ordered(sampler, self.order)
                if tries_left:
                    sampler.widen()
        if steered is not None:
            self._sampler = Hamiltonian(steered, rng)
            yield "hamiltonian", _Ordered(self._sampler, self.order)

    def conclude(self, outcome: Outcome) -> None:
        """Add each group's effects. The engine keeps only θ, so there they are drawn anew, given each θ."""
        if outcome.method == "exact":
            assert self._sampler is not None
            outcome.reasons += self._sampler.doubts()
            values = self._sampler.effects(outcome.draws[..., self.order.index(0)])
        else:
            draws, rng = torch.from_numpy(outcome.draws[..., np.argsort(self.order)]), np.random.default_rng(0)
            parts = [self.target.effects_given(part, rng) for part in self.target.chunks(draws.flatten(0, 1))]
            values = torch.cat(parts).unflatten(0, draws.shape[:2]).numpy()
        ends = np.cumsum([effect.groups for effect in self.effects], dtype=int)
        for effect, part in zip(self.effects, np.split(values, ends, axis=-1), strict=False):
            outcome.unlisted[effect.vector] = Unlisted(part, effect.group.levels)
        carry_back(self.unmoved, outcome)


class _Ordered:
    def __init__(self, sampler: Chains, order: list[int]) -> None:
        self._sampler, self._order, self.suitable = sampler, order, sampler.suitable
        self.slow = isinstance(sampler, Hamiltonian)

    def run(self, length: int) -> Tensor:
        with torch.no_grad():
            draws = self._sampler.run(length)
        self.suitable = self._sampler.suitable
        return draws[..., self._order]
