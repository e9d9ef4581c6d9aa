"""How far draws lie from the law that they should follow."""

from typing import NamedTuple

import numpy as np

STANDARD_ERRORS = 3.0


class Tolerance(NamedTuple):
    """An error passes when it is within `harmless` plus its Monte Carlo error, and never past `limit`."""

    harmless: float
    limit: float | np.ndarray

    def excess(self, error: np.ndarray, standard_error: np.ndarray) -> np.ndarray:
        allowed = np.minimum(self.harmless + STANDARD_ERRORS * standard_error, self.limit)
        return np.nan_to_num(np.abs(error) / allowed, nan=np.inf)


class Errors(NamedTuple):
    """For each parameter: the interval's relative error in width, and its centre's in standard deviations."""

    width: np.ndarray
    width_excess: np.ndarray
    centre: np.ndarray
    centre_excess: np.ndarray


class Comparison(NamedTuple):
    """A family's own check of its draws: the errors, what they are measured against, and what to try if they fail."""

    errors: Errors
    against: str
    advice: str
