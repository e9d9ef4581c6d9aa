"""The regression that is left once the coefficients of the response's lags are given.

A series' first response carries its level, so the levels are not independent of the lags, and only the changes within
each series can speak for those. Random levels are therefore treated as fixed ones at first. Their spread then follows
from Wald's pivot: the weighted squares of the series' means about their own regression are χ².
"""

import numpy as np
from scipy import linalg, sparse

from efi_lightning.core.errors import InputError

DEPENDENT = 1e-9  # the length of what is left of a unit column that is constant within the series
NEWTON_STEPS = 12  # the reciprocal of the squares is all but straight in the variance


class Conditional:
    """Its parameters are β, any spread, and σ unless that is known.

    Args:
        root: (row,), the root of the weights. The other methods take rows that have been scaled by it.
        x: (row, column).
        index: (row,), the series.
        random: Whether each has a random level.

    Attributes:
        freedom: That of the residuals.
    """

    def __init__(self, x: np.ndarray, root: np.ndarray, index: np.ndarray, random: bool, sigma: float | None) -> None:
        self.root, self.random, self.sigma = root, random, sigma
        index = np.unique(index, return_inverse=True)[1]
        self._sizes = np.bincount(index, np.square(root))
        self._levels = sparse.csr_array((root / np.sqrt(self._sizes)[index], (index, np.arange(len(x)))))
        lengths = np.linalg.norm(x * root[:, None], axis=0)
        x = x * root[:, None] / lengths
        vectors, values, axes = np.linalg.svd(x - self._levels.T @ (self._levels @ x), full_matrices=False)
        varies = values > DEPENDENT
        # Taking out the series' means is far quicker than projecting on a column for each.
        self._levelled = random or (~varies).sum() == len(self._sizes)
        self._within = vectors[:, varies] if self._levelled else np.linalg.qr(x)[0]
        self.freedom = len(x) - self._within.shape[1] - len(self._sizes) * self._levelled
        if not random:
            self._basis, triangle = np.linalg.qr(x)
            self._to_coefficients = linalg.solve_triangular(triangle, np.eye(len(triangle))).T / lengths
            return
        self._basis, self._to_coefficients = self._within, axes[varies] / values[varies, None] / lengths
        self._means = (self._levels @ x) / np.sqrt(self._sizes)[:, None] * lengths
        self._between = axes[~varies] / lengths
        if len(self._sizes) <= len(self._between):
            raise InputError("The fixed terms already give each series its own level. Remove the random effect.")

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Of (..., row)."""
        flat = values.reshape(-1, values.shape[-1])
        flat = flat - (self._levels.T @ (self._levels @ flat.T)).T if self._levelled else flat
        return (flat - flat @ self._within @ self._within.T).reshape(values.shape)

    def summaries(self, values: np.ndarray) -> np.ndarray:
        """(response, summary): with the residuals' squares, all that `draw` needs of each response. They are linear."""
        means = [(self._levels @ values.T).T / np.sqrt(self._sizes)] * self.random
        return np.hstack([values @ self._basis, *means])

    def draw(
        self, summaries: np.ndarray, squares: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """The parameters and the random levels, once for each response."""
        count, (along, means) = len(squares), np.split(summaries, [self._basis.shape[1]], axis=1)
        sigma = np.full(count, self.sigma) if self.sigma else np.sqrt(squares / rng.chisquare(self.freedom, count))
        coefficients = (along + sigma[:, None] * rng.standard_normal(along.shape)) @ self._to_coefficients
        own = [] if self.sigma else [sigma]
        if not self.random:
            return np.column_stack([coefficients, *own]), means
        means, x = means - coefficients @ self._means.T, self._means @ self._between.T
        noise, goal = np.square(sigma)[:, None] / self._sizes, rng.chisquare(len(x) - x.shape[1], count)
        variance = np.zeros(count)
        for step in range(NEWTON_STEPS + 1):
            weights = 1 / (variance[:, None] + noise)
            precision = np.einsum("dg,gab->dab", weights, x[:, :, None] * x[:, None], optimize=True)
            centre = np.linalg.solve(precision, ((weights * means) @ x)[..., None])[..., 0]
            left = np.square(means - centre @ x.T) * weights
            total = left.sum(1)
            move = total * (total / goal - 1) / (left * weights).sum(1)
            if step == NEWTON_STEPS or not (move > 1e-6 * (variance + noise.min(1))).any():
                break
            variance = (variance + move).clip(0)
        root = np.linalg.cholesky(precision).swapaxes(1, 2)
        between = centre + np.linalg.solve(root, rng.standard_normal((*centre.shape, 1)))[..., 0]
        share = variance[:, None] * weights
        levels = share * (means - between @ x.T) + np.sqrt(share * noise) * rng.standard_normal(means.shape)
        return np.column_stack([coefficients + between @ self._between, np.sqrt(variance), *own]), levels
