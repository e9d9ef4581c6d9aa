import numpy as np
import pandas as pd
from scipy import signal

from tests.catalogue import Example

EXACT = ("exact",)


def autoregression(rng, rho, shape):
    """Stationary along the last axis, with variance 1."""
    noise = rng.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise)


def panel(rng, subjects=16, times=6):
    x, level = rng.normal(size=(subjects, times)), rng.normal(size=(subjects, 1))
    grid = np.indices(x.shape).reshape(2, -1)
    table = pd.DataFrame({"id": grid[0], "t": grid[1], "visit": np.array(list("abcdefgh"))[grid[1]], "x": x.ravel()})
    noise = autoregression(rng, 0.5, x.shape)
    return table.assign(
        y=(1 + 0.5 * x + noise).ravel(),
        dynamic=signal.lfilter([1], [1, -0.5], level + 0.5 * x + rng.normal(size=x.shape)).ravel(),
    )


def series(rng, rows=60):
    t, x = np.arange(rows), rng.uniform(size=rows)
    return pd.DataFrame(
        {
            "t": t,
            "x": x,
            "y": 1 + 0.05 * t + autoregression(rng, 0.3, rows),
            "wavy": np.sin(6 * x) + 0.3 * rng.normal(size=rows),
            "count": rng.poisson(np.exp(2 + np.sin(6 * x))),
        }
    )


EXAMPLES = [
    Example("autoregressive", "y ~ t + ar(t)", series),
    Example("unstructured", "y ~ x + unstructured(visit | id)", lambda rng: panel(rng, 20, 3), methods=EXACT),
    Example("dynamic_panel", "dynamic ~ x + lag(dynamic, time=t, by=id) + (1 | id)", panel, methods=EXACT),
    Example("smooth", "wavy ~ s(x, k=6)", series),
    Example("smooth_counts", "count ~ s(x, k=4)", series, {"model": "poisson"}, EXACT),
]
