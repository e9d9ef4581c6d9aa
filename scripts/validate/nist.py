"""NIST's 27 nonlinear problems with default settings, against an independent sample of the fiducial density.

python -m scripts.validate.nist FOLDER_OF_DAT_FILES [NAME ...]
"""

import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import efi_lightning as efi
from efi_lightning.core.diagnostics import diagnose
from tests.references import nist
from tests.references.compare import errors, limits

WIDTH, CENTRE = 0.07, 0.2
REFERENCE_ESS = 3000
CACHE = Path("outputs/nist-reference")


def reference(name: str, problem: nist.NistProblem) -> tuple[np.ndarray, float]:
    """The reference's limits and its smallest effective sample size."""
    path = CACHE / f"{name}.npz"
    if not path.exists():
        for sweeps in (600, 3000):
            draws = nist.sample(problem, sweeps)
            diagnostics = diagnose(np.moveaxis(draws, -1, 0))
            if (ess := np.minimum(diagnostics.ess_bulk, diagnostics.ess_tail).min()) > REFERENCE_ESS:
                break
        CACHE.mkdir(parents=True, exist_ok=True)
        np.savez(path, limits=limits(draws), ess=ess)
    with np.load(path) as saved:
        return saved["limits"], float(saved["ess"])


def main(folder: str, *names: str) -> None:
    warnings.simplefilter("ignore")
    counts: Counter[str] = Counter()
    print(
        "| Problem | Method | Verdict | Width error | Centre error (sd) | Reference ESS | Seconds |\n"
        + "|---" * 7
        + "|"
    )
    for name in names or nist.MEANS:
        problem, started = nist.load(Path(folder), name), time.process_time()
        try:
            fit = efi.fit(problem.formula, problem.table, model="nonlinear", start=problem.start, quiet=True)
        except efi.InputError as error:
            counts["refused"] += 1
            print(f"| {name} | | refused: {error} | | | | |", flush=True)
            continue
        seconds = time.process_time() - started
        expected, ess = reference(name, problem)
        ours = fit.summary().loc[[*problem.start, "sigma"], ["lower", "estimate", "upper"]].to_numpy().T
        width, centre = (error[np.abs(error).argmax()] for error in errors(ours, expected))
        verdict = (
            "untrusted" if not fit.trusted else "right" if abs(width) <= WIDTH and abs(centre) <= CENTRE else "WRONG"
        )
        counts[f"{verdict} by {fit.method}"] += 1
        print(
            f"| {name} | {fit.method} | {verdict} | {width:+.1%} | {centre:+.2f} | {ess:.0f} | {seconds:.0f} |",
            flush=True,
        )
        print(name, fit.details, fit.reasons, file=sys.stderr, flush=True)
    print(dict(counts))


if __name__ == "__main__":
    main(*sys.argv[1:])
