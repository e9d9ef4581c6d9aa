"""Kill runs at random moments, resume them, and compare their draws with those of runs that were left alone.

    python -m scripts.validate.kills [--runs 30] [--seed 0]

Every run is a process of its own and gets a real signal. Most are forked after the imports, so that the moment
falls in the fit. Every fifth starts cold, so that it may fall in the imports.
"""

import argparse
import contextlib
import multiprocessing
import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import efi_lightning as efi
from efi_lightning.cli.main import execute
from efi_lightning.config.saved import holds_run
from efi_lightning.runs.folder import CHECKPOINT, is_finished

SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGKILL, signal.SIGUSR2, signal.SIGKILL)
COMMON = ["data=table.csv", "method=efi", "quiet=true", "trainer.checkpoint_seconds=0.1"]
FIXED = ["chains=4", "schedule.burn_in=400", "iterations=800"]
CASES = {
    "linear, to an ESS": ["formula=y ~ x + m", "ess=4000"],
    "logistic": ["model=logistic", "formula=cured ~ x", *FIXED],
    "robust, sghmc": ["model=robust", "formula=y ~ x", "sampler=sghmc", *FIXED],
    "nonlinear, psgld": ["model=nonlinear", "formula=rate ~ top*x/(k + x)", "sampler=psgld", *FIXED],
    "mediation, sgld": ["model=mediation", "formula=y ~ x + m; m ~ x", "sampler=sgld", *FIXED],
    "minibatches, msgld": ["formula=y ~ x", "sampler=msgld", "energy=efi_a", "schedule.batch_size=16", *FIXED],
    "two_sample, tempered": ["model=two_sample", "formula=y ~ cured", "schedule=tempered", *FIXED],
}
PRELOADED = ["efi_lightning.runs.fitting", "efi_lightning.runs.training", "efi_lightning.results.plots"]
FINISHED = (0, 3)

processes = multiprocessing.get_context("forkserver")


def make_table(rng: np.random.Generator, rows: int = 101) -> pd.DataFrame:
    x, z = rng.uniform(0.5, 3, rows), rng.normal(size=(4, rows))
    columns = {"x": x, "m": x + z[0], "y": 1 + 2 * x + z[1], "rate": 5 * x / (1 + x) + 0.1 * z[2]}
    return pd.DataFrame(columns | {"cured": np.where(x - 1.7 + z[3] > 0, "yes", "no")})


def be_efi(words: list[str], cold: bool) -> None:
    for stream in (1, 2):
        os.dup2(os.open("log.txt", os.O_WRONLY | os.O_CREAT | os.O_APPEND), stream)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job inherits "ignore".
    if cold:
        os.execv(sys.executable, [sys.executable, "-m", "efi_lightning", "fit", *words])
    sys.exit(execute(["fit", *words]))


def efi_fit(words: list[str], cold: bool = False, after: float | None = None, number: int = 0) -> tuple[int, float]:
    """Run `efi fit`, and signal it if it is still running `after` seconds on. Gives its exit code and its time."""
    process = processes.Process(target=be_efi, args=(words, cold))
    process.start()
    started = time.monotonic()
    process.join(after)
    if process.is_alive():
        os.kill(process.pid, number)
        process.join()
    return process.exitcode, time.monotonic() - started


def saved_state(folder: Path) -> str:
    """How far the checkpoint had got."""
    if not (folder / CHECKPOINT).exists():
        return "before the first checkpoint" if holds_run(folder) else "before the folder was made"
    state = torch.load(folder / CHECKPOINT, weights_only=True)["efi"]
    warm = state["warm_up"]["end"] is None or state["iteration"] <= state["warm_up"]["end"]
    return f"in {'warm-up' if warm else 'sampling'} at {state['iteration']}"


def kill_and_resume(
    words: list[str], signals: list[signal.Signals], seconds: float, cold: bool, rng: np.random.Generator
) -> tuple[Path, list[str]] | None:
    """The finished folder and the story of its kills, or None if the run finished before one of them."""
    folder, story = Path(tempfile.mkdtemp(dir=".")) / "run", []
    lock = folder / "checkpoints" / "lock"

    def command() -> list[str]:
        return [f"resume={folder}", "quiet=true"] if holds_run(folder) else [*words, f"output={folder}"]

    for number in signals:
        status, _ = efi_fit(command(), cold and not story, rng.uniform(0, seconds / len(signals)), number)
        if is_finished(folder):
            return None
        # Until the process has taken the folder, a signal has its usual effect, which a shell also shows as 128 + N.
        unhandled = status == -number and (number == signal.SIGKILL or not lock.exists())
        assert unhandled or status == 128 + number, f"{number.name} gave {status}"
        lock.unlink(missing_ok=True)
        story.append(f"{number.name} {saved_state(folder)}")
    status, _ = efi_fit(command())
    assert status in FINISHED, f"resuming gave {status}: {Path('log.txt').read_text()[-2000:]}"
    return folder, story


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, identical = np.random.default_rng(options.seed), 0
    processes.set_forkserver_preload(["__main__", *PRELOADED])
    started = time.monotonic()
    efi_fit(["--help"])  # The first process waits for the imports, which tells how long they take.
    start_up = time.monotonic() - started
    whole: dict[str, tuple[pd.DataFrame, float]] = {}
    make_table(rng).to_csv("table.csv", index=False)
    for run in range(options.runs):
        case = list(CASES)[run % len(CASES)]
        words, cold = [*COMMON, *CASES[case]], run % 5 == 4
        if case not in whole:
            status, seconds = efi_fit([*words, f"output=whole{run}"])
            assert status in FINISHED, Path("log.txt").read_text()[-2000:]
            whole[case] = efi.load(f"whole{run}").draws, seconds
        draws, seconds = whole[case]
        signals = [SIGNALS[run % len(SIGNALS)], *([SIGNALS[rng.integers(len(SIGNALS))]] if run % 4 == 1 else [])]
        while not (result := kill_and_resume(words, signals, seconds + cold * start_up, cold, rng)):
            pass
        same = len(draws) > 0 and efi.load(result[0]).draws.to_numpy().tobytes() == draws.to_numpy().tobytes()
        identical += same
        print(f"{run + 1:>3} {'identical' if same else 'DIFFERENT'}  {case}: {'; '.join(result[1])}", flush=True)
    print(f"{identical} of {options.runs} runs gave the draws of an uninterrupted run.")
    return int(identical < options.runs)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        sys.exit(main())
