"""What composes: law × left side × mean × groups × a formula for one of the law's own parameters.

Each cell recovers the truth of a table that NumPy made, or is refused for a reason in `refusal`. CI tries every pair of
features, and `scripts/test -m exhaustive` three or four at once.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from efi_lightning.checks.inference import infer
from efi_lightning.config.components import build
from efi_lightning.config.files import keys_of
from efi_lightning.config.settings import Sampling
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.forms import adapted

GROUPS, SIZE = 10, 16
SPREAD, OWN_SPREAD, OWN_SLOPE = 0.5, 0.4, 0.5


@dataclass
class Law:
    """`draw` takes the predictor, the parameter `own` and a generator. `others` are true whatever the cell."""

    draw: Callable
    own: str | None = None
    value: float = 1.0
    step: float = 0.0
    top: float = 3.0
    classes: bool = False
    others: dict = field(default_factory=dict)


def shares(logit, precision, rng):
    return rng.beta(expit(logit) * precision, expit(-logit) * precision).clip(max=1 - 1e-15)


LAWS = {
    "linear": Law(lambda mean, sigma, rng: rng.normal(mean, sigma), "sigma", 0.4),
    "robust": Law(lambda mean, sigma, rng: mean + sigma * rng.standard_t(4, len(mean)), "sigma", 0.4),
    "survival": Law(lambda log, sigma, rng: np.exp(log) * rng.exponential(size=len(log)) ** sigma, "sigma", 0.4),
    "lognormal": Law(lambda log, sigma, rng: rng.lognormal(log, sigma), "sigma", 0.4),
    "gamma": Law(lambda log, shape, rng: rng.gamma(shape, np.exp(log) / shape), "shape", 5.0),
    "beta": Law(lambda logit, precision, rng: shares(logit, precision, rng), "precision", 60.0),
    "beta_binomial": Law(
        lambda logit, precision, rng: rng.binomial(40, shares(logit, precision, rng)), "precision", 10.0, classes=True
    ),
    "poisson": Law(lambda log, _, rng: rng.poisson(np.exp(log)), step=1),
    "negative_binomial": Law(
        lambda log, shape, rng: rng.poisson(rng.gamma(shape, np.exp(log) / shape)), "shape", 2.0, step=1
    ),
    "logistic": Law(lambda logit, _, rng: rng.binomial(40, expit(logit)), classes=True),
    "ordinal": Law(
        lambda score, _, rng: np.digitize(score + rng.logistic(size=len(score)), [1, 3, 5]),
        top=6.0,
        classes=True,
        others={"cut[0|1]": 1.0, "cut[1|2]": 3.0, "cut[2|3]": 5.0},
    ),
    "multinomial": Law(None, classes=True),
}


class Cell(NamedTuple):
    law: str
    left: str
    mean: str
    groups: bool
    own: str

    def __str__(self):
        return "-".join(filter(None, [self.law, self.left, self.mean, "groups" * self.groups, self.own]))


CELLS = [
    Cell(*cell)
    for cell in itertools.product(LAWS, ("plain", "censored", "between"), ("line", "curve"), (False, True), ("", "w"))
] + [Cell(name, "plain", "line", groups, "g") for name, law in LAWS.items() if law.own for groups in (False, True)]


def refusal(cell):
    law = LAWS[cell.law]
    if law.classes and cell.left != "plain":
        return "is for numbers|successes and their total"  # a class has no limits
    if cell.law == "multinomial" and cell.mean == "curve":
        return "no column"  # each class would need a curve of its own
    if cell.own and not law.own:
        return "not a parameter|cannot take"  # the law has no scale or shape
    return None


def effects(rng):
    """Their own mean and spread are the law's, so that a cell tests the fit and not the luck of ten draws."""
    return stats.zscore(rng.normal(size=GROUPS), ddof=1)


