"""How many tables each step may simulate."""

import math
from dataclasses import dataclass

from efi_lightning.core.errors import InputError

_MOST_VALUES = 8_000_000  # in the training tables, which are held in memory
_FEWEST_TRAINING = 2000
_SEARCHES = 3  # the rounds of search that a budget is divided for. More are made if it allows.
SHOWN = 100  # tables in the plots
SPARE = SHOWN + 200  # with those that try the simulator out
_LEAST_SHARE = 0.06  # of the full plan. The check then has 30 tables at each end, and little power.


@dataclass(frozen=True)
class Plan:
    """Attributes:
    search: In a round of the search for the region, for both networks.
    estimator, equation: In the last round, for each.
    centre, end: In a check of the coverage: at the estimate, and at each end of each interval.
    """

    search: int
    estimator: int
    equation: int
    centre: int
    end: int
    parameters: int

    @classmethod
    def of(cls, parameters: int, values: int, most: int | None) -> "Plan":
        """For tables of this many values, and a budget of `most` in all."""
        training = max(_FEWEST_TRAINING, min(14_000 + 1000 * parameters, _MOST_VALUES // values))
        counts = (min(2400 + 200 * parameters, training), training, 16_000, 1000, 500)
        full = cls(*counts, parameters)
        if most is None or most >= full.total + SPARE:
            return full
        if most < (least := 100 * math.ceil((_LEAST_SHARE * full.total + SPARE) / 100)):
            raise InputError(f"simulations={most} is too few to learn the inverse and check it. Allow {least} or more.")
        search, estimator, equation, centre, end = (count * (most - SPARE) // full.total for count in counts)
        return cls(search, estimator, equation, centre, end, parameters)

    @property
    def check(self) -> int:
        return self.centre + 2 * self.parameters * self.end

    @property
    def last_round(self) -> int:
        return self.estimator + self.equation

    @property
    def total(self) -> int:
        """With a second check, which a repair needs."""
        return _SEARCHES * self.search + self.last_round + 2 * self.check
