"""Finding the chains that diverged in a block, and taking that block back."""

from collections.abc import Sequence

import torch
from torch import Tensor


class Rescue:
    """Made before a block, from the tensors that are the chains' state, each (table, chain, ...)."""

    def __init__(self, state: Sequence[Tensor]) -> None:
        self._before = [tensor.clone() for tensor in state]

    @staticmethod
    def diverged(energies: Tensor, bound: float, draws: Tensor, spread: Tensor) -> Tensor:
        """(table, chain), from `λ Σ d` and the draws in each iteration, and the η term in the last."""
        return ~((energies < bound).all(-1) & draws.isfinite().flatten(2).all(-1) & spread.isfinite())

    def take_back(self, diverged: Tensor, state: Sequence[Tensor], draws: Tensor, last_draw: Tensor) -> None:
        """A chain that diverged holds its last draw through the block, and goes on from its neighbour's state.

        Its own start may already have been on the way out, and would then diverge again and again.
        """
        for tensor, old in zip(state, self._before, strict=True):
            tensor[diverged] = torch.where(diverged[..., None], old, tensor).roll(1, dims=1)[diverged]
        draws[diverged] = last_draw[diverged][:, None]
