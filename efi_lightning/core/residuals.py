"""What a fit leaves unexplained in each row."""

from typing import NamedTuple

import numpy as np


class Residuals(NamedTuple):
    """Each is (row,), and NaN where it has no meaning.

    Attributes:
        fitted: The mean response, or for two classes the chance of the later.
        residual: The response less `fitted`.
        score: The normal score of the row's noise, which is standard normal if the model is right. Where the response
            is a range, a count or a class, it is drawn within that range: a randomised quantile residual.
    """

    fitted: np.ndarray
    residual: np.ndarray
    score: np.ndarray


def scoring_noise() -> np.random.Generator:
    """What draws the scores within their ranges.

    Under a seed that people use, such as 0, these draws would repeat a column of their simulated table.
    """
    return np.random.default_rng(0x9E3779B97F4A7C15)
