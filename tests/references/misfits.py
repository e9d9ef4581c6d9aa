"""Tables that suit their model and tables that plainly do not, with a classical fit at which to judge each."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, signal, special

from efi_lightning.checks.doubts import doubts
from efi_lightning.config.components import build
from efi_lightning.config.files import keys_of
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.base import single_draw
from efi_lightning.models.forms import adapted


def least_squares(equation):
    x, y = equation.x.numpy(), equation.y[:, 0].numpy()
    beta, squares = np.linalg.lstsq(x, y)[:2]
    return [*beta, np.sqrt(squares[0] / (len(y) - len(beta)))]


def student(equation, df=4):
    x, y = equation.x.numpy(), equation.y[:, 0].numpy()
    *beta, sigma = least_squares(equation)
    for _ in range(40):
        root = np.sqrt((df + 1) / (df + ((y - x @ beta) / sigma) ** 2))
        beta, squares = np.linalg.lstsq(x * root[:, None], y * root)[:2]
        sigma = np.sqrt(squares[0] / (len(y) - len(beta)))
    return [*beta, sigma]


def saturation(equation):
    x, y = equation.x[:, 0].numpy(), equation.y[:, 0].numpy()
    best = optimize.least_squares(lambda theta: theta[0] * x / (theta[1] + x) - y, [10, 1])
    return [*best.x, np.sqrt(2 * best.cost / (len(y) - 2))]


def canonical(mean, variance):
    """Newton's method for a logit or a log link, with a trace of ridge in case the classes are separated."""

    def fit(equation):
        x, y = equation.x.numpy(), equation.y[:, 0].numpy()
        beta = np.linalg.lstsq(x, np.log(y + 0.5))[0]
        for _ in range(15):
            fitted = mean(x @ beta)
            curvature = (x.T * variance(fitted)) @ x + 0.01 * np.eye(len(beta))
            beta += np.linalg.solve(curvature, x.T @ (y - fitted) - 0.01 * beta)
        return beta

    return fit


def lognormal(equation):
    """By expectation and maximisation, for right-censored times."""
    x, y, censored = equation.x.numpy(), np.log(equation.y[:, 0].numpy()), equation.limits.high.isinf().numpy()
    beta, sigma = np.linalg.lstsq(x, y)[0], y.std()
    for _ in range(60):
        z = (y - x @ beta) / sigma
        hazard = np.exp(-(z**2) / 2 - special.log_ndtr(-z)) / np.sqrt(2 * np.pi)
        filled = np.where(censored, x @ beta + sigma * hazard, y)
        beta, squares = np.linalg.lstsq(x, filled)[:2]
        sigma = np.sqrt((squares[0] + sigma**2 * (1 + hazard * (z - hazard))[censored].sum()) / (len(y) - len(beta)))
    return [*beta, sigma]


FITS = {
    "linear": least_squares,
    "robust": student,
    "nonlinear": saturation,
    "logistic": canonical(special.expit, lambda p: p * (1 - p)),
    "poisson": canonical(np.exp, lambda mean: mean),
    "survival": lognormal,
}


@dataclass
class Design:
    """`respond(rng, table)` gives y, or whole columns. `words` are in the right warning, and by default in any."""

    respond: Callable
    rows: tuple
    formula: str = "y ~ x"
    model: str = "linear"
    words: str = ""
    options: dict = field(default_factory=dict)

    @cached_property
    def built(self):
        return build(keys_of(f"model/{self.model}") | self.options, "model")

    def table(self, rng, rows):
        """x is uniform on (0, 10), t is the same range in row order, s is skewed, and g has four levels."""
        table = pd.DataFrame({"x": rng.uniform(0, 10, rows), "t": np.linspace(0, 10, rows), "z": rng.normal(size=rows)})
        table = table.assign(s=rng.lognormal(size=rows), g=np.resize(list("abcd"), rows), pair=np.arange(rows) // 2)
        table = table.assign(**{f"w{index}": rng.normal(size=rows) for index in range(20) if "w0" in self.formula})
        made = self.respond(rng, table)
        return (made if isinstance(made, pd.DataFrame) else table.assign(y=made)).filter(
            dict.fromkeys(re.findall(r"\w+", self.formula))
        )


def warnings_of(design, rng, rows):
    model = design.built
    prepared = prepare(design.formula, design.table(rng, rows), model.reading, {"footer": "keep"})
    served = adapted(model, prepared.design)
    theta = single_draw(dict(zip(served.names(prepared.design), FITS[design.model](prepared.design[0]), strict=True)))
    return doubts(served, prepared, theta, served.residuals(prepared.design, theta, rng)).warnings


def bernoulli(rng, score):
    return (rng.logistic(size=len(score)) < score).astype(int)


def censored(rng, table, log_time):
    time, limit = np.exp(log_time), np.exp(np.quantile(log_time, 0.7) + rng.normal(size=len(table)))
    return table.assign(y=np.minimum(time, limit), event=(time <= limit).astype(int))


def autoregressive(noise, correlation):
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)


