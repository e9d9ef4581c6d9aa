"""Which baselines a study runs."""

from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from typing import Any

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest
from efi_lightning.models.base import Model
from efi_lightning.models.linear import Linear
from efi_lightning.models.logistic import Logistic
from efi_lightning.models.mediation import Mediation
from efi_lightning.models.multinomial import Multinomial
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
    Logistic: (regression.wald,),
    Multinomial: (regression.wald,),
    TwoSample: (two_sample.behrens_fisher, two_sample.welch, two_sample.hsu_scheffe),
    Mediation: (mediation.efi_minimax, mediation.sobel, mediation.maxp, mediation.minimax, mediation.bootstrap),
}
_PACKAGES = {"wald": "statsmodels"} | dict.fromkeys(CLASSIFIERS, "sklearn")
_EXTRA = 'Install it with pip install "efi-lightning[baselines]".'


def suitable(
    model: Model, design: Design, recipe: Recipe, method: str, exact: bool, bounded: bool
) -> dict[str, Baseline]:
    """The baselines that can answer for this model and design, by name. `exact` is whether the exact method can."""
    found: list[Baseline] = [fiducial.exact] if exact else []
    if not bounded and _is_plain(model, design):
        found += [baseline for kind, own in _CLASSICAL.items() if isinstance(model, kind) for baseline in own]
    if recipe.outliers and regression.ols in found:
        found.append(fiducial.robust)
    if method == "exact" and mediation.efi_minimax in found:
        found.remove(mediation.efi_minimax)
    return {baseline.__name__: baseline for baseline in found}


def _is_plain(model: Model, design: Design) -> bool:
    """Whether the classical methods see all that the model does. They know no weights, censoring or other link."""
    link = getattr(model, "link", None)
    other_link = isinstance(link, str) and link != "logit"
    curved = design[0].mean is not None and not isinstance(model, Nonlinear)
    return not (any(equation.features for equation in design) or other_link or curved or len(design) > 2)


def choose(available: Mapping[str, Any], named: Sequence[str] | None, method: str) -> tuple[list[str], list[str]]:
    """The names to run, and a notice for those left out because a package is missing."""
    for name in named or []:
        if name not in available:
            hint = nearest(name, available) or f" The choices are {', '.join(available) or 'none'}."
            raise InputError(f"There is no baseline called {name!r} for this model.{hint}")
    names = list(available if named is None else dict.fromkeys(named))
    if method == "exact":
        if "exact" not in available:
            raise InputError("method=exact cannot sample this model. Use method=efi.")
        names = list(dict.fromkeys(["exact", *names]))
    missing = [name for name in names if name in _PACKAGES and find_spec(_PACKAGES[name]) is None]
    if not missing:
        return names, []
    lack = f"{', '.join(missing)}: {_PACKAGES[missing[0]]} is not installed. {_EXTRA}"
    if named:
        raise InputError(f"Cannot run {lack}")
    return [name for name in names if name not in missing], [f"Left out {lack}"]
