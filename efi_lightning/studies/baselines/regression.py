"""Least squares and maximum likelihood, with their textbook intervals."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize

from efi_lightning.core.design import Equation
from efi_lightning.studies.answers import Answer, Case
from efi_lightning.studies.baselines.laws import location, scale_ratio


class Estimates(NamedTuple):
    """`freedom` is None when σ is known."""

    values: np.ndarray
    errors: np.ndarray
    sigma: float
    freedom: int | None

    def answer(self, names: Sequence[str]) -> Answer:
        columns = zip(names, self.values, self.errors, strict=True)
        draws = {name: location(value, error, self.freedom) for name, value, error in columns}
        return Answer(draws if self.freedom is None else draws | {"sigma": self.sigma * scale_ratio(self.freedom)})


def regress(data: Equation, sigma: float | None = None) -> Estimates:
    x, y = data.x.numpy(), data.y[:, 0].numpy()
    q, r = np.linalg.qr(x)
    values = np.linalg.solve(r, y @ q)
    return _estimates(values, x, y - x @ values, sigma)


def _estimates(values: np.ndarray, jacobian: np.ndarray, residual: np.ndarray, sigma: float | None) -> Estimates:
    freedom = len(residual) - len(values)
    scale = sigma or float(np.sqrt(residual @ residual / freedom))
    errors = scale * np.linalg.norm(np.linalg.inv(np.linalg.qr(jacobian, mode="r")), axis=1)
    return Estimates(values, errors, scale, None if sigma else freedom)


def ols(case: Case) -> Answer:
    """Student's t for the coefficients and χ² for σ."""
    (data,) = case.design
    return regress(data, getattr(case.model, "sigma", None)).answer(data.names)


def nls(case: Case) -> Answer:
    """Nonlinear least squares from the true values, with the linearised standard errors that NIST certifies."""
    (data,) = case.design
    columns = dict(zip(data.names, data.x.T, strict=True))

    def residual(values: np.ndarray) -> np.ndarray:
        assert data.mean is not None
        return (data.mean(columns | dict(zip(data.unknowns, torch.tensor(values), strict=True))) - data.y[:, 0]).numpy()

    start = [case.truth[name] for name in data.unknowns]
    found = optimize.least_squares(residual, start, x_scale="jac")
    if not found.success:
        return Answer(reasons=["Least squares did not converge."])
    return _estimates(found.x, found.jac, found.fun, getattr(case.model, "sigma", None)).answer(data.unknowns)


def wald(case: Case) -> Answer:
    """The unpenalised logit model's maximum likelihood on the labelled rows, by statsmodels."""
    (data,) = case.design
    labelled = data.y[:, 0] >= 0
    if len(data.y[labelled].unique()) < len(data.levels):
        return Answer(reasons=["A class does not occur."])
    with warnings.catch_warnings():
        from statsmodels.discrete.discrete_model import MNLogit

        warnings.simplefilter("ignore")
        found = MNLogit(data.y[labelled, 0].long().numpy(), data.x[labelled].numpy()).fit(disp=False)
        values, errors = found.params.T.ravel(), found.bse.T.ravel()
    if not (found.mle_retvals["converged"] and np.isfinite(errors).all()):
        return Answer(reasons=["The likelihood has no maximum."])
    return Estimates(values, errors, 1.0, None).answer(case.model.names(case.design))
