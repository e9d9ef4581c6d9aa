"""The true value of everything that a model reports."""

from collections.abc import Mapping

import torch

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest
from efi_lightning.models.base import Model


def complete_truth(model: Model, design: Design, given: Mapping[str, float]) -> dict[str, float]:
    """The given values, checked, with the reported quantities that follow from them."""
    names = model.names(design)
    unspaced = {name.replace(" ", ""): name for name in names}  # I(x**2) is reported as I(x ** 2)
    given = {name if name in names else unspaced.get(name.replace(" ", ""), name): given[name] for name in given}
    for name in given:
        if name not in names:
            raise InputError(
                f"The truth names '{name}', which is not a parameter.{nearest(name, names)} "
                f"The parameters are: {', '.join(names)}."
            )
    implied = model.implied(design, dict.fromkeys(names, 0.0) | dict(given))
    if missing := [name for name in names if name not in given and name not in implied]:
        raise InputError(
            f"There is no true value for {', '.join(missing)}. Give one for each parameter, as in "
            f'truth="{{{missing[0]}: 1}}" for efi study, or simulate from a saved fit with run=.'
        )
    for name, constraint in getattr(model.bind(design), "parameters", {}).items():
        if not constraint.check(torch.tensor(given[name], dtype=torch.float64)):
            raise InputError(f"The true value of '{name}' cannot be {given[name]:g}: the model requires {constraint}.")
    return {name: implied[name] if name in implied else given[name] for name in names}