def table_of(cell, rng):
    """The formula, a table and the truth."""
    law, g = LAWS[cell.law], np.repeat(np.arange(GROUPS), SIZE)
    x, w = 3 * rng.random(len(g)) ** 2, rng.uniform(-1, 1, len(g))
    shift = SPREAD * effects(rng)[g] * cell.groups
    if cell.mean == "line":
        right, predictor, truth = "x" + " + (1 | g)" * cell.groups, 0.5 + shift + x, {"Intercept": 0.5, "x": 1.0}
        if cell.law == "ordinal":
            predictor, truth = shift + 2 * x, {"x": 2.0}
        truth |= {"sd_g__Intercept": SPREAD} if cell.groups else {}
    else:
        right, predictor = "top * (1 - exp(-rate * x))", (law.top + shift) * (1 - np.exp(-1.2 * x))
        right += "; top ~ 1 + (1 | g)" * cell.groups
        truth = {"rate": 1.2} | (
            {"top:Intercept": law.top, "sd_g__top:Intercept": SPREAD} if cell.groups else {"top": law.top}
        )
    name, value = law.own or "sigma", np.full(len(g), law.value)
    if cell.own == "w":
        right, value = f"{right}; {name} ~ w", value * np.exp(OWN_SLOPE * w)
        truth |= {f"{name}:Intercept": np.log(law.value), f"{name}:w": OWN_SLOPE}
    elif cell.own == "g":
        right, value = f"{right}; {name} ~ 1 + (1 | g)", value * np.exp(OWN_SPREAD * effects(rng)[g])
        truth |= {f"{name}:Intercept": np.log(law.value), f"sd_g__{name}:Intercept": OWN_SPREAD}
    elif law.own:
        truth[name] = law.value
    if cell.law == "multinomial":
        scores = np.column_stack([0 * x, x - 1 + shift, 1 - x + SPREAD * effects(rng)[g] * cell.groups])
        y, truth = (scores + rng.gumbel(size=scores.shape)).argmax(1), {"1:x": 1.0, "2:x": -1.0}
        truth |= {"1:Intercept": -1.0, "2:Intercept": 1.0}
    else:
        y = law.draw(predictor, value, rng)
    table, left = (
        pd.DataFrame({"g": g, "x": x, "w": w, "y": y}),
        "trials(y, 40)" if cell.law in ("logistic", "beta_binomial") else "y",
    )
    if cell.left == "censored":
        end = np.quantile(y, rng.uniform(0.55, 0.95, len(g)), method="lower")
        table, left = table.assign(y=np.minimum(y, end), seen=(y < end).astype(int)), "censored(y, seen)"
    elif cell.left == "between":
        width = 3 if law.step else 1 / 32 if cell.law == "beta" else float(np.median(y)) / 4
        low = np.floor(y / width) * width
        table, left = table.assign(low=low, high=low + width - law.step), "between(low, high)"
    return f"{left} ~ {right}", table, truth | law.others


def sample(cell, formula, table):
    name = "nonlinear" if (cell.law, cell.mean) == ("linear", "curve") else cell.law
    model = build(keys_of(f"model/{name}"), "model")
    design = prepare(formula, table, model.reading).design
    return infer(adapted(model, design).prepare(design), Sampling("exact", 100, None, 50000, 0), list)


def marked(cell):
    features = (cell.left != "plain") + (cell.mean == "curve") + cell.groups + bool(cell.own)
    marks = [] if features < 2 or refusal(cell) else [pytest.mark.long if features == 2 else pytest.mark.exhaustive]
    return pytest.param(cell, marks=marks, id=str(cell))


@pytest.mark.parametrize("cell", [*map(marked, CELLS)])
def test_a_cell_recovers_the_truth_or_is_refused(cell):
    formula, table, truth = table_of(cell, np.random.default_rng(list(str(cell).encode())))
    if reason := refusal(cell):
        with pytest.raises(InputError, match=reason):
            sample(cell, formula, table)
        return
    outcome = sample(cell, formula, table)
    assert outcome.trusted, outcome.reasons
    draws = dict(zip(outcome.names, np.moveaxis(outcome.draws, -1, 0), strict=True))
    assert cell.law == "multinomial" or set(draws) == set(truth)
    for name, value in truth.items():
        low, middle, high = np.quantile(draws[name], [0.16, 0.5, 0.84])
        # Some 1,000 parameters are scored, so each has four standard deviations. A vague answer would pass that alone.
        assert middle - 4 * (middle - low) < value < middle + 4 * (high - middle), name
        assert high - low < max(1.3, middle), name
