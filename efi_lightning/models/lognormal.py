"""Lognormal regression."""

from dataclasses import dataclass

from efi_lightning.core.design import Design
from efi_lightning.inference.laws.base import Law
from efi_lightning.inference.laws.lifetime import Lifetime
from efi_lightning.inference.laws.standard import Gaussian
from efi_lightning.models.zeros import Continuous


@dataclass
class Lognormal(Continuous):
    """`log(y) = xᵀβ + σz` with standard normal z. Means and predictions are of y itself."""

    handles = Continuous.handles | {"weights"}

    def plain_law(self, design: Design) -> Law:
        return Lifetime(Gaussian())

    def notices(self, design: Design) -> list[str]:
        name = design[0].responses[0]
        return [f"The right side models log({name}). Means and predictions are of {name}.", *super().notices(design)]

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        # Where σ varies, the means do not keep the medians' ratio.
        return self._ratios(design, {f"ratio of {'medians' if 'sigma' in design[0].submodels else 'means'}": "{}"})
