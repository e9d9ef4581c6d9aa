"""Awkward curves with default settings and no `start`, against profile likelihoods by SciPy.

python -m scripts.validate.curves [METHOD [SEED [NAME ...]]]

An end is right when the F test of the profile leaves a tail of 0.5% to 5.5% beyond it, where 2.5% is nominal. An
infinite end is right when the test of the farthest finite draws leaves more than 1%. A change point's ends must
leave at most 4% of the profile likelihood each. SciPy starts from the true values, and its estimate must lie in the
interval.
"""

import sys
import time
import warnings
import zlib
from collections import Counter

import numpy as np

import efi_lightning as efi
from scripts.validate.curve_tables import TABLES
from tests.references.curves import Curve

LEAST_TAIL, MOST_TAIL, OPEN_TAIL, CHANGE_TAIL = 0.005, 0.055, 0.01, 0.04


def faults(curve: Curve, fit: efi.Fit) -> tuple[list[str], list[float]]:
    """What is wrong with the intervals, and the tail beyond each closed end."""
    summary, draws = fit.summary(), fit.draws
    found, tails = [], []
    best, estimate = curve.fit()
    if np.isfinite(medians := summary.loc[list(curve.near), "estimate"]).all() and medians.all():
        # The same fit under the name that was reported, such as a phase that is a whole turn on.
        rss, renamed = curve.fit(medians.to_dict())
        best, estimate = (rss, renamed) if rss < best * (1 + 1e-7) else (best, estimate)
    inside = np.flatnonzero((np.isfinite(draws) & (draws != 0)).all(axis=1))
    for name in curve.near:
        low, high = summary.loc[name, ["lower", "upper"]]
        if name in curve.steps:
            gaps, shares = curve.change_shares(name)
            if max(shares[gaps[:, 1] <= low].sum(), shares[gaps[:, 0] >= high].sum()) > CHANGE_TAIL:
                found.append(f"{name} is too short")
            continue
        own = np.ravel(draws[name])
        for side, end in ((-1, low), (1, high)):
            at_edge = not np.isfinite(end) or end == 0
            order = inside[np.argsort(side * own[inside])]
            place = order[-3] if at_edge else inside[np.abs(own[inside] - end).argmin()]
            start = {other: float(np.ravel(draws[other])[place]) for other in curve.near}
            value = start[name] if at_edge else end
            rss = min(curve.fit(start, **{name: value})[0], curve.profile(name, value, estimate))
            tail = curve.tail(rss, best)
            tails += [] if at_edge else [tail]
            if (tail < OPEN_TAIL) if at_edge else not LEAST_TAIL < tail < MOST_TAIL:
                found.append(f"{name} at {end:.4g} leaves {tail:.1%}")
        if not low <= estimate[name] <= high and np.isfinite([low, high]).all() and low * high:
            found.append(f"{name} misses {estimate[name]:.4g}")
    return found, tails


def main(tables: dict, method: str = "auto", seed: str = "0", *names: str) -> None:
    warnings.simplefilter("ignore")
    counts: Counter[str] = Counter()
    print("| Table | Rows | Sampler | Open ends | Tails | Verdict | CPU seconds |\n" + "|---" * 7 + "|")
    for name in names or tables:
        mean, truth, x, sigma, *more = tables[name]
        rng = np.random.default_rng([int(seed), zlib.crc32(name.encode())])
        curve = Curve(mean, truth, np.asarray(x, dtype=float), **dict(*more)).simulate(sigma, rng)
        started = time.process_time()
        try:
            fit = efi.fit(f"y ~ {mean}", curve.table, model="nonlinear", method=method, quiet=True)
        except efi.InputError as error:
            counts["refused"] += 1
            print(f"| {name} | {len(x)} | | | | refused: {error} | |", flush=True)
            continue
        seconds = time.process_time() - started
        found, tails = faults(curve, fit) if fit.trusted else ([], [])
        verdict = "untrusted" if not fit.trusted else "WRONG" if found else "right"
        counts[verdict] += 1
        ends = fit.summary()[["lower", "upper"]]
        unbounded = ", ".join(ends.index[np.isinf(ends).any(axis=1)])
        span = f"{min(tails):.1%} to {max(tails):.1%}" if tails else ""
        why = "; ".join(found or fit.reasons[:1])
        sampler = fit.details.get("sampler", fit.method)
        print(f"| {name} | {len(x)} | {sampler} | {unbounded} | {span} | {verdict} {why} | {seconds:.1f} |", flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main(TABLES, *sys.argv[1:])
