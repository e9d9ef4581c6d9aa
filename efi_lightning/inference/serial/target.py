"""A linear mixed model whose normal errors are correlated.

It is `GaussianTarget` on the whitened rows, with the structure's own weight on its parameters. The coefficients have a
flat weight given those, so the correlations follow the restricted likelihood.
"""

from torch import Tensor

from efi_lightning.inference.latent.elimination import Elimination
from efi_lightning.inference.latent.gaussian import GaussianTarget
from efi_lightning.inference.latent.products import Products
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.regression.pilot import RegressionFit
from efi_lightning.inference.serial.products import WhitenedElimination
from efi_lightning.inference.serial.structures import Structure
from efi_lightning.inference.serial.windows import Windows


class CorrelatedTarget(GaussianTarget):
    """The structure's coordinates follow the layout's, and so do its parameters. `start` is a guess at them."""

    def __init__(
        self, layout: Layout, fit: RegressionFit, weights: Tensor, structure: Structure, windows: Windows, start: Tensor
    ) -> None:
        self.structure, self.windows, self.own_start = structure, windows, start
        super().__init__(layout, fit, weights)

    def eliminate(self, fixed: Tensor) -> Elimination:
        return WhitenedElimination(Products(self.layout, self.columns_of_effects, fixed), fixed, self.windows)

    def whitened(self, elimination: Elimination, points: Tensor) -> tuple[Elimination, Tensor, Tensor]:
        assert isinstance(elimination, WhitenedElimination)
        state, log_weight = self.structure.state(points[:, len(self.layout.names) :])
        return *elimination.at(
            [self.structure.taps_of(state, keys) for keys in elimination.windows.patterns]
        ), log_weight

    def own_values(self, points: Tensor) -> Tensor:
        return self.structure.values(self.structure.state(points[:, len(self.layout.names) :])[0])
