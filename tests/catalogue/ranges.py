import numpy as np
import pandas as pd
import torch
from scipy import stats
from torch.distributions import Exponential, constraints

import efi_lightning as efi
from tests.catalogue import Example

ROWS = 120


class Weibull(efi.Model):
    """The same law as model=survival, written as a user would."""

    parameters = {"a": constraints.real, "b": constraints.real, "sigma": constraints.positive}  # noqa: RUF012
    noise = Exponential(1.0)

    def generate(self, x, z, theta):
        return torch.exp(theta["a"] + theta["b"] * x["x"]) * z ** theta["sigma"]


def table(respond):
    """`respond(x, rng)` gives the other columns."""

    def make(rng, rows=ROWS):
        x = rng.standard_normal(rows)
        return pd.DataFrame({"x": x, **respond(x, rng)})

    return make


@table
def counts(x, rng):
    exposure = rng.uniform(1, 4, len(x))
    return {"t": exposure, "y": rng.poisson(exposure * np.exp(0.3 + 0.5 * x))}


@table
def spread_counts(x, rng):
    return {"y": rng.negative_binomial(2, 2 / (2 + np.exp(1.5 + 0.5 * x)))}


@table
def saturating_counts(x, rng):
    return {"dose": np.exp(x), "y": rng.poisson(20 * np.exp(x) / (0.7 + np.exp(x)))}


def successes(law):
    return table(lambda x, rng: {"n": 6, "y": rng.binomial(6, law.cdf(-0.3 + 0.6 * x))})


def events(law):
    return table(lambda x, rng: {"y": rng.binomial(1, law.cdf(-0.2 + 0.5 * x))})


def ratings(law):
    return table(lambda x, rng: {"y": np.searchsorted([-1, 0, 0.9], 0.6 * x + law.rvs(size=len(x), random_state=rng))})


def lifetimes(law, sigma=0.6):
    def respond(x, rng):
        life, end = np.exp(1 + 0.5 * x + sigma * law.rvs(size=len(x), random_state=rng)), rng.uniform(1, 8, len(x))
        return {"time": np.minimum(life, end), "dead": (life <= end).astype(int)}

    return table(respond)


@table
def numbers(x, rng):
    y = 0.5 + x + rng.standard_normal(len(x))
    low = np.floor(y)
    return {
        "y": y.clip(0, 2.5),
        "near": np.round(y * 2) / 2,
        "low": np.where(y < -1, np.nan, low),
        "high": (low + 1).clip(-1),
    }


@table
def wild_numbers(x, rng):
    return {"y": (0.5 + x + rng.standard_t(4, len(x))).clip(0)}


@table
def decay(x, rng):
    t = 4 * stats.norm.cdf(x)
    return {"t": t, "y": (5 * np.exp(-0.7 * t) + 0.4 * rng.standard_normal(len(x))).clip(0.6)}


@table
def widening(x, rng):
    weight = rng.uniform(0.5, 2, len(x))
    return {"w": weight, "y": (0.5 + x + np.exp(0.3 * x) * rng.standard_normal(len(x)) / weight**0.5).clip(0)}


def model(name, **options):
    return {"model": name, **{f"model.{key}": value for key, value in options.items()}}


LINKS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
LAWS = {"weibull": stats.gumbel_l, "lognormal": stats.norm, "loglogistic": stats.logistic}
EXAMPLES = [
    Example("poisson", "y ~ x + offset(log(t))", counts, model("poisson")),
    Example("poisson_curve", "y ~ top*dose/(k + dose)", saturating_counts, model("poisson", link="identity")),
    Example("negative_binomial", "y ~ x", spread_counts, model("negative_binomial")),
    Example("trials", "trials(y, n) ~ x", successes(stats.logistic), model("logistic")),
    Example("trials_curve", "trials(y, n) ~ b*(x - middle)", successes(stats.logistic), model("logistic")),
    *[Example(link, "y ~ x", events(LINKS[link]), model("logistic", link=link)) for link in ("probit", "cloglog")],
    *[Example(f"ordinal_{link}", "y ~ x", ratings(law), model("ordinal", link=link)) for link, law in LINKS.items()],
    *[
        Example(f"{name}_life", "censored(time, dead) ~ x", lifetimes(law), model("survival", law=name))
        for name, law in LAWS.items()
    ],
    Example(
        "exponential_life", "Surv(time, dead) ~ x", lifetimes(stats.gumbel_l, 1), model("survival", law="exponential")
    ),
    Example("limited", "limited(y, lower=0, upper=2.5) ~ x", numbers),
    Example("rounded", "rounded(near, 0.5) ~ x", numbers),
    Example("between", "between(low, high) ~ x", numbers),
    Example("limited_robust", "limited(y, lower=0) ~ x", wild_numbers, model("robust")),
    Example("limited_curve", "limited(y, lower=0.6) ~ a*exp(-k*t)", decay, model("nonlinear")),
    Example("limited_spread", "limited(y, lower=0) ~ x; sigma ~ x", widening, {"weights": "w"}),
    Example("censored_own", "censored(time, dead) ~ x", lifetimes(stats.gumbel_l), {"model": Weibull()}),
]
