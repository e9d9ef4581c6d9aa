"""method=simulation beside sbi's neural posterior estimation, in one run and with as many simulations.

    python -m scripts.benchmarks.simulators ma2 ricker

sbi gets an even prior over the same limits. Both are then asked about the same fresh tables at the true value. sbi
runs with its defaults, and again with an embedding network: convolutional for a series, and otherwise one that ignores
the rows' order.
"""

import argparse
import contextlib
import io
import tempfile
import time
import warnings

import numpy as np
import torch
from sbi.inference import NPE
from sbi.neural_nets import posterior_nn
from sbi.neural_nets.embedding_nets import CNNEmbedding, FCEmbedding, PermutationInvariantEmbedding
from sbi.utils import BoxUniform

import efi_lightning as efi
import efi_lightning.runs.learning  # so that neither side's imports are timed
from scripts.validate.simulators import CASES, intervals_of, refits, tables_of

EXCHANGEABLE = ("lognormals", "mixture")
COMPRESSED = ("ricker", "queue", "lognormals", "volatility")  # Over such wide limits their tables span many decades.
DRAWS = 1024


def ours(name, table, others, simulations):
    case, began = CASES[name], time.process_time()
    fit = efi.fit(case.formula, case.frame(table), model=case.simulator, simulations=simulations, quiet=True)
    return time.process_time() - began, intervals_of(refits(fit, np.array(others))[0]), fit.details["simulations"]


def theirs(name, others, simulations, embedded):
    case, began, rng = CASES[name], time.process_time(), np.random.default_rng(0)
    torch.manual_seed(0)

    def inputs(y):
        y = torch.tensor(np.arcsinh(y) if embedded and name in COMPRESSED else y).float()
        return y[..., None] if embedded and name in EXCHANGEABLE else y

    options = {}
    if embedded and name in EXCHANGEABLE:
        network = PermutationInvariantEmbedding(FCEmbedding(1, 20), 20)
        options["density_estimator"] = posterior_nn("maf", embedding_net=network, z_score_x="structured")
    elif embedded:
        options["density_estimator"] = posterior_nn(
            "maf", embedding_net=CNNEmbedding((case.rows,)), z_score_x="structured"
        )
    prior = BoxUniform(*torch.tensor(case.limits).float())
    theta = rng.uniform(*case.limits, (simulations, len(case.names)))
    inference = NPE(prior, show_progress_bars=False, **options)
    inference.append_simulations(torch.tensor(theta).float(), inputs(case.responses(theta, rng)))
    with contextlib.redirect_stdout(io.StringIO()):
        inference.train()
    posterior, seconds = inference.build_posterior(), time.process_time() - began
    draws = (posterior.sample((DRAWS,), x=y, show_progress_bars=False) for y in inputs(np.array(others))[:, None])
    return seconds, [np.quantile(each, [0.025, 0.975], axis=0) for each in draws]


def main(names, tables, simulations):
    print("| Simulator | Method | Tables | CPU seconds | Coverage | Width over ours |\n" + "|---" * 6 + "|")
    for name in names:
        truth, (table, *others) = tables_of(name, 0, tables)
        seconds, own, count = ours(name, table, others, simulations)

        def report(method, seconds, intervals, name=name, truth=truth, own=own, count=count):
            lower, upper = np.swapaxes(intervals, 0, 1)
            coverage = ", ".join(f"{share:.1%}" for share in ((lower <= truth) & (truth <= upper)).mean(0))
            widths = ", ".join(f"{ratio:.2f}" for ratio in (upper - lower).mean(0) / np.ptp(own, axis=1).mean(0))
            print(f"| {name} | {method} | {count:,} | {seconds:.0f} | {coverage} | {widths} |", flush=True)

        report("ours", seconds, own)
        report("sbi", *theirs(name, others, count, embedded=False))
        report("sbi, embedded", *theirs(name, others, count, embedded=True))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="+", choices=list(CASES))
    parser.add_argument("--tables", type=int, default=300)
    parser.add_argument("--simulations", type=int, help="a budget for both, in place of what ours takes by itself")
    given = parser.parse_args()
    # sbi writes its logs in the working folder.
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        main(given.cases, given.tables, given.simulations)
