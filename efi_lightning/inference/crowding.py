"""Many coefficients that each rest on a few coarse rows, as the levels of a large factor do.

The others are then biased, however many levels there are, and the likelihood's own intervals fail in the same way.
"""

import math

import numpy as np

from efi_lightning.core.outcome import Outcome
from efi_lightning.core.suggest import listing

FEWEST_COEFFICIENTS = 10  # a model with fewer is not called crowded, whatever its shift
LARGEST_DRIFT = 0.7  # in standard deviations: a 95% interval then covers 89% of the time
CURE = "Drop terms, or write a factor with many levels as a random effect, such as (1 | subject)."


def warn_of_drift(unbiased: np.ndarray, outcome: Outcome) -> None:
    """`unbiased` has the coefficients at the density's peak, which is Firth's estimate for a logit."""
    if len(unbiased) < FEWEST_COEFFICIENTS:
        return
    low, middle, high = np.quantile(outcome.draws[..., : len(unbiased)], [0.16, 0.5, 0.84], axis=(0, 1))
    shifts = np.abs(middle - unbiased) / np.maximum((high - low) / 2, 1e-300)
    if shifts.max() > LARGEST_DRIFT:
        names = [outcome.names[index] for index in np.argsort(-shifts) if shifts[index] > LARGEST_DRIFT]
        outcome.warnings.append(
            f"The rows are too few for {len(unbiased)} coefficients. That biases {listing(names, 5)} by up to "
            f"{shifts.max():.1f} standard deviations, so those intervals miss the truth too often. {CURE}"
        )


def censored_warnings(coefficients: int, rows: int, seen: float) -> list[str]:
    """A rule of thumb: in simulated Tobit and Weibull fits, the worst bias was 0.4 to 1.1 sd times this index."""
    index = coefficients * (1 - seen / rows) / math.sqrt(max(seen, 1))
    if coefficients < FEWEST_COEFFICIENTS or index <= LARGEST_DRIFT:
        return []
    return [
        f"With {rows - int(seen):,} of {rows:,} rows censored, the rest are too few for {coefficients} coefficients. "
        f"That makes sigma and the slopes too large, so their intervals miss the truth too often. {CURE}"
    ]
