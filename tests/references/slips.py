"""Calls on sound tables with ordinary names, many of them close to a slip, and calls that hold one."""

import numpy as np
import pandas as pd

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare

TIMES, COUNTS = Reading(right="either", left="times"), Reading(right="either", left="counts")
BINARY = Reading(right="either", left="classes", binary=True)


def warnings_of(formula, table, reading=None, **settings):
    return prepare(formula, table, reading or Reading(), {"footer": "keep"}, **settings).warnings


def pick(rng, words):
    return str(rng.choice(words.split()))


def size(rng, least=10, most=600):
    return int(np.exp(rng.uniform(np.log(least), np.log(most))))


def amounts(rng, rows):
    """Whole or rounded numbers of the kinds among which 9, 99 and -1 are true values."""
    kinds = (
        lambda: rng.poisson(rng.uniform(0.5, 5), rows),
        lambda: rng.negative_binomial(0.7, 0.7 / (0.7 + np.exp(rng.uniform(0, 5))), rows),
        lambda: rng.integers(18, 100, rows),
        lambda: rng.normal(80, 15, rows).clip(0, 99).round(),
        lambda: rng.normal(rng.uniform(0, 20), rng.uniform(1, 10), rows).round(),
        lambda: rng.lognormal(rng.uniform(1, 6), rng.uniform(0.3, 1.5), rows).round(),
        lambda: rng.choice([0, 1, 3, 9], rows),
        lambda: rng.integers(1, rng.choice([6, 8, 10]), rows),
        lambda: rng.choice([-1, 0, 1], rows),
        lambda: rng.normal(size=rows).round(rng.integers(3)),
    )
    return kinds[rng.integers(len(kinds))]().astype(float)


def measurements(rng):
    rows = size(rng, 15)
    table = pd.DataFrame({name: amounts(rng, rows) for name in ("score", "age", "dose")})
    table["arm"] = rng.choice(list("abc"), rows)
    for name in rng.choice(list(table), 2):
        table[name] = table[name].mask(rng.random(rows) < rng.uniform(0, 0.2))
    return "score ~ age + dose + arm", table, {}


def lifetimes(rng, name=None, inverted=False):
    rows, name = size(rng, 20), name or pick(rng, "status event dead died failed relapse death survival_status")
    life = rng.weibull(rng.uniform(0.7, 3), rows)
    end = rng.uniform(0.7, 2) if inverted or rng.random() < 0.5 else rng.uniform(0.3, 3, rows)
    time = np.ceil(np.minimum(life, end) * rng.choice([4, 12, 365]))
    table = pd.DataFrame({"time": time, name: ((life < end) != inverted) * 1, "x": rng.normal(size=rows)})
    return f"Surv(time, {name}) ~ x", table, {"reading": TIMES}


def studies(rng, name=None):
    rows, error = size(rng, 5, 60), name or pick(rng, "se SE sei seTE std_error stderr error uncertainty s")
    se = rng.uniform(0.05, 0.5, rows) * rng.choice([1, 10])
    table = pd.DataFrame({"effect": rng.normal(0, se), "n": rng.integers(10, 500, rows), "vi": se**2, "sei": se})
    table[error] = se**2 if name else se
    return f"measured(effect, {error if name or rng.random() < 0.7 else 'sqrt(vi)'}) ~ 1", table.round(4), {}


def means(rng):
    """Each row is a mean of n values, so n is its precision."""
    rows, name = size(rng, 6, 200), pick(rng, "n N count size w weight replicates people")
    n = rng.integers(1, 30, rows)
    y = (50 + rng.choice([5, 30]) * rng.normal(size=rows) / np.sqrt(n)).round(rng.integers(3))
    table = pd.DataFrame({"score": y, "x": rng.normal(size=rows), "arm": np.resize(["a", "b"], rows), name: n})
    return f"score ~ {pick(rng, '1 x arm')}", table, {"weights": name}


def units(rng, restart=False):
    """Units within arms, or conditions within units, or arms within sites, sorted in any way."""
    count, kind = size(rng, 6, 40) // 2 * 2, "between" if restart else pick(rng, "between within sites")
    unit, place = np.repeat(np.arange(count), 4), np.tile(np.arange(4), count)
    level = unit >= count // 2 if kind == "between" else place % 2
    grouping = pick(rng, "site centre block clinic site_id" if kind == "sites" else "id subject patient mouse_id")
    factor = pick(rng, "condition treatment period drug" if kind == "within" else "arm group treatment sex")
    y = rng.normal(size=count)[unit] * 2 + rng.normal(size=len(unit))
    table = pd.DataFrame(
        {"y": y, factor: np.where(level, "b", "a"), grouping: unit % (count // 2) if restart else unit}
    )
    order = [factor, grouping] if restart or rng.random() < 0.5 else [grouping]
    return f"y ~ {factor} + (1 | {grouping})", table.sort_values(order), {}


def rates(rng):
    rows = size(rng, 8, 100)
    n = rng.integers(5, 60, rows)
    table = pd.DataFrame({"dead": rng.binomial(n, 0.4), "n": n, "x": rng.normal(size=rows), "log_years": np.log(n)})
    table = table.assign(alive=table.n - table.dead, years=n)
    if rng.random() < 0.5:
        return f"dead ~ x + offset({pick(rng, 'log(years) log_years')})", table, {"reading": COUNTS}
    return f"{pick(rng, 'cbind(dead,alive) cbind(dead,n-dead) trials(dead,n)')} ~ x", table, {"reading": BINARY}


def coded(rng):
    formula, table, settings = measurements(rng)
    table.iloc[rng.choice(len(table), 1 + len(table) // 30), rng.integers(3)] = rng.choice([-99, -999, 99999, -9999])
    return formula, table, settings


def tallied(rng):
    rows, name = size(rng, 100, 5000), pick(rng, "n count Freq people w")
    table = pd.DataFrame({"arm": rng.choice(["a", "b"], rows), "score": rng.normal(10, 2, rows).round()})
    return "score ~ arm", table.value_counts().reset_index(name=name), {"weights": name}


def merged(rng):
    sizes = rng.integers(2, 6, size(rng, 4, 40))
    subject = pd.Series(np.repeat(np.arange(len(sizes)) + 101, sizes))
    table = pd.DataFrame({"subject": subject.mask(subject.duplicated()), "y": rng.normal(size=len(subject))})
    return "y ~ 1 + (1 | subject)", table, {}


SOUND = {
    "Whole numbers with gaps": measurements,
    "Survival times": lifetimes,
    "Meta-analyses": studies,
    "Means with their sizes as weights": means,
    "Repeated measures": units,
    "Rates and trials": rates,
}
# Each with words of the right warning.
SLIPS = {
    "A censoring flag named so": (lambda rng: lifetimes(rng, pick(rng, "CNSR censored isCensored"), True), "inverted"),
    "A censoring flag named `status`": (lambda rng: lifetimes(rng, "status", True), "inverted"),
    "A variance as a standard error": (lambda rng: studies(rng, pick(rng, "vi var variance v error")), "a variance"),
    "A tally as weights": (tallied, "frequencies="),
    "Labels that restart": (lambda rng: units(rng, True), "start again"),
    "A code for a missing value": (coded, "code for a missing"),
    "Merged cells": (merged, "read.fill"),
}


def outcomes(make, rng, count):
    """The warnings of so many tables. One that chance has made unusable is drawn again."""
    found = []
    while len(found) < count:
        formula, table, settings = make(rng)
        try:
            found.append(" ".join(warnings_of(formula, table, **settings)))
        except InputError:
            continue
    return found
