"""Small p-values and families of contrasts: their error rates with no effect, and how near they come to their peers.

    python -m scripts.validate.p_values poisson|mixed [TABLES] [SEED]
    python -m scripts.validate.p_values ratio [TABLES] [SEED]

`poisson` and `mixed` fit small tables with no effect. `ratio` compares p-values from 1e-3 to 1e-6 in large samples with
the likelihood ratio of `efi.compare`. Every fit is by the exact method.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import efi_lightning as efi
from efi_lightning.checks.inference import infer
from efi_lightning.config.components import build
from efi_lightning.config.files import keys_of
from efi_lightning.config.settings import Sampling
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.forms import adapted

Rng = np.random.Generator


def fitted(formula: str, table: pd.DataFrame, name: str, seed: int) -> efi.Fit:
    """As `efi.fit`, without the time that composing a config takes."""
    node = keys_of(f"model/{name}")
    model = build(node, "model")
    prepared = prepare(formula, table, model.reading)
    problem = adapted(model, prepared.design).prepare(prepared.design)
    outcome = infer(problem, Sampling.of(keys_of("config") | {"method": "exact", "seed": seed}), None)
    return efi.Fit.from_outcome(outcome, prepared, model, {"formula": formula, "model": node, "level": 0.95})


def poisson(rng: Rng) -> tuple[str, pd.DataFrame, str]:
    """Four arms of 3 to 10 rows with a mean count from 2 to 8, or in one table of four, 25 to 40 rows and 0.5 to 2."""
    sizes, means = ((25, 41), (0.5, 2)) if rng.random() < 0.25 else ((3, 11), (2, 8))
    arm = np.repeat(list("abcd"), rng.integers(*sizes, 4))
    table = pd.DataFrame({"arm": arm, "x": rng.exponential(size=len(arm))})
    return "y ~ arm + x", table.assign(y=rng.poisson(rng.uniform(*means), len(arm))), "poisson"


def mixed(rng: Rng) -> tuple[str, pd.DataFrame, str]:
    """Four arms in each of 6 groups, once or twice, less a tenth of the rows. x varies only between the groups."""
    table = pd.DataFrame([(g, arm) for g in range(6) for arm in "abcd" * rng.integers(1, 3)], columns=["g", "arm"])
    y = rng.normal(0, rng.uniform(0.3, 2), 6)[table.g] + rng.normal(size=len(table))
    table = table.assign(x=rng.normal(size=6)[table.g], y=y).sample(frac=0.9, random_state=rng)
    return "y ~ arm + x + (1 | g)", table, "linear"


def with_no_effect(design: str, tables: int, seed: int) -> None:
    rows = []
    for number in range(tables):
        fit = fitted(*{"poisson": poisson, "mixed": mixed}[design](np.random.default_rng([seed, number])), number)
        pairs, terms = fit.contrasts("arm"), fit.terms().p_value
        rows.append(
            {
                "trusted": fit.trusted,
                "all pairs: an interval leaves out 0": ((pairs.lower > 0) | (pairs.upper < 0)).any(),
                "all pairs: a p-value below 0.05": (pairs.p_value < 0.05).any(),
                "arm: below 0.001": terms["arm"] < 0.001,
                "x: below 0.001": terms["x"] < 0.001,
                "b - a: below 0.001": fit.test("arm[T.b]").p_value < 0.001,
                "all pairs: a p-value below 0.001": (pairs.p_value < 0.001).any(),
            }
        )
        if len(rows) % 100 == 0 or len(rows) == tables:
            print(f"Of {len(rows)} tables:", pd.DataFrame(rows).sum().to_string(), sep="\n", flush=True)


def beside_the_ratio(tables: int, seed: int) -> None:
    print("| Model | Tables in range | Least ratio | Largest | Within a factor of 3 |\n|---|---|---|---|---|")
    for name, groups in (
        ("poisson", ""),
        ("logistic", ""),
        ("multinomial", ""),
        ("linear", " + (1 | g)"),
        ("poisson", " + (1 | g)"),
    ):
        ratios = []
        for number in range(tables):
            rng = np.random.default_rng([seed, number])
            table = pd.DataFrame({"x": rng.exponential(size=1500), "g": np.arange(1500) % 50})
            eta = -1 + bool(groups) * rng.normal(0, 0.5, 50)[table.g]
            responses = {
                "poisson": rng.poisson(np.exp(eta + 0.14 * table.x)),
                "logistic": 1 * (rng.logistic(size=1500) < eta + 0.23 * table.x),
                "multinomial": (np.outer(table.x, [0, 0.1, 0.27]) + rng.gumbel(size=(1500, 3))).argmax(axis=1),
                "linear": eta + 0.11 * table.x + rng.normal(size=1500),
            }
            fits = [
                fitted(f"y ~ {right}{groups}", table.assign(y=responses[name]), name, number) for right in ("1", "x")
            ]
            if 1e-6 <= (peer := efi.compare(*fits).p_value.iloc[1]) <= 1e-3:
                ratios.append(fits[1].terms().p_value["x"] / peer)
        near = sum(1 / 3 <= ratio <= 3 for ratio in ratios)
        print(f"| {name}{groups} | {len(ratios)} | {min(ratios):.2f} | {max(ratios):.2f} | {near} |", flush=True)


def main(design: str, tables: str = "1000", seed: str = "20") -> None:
    warnings.simplefilter("ignore")
    if design == "ratio":
        beside_the_ratio(int(tables), int(seed))
    else:
        with_no_effect(design, int(tables), int(seed))


if __name__ == "__main__":
    main(*sys.argv[1:])
