"""Cases on the public data sets, and on simulated tables in extreme units."""

import numpy as np
import pandas as pd

from tests.references import cases
from tests.references.cases import Case, regression_limits

DEGREES = {"Norris": 1, "Pontius": 2, "Filip": 10, **{f"Wampler{number}": 5 for number in range(1, 6)}}


def penguins(folder):
    table = pd.read_csv(folder / "classic" / "penguins.csv")
    rows = table.dropna(subset="body_mass_g")
    x = np.column_stack([np.ones(len(rows)), rows.flipper_length_mm, pd.get_dummies(rows.species).iloc[:, 1:]])
    return Case("body_mass_g ~ flipper_length_mm + species", table, lambda: regression_limits(x, rows.body_mass_g))


def hills(folder, robust=False):
    table = pd.read_csv(folder / "classic" / "hills.csv")
    x, y = np.column_stack([np.ones(len(table)), table.dist, table.climb]), table.time.to_numpy()
    reference = cases.robust_limits if robust else regression_limits
    return Case("time ~ dist + climb", table, lambda: reference(x, y), {"model": "robust" if robust else "linear"})


def puromycin(folder, sigma=None):
    table = pd.read_csv(folder / "classic" / "Puromycin.csv").query("state == 'treated'")
    start = [210, 0.06, *[11] * (sigma is None)]
    return Case(
        "rate ~ vmax*conc/(k + conc)",
        table,
        lambda: cases.saturation_limits(table.conc.to_numpy(), table.rate.to_numpy(), start, sigma),
        {"model": "nonlinear", "model.sigma": sigma},
    )


def jobs(folder):
    table = pd.read_csv(folder / "classic" / "jobs.csv")
    columns = [table[name].to_numpy() for name in ("depress2", "treat", "job_seek", "age")]
    return Case(
        "depress2 ~ treat + job_seek + age; job_seek ~ treat + age",
        table,
        lambda: cases.mediation_limits(*columns, np.random.default_rng(0)),
        {"model": "mediation"},
    )


def nist_linear(folder, name):
    values = np.loadtxt((folder / "nist" / "linear" / f"{name}.dat").read_text().splitlines()[60:])
    y, x = values[:, 0], values[:, 1:]
    if name in DEGREES:
        x = x ** np.arange(1, DEGREES[name] + 1)
    table = pd.DataFrame(x).add_prefix("x")
    intercept = not name.startswith("NoInt")
    design = np.column_stack([np.ones(len(y)), x]) if intercept else x
    formula = f"y ~ {int(intercept)} + {' + '.join(table)}"
    return Case(formula, table.assign(y=y), lambda: regression_limits(design, y))


def in_units(scale=1.0, shift=0.0):
    """x1 is scaled and shifted and y scaled. The reference is fitted before that, and converted by hand."""
    plain = cases.linear(np.random.default_rng(0))
    table = plain.table.assign(x1=plain.table.x1 * scale + shift, y=plain.table.y / scale)

    def reference():
        rng, x = np.random.default_rng(1), np.column_stack([np.ones(len(table)), plain.table[["x1", "x2"]]])
        coefficients, sigma = cases.regression_draws(x, plain.table.y.to_numpy(), rng)
        coefficients[:, 1] /= scale
        coefficients[:, 0] -= shift * coefficients[:, 1]
        return cases.limits(np.column_stack([coefficients, sigma]) / scale)

    return Case(plain.formula, table, reference)
