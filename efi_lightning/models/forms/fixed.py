"""Parameters that the user holds at known values."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, nearest
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.models.linear import LinearMean
from efi_lightning.models.wrapping import Wrapping

ORDER = -20


def adapt(model: Model, design: Design) -> Model | None:
    if not design[0].fixed:
        return None
    networks = any(part.net for part in (design[0], *design[0].submodels.values()))
    # These have a closed form or a pilot of their own, with no place for a known value.
    if networks or not (model.as_law() or type(model)._problem is Model._problem):
        raise InputError(
            "`fixed` needs one equation with no network. Here, write a known coefficient as offset(2 * x), or hold "
            "the value in a model of your own."
        )
    return Fixed(adapted(model.as_law() if isinstance(model, LinearMean) else model, _free(design)))


def _free(design: Design) -> Design:
    return (replace(design[0], fixed={}),)


class Fixed(Wrapping):
    """The fixed parameters leave the fit, and are put back for everything that needs all of θ."""

    adds = frozenset({"fixed"})

    def inner(self, design: Design) -> Design:
        return _free(design)

    def whole(self, design: Design, theta: Mapping) -> Mapping:
        like = theta[self.names(design)[0]]
        full_like = torch.full_like if isinstance(like, torch.Tensor) else np.full_like
        return {**{name: full_like(like, value) for name, value in design[0].fixed.items()}, **theta}  # type: ignore[operator]

    def names(self, design: Design) -> tuple[str, ...]:
        names, fixed = super().names(design), design[0].fixed
        for name in (name for name in fixed if name not in names):
            raise InputError(
                f"fixed names '{name}', which is not a parameter.{nearest(name, names)} "
                f"The parameters are: {listing(names, 30)}."
            )
        if len(fixed) == len(names):
            raise InputError("Every parameter is fixed, so there is nothing to estimate.")
        return tuple(name for name in names if name not in fixed)

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        terms = super().term_parameters(design)
        return {term: names for term, names in terms.items() if design[0].fixed.keys().isdisjoint(names)}

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        def known(expression: str) -> str:
            for name, value in design[0].fixed.items():
                expression = expression.replace(f"`{name}`", f"({value!r})")
            return expression

        return {
            kind: {
                name: known(expression)
                for name, expression in own.items()
                if name not in design[0].fixed and "`" in known(expression)
            }
            for kind, own in super().ratios(design).items()
        }
