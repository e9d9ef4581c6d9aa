"""Random effects, known errors, and models of one's own with several noises."""

from collections.abc import Mapping

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.models.base import Model
from efi_lightning.models.cox import Cox
from efi_lightning.models.law_model import LawModel
from efi_lightning.models.mixed.frailty import Frailty
from efi_lightning.models.mixed.laws import Mixed
from efi_lightning.models.mixed.own import SeveralNoises

ORDER = 10


def adapt(model: Model, design: Design) -> Model | None:
    if len(design) > 1:
        return None
    if isinstance(noises := getattr(model, "noise", None), Mapping):
        return SeveralNoises(model, noises)
    if not design[0].features & {"groups", "error", "errors"}:
        return None
    if isinstance(law := model.as_law(), LawModel):
        return Frailty(law) if isinstance(law, Cox) else Mixed(law)
    if design[0].groups and not type(model).__module__.startswith("efi_lightning."):
        raise InputError(
            "A model of one's own takes no group term in its formula. Name the group's noise in the model, as in "
            f'noise = {{"error": Normal(0, 1), "shift": efi.per("{design[0].groups[0].name}", Normal(0, 1))}}.'
        )
    return None
