"""Coverage of models with several noises, beside lme4, pbkrtest and metafor on the same tables.

    python -m scripts.validate.groups [DESIGN ...] [--tables 1000] [--in-r 200] [--seed 1] [--out FOLDER]

Each design's predictors are drawn once, and its responses anew for every table, by NumPy and not by the package. A fit
uses the exact method, as a default one does, and stops at the 2,000 effective draws that trust needs, where by default
a small one would go on to 8,000. Results are kept in the folder as they come, and a later run goes on from there.
"""

import argparse
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.special import expit

from efi_lightning.checks.inference import infer
from efi_lightning.config.settings import Sampling
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.models.linear import Linear
from efi_lightning.models.logistic import Logistic
from efi_lightning.models.nonlinear import Nonlinear
from efi_lightning.models.ordinal import Ordinal
from efi_lightning.models.poisson import Poisson
from efi_lightning.models.survival import Survival

Rng = np.random.Generator
LINE = {"Intercept": 1.0, "x": 0.5}


@dataclass
class Design:
    """`peer` names the function of groups.R that fits the same model, if there is one."""

    formula: str
    truth: dict[str, float]
    predictors: Callable[[Rng], pd.DataFrame]
    respond: Callable[[pd.DataFrame, Rng], dict[str, np.ndarray]]
    peer: str | None = "gaussian"
    model: Model = field(default_factory=Linear)


def rows(groups: int, size: int, balanced: bool = True) -> Callable[[Rng], pd.DataFrame]:
    """Unbalanced groups have from 2 rows to twice `size`. Every other group is treated."""
    sizes = np.full(groups, size) if balanced else np.geomspace(2, 2 * size, groups).round().astype(int)
    g = np.repeat(np.arange(groups), sizes)
    return lambda rng: pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "treated": g % 2})


def shared(groups: pd.Series, sd: float, rng: Rng) -> np.ndarray:
    return rng.normal(0, sd, groups.max() + 1)[groups]


def line(table: pd.DataFrame, sd: float, rng: Rng) -> np.ndarray:
    return 1 + 0.5 * table.x.to_numpy() + shared(table.g, sd, rng)


def one_way(groups: int, balanced: bool, sd: float, treated: bool = False) -> Design:
    return Design(
        "y ~ x" + " + treated" * treated + " + (1 | g)",
        LINE | {"sd_g__Intercept": sd, "sigma": 1.0} | ({"treated": 1.0} if treated else {}),
        rows(groups, 6, balanced),
        lambda t, rng: {"y": line(t, sd, rng) + treated * t.treated + rng.normal(size=len(t))},
    )


def slopes(groups: int, sd: float, correlation: float) -> Design:
    def respond(t: pd.DataFrame, rng: Rng) -> dict[str, np.ndarray]:
        first, other = shared(t.g, 1, rng), shared(t.g, 1, rng)
        slope = 0.5 + sd * (correlation * first + np.sqrt(1 - correlation**2) * other)
        return {"y": 1 + first + slope * t.x + rng.normal(size=len(t))}

    spreads = {"sd_g__Intercept": 1.0, "sd_g__x": sd, "cor_g__Intercept__x": correlation, "sigma": 1.0}
    return Design("y ~ x + (x | g)", LINE | spreads, rows(groups, 6), respond)


def uncentred(design: Design, origin: float) -> Design:
    """The same slopes with x far from zero, as calendar years are. What depends on the origin is not scored."""
    return replace(
        design,
        truth={name: design.truth[name] for name in ("x", "sd_g__x", "sigma")},
        predictors=lambda rng: design.predictors(rng).eval(f"x = x + {origin}"),
        respond=lambda t, rng: design.respond(t.assign(x=t.x - origin), rng),
    )


def counts(groups: int, size: int, sd: float) -> Design:
    def respond(t: pd.DataFrame, rng: Rng) -> dict[str, np.ndarray]:
        return {"y": rng.poisson(np.exp(line(t, sd, rng)))}

    return Design("y ~ x + (1 | g)", LINE | {"sd_g__Intercept": sd}, rows(groups, size), respond, "poisson", Poisson())


