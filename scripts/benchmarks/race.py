"""Every contestant on one problem, each from a cold process, in turn and several times over."""

import json
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import arviz
import numpy as np

import efi_lightning as efi
from scripts.benchmarks.problems import Problem
from scripts.benchmarks.process import EFI, measure
from tests.references.compare import limits, worst_errors

PEERS = {"NUTS": "nuts", "Bootstrap": "bootstrap", "Closed form": "closed_form"}
RECIPE = "Literal recipe, 6,000 iterations"
OURS = {
    "`method=efi`": ["method=efi"],
    "`method=efi inverse=constant`": ["method=efi", "inverse=constant"],
    "`method=exact`": ["method=exact"],
    RECIPE: ["experiment=paper/linear", "schedule.burn_in=2000", "iterations=4000"],
}
LINEAR_ONLY = {"Closed form", "`method=efi inverse=constant`", RECIPE}


class Lap(NamedTuple):
    """`draws` is (chain, draw, parameter), or None for a closed form. `cold` is the time to a finished answer."""

    draws: np.ndarray | None
    sampling: float
    cold: float
    megabytes: float
    trusted: bool = True

    @property
    def speed(self) -> float:
        assert self.draws is not None
        sizes = [arviz.ess(series, method="tail", prob=(0.05, 0.95)) for series in np.moveaxis(self.draws, -1, 0)]
        return float(np.min(sizes)) / self.sampling


def peer(script: str, problem: Problem, data: Path, seed: int, output: Path) -> Lap:
    saved = output.with_suffix(".npz")
    words = [problem.name, data, seed, saved, *problem.start]
    cost = measure([sys.executable, "-m", f"scripts.benchmarks.peers.{script}", *map(str, words)])
    with np.load(saved) as result:
        draws = result.get("draws")
        return Lap(draws, float(result["sampling"]), result["answered"] - cost.started, float(result["megabytes"]))


def ours(words: list[str], problem: Problem, data: Path, seed: int, output: Path) -> Lap:
    cost = measure([EFI, "fit", f"data={data}", *problem.arguments, *words, f"seed={seed}", f"output={output}"])
    record, fit = json.loads((output / "run.json").read_text()), efi.load(output)
    draws = fit.draws[problem.parameters].to_numpy().reshape(*fit.draws.index.levshape, -1)
    return Lap(draws, record["sampling_seconds"], cost.seconds, cost.megabytes, fit.trusted)


def run(problem: Problem, repeats: int, scratch: Path) -> None:
    data = scratch / f"{problem.name}.csv"
    problem.table.to_csv(data, index=False)
    laps: dict[str, list[Lap]] = defaultdict(list)
    for seed in range(repeats):
        for number, name in enumerate([*PEERS, *OURS]):
            unsuited = (problem.name, name) == ("logistic", "`method=exact`")
            if unsuited or (name in LINEAR_ONLY and problem.name != "linear") or (name == RECIPE and seed):
                continue
            arguments = problem, data, seed, scratch / f"{problem.name}-{number}-{seed}"
            laps[name].append(peer(PEERS[name], *arguments) if name in PEERS else ours(OURS[name], *arguments))
    print("| | Tail ESS/s | × NUTS | Cold start, s | × NUTS | Peak MB | Width error | Centre error, sd |")
    print("|---" * 8 + "|")
    for name, own in laps.items():
        print(f"| {name} | {' | '.join(_cells(own, laps['NUTS'], problem))} |", flush=True)


def _cells(own: list[Lap], nuts: list[Lap], problem: Problem) -> list[str]:
    pairs = list(zip(own, nuts, strict=False))
    costs = [
        f"{np.median([lap.cold for lap in own]):.1f}",
        _spread([lap.cold / other.cold for lap, other in pairs]),
        f"{max(lap.megabytes for lap in own):.0f}",
    ]
    if own[0].draws is None:
        return [f"{1000 * np.median([lap.sampling for lap in own]):.1f} ms in all", "", *costs, "", ""]
    pooled = np.concatenate([np.reshape(lap.draws, (-1, len(problem.parameters))) for lap in own])
    width, centre = worst_errors(limits(pooled), problem.reference)
    doubted = "" if all(lap.trusted for lap in own) else ", not trusted"
    speed = float(f"{np.median([lap.speed for lap in own]):.2g}")
    ratios = _spread([lap.speed / other.speed for lap, other in pairs])
    return [f"{speed:,.10g}", ratios, *costs, f"{width:+.1%}{doubted}", f"{centre:+.2f}"]


def _spread(ratios: list[float]) -> str:
    """The median, with the range over repeats."""
    low, middle, high = (f"{float(f'{value:.2g}'):g}" for value in np.quantile(ratios, [0, 0.5, 1]))
    return middle if len(ratios) == 1 else f"{middle} ({low}–{high})"
