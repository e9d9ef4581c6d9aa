"""Continuous models with weights, formulas of parameters and several mediators."""

import numpy as np
import pandas as pd

from tests.catalogue import Example


def table(rng, rows=80):
    x, w, (first, second, last) = rng.uniform(0.2, 4, rows), rng.uniform(0.5, 4, rows), rng.normal(size=(3, rows))
    g = np.resize(["a", "b"], rows)
    columns = {"x": x, "w": w, "g": g, "m": x + first, "n": x + 0.5 * first + second}
    return pd.DataFrame(
        columns
        | {
            "y": 1 + 2 * x + last / np.sqrt(w),
            "spread": 1 + 2 * x + np.exp(0.3 * x) * last,
            "rate": np.where(g == "a", 5, 7) * x / (0.8 + x) + 0.15 * last,
            "outcome": columns["m"] + columns["n"] + last,
        }
    )


EXAMPLES = [
    Example("weights", "y ~ x + g", table, {"weights": "w", "subset": "x > 0.3"}),
    Example("sigma_formula", "spread ~ x; sigma ~ x", table),
    Example("parameter_formula", "rate ~ top*x/(half + x); top ~ 0 + g", table, {"model": "nonlinear"}),
    Example("mediators", "outcome ~ x + m + n; m ~ x; n ~ x", table, {"model": "mediation"}),
]
