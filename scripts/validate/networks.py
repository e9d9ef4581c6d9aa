"""Networks and treatment effects against known truths and held-out rows, beside their peers.

python -m scripts.validate.networks RESULTS.jsonl [STUDY:TABLES ...] [--only efi|peers] [--data FOLDER_OF_PUBLIC_DATA]

Each table's figures are added to the file as it finishes, and tables that it holds are skipped. With no study, the
file is only summarised.
"""

import argparse
import json
import os
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import efi_lightning as efi
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.forms import adapted
from efi_lightning.models.linear import Linear
from efi_lightning.models.logistic import Logistic
from efi_lightning.models.treatment import Treatment
from scripts.validate import network_peers as peers
from tests.references import flexible

Z = stats.norm.ppf(0.975)
IMPACT = 14  # ms
PAPERS_FORM = {"precondition": False, "sampler.step_size": 0.02, "iterations": 5000, "chains": 2}
PAPERS_FORM["schedule"] = {"weight_step": 0.01, "burn_in": 1000, "thin": 10}


def scored(bands, truth, name=""):
    estimate, lower, upper = np.asarray(bands, dtype=float).T
    truth = np.asarray(truth)
    return {
        f"{name}error": np.sqrt(np.mean((estimate - truth) ** 2)),
        f"{name}coverage": np.mean((lower <= truth) & (truth <= upper)),
        f"{name}width": np.mean(upper - lower),
    }


def fitted(formula, table, **settings):
    return efi.fit(formula, flexible.observed(table), quiet=True, **settings)


def verdict(fit):
    apart = [found.get("chain_disagreement") or 0 for found in fit.details["networks"].values()]
    return {"trusted": fit.trusted, "disagreement": max(apart), "said": fit.reasons + fit.warnings}


def inputs(table):
    return table.filter(regex="^x").to_numpy()


def regression(train, test, truth, kind):
    def ours():
        fit = fitted("y ~ net(.)", train)
        return scored(fit.predict(test, kind), truth) | verdict(fit) | {"sigma": fit.summary().estimate["sigma"]}

    def peer(method):
        return scored(method(inputs(train), train.y.to_numpy(), inputs(test), kind == "observation"), truth)

    return {"efi": ours, "process": partial(peer, peers.process), "ensemble": partial(peer, peers.ensemble)}


def held_out(name, rng, number, folder):
    values = rng.permutation(np.loadtxt(folder / f"{name}.txt"))
    table, count = pd.DataFrame(values[:, :-1]).add_prefix("x").assign(y=values[:, -1]), len(values) // 10
    return regression(table[count:], table[:count], table.y[:count], "observation")


def function(name, rng, number, folder):
    train, test = flexible.function(name, rng), flexible.function(name, rng, 500)
    return regression(train, test, test.true_mean, "mean")


def mcycle(rng, number, folder):
    """Table k is fold k of five."""
    table = pd.read_csv(folder / "mcycle.csv")
    test = np.arange(len(table)) % 5 == number % 5

    def ours():
        fit, rows = fitted("accel ~ net(times); sigma ~ net(times)", table[~test]), table[test]
        bands, before = fit.predict(rows, "observation"), rows.times < IMPACT
        parts = scored(bands[before], rows.accel[before], "before_") | scored(
            bands[~before], rows.accel[~before], "after_"
        )
        return parts | verdict(fit)

    return {"efi": ours}


def fanning(rng, number, folder):
    train, test = flexible.fanning(rng), flexible.fanning(rng, 500)

    def ours():
        fit = fitted("y ~ net(.); sigma ~ net(.)", train)
        (band,) = next(picture for picture in fit.found.pictures if picture.name == "sigma:x1").series
        sd = scored(np.c_[band.estimate, band.lower, band.upper], 0.1 + np.square(band.x), "sd_")
        new = scored(fit.predict(test, "observation"), test.y, "new_")
        return scored(fit.predict(test), test.true_mean) | new | sd | verdict(fit)

    return {"efi": ours}


def classes(rng, number, folder):
    train, test = flexible.classes(rng), flexible.classes(rng, 500)

    def ours():
        fit = fitted("y ~ net(.)", train, model="logistic")
        return scored(fit.predict(test), test.true_mean) | verdict(fit)

    return {"efi": ours}


def interval(estimate, error, truth, reach=Z):
    return scored([[estimate, estimate - reach * error, estimate + reach * error]], [truth])


def first_parameter(formula, table, model, truth, sigma):
    """The draws of a coefficient, of ate and of sigma follow laws that the first fit settles, so no chain is run."""
    design = prepare(formula, flexible.observed(table), model.reading).design
    problem = adapted(model, design).prepare(design)
    linear, found = problem.linear, {"trusted": not problem.doubts, "said": problem.doubts + problem.warnings}
    if problem.scale:
        ends = problem.scale.estimate * np.sqrt(
            problem.scale.freedom / stats.chi2.ppf([0.5, 0.975, 0.025], problem.scale.freedom)
        )
        found |= scored([ends], [sigma], "sigma_")
    return interval(float(linear.estimate), float(linear.sd), truth, stats.t.ppf(0.975, float(linear.freedom))) | found


