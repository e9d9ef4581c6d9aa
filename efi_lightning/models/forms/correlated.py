"""Errors that are correlated within a series: `ar(...)` and `unstructured(...)`."""

from efi_lightning.core.design import FEATURES, Design
from efi_lightning.core.errors import InputError
from efi_lightning.inference.latent.entry import is_normal
from efi_lightning.models.base import Model
from efi_lightning.models.law_model import LawModel
from efi_lightning.models.mixed.errors import CorrelatedErrors

ORDER = 6


def adapt(model: Model, design: Design) -> Model | None:
    data, law = design[0], model.as_law()
    if data.correlation is None or not isinstance(law, LawModel):
        return None
    term = f"{data.correlation.kind}(...)"
    for feature in sorted(data.features & {"limits", "window", "error", "errors"}):
        raise InputError(f"{term} cannot be combined with {FEATURES[feature]}.")
    if not is_normal(data, law.response_law(design)):
        raise InputError(
            f"{term} needs a number with normal errors: model=linear or model=nonlinear. For this model, write "
            "(1 | subject) for rows that share a subject, or s(time) for a level that drifts."
        )
    if data.correlation.kind == "unstructured" and (data.submodels or not law.response_law(design).names):
        raise InputError("unstructured(...) gives each visit its own sigma. Remove model.sigma, or sigma's formula.")
    return CorrelatedErrors(law)
