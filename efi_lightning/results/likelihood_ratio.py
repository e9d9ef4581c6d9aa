"""The likelihood ratio of a linear hypothesis, from fitting the model again with the columns that it leaves.

A law's slight skewness can change a p-value of 1e-6 tenfold, and a few thousand draws cannot measure it. The likelihood
has no Monte Carlo error.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from scipy import linalg, special

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.models.base import Model, single_draw
from efi_lightning.results.closed_form import Linearity
from efi_lightning.results.findings import is_scale
from efi_lightning.results.law import Law

# With fewer, the ratio's χ² law cannot be relied on. With more work, it would be slow and the draws are near normal.
_OBSERVATIONS_A_PARAMETER, _MOST_WORK = 20, 2e7
_TAKEN = {"weights", "frequencies", "offset", "trials", "limits", "window", "strata", "submodels"}


class LikelihoodRatio:
    """For a model whose predictor is a sum of terms, with no random effects."""

    def __init__(self, model: Model, design: Design, law: Law, log_likelihood: float, observations: float) -> None:
        self._model, self._data, self._best = model, design[0], log_likelihood
        self._names = [name for name in design[0].names if name in law.near]
        self._middle = {name: float(np.median(draws)) for name, draws in law.near.items()}
        self._draws = np.stack([law.near[name].ravel() for name in self._names])
        self._centre, self._root = self._draws.mean(axis=1), np.linalg.cholesky(np.atleast_2d(np.cov(self._draws)))
        self._linearity = Linearity(lambda chosen: self._standardised(self._draws[:, chosen]), *self._draws.shape)
        # Bartlett's correction for an estimated scale, as in the normal linear model.
        self._correction = 1 - any(map(is_scale, law.near)) * (len(law.near) + 0.5) / observations
        self._known: dict[bytes, float | None] = {}

    @classmethod
    def of(cls, model: Model, design: Design, law: Law, statistics: Mapping[str, float]) -> "LikelihoodRatio | None":
        """None for a fit to which it does not apply."""
        data = design[0]
        plain = len(design) == 1 and data.mean is None and data.features <= _TAKEN and "offset" in model.handles
        if (
            not plain
            or getattr(model, "ridge", None)
            or "log_likelihood" not in statistics
            or law.at_edge.any()
            or data.names[-1] not in law.near
        ):
            return None
        counts = math.prod(
            (each for each in (data.frequencies, data.trials) if each is not None), start=torch.ones(len(data.x))
        )
        if data.limits is not None:  # A value with an open end says little.
            counts = counts * (data.limits.low.isfinite() & data.limits.high.isfinite())
        observations, size = float(counts.sum()), len(law.near)
        if observations < _OBSERVATIONS_A_PARAMETER * size or len(data.x) * size**2 > _MOST_WORK:
            return None
        return cls(model, design, law, statistics["log_likelihood"], observations)

    def __call__(self, values: np.ndarray) -> float | None:
        """The p-value for (quantity, draw) all being zero, or None if they are not linear in the coefficients."""
        if (linear := self._linearity(values)) is None:
            return None
        lengths = np.linalg.norm(linear[1], axis=1)
        centres, loadings = linear[0] / lengths, linear[1] / lengths[:, None]
        nearest = -np.linalg.lstsq(loadings, centres, rcond=1e-7)[0]
        free = linalg.null_space(loadings, rcond=1e-7)
        key = np.round([*nearest, free.shape[1]], 5).tobytes()
        if key not in self._known:
            self._known[key] = self._p_value(self._centre + self._root @ nearest, self._root @ free)
        return self._known[key]

    def _standardised(self, draws: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(self._root, draws - self._centre[:, None], lower=True)

    def _p_value(self, point: np.ndarray, free: np.ndarray) -> float | None:
        """For the coefficients being `point` plus any combination of the columns of `free`."""
        data, own = self._data, [name in self._names for name in self._data.names]
        # An intercept that cut points replace stays where it is.
        x, kept = data.x[:, own], [name for name in data.names if name not in self._names]
        names = (*kept, *(f"free {place}" for place in range(free.shape[1])))
        if not names:
            return None
        reduced = replace(
            data,
            names=names,
            x=torch.column_stack([data.x[:, : len(kept)], x @ torch.from_numpy(free)]),
            terms={name: (name,) for name in names},
            offset=x @ torch.from_numpy(point) + (0 if data.offset is None else data.offset),
        )
        start = dict.fromkeys(names[len(kept) :], 0.0)
        start |= {name: value for name, value in self._middle.items() if name not in self._names}
        try:
            found = self._model.statistics((reduced,), single_draw(start))
        except (InputError, torch.linalg.LinAlgError):
            return None
        drop = self._best - found.get("log_likelihood", math.nan)
        return float(special.chdtrc(len(point) - free.shape[1], 2 * drop * self._correction)) if drop > 0 else None
