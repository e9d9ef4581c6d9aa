"""Coverage, width and cost of method=simulation, for docs/simulators.md.

    python -m scripts.validate.simulators fits RESULTS.jsonl [--cases ma2 ar1] [--fits 10] [--estimator sparse]
    python -m scripts.validate.simulators table RESULTS.jsonl

Fits take turns at a simulator's two true values. Each is of a fresh table, and then refits more. The file grows by a
line for each fit, so a study that is stopped goes on where it was.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import efi_lightning as efi
from efi_lightning.results.simulated import learnt_of
from efi_lightning.simulators.features import Seen
from efi_lightning.simulators.learnt import even_noise
from efi_lightning.simulators.region import MOST_OUTSIDE
from tests.references.simulators import DEVELOPED, UNTOUCHED

CASES = DEVELOPED | UNTOUCHED
DRAWS = 256  # for each refit


def ends(fit):
    return fit.draws.quantile([0.025, 0.975]).to_numpy()


def tables_of(name, number, count):
    """The table of a fit, and then those of its refits."""
    case = CASES[name]
    truth = np.array(case.truths[number % 2], float)
    return truth, case.responses([truth] * (1 + count), np.random.default_rng([2024, number, *name.encode()]))


def refits(fit, tables):
    """Each table's draws, (table, draw, parameter), and whether they lie in the trained region.

    This is the work of `fit.refit` on all the tables at once, with no reading of each and with fewer draws.
    """
    learnt = learnt_of(fit)
    seen = learnt.features(tables[..., None].astype(float), np.zeros((len(tables), 0)))
    u = torch.stack([even_noise(DRAWS, len(fit.parameters), seed) for seed in range(len(tables))])
    draws = learnt.solve(learnt.estimates(seen), u)
    inside = [
        learnt.region.outside(own) <= MOST_OUTSIDE and not learnt.unfamiliar(Seen(statistics[None], None)).any()
        for own, statistics in zip(draws, seen.statistics, strict=True)
    ]
    return learnt.space.values(learnt.repaired(draws)), np.array(inside)


def intervals_of(draws):
    """(table, end, parameter). This rule has no bias for points that are spread evenly, as these are."""
    return np.quantile(draws, [0.025, 0.975], axis=1, method="hazen").swapaxes(0, 1)


def one_fit(name, number, options):
    case, (truth, tables) = CASES[name], tables_of(name, number, options.refits)
    began, others = time.process_time(), tables[1:]
    settings = {"model": case.simulator, "estimator": options.estimator, "seed": number, "quiet": True}
    fit = efi.fit(case.formula, case.frame(tables[0]), **settings)
    seconds, (draws, trusted) = time.process_time() - began, refits(fit, others)
    intervals = intervals_of(draws)
    # The first tables for which a refit gives an answer that it trusts.
    known = np.flatnonzero(trusted)[: options.exact * hasattr(case.simulator, "log_likelihood")]
    exact = [np.ptp(case.exact_interval(others[at], draws[at], np.random.default_rng(0)), axis=0) for at in known]
    lower, upper = np.swapaxes(intervals, 0, 1)
    covered = (lower <= truth) & (truth <= upper)
    return {
        **{"case": name, "number": number, "estimator": options.estimator, "seconds": seconds},
        **{"simulations": fit.details["simulations"], "reasons": fit.reasons, "warnings": fit.warnings},
        "repaired": bool(fit.coverage["widened"].any()),
        "covers": ((ends(fit)[0] <= truth) & (truth <= ends(fit)[1])).tolist(),
        "refits": len(others),
        "coverage": covered.mean(0).tolist(),
        "trusted_coverage": covered[trusted].mean(0).tolist(),
        "measured": fit.coverage["coverage"].tolist(),
        "rounds": fit.details["rounds"],
        "width": (upper - lower).mean(0).tolist(),
        "refits_trusted": float(np.mean(trusted)),
        "own": (upper - lower)[known].sum(0).tolist(),
        "exact": np.sum(exact, 0).tolist() if exact else None,
    }


def read(path):
    return [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []


def fits(options):
    done = {(row["case"], row["number"], row["estimator"]) for row in read(options.file)}
    for number in range(options.fits):
        for name in (name for name in options.cases if (name, number, options.estimator) not in done):
            with warnings.catch_warnings(action="ignore"), options.file.open("a") as file:
                print(json.dumps(one_fit(name, number, options)), file=file)


def span(values, form):
    return f"{np.min(values):{form}} to {np.max(values):{form}}"


def table(options):
    everything, rows = pd.DataFrame(read(options.file)), {}
    for key, own in everything.groupby(["estimator", "case"], sort=False):
        coverage = [np.average(list(half["coverage"]), 0, half["refits"]) for _, half in own.groupby(own["number"] % 2)]
        known = own.dropna(subset="exact")
        ratios = [
            np.sum(list(half["own"]), 0) / np.sum(list(half["exact"]), 0)
            for _, half in known.groupby(known["number"] % 2)
        ]
        rows[key] = {
            "fits": len(own),
            "trusted": int((own["reasons"].map(len) == 0).sum()),
            "warned": int((own["warnings"].map(len) > 0).sum()),
            "repaired": int(own["repaired"].sum()),
            "refits": int(own["refits"].sum()),
            "coverage": span(coverage, ".1%"),
            "refits trusted": f"{own['refits_trusted'].mean():.1%}",
            "width over exact": span(ratios, ".2f") if ratios else "",
            "tables": f"{own['simulations'].median():,.0f}",
            "seconds": f"{own['seconds'].median():.0f}",
        }
    print(pd.DataFrame(rows).T.to_string())
    covers = np.concatenate(list(everything["covers"]))
    print(f"The whole fits' own intervals: {covers.sum()} of {len(covers)} cover, or {covers.mean():.1%}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", choices=["fits", "table"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--estimator", default="rows")
    parser.add_argument("--fits", type=int, default=10)
    parser.add_argument("--refits", type=int, default=1000, help="for each fit")
    parser.add_argument("--exact", type=int, default=20, help="of those, how many get the exact likelihood's interval")
    given = parser.parse_args()
    {"fits": fits, "table": table}[given.job](given)
