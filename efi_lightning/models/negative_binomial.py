"""Negative binomial regression."""

from dataclasses import dataclass

from efi_lightning.core.design import Design
from efi_lightning.inference.laws import negative_binomial
from efi_lightning.inference.laws.base import Law
from efi_lightning.models.poisson import Poisson


@dataclass
class NegativeBinomial(Poisson):
    """A count with the mean μ and the variance `μ + μ²/shape`."""

    def plain_law(self, design: Design) -> Law:
        return negative_binomial.NegativeBinomial(self.link)