def with_row(table, response, **cells):
    """The table with its response, and then with these cells in its sixth row."""
    table = table.assign(y=response)
    table.loc[5, list(cells)] = list(cells.values())
    return table


MANY = "y ~ " + " + ".join(f"w{index}" for index in range(20))
CURVE = {"formula": "y ~ top*x/(half + x)", "model": "nonlinear"}
LIFE = {"formula": "censored(y, event) ~ x", "model": "survival", "options": {"law": "lognormal"}}

SOUND = {
    "line": Design(lambda rng, d: d.x + d.z, (8, 15, 40, 300, 100_000)),
    "line in row order": Design(lambda rng, d: d.t + d.z, (12, 100), "y ~ t"),
    "skewed predictor": Design(lambda rng, d: d.s + d.z, (12, 60), "y ~ s"),
    "sorted by the response": Design(lambda rng, d: d.assign(y=0.2 * d.x + d.z).sort_values(["g", "y"]), (60,)),
    "three predictors": Design(lambda rng, d: d.x + d.s + d.z, (20, 200), "y ~ x + s + g"),
    "twenty predictors": Design(lambda rng, d: d.w0 + d.z, (60,), MANY),
    "four groups": Design(lambda rng, d: (d.g == "b") + d.z, (12, 80), "y ~ g"),
    "pairs": Design(lambda rng, d: np.sin(d.pair) + d.x + d.z, (40,), "y ~ x + C(pair)"),
    "robust": Design(lambda rng, d: d.x + rng.standard_t(4, len(d)), (20, 200), model="robust"),
    "saturation curve": Design(lambda rng, d: 10 * d.x / (1 + d.x) + 0.4 * d.z, (12, 100), **CURVE),
    "logistic": Design(lambda rng, d: bernoulli(rng, 0.5 * (d.x - 5)), (40, 500, 50_000), model="logistic"),
    "poisson": Design(lambda rng, d: rng.poisson(np.exp(0.25 * d.x - 1)), (20, 300), model="poisson"),
    "survival": Design(lambda rng, d: censored(rng, d, 0.2 * d.x + d.z), (25, 200), **LIFE),
}

BEND, GROWS, ORDER, ROW = "bend along 'x'", "grows with the mean", "along the row order", "row 5 "
MISFITS = {
    # Each bend's root mean square is about one standard deviation of the noise.
    "parabola": Design(lambda rng, d: d.x + 0.135 * (d.x - 5) ** 2 + d.z, (30, 100), words=BEND),
    "wave": Design(lambda rng, d: d.x + 1.4 * np.sin(1.3 * d.x) + d.z, (50,), words=BEND),
    "bend among three": Design(lambda rng, d: d.s + 0.135 * (d.x - 5) ** 2 + d.z, (50,), "y ~ x + s + g", words=BEND),
    "wrong curve": Design(lambda rng, d: 10 * d.x**2 / (6 + d.x**2) + 0.5 * d.z, (40,), **CURVE, words=BEND),
    "logistic bend": Design(
        lambda rng, d: bernoulli(rng, 0.2 * (d.x - 5) ** 2 - 1.5), (150,), model="logistic", words=BEND
    ),
    "poisson bend": Design(
        lambda rng, d: rng.poisson(np.exp(2 - 0.07 * (d.x - 5) ** 2)), (40,), model="poisson", words=BEND
    ),
    "survival bend": Design(lambda rng, d: censored(rng, d, 0.135 * (d.x - 5) ** 2 + d.z), (60,), **LIFE, words=BEND),
    "funnel": Design(lambda rng, d: (1 + d.x) * (1 + 0.2 * d.z), (50, 150), words=GROWS),
    "funnel on a curve": Design(lambda rng, d: 10 * d.x / (5 + d.x) * (1 + 0.1 * d.z), (80,), **CURVE, words=GROWS),
    "autocorrelation of 0.7": Design(lambda rng, d: d.x + autoregressive(d.z, 0.7), (40, 150), words=ORDER),
    "autocorrelation in time": Design(lambda rng, d: d.t + autoregressive(d.z, 0.7), (60,), "y ~ t", words=ORDER),
    "far row off the line": Design(lambda rng, d: with_row(d, d.x + d.z, x=20, y=10), (20, 100), words=ROW),
    "slipped decimal": Design(lambda rng, d: with_row(d, d.x + d.z, x=5, y=50), (12, 20_000), words=ROW),
    "lone row": Design(lambda rng, d: with_row(d, d.z, x=500, y=4), (20,), words=ROW),
    "skewed noise": Design(lambda rng, d: d.x + rng.exponential(size=len(d)), (80,), words="they are skewed"),
    "heavy tails": Design(lambda rng, d: d.x + rng.standard_t(2, len(d)), (150,), words="model=robust"),
    "overdispersed counts": Design(
        lambda rng, d: rng.poisson(np.exp(1 + 0.1 * d.x) * rng.gamma(2, 0.5, len(d))),
        (40,),
        model="poisson",
        words="negative_binomial",
    ),
}