def coefficient(make, binary, rng, number, folder):
    table, truth = make(rng), flexible.COEFFICIENT
    methods = {
        "efi": partial(first_parameter, "y ~ dose + net(.)", table, Logistic() if binary else Linear(), truth, 1),
        "known": lambda: interval(*peers.known_confounding(table, binary), truth),
        "econml": lambda: interval(*peers.double_learning(inputs(table), table.dose.values, table.y.values), truth),
    }
    return {name: method for name, method in methods.items() if not (binary and name == "econml")}


def ate(make, rng, number, folder):
    return {"efi": partial(first_parameter, "y ~ t + net(.)", make(rng), Treatment(), flexible.ATE, 1)}


def individuals(rng, number, folder):
    train, test = flexible.treated(rng), flexible.treated(rng)

    def ours():
        fit, covariates = fitted("y ~ t + net(.)", train, model="treatment"), test[["x1", "x2"]]
        return (
            scored(fit.predict(test, "individual_effect"), test.true_own, "one_seen_")
            | scored(fit.predict(covariates, "individual_effect"), test.true_own, "none_seen_")
            | scored(fit.predict(covariates, "effect"), test.true_effect, "effect_")
            | verdict(fit)
        )

    def conformal():
        one, none = peers.conformal(
            inputs(train), train.t.values, train.y.values, inputs(test), test.t.values, test.y.values
        )
        return scored(one, test.true_own, "one_seen_") | scored(none, test.true_own, "none_seen_")

    return {"efi": ours, "conformal": conformal}


def published(rng, number, folder):
    """The papers' form beside the default, on their own simulation."""
    train, test = flexible.treated(rng), flexible.treated(rng)

    def ours(**settings):
        fit = fitted("y ~ t + net(.)", train, model="treatment", **settings)
        return scored(fit.predict(test[["x1", "x2"]], "effect"), test.true_effect) | verdict(fit)

    return {"efi": ours, "efi, the papers' form": partial(ours, **PAPERS_FORM)}


def ihdp(rng, number, folder):
    values = np.loadtxt(folder / f"ihdp_npci_{number % 3 + 1}.csv", delimiter=",")
    table = pd.DataFrame(values[:, 5:]).add_prefix("x").assign(t=values[:, 0], y=values[:, 1])
    truth = values[:, 4] - values[:, 3]

    def ours():
        fit = fitted("y ~ t + net(.)", table, model="treatment")
        return scored(fit.predict(table, "effect"), truth) | verdict(fit)

    def forest():
        return scored(peers.causal_forest(inputs(table), values[:, 0], values[:, 1]), truth)

    return {"efi": ours, "forest": forest}


def nsw(rng, number, folder):
    table = pd.read_csv(folder / "nsw_mixtape.csv")

    def ours():
        fit = fitted("re78 ~ treat + net(age, educ, black, hisp, marr, nodegree, re74, re75)", table, model="treatment")
        row = fit.summary().loc["ate"]
        return {"estimate": row.estimate, "width": row.upper - row.lower} | verdict(fit)

    def welch():
        low, high = stats.ttest_ind(
            *(table.re78[table.treat == arm] for arm in (1, 0)), equal_var=False
        ).confidence_interval()
        return {"estimate": (low + high) / 2, "width": high - low}

    return {"efi": ours, "known": welch}


STUDIES = {
    **{name: partial(held_out, name) for name in ("concrete", "yacht")},
    **{name: partial(function, name) for name in flexible.FUNCTIONS},
    "coefficient": partial(coefficient, flexible.confounded, False),
    "stepped": partial(coefficient, flexible.stepped, False),
    "log_odds": partial(coefficient, partial(flexible.confounded, binary=True), True),
    "ate": partial(ate, flexible.treated),
    "self_selected": partial(ate, flexible.self_selected),
    **{study.__name__: study for study in (mcycle, fanning, classes, individuals, published, ihdp, nsw)},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("studies", nargs="*", help=f"STUDY:TABLES, for any of {', '.join(STUDIES)}")
    parser.add_argument("--only", choices=["efi", "peers"])
    parser.add_argument("--seed", type=int, default=2025)
    parser.add_argument("--data", type=Path, default=os.environ.get("EFI_DATA", "."))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.results.touch()
    records = [json.loads(line) for line in options.results.read_text().splitlines()]
    for name, count in (study.split(":") for study in options.studies):
        for number in range(int(count)):
            rng = np.random.default_rng([options.seed, number, *name.encode()])
            for method, run in STUDIES[name](rng, number, options.data / "flexible").items():
                key = {"study": name, "method": method, "table": number}
                wanted = options.only in (None, "efi" if method.startswith("efi") else "peers")
                if wanted and not any(key.items() <= done.items() for done in records):
                    started = time.process_time()
                    records.append(key | run() | {"cpu_seconds": time.process_time() - started})
                    with options.results.open("a") as file:
                        print(json.dumps(records[-1]), file=file)
    for (name, method), rows in (
        pd.DataFrame(records).drop(columns=["table", "said"], errors="ignore").groupby(["study", "method"])
    ):
        means = rows.drop(columns=["study", "method"]).astype(float).mean().dropna()
        print(f"{name}, {method}, {len(rows)} tables:", ", ".join(f"{key} {value:.4g}" for key, value in means.items()))


if __name__ == "__main__":
    main()
