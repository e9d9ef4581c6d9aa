"""The two energies of the paper."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_flag


@dataclass
class Energy:
    """`U = η Σ ‖θ̂_i − θ̄‖² + Σ d(y_i, x_i, z_i, ·)`, with θ̄ inside d (EFI), or θ̂_i when `per_row` (EFI-a)."""

    per_row: bool

    def __post_init__(self) -> None:
        check_flag("energy.per_row", self.per_row)

    def terms(self, mean: Tensor, deviations: Tensor, discrepancy: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """`Σ ‖θ̂_i − θ̄‖²` and `Σ d`, each (table, chain).

        Args:
            mean: θ̄, as (table, chain, 1, coordinate).
            deviations: θ̂_i − θ̄, as (table, chain, row, coordinate).
            discrepancy: Gives each row's d from its estimate.
        """
        estimates = mean + deviations if self.per_row else mean
        return deviations.square().sum((-2, -1)), discrepancy(estimates).sum(-1)


def refuse_other_data_term(energy: Energy) -> None:
    """The default recipe solves for θ̄ by least squares, which would silently stand in for any other second term."""
    values = torch.randn(1, 2, 6, 3, generator=torch.Generator().manual_seed(0))
    mean, deviations = values[:, :, :1], values[:, :, 1:] - values[:, :, 1:].mean(2, keepdim=True)

    def discrepancy(estimates: Tensor) -> Tensor:
        return (estimates - 3 * values[:, :, 1:]).square().sum(-1)

    own, usual = (each.terms(mean, deviations, discrepancy) for each in (energy, Energy(bool(energy.per_row))))
    name = type(energy).__name__
    if not (isinstance(own, tuple) and [getattr(term, "shape", None) for term in own] == [(1, 2), (1, 2)]):
        raise InputError(f"`terms` of the energy {name} must return two tensors, each of the shape (table, chain).")
    if not torch.allclose(own[1], usual[1]):
        raise InputError(
            f"The energy {name} changes the sum of discrepancies, which the default recipe minimises by Newton's "
            "method. Only its η term may differ there. The literal recipe, precondition=false, follows any energy."
        )