def binary(groups: int, size: int, sd: float) -> Design:
    def respond(t: pd.DataFrame, rng: Rng) -> dict[str, np.ndarray]:
        return {"y": rng.binomial(1, expit(line(t, sd, rng)))}

    return replace(counts(groups, size, sd), respond=respond, peer="binomial", model=Logistic())


def survive(t: pd.DataFrame, rng: Rng) -> dict[str, np.ndarray]:
    life, end = np.exp(line(t, 0.5, rng)) * rng.exponential(size=len(t)) ** 0.7, rng.uniform(1, 10, len(t))
    return {"y": np.minimum(life, end), "event": (life < end).astype(int)}


def mismeasure(t: pd.DataFrame, rng: Rng) -> dict[str, np.ndarray]:
    true = rng.normal(size=len(t))
    return {"x": true + rng.normal(size=len(t)), "y": 1 + true + rng.normal(size=len(t))}


DESIGNS = {
    **{
        f"{groups}_{balance}_{size}": one_way(groups, balance == "balanced", sd)
        for groups in (5, 10, 20)
        for balance in ("balanced", "unbalanced")
        for size, sd in (("small", 0.2), ("large", 2.0))
    },
    "5_slopes": slopes(5, 0.5, 0.3),
    "10_slopes": slopes(10, 0.3, -0.5),
    "20_slopes": slopes(20, 0.1, 0.3),
    "8_slopes_years": uncentred(slopes(8, 0.5, 0.3), 2010),
    "15_slopes_ages": uncentred(slopes(15, 0.2, -0.5), 12),
    "crossed": Design(
        "y ~ x + (1 | g) + (1 | h)",
        LINE | {"sd_g__Intercept": 1.0, "sd_h__Intercept": 0.3, "sigma": 1.0},
        lambda rng: rows(10, 6)(rng).assign(h=np.tile(np.arange(6), 10)).sample(50, random_state=0, ignore_index=True),
        lambda t, rng: {"y": line(t, 1.0, rng) + shared(t.h, 0.3, rng) + rng.normal(size=len(t))},
    ),
    "6_treated_large": one_way(6, True, 1.0, treated=True),
    "10_treated_unbalanced_small": one_way(10, False, 0.3, treated=True),
    "meta_analysis": Design(
        "measured(y, se) ~ 1",
        {"Intercept": 1.0, "sigma": 0.3},
        lambda rng: pd.DataFrame({"se": [0.1, 0.15, 0.2, 0.3, 0.45]}),
        lambda t, rng: {"y": 1 + rng.normal(0, np.hypot(0.3, t.se))},
        "meta",
    ),
    "measured_predictor": Design(
        "y ~ measured(x, se)",
        {"Intercept": 1.0, "x": 1.0, "sigma": 1.0},
        lambda rng: pd.DataFrame({"se": np.ones(100)}),
        mismeasure,
        "naive",
    ),
    "poisson": counts(10, 6, 0.5),
    "binary": binary(10, 12, 1.0),
    **{f"poisson_{groups}": counts(groups, 10, 1.0) for groups in (3, 4)},
    **{f"binary_{groups}": binary(groups, 15, 1.0) for groups in (3, 4)},
    "ordinal": Design(
        "y ~ x + (1 | g)",
        {"x": 0.5, "sd_g__Intercept": 1.0, "cut[0|1]": -1.0, "cut[1|2]": 1.0},
        rows(10, 10),
        lambda t, rng: {"y": np.digitize(line(t, 1.0, rng) + rng.logistic(size=len(t)), [0, 2])},
        None,
        Ordinal(),
    ),
    "survival": Design(
        "censored(y, event) ~ x + (1 | g)",
        LINE | {"sd_g__Intercept": 0.5, "sigma": 0.7},
        rows(10, 8),
        survive,
        None,
        Survival(),
    ),
    "nonlinear": Design(
        "y ~ top * (1 - exp(-rate * age)); top ~ 1 + (1 | g)",
        {"top:Intercept": 10.0, "rate": 0.5, "sd_g__top:Intercept": 2.0, "sigma": 0.5},
        lambda rng: rows(8, 6)(rng).assign(age=np.tile(np.arange(1.0, 7), 8)),
        lambda t, rng: {"y": (10 + shared(t.g, 2, rng)) * (1 - np.exp(-0.5 * t.age)) + rng.normal(0, 0.5, len(t))},
        None,
        Nonlinear(),
    ),
}


