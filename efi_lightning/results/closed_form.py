"""The t law of a normal linear model's coefficients, which gives p-values far beyond the reach of any draws."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from efi_lightning.core.design import Equation
from efi_lightning.formulas.rank import triangle

# Beyond these, one more pass over the rows would be a large part of the fit's time.
_MOST_COEFFICIENTS, _MOST_WORK = 500, 2e10
_STRAIGHT = 1e-5  # of a quantity's spread: the most by which a linear function may miss it. Slopes are differenced.


@dataclass(frozen=True)
class ClosedForm:
    """`root @ (β − centre)` is a standard multivariate t.

    Attributes:
        names: The coefficients.
        freedom: The degrees of freedom, which are infinite where σ is known.
    """

    names: tuple[str, ...]
    centre: np.ndarray
    root: np.ndarray
    freedom: float

    @classmethod
    def of(cls, data: Equation, sigma: float | None) -> "ClosedForm | None":
        """For `y = xᵀβ + offset + σz/√weight`. None if the equation has any other part."""
        names = tuple(name for name in data.names if name not in data.fixed)
        small = 0 < len(names) <= _MOST_COEFFICIENTS and len(data.x) * len(names) ** 2 <= _MOST_WORK
        if not small or data.features - {"weights", "frequencies", "offset", "fixed"}:
            return None
        known = data.x @ data.x.new_tensor([data.fixed.get(name, 0.0) for name in data.names])
        y = (data.y[:, 0] - known - (0 if data.offset is None else data.offset)).numpy()
        upper = weighted_triangle([data.x.numpy(), y[:, None]], data, [*map(data.names.index, names), len(data.names)])
        root, sigma = upper[: len(names), :-1], data.fixed.get("sigma", sigma)
        rows = len(y) if data.frequencies is None else float(data.frequencies.sum())
        freedom = math.inf if sigma else rows - len(names)
        sigma = sigma or float(np.abs(upper[len(names) :, -1]).sum()) / math.sqrt(freedom)
        return cls(names, linalg.solve_triangular(root, upper[: len(names), -1]), root / sigma, freedom)

    def standardised(self, draws: Mapping[str, np.ndarray], chosen: np.ndarray) -> np.ndarray:
        """(coefficient, draw), for the chosen places among all the draws."""
        return self.root @ (np.stack([draws[name].ravel()[chosen] for name in self.names]) - self.centre[:, None])

    def agrees(self, draws: Mapping[str, np.ndarray], ess: float) -> bool:
        """Whether the draws have this law's quartiles, to within their Monte Carlo error."""
        values = self.standardised(draws, np.arange(draws[self.names[0]].size))
        levels = np.array([0.25, 0.5, 0.75])
        shares = np.array([(values < end).mean(axis=1) for end in special.stdtrit(self.freedom, levels)])
        return bool((np.abs(shares - levels[:, None]) < 0.01 + 2.5 / math.sqrt(ess)).all())

    def noise(self, count: int) -> np.ndarray:
        """Fresh standardised draws, (coefficient, draw)."""
        rng = np.random.default_rng(0)
        values = rng.standard_normal((len(self.names), count))
        return (
            values if math.isinf(self.freedom) else values * np.sqrt(self.freedom / rng.chisquare(self.freedom, count))
        )


class Linearity:
    """Finds the quantities that are linear in the coefficients, from their draws alone."""

    def __init__(self, standardised: Callable[[np.ndarray], np.ndarray], coefficients: int, draws: int) -> None:
        """`standardised` gives the coefficients, centred and uncorrelated, at some places among the draws."""
        count = min(draws, 200 + 2 * coefficients)
        self._chosen = np.arange(count) * draws // count
        self._basis = np.vstack([np.ones(count), standardised(self._chosen)])
        self._inverse = np.linalg.pinv(self._basis)

    def __call__(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The centres and the (quantity, coefficient) loadings on the standardised draws, if all are linear."""
        seen = values[:, self._chosen]
        if len(self._chosen) < 2 * len(self._basis) or not np.isfinite(seen).all():
            return None
        middle = np.median(seen, axis=1)
        seen = seen - middle[:, None]
        weights = seen @ self._inverse
        if (np.abs(weights @ self._basis - seen).max(axis=1) > _STRAIGHT * np.abs(seen).mean(axis=1)).any():
            return None
        return middle + weights[:, 0], weights[:, 1:]


def weighted_triangle(blocks: list[np.ndarray], data: Equation, columns: list[int] | None = None) -> np.ndarray:
    """R of the QR factors of the blocks side by side, with each row counted by its weight, frequency and trials."""
    x = np.hstack(blocks)
    for weights in (data.weights, data.frequencies, data.trials):
        if weights is not None:
            x *= weights.sqrt().numpy()[:, None]
    chosen = np.arange(x.shape[1]) if columns is None else np.array(columns)
    size = np.maximum(x.max(axis=0), -x.min(axis=0))[chosen]
    size = np.where(size > 0, size, 1.0)
    return triangle(x, chosen, np.zeros(len(chosen)), size) * size
