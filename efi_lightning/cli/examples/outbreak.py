"""A stochastic epidemic in a town of 5,000, of whose new cases only some are reported. It has no simple likelihood."""

from typing import Any

import numpy as np
from torch.distributions import constraints

import efi_lightning as efi


class Outbreak(efi.Simulator):
    parameters = {
        "r0": constraints.interval(1, 8),  # the cases that one case causes while nobody is immune
        "days_ill": constraints.interval(1, 15),
        "reported": constraints.interval(0, 1),
    }

    def generate(self, x: Any, rng: Any, theta: Any) -> Any:
        well, ill, cases = 4980, 20, []
        for _ in range(x.rows):  # One row is one day. Each theta[name] is (batch, 1), and so is each draw.
            caught = rng.binomial(well, 1 - np.exp(-theta["r0"] / theta["days_ill"] * ill / 5000))
            recovered = rng.binomial(ill, 1 / theta["days_ill"])
            well, ill = well - caught, ill + caught - recovered
            cases.append(rng.binomial(caught, theta["reported"]))
        return np.hstack(cases)