def tables_of(name: str, count: int, seed: int) -> list[pd.DataFrame]:
    design, rng = DESIGNS[name], np.random.default_rng([seed, *name.encode()])
    predictors = design.predictors(rng)
    return [predictors.assign(**design.respond(predictors, rng)) for _ in range(count)]


def ours(design: Design, tables: list[pd.DataFrame], first: int) -> pd.DataFrame:
    """A row for each table and parameter. A table that is refused has no interval, and is not trusted."""
    found, data = [], None
    for number, table in enumerate(tables, first):
        if data is None or data.errors or data.limits:
            (data,) = prepare(design.formula, table, design.model.reading).design
        data = replace(data, y=torch.tensor(table[["y"]].to_numpy(dtype=float)))
        ends, trusted, sampler = {}, False, "refused"
        try:
            problem = adapted(design.model, (data,)).prepare((data,))
            if problem.density is not None:
                problem.density.rows = 10**9
                outcome = infer(problem, Sampling("exact", 2000, None, 50000, number), list)
                ends = dict(zip(outcome.names, np.quantile(outcome.draws, [0.025, 0.975], axis=(0, 1)).T, strict=True))
                trusted, sampler = outcome.trusted, outcome.details["sampler"]
        except InputError:
            pass
        found += [(number, name, *ends.get(name, (np.nan, np.nan)), trusted, sampler) for name in design.truth]
    return pd.DataFrame(found, columns=["table", "parameter", "lower", "upper", "trusted", "sampler"])


def summarise(name: str, own: pd.DataFrame, peer: pd.DataFrame | None) -> pd.DataFrame:
    """Widths are compared on the tables that R fitted too, as the ratio of their means."""
    both = own if peer is None else own.merge(peer, "left", on=["table", "parameter"])
    truth = both.parameter.map(DESIGNS[name].truth)

    def covered(end: str) -> pd.Series:
        return (both[f"{end}lower"] <= truth) & (truth <= both[f"{end}upper"])

    figures = both[["parameter", "trusted"]].assign(coverage=covered(""))
    if peer is not None:
        has = both.r_lower.notna()
        figures["ours_on_those"] = covered("").astype(float).where(has)
        figures[["r_coverage", "wald_coverage"]] = (
            pd.concat([covered("r_"), covered("wald_")], axis=1).astype(float).where(has)
        )
        figures["width"], figures["r_width"] = (both.upper - both.lower).where(has), both.r_upper - both.r_lower
        figures["r_singular"] = both.singular
    means = figures.groupby("parameter", sort=False).mean()
    if peer is not None:
        means["width_ratio"] = means.pop("width") / means.pop("r_width")
    return means


def _done(path: Path) -> int:
    return pd.read_csv(path)["table"].max() + 1 if path.exists() else 0


def _append(path: Path, results: pd.DataFrame) -> None:
    results.to_csv(path, mode="a", header=not path.exists(), index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--tables", type=int, default=1000)
    parser.add_argument("--in-r", type=int, default=200, help="how many of the tables R fits too")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--out", type=Path, default=Path("outputs/validate/groups"))
    options = parser.parse_args()
    torch.set_num_threads(1)
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.designs:
        design, tables = DESIGNS[name], tables_of(name, options.tables, options.seed)
        own, given, fresh, peer = (options.out / f"{name}.{part}.csv" for part in ("efi", "tables", "fresh", "r"))
        for first in range(_done(own), len(tables), 100):
            _append(own, ours(design, tables[first : first + 100], first))
        if design.peer and (wanted := dict(list(enumerate(tables))[_done(peer) : options.in_r])):
            pd.concat(wanted, names=["table", "row"]).to_csv(given)
            script = Path(__file__).with_suffix(".R")
            subprocess.run([options.rscript, script, design.peer, design.formula, given, fresh], check=True)
            _append(peer, pd.read_csv(fresh))
        results = pd.read_csv(own)
        print(f"\n{name}: {results.drop_duplicates('table').sampler.value_counts().to_dict()}")
        print(summarise(name, results, pd.read_csv(peer) if peer.exists() else None).round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
