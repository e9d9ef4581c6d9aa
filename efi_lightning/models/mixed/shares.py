"""The intraclass correlation, as an expression of the parameters."""

import math

import torch

from efi_lightning.core.design import Equation
from efi_lightning.inference.laws.base import Law
from efi_lightning.inference.laws.binomial import Binomial
from efi_lightning.inference.laws.standard import Extreme, Gaussian, Logistic, of_link
from efi_lightning.inference.predictors.layout import Effect, correlation_name

VARIANCES = {Gaussian: 1.0, Logistic: math.pi**2 / 3, Extreme: math.pi**2 / 6}


def intraclass(data: Equation, law: Law) -> dict[str, str]:
    """Each grouping's share of the variance about the fixed terms. A slope's column is at its mean, which is named.

    For classes and times that variance is on the predictor's scale. Counts and curves have none that is constant.
    """
    standard = getattr(law, "standard", None)
    if isinstance(law, Binomial) and law.link != "identity":
        standard = of_link(law.link)
    if data.mean is not None or data.submodels or (variance := VARIANCES.get(type(standard))) is None:  # type: ignore[arg-type]
        return {}
    variance *= 1.0 if data.weights is None else float(data.weights.reciprocal().mean())
    own = (
        f"{variance!r} * `sigma`**2" if "sigma" in law.names else repr(variance * (getattr(law, "sigma", 1) or 1) ** 2)
    )
    parts: dict[str, list[str]] = {}
    places: dict[str, dict[str, str]] = {group.name: {} for group in data.groups}
    times = torch.ones_like(data.y[:, 0]) if data.frequencies is None else data.frequencies
    for group in (group for group in data.groups if group.basis is None):
        middle = times @ group.x / times.sum()
        moments = middle[:, None] * middle
        places[group.name] |= {
            name: f"{name} = {float(x):.4g}" for name, x in zip(group.names, middle, strict=True) if name != "Intercept"
        }
        for a, b in torch.tril_indices(*moments.shape).T.tolist():
            product = f"{float(moments[a, b])!r} * `{Effect(group, a).spread}` * `{Effect(group, b).spread}`"
            parts.setdefault(group.name, []).append(product + f" * 2 * `{correlation_name(group, b, a)}`" * (a != b))
    total = " + ".join([own, *(part for terms in parts.values() for part in terms)])
    at = ", ".join(place for own_places in places.values() for place in own_places.values())
    return {name + f", at {at}" * bool(at): f"({' + '.join(terms)}) / ({total})" for name, terms in parts.items()}
