"""The plots of a fit by name, which the report and `Fit.plot` share."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest
from efi_lightning.results import charts, panels
from efi_lightning.results.curve import LARGEST_DRAWN
from efi_lightning.results.record import FitRecord

_BY_QUANTITY = {"intervals": panels.intervals, "confidence": panels.confidence, "traces": panels.traces}
_LACKING = {
    "curve": "This fit has no curve to draw: that needs predictors and finite draws.",
    "interaction": "This fit has no interaction to draw: that needs a term such as a:b, of factors with few levels.",
    "noise": "This fit has no imputed noise to draw.",
    **dict.fromkeys(["residuals", "quantiles"], "This fit has no residuals to draw."),
}


def plot(fit: FitRecord, kind: str, parameters: Sequence[str] | None = None) -> Figure:
    if kind in (own := kinds(fit)):
        return own[kind]()
    if kind in _LACKING:
        raise InputError(_LACKING[kind])
    if kind not in _BY_QUANTITY:
        *others, last = [*_BY_QUANTITY, *own]
        raise InputError(f"There is no plot {kind!r}. Choose {', '.join(others)} or {last}.")
    names = [parameters] if isinstance(parameters, str) else list(fit.values if parameters is None else parameters)
    for name in names:
        if name not in fit.values:
            raise InputError(f"This fit has no parameter {name!r}.{nearest(str(name), list(fit.values))}")
    if not (names := drawable(fit, names)):
        raise InputError("There are no finite draws to plot.")
    return _BY_QUANTITY[kind](fit, names)


def kinds(fit: FitRecord) -> dict[str, Callable[[], Figure]]:
    """What draws each plot of the whole fit that it has."""
    found: dict[str, Callable[[], Figure]] = {}
    if fit.curve is not None:
        found["curve"] = partial(charts.curve, fit.curve)
    if fit.found.interaction is not None:
        found["interaction"] = partial(charts.interaction, fit.found.interaction)
    if (scatter := fit.found.scatter) is not None:
        labels = "normal quantile", "standardised residual"
        found["residuals"] = partial(charts.residuals, scatter)
        found["quantiles"] = partial(charts.quantiles, scatter.expected, scatter.scores, labels, scatter.names)
    if has_noise(fit):
        law, imputed = np.asarray(fit.noise).T
        found["noise"] = partial(charts.quantiles, law, imputed, ("quantile of the noise law", "imputed noise"), ())
    return found | {picture.name: partial(charts.picture, picture) for picture in fit.found.pictures}


def drawable(fit: FitRecord, names: Sequence[str]) -> list[str]:
    """The names that have an interval."""
    return [name for name in names if not np.isnan(fit.description.at[name, "sd"])]


def has_noise(fit: FitRecord) -> bool:
    return fit.noise is not None and fit.noise.size > 0 and bool((np.abs(fit.noise) < LARGEST_DRAWN).all())
