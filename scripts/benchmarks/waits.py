"""Where users wait: whole commands from a cold start, each beside a small linear fit."""

import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import efi_lightning as efi
from scripts.benchmarks import problems, race
from scripts.benchmarks.process import EFI, Cost, measure
from tests.references import cases

TWO_PHASES = Path(__file__).parents[2] / "tests" / "cases" / "two_phases.csv"


def fit(data: Path, formula: str, *words: str) -> tuple[Cost, str]:
    """What the command cost, and the method that answered."""
    with tempfile.TemporaryDirectory() as scratch:
        cost = measure([EFI, "fit", f"data={data}", f"formula={formula}", f"output={scratch}/run", *words])
        found = efi.load(f"{scratch}/run")
    return cost, found.method + ", compiled" * found.details.get("compiled", 0) + ", not trusted" * (not found.trusted)


def saved(table: pd.DataFrame, path: Path) -> Path:
    table.to_parquet(path) if path.suffix == ".parquet" else table.to_csv(path, index=False)
    return path


def _levels(rng: np.random.Generator, levels: int, rows: int, binary: bool) -> pd.DataFrame:
    g, x = rng.permutation(np.arange(rows) % levels), rng.standard_normal(rows)
    mean = rng.normal(0, 0.5, levels)[g] + x
    y = 1 * (rng.logistic(size=rows) < mean) if binary else mean + rng.standard_normal(rows)
    return pd.DataFrame({"x": x, "g": [f"level {level}" for level in g], "y": y})


def waits(scratch: Path, _: Path, repeats: int) -> None:
    rng = np.random.default_rng(0)
    small = cases.linear(rng)
    plain = saved(small.table, scratch / "small.csv"), small.formula
    works = {
        "A small linear fit": plain,
        "Two decays on 11 rows, no `start`": (TWO_PHASES, "conc ~ a*exp(-b*t) + c*exp(-d*t)", "model=nonlinear"),
    }
    for levels, model in ((600, "linear"), (1000, "linear"), (300, "logistic")):
        data = saved(_levels(rng, levels, 12_000, model == "logistic"), scratch / f"{levels}.csv")
        works[f"{model.title()}, {levels:,} levels on 12,000 rows"] = data, "y ~ x + g", f"model={model}"
    print("| Work | Seconds | × the first | Peak MB | Method |\n" + "|---" * 5 + "|")
    first = None
    for name, work in works.items():
        cost, method = sorted((fit(*work) for _ in range(repeats)), key=lambda done: done[0].seconds)[repeats // 2]
        first = first or cost.seconds
        print(f"| {name} | {cost.seconds:.1f} | {cost.seconds / first:.1f} | {cost.megabytes:.0f} | {method} |")
    seconds = statistics.median(_side_by_side(*plain) for _ in range(repeats))
    print(f"| Four small linear fits at once | {seconds:.1f} | {seconds / first:.1f} | | |")


def _side_by_side(data: Path, formula: str) -> float:
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(4) as pool:
        commands = [[EFI, "fit", f"data={data}", f"formula={formula}", f"output={scratch}/{at}"] for at in range(4)]
        started = time.perf_counter()
        list(pool.map(measure, commands))
        return time.perf_counter() - started


def cold(scratch: Path, data: Path, repeats: int) -> None:
    print("| Problem | `efi fit` | NumPyro | Bambi | Bootstrap | statsmodels |\n" + "|---" * 6 + "|")
    for name, family in (("linear", "gaussian"), ("logistic", "bernoulli"), ("sleepstudy", "gaussian")):
        try:
            problem = problems.make(name, data)
        except FileNotFoundError:
            continue
        table, model = saved(problem.table, scratch / "cold.csv"), problem.settings.get("model", "linear")
        bambi = [sys.executable, "-m", "scripts.benchmarks.peers.bambi_formula", problem.formula, family, str(table)]
        commands = [race.peer_command("nuts", problem, 0, scratch), bambi]
        commands += [race.peer_command("bootstrap", problem, 0, scratch)] * (name in race.BOOTSTRAPPED)
        commands += [race.peer_command("closed_form", problem, 0, scratch)] * (name == "linear")
        laps = [
            [fit(table, problem.formula, f"model={model}")[0].seconds, *(measure(each).seconds for each in commands)]
            for _ in range(repeats)
        ]
        cells = [f"{seconds:.1f}" for seconds in np.median(laps, axis=0)] + [""] * (4 - len(commands))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
