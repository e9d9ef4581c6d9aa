import numpy as np
import pandas as pd
from scipy import special

from tests.catalogue import Example
from tests.catalogue.ranges import model

EXACT = ("exact",)


def responses(rng, rows=72):
    """One table with a response for every law."""
    x, g, some = rng.standard_normal(rows), np.arange(rows) % 12, rng.random(rows) > 0.3
    mean, share = np.exp(1 + 0.5 * x), special.expit(0.6 * x - 0.4)
    entry, end, wait = rng.uniform(0, 1, rows), rng.uniform(1.5, 5, rows), rng.exponential(size=rows)
    columns = {
        "cost": mean * rng.gamma(3, 1 / 3, rows),
        "size": mean * rng.lognormal(0, 0.5, rows) * some,
        "cover": rng.beta(9 * share, 9 * (1 - share)),
        "k": rng.binomial(12, rng.beta(5 * share, 5 * (1 - share))),
        "visits": rng.poisson(1.5 * mean) * some,
        "height": 1 + 0.5 * x - special.ndtri(rng.random(rows) * special.ndtr(1 + 0.5 * x)),
    }
    life = np.sqrt(entry**2 + 4 * wait * np.exp(-0.6 * x))
    columns |= {"time": np.minimum(life, end), "dead": (life < end).astype(int)}
    return pd.DataFrame({"x": x, "g": g, "site": np.where(g < 6, "a", "b"), "n": 12, "entry": entry, **columns})


EXAMPLES = [
    Example("gamma", "cost ~ x", responses, model("gamma")),
    Example("hurdle_lognormal", "size ~ x", responses, model("lognormal", zeros="hurdle"), EXACT),
    Example("beta", "cover ~ x", responses, model("beta"), EXACT),
    Example("beta_binomial", "trials(k, n) ~ x", responses, model("beta_binomial"), EXACT),
    Example("inflated", "visits ~ x; zero ~ x", responses, model("poisson", zeros="inflated")),
    Example("truncated", "truncated(height, lower=0) ~ x", responses),
    Example("cox", "Surv(entry, time, dead) ~ x + strata(site)", responses, model("cox"), EXACT),
]
