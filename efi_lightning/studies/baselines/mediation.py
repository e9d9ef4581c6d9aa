"""Tests that the indirect effect, a product of two coefficients, is zero."""

import numpy as np
from scipy import stats

from efi_lightning.core.design import Equation
from efi_lightning.models.mediation import Mediation, minimax_rejects
from efi_lightning.studies.answers import Answer, Case
from efi_lightning.studies.baselines.laws import location
from efi_lightning.studies.baselines.regression import regress

RESAMPLES = 1000
RESAMPLED_CELLS = 2**22  # at a time


def _paths(case: Case) -> list[tuple[Equation, str]]:
    """The equation and the column of mediator → outcome, then of treatment → mediator."""
    assert isinstance(case.model, Mediation)
    treatment, mediator = case.model._roles(case.design)
    return [(case.design[0], mediator), (case.design[1], treatment)]


def _estimates(case: Case) -> np.ndarray:
    """The estimates, their standard errors and their degrees of freedom: (3, path)."""
    fits = [(regress(data), data.names.index(name)) for data, name in _paths(case)]
    return np.array([(fit.values[column], fit.errors[column], fit.freedom) for fit, column in fits]).T


def _p_values(case: Case) -> np.ndarray:
    values, errors, freedom = _estimates(case)
    return 2 * stats.t.sf(np.abs(values / errors), freedom)


def sobel(case: Case) -> Answer:
    values, errors, _ = _estimates(case)
    return Answer({"indirect": location(values.prod(), float(np.hypot(*(values * errors[::-1]))))})


def maxp(case: Case) -> Answer:
    return Answer(rejects={"indirect": bool(_p_values(case).max() < case.alpha)})


def minimax(case: Case) -> Answer:
    """The test of Miles and Chambaz, on the two t tests' p-values."""
    first, second = _p_values(case)
    return Answer(rejects={"indirect": minimax_rejects(first, second, case.alpha)})


def efi_minimax(case: Case) -> Answer:
    """The same test on the tail probabilities of EFI's draws."""
    if not case.efi.draws:
        return Answer(reasons=case.efi.reasons)
    shares = [float(np.mean(case.efi.draws[f"{data.responses[0]}:{name}"] < 0)) for data, name in _paths(case)]
    first, second = (2 * min(share, 1 - share) for share in shares)
    return Answer(rejects={"indirect": minimax_rejects(first, second, case.alpha)}, reasons=case.efi.reasons)


def bootstrap(case: Case) -> Answer:
    """The percentile interval from resampled rows."""
    rows = len(case.design[0].y)
    products = []
    for part in np.array_split(np.arange(RESAMPLES), min(RESAMPLES, 1 + RESAMPLES * rows // RESAMPLED_CELLS)):
        picks = case.rng.integers(rows, size=(len(part), rows))
        counts = np.stack([np.bincount(pick, minlength=rows) for pick in picks]).astype(float)
        first, second = (_weighted_slopes(data, name, counts) for data, name in _paths(case))
        products.append(first * second)
    return Answer({"indirect": np.concatenate(products)})


def _weighted_slopes(data: Equation, name: str, counts: np.ndarray) -> np.ndarray:
    # On orthonormal columns the normal equations lose no accuracy.
    q, r = np.linalg.qr(data.x.numpy())
    gram = np.stack([counts @ (q * column[:, None]) for column in q.T], axis=1)
    solved = np.linalg.solve(gram, (counts @ (q * data.y.numpy()))[..., None])[..., 0]
    return solved @ np.linalg.inv(r)[data.names.index(name)]
