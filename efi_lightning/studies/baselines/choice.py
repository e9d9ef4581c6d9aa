"""Which baselines a study runs."""

from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

from efi_lightning.config.files import Config
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest
from efi_lightning.models.base import Model
from efi_lightning.models.classifier import Classifier
from efi_lightning.models.linear import Linear
from efi_lightning.models.mediation import Mediation
from efi_lightning.models.nonlinear import Nonlinear
from efi_lightning.models.robust import Robust
from efi_lightning.models.two_sample import TwoSample
from efi_lightning.simulation.recipe import Recipe
from efi_lightning.studies.answers import Answer, Case
from efi_lightning.studies.baselines import fiducial, mediation, regression, two_sample
from efi_lightning.studies.baselines.classifiers import CLASSIFIERS

Baseline = Callable[[Case], Answer]

_CLASSICAL: dict[type[Model], tuple[Baseline, ...]] = {
    Linear: (regression.ols,),
    Robust: (regression.ols,),
    Nonlinear: (regression.nls,),
    Classifier: (regression.wald,),
    TwoSample: (two_sample.behrens_fisher, two_sample.welch, two_sample.hsu_scheffe),
    Mediation: (mediation.efi_minimax, mediation.sobel, mediation.maxp, mediation.minimax, mediation.bootstrap),
}
_PACKAGES = {"wald": "statsmodels"} | dict.fromkeys(CLASSIFIERS, "sklearn")
_EXTRA = 'Install it with pip install "efi-lightning[baselines]".'


def suitable(model: Model, recipe: Recipe, config: Config) -> dict[str, Baseline]:
    """The baselines that can answer for this model, by name."""
    found: list[Baseline] = [] if model.reading.left == "classes" else [fiducial.exact]
    found += [baseline for kind, baselines in _CLASSICAL.items() if isinstance(model, kind) for baseline in baselines]
    if recipe.outliers and regression.ols in found:
        found.append(fiducial.robust)
    if config["method"] == "exact" and mediation.efi_minimax in found:
        found.remove(mediation.efi_minimax)
    return {baseline.__name__: baseline for baseline in found}


def choose(available: Mapping[str, Any], config: Config) -> tuple[list[str], list[str]]:
    """The names to run, and a notice for those left out because a package is missing."""
    named = config["baselines"]
    for name in named or []:
        if name not in available:
            hint = nearest(name, available) or f" The choices are {', '.join(available)}."
            raise InputError(f"There is no baseline called {name!r} for this model.{hint}")
    names = list(available if named is None else dict.fromkeys(named))
    if config["method"] == "exact":
        if "exact" not in available:
            raise InputError("method=exact needs an equation that can be solved for its noise. Use method=efi.")
        names = list(dict.fromkeys(["exact", *names]))
    missing = [name for name in names if name in _PACKAGES and find_spec(_PACKAGES[name]) is None]
    if not missing:
        return names, []
    lack = f"{', '.join(missing)}: {_PACKAGES[missing[0]]} is not installed. {_EXTRA}"
    if named:
        raise InputError(f"Cannot run {lack}")
    return [name for name in names if name not in missing], [f"Left out {lack}"]
