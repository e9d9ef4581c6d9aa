"""How far draws lie from the law that they should follow."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

STANDARD_ERRORS = 3.0
FEW_PARAMETERS = 10  # with more, a sound fit fails no more often than with this many


class Tolerance(NamedTuple):
    """An error passes when it is within `harmless` plus its Monte Carlo error, and never past `limit`."""

    harmless: float
    limit: float | np.ndarray

    def excess(self, error: np.ndarray, standard_error: np.ndarray) -> np.ndarray:
        """Each error over what is allowed, for errors (..., parameter).

        The worst of many parameters is far out by chance, so each gets more standard errors. An error that they
        share is no matter of chance, so their median gets none more.
        """
        allowed = np.minimum(self.harmless + STANDARD_ERRORS * standard_error, self.limit)
        more = -ndtri(ndtr(-STANDARD_ERRORS) * min(1.0, FEW_PARAMETERS / error.shape[-1])) - STANDARD_ERRORS
        shared = np.abs(np.median(error / allowed, axis=-1, keepdims=True)) > 1
        allowed = np.where(shared, allowed, allowed + more * np.minimum(standard_error, allowed / STANDARD_ERRORS))
        return np.nan_to_num(np.abs(error) / allowed, nan=np.inf)


class Errors(NamedTuple):
    """For each parameter: the interval's relative error in width, and its centre's in standard deviations."""

    width: np.ndarray
    width_excess: np.ndarray
    centre: np.ndarray
    centre_excess: np.ndarray


class Comparison(NamedTuple):
    """A problem's own check of its draws: the errors, what they are measured against, and what to try if they fail."""

    errors: Errors
    against: str
    advice: str
