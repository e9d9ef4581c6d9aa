"""The two energies of the paper."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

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
