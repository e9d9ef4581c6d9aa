import numpy as np
import pandas as pd
import torch
from torch.distributions import Normal, constraints

import efi_lightning as efi
from tests.catalogue import Example

EXACT = ("exact",)


class Growth(efi.Model):
    parameters = {
        "top": constraints.real,
        "rate": constraints.positive,
        "spread": constraints.positive,
        "sigma": constraints.positive,
    }
    noise = {"error": Normal(0, 1), "size": efi.per("g", Normal(0, 1))}

    def generate(self, x, z, theta):
        top = theta["top"] + theta["spread"] * z["size"]
        return top * (1 - torch.exp(-theta["rate"] * x["age"])) + theta["sigma"] * z["error"]


def grouped(rng, groups=24, size=6):
    """One table with a response of every kind. `g` and `h` are crossed."""
    g, h = np.repeat(np.arange(groups), size), np.tile(np.arange(size), groups)
    x, noise, shift = rng.normal(size=len(g)), rng.normal(size=len(g)), rng.normal(size=groups)[g]
    line = 1 + 0.5 * x + 0.7 * shift
    life, end = np.exp(line) * rng.exponential(size=len(g)) ** 0.7, rng.uniform(1, 15, len(g))
    return pd.DataFrame(
        {
            "g": [f"g{at:02}" for at in g],
            "h": h,
            "x": x,
            "y": line + 0.6 * noise,
            "sloped": line + rng.normal(0, 0.6, groups)[g] * x + 0.6 * noise,
            "crossed": line + rng.normal(size=size)[h] + 0.6 * noise,
            "count": rng.poisson(np.exp(line)),
            "alive": rng.logistic(size=len(g)) < line,
            "grade": np.digitize(line + rng.logistic(size=len(g)), [0, 2]),
            "time": np.minimum(life, end),
            "event": (life < end).astype(int),
            "age": h + 1.0,
            "height": (10 + 2 * shift) * (1 - np.exp(-0.5 * (h + 1))) + 0.6 * noise,
        }
    )


def studies(rng, count=12):
    se, x = rng.uniform(0.1, 0.4, count), rng.normal(size=count)
    return pd.DataFrame({"effect": 0.5 + 0.2 * x + rng.normal(0, np.hypot(0.4, se)), "se": se, "x": x})


def mismeasured(rng, rows=80):
    true, other, se = rng.normal(size=rows), rng.normal(size=rows), rng.uniform(0.3, 0.7, rows)
    true += 0.5 * other
    table = pd.DataFrame({"x": true + se * rng.normal(size=rows), "se": se, "other": other})
    return table.assign(y=1 + true - other + rng.normal(size=rows), count=rng.poisson(np.exp(1 + 0.4 * true)))


EXAMPLES = [
    Example("random_intercepts", "y ~ x + (1 | g)", grouped),
    Example("random_slopes", "sloped ~ x + (x | g)", grouped, methods=EXACT),
    Example("crossed_groups", "crossed ~ x + (1 | g) + (1 | h)", grouped, methods=EXACT),
    Example("grouped_counts", "count ~ x + (1 | g)", grouped, {"model": "poisson"}),
    Example("grouped_binary", "alive ~ x + (1 | g)", grouped, {"model": "logistic"}, EXACT),
    Example("grouped_ordinal", "grade ~ x + (1 | g)", grouped, {"model": "ordinal"}, EXACT),
    Example("grouped_survival", "censored(time, event) ~ x + (1 | g)", grouped, {"model": "survival"}, EXACT),
    Example(
        "grouped_curve", "height ~ top * (1 - exp(-rate * age)); top ~ 1 + (1 | g)", grouped, {"model": "nonlinear"}
    ),
    Example("shared_noise", "height ~ age", grouped, {"model": Growth()}, EXACT),
    Example("meta_analysis", "measured(effect, se) ~ x", studies, methods=EXACT),
    Example("measured_predictor", "y ~ measured(x, se) + other", mismeasured, methods=EXACT),
]
