"""Models for what a formula can add to any equation, such as censoring or random effects.

Each module here has an `ORDER`, and a function `adapt(model, design)` that gives a model for that design or None. The
first that gives one is used. It wraps the user's model, and its `handles` lists every feature that it takes care of.
"""

import importlib
import pkgutil
from collections.abc import Mapping
from functools import cache
from types import ModuleType

from efi_lightning.core.design import Design
from efi_lightning.models.base import Model


def adapted(model: Model, design: Design) -> Model:
    """The model that serves this design. Everything that has a design in hand asks this one."""
    model = model.for_design(design)
    if model.adapts and (not _features(design) <= model.handles or isinstance(getattr(model, "noise", None), Mapping)):
        model = next(filter(None, (form.adapt(model, design) for form in _forms())), model)
    model.refuse_unhandled(design)
    return model


def _features(design: Design) -> set[str]:
    return {feature for equation in design for feature in equation.features}


@cache
def _forms() -> list[ModuleType]:
    modules = [importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)]
    return sorted((module for module in modules if hasattr(module, "adapt")), key=lambda module: module.ORDER)
