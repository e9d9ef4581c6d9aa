"""Tail ESS a second, for every contestant on one problem."""

import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

import efi_lightning as efi
from efi_lightning.core.diagnostics import ess_tail
from scripts.benchmarks.problems import Problem
from scripts.benchmarks.process import measure
from tests.references.compare import limits, worst_errors

ESS = 15_000  # about what the peers' 10,000 draws a chain are worth
NUTS = {"NumPyro": "nuts", "nutpie": "nutpie_pymc"}
BOOTSTRAPPED = ("linear", "logistic", "gauss2", "weibull")
OURS = {
    "`method=efi`, eager": {"method": "efi", "compile": False},
    "`method=efi`, compiled": {"method": "efi", "compile": True},
    "`method=exact`": {"method": "exact"},
}
HEAD = "| Problem | Sampler | Tail ESS/s | × the faster NUTS | Width error | Centre error, sd |\n" + "|---" * 6 + "|"


class Lap(NamedTuple):
    """`draws` is (chain, draw, parameter)."""

    draws: np.ndarray
    seconds: float
    remark: str = ""

    @property
    def speed(self) -> float:
        return float(ess_tail(np.moveaxis(self.draws, -1, 0)).min()) / self.seconds


def peer_command(script: str, problem: Problem, repeats: int, scratch: Path) -> list[str]:
    problem.table.to_csv(data := scratch / f"{problem.name}.csv", index=False)
    words = [problem.name, data, repeats, scratch / "peer.npz", *problem.start]
    return [sys.executable, "-m", f"scripts.benchmarks.peers.{script}", *map(str, words)]


def peer(script: str, problem: Problem, repeats: int, scratch: Path) -> list[Lap]:
    measure(peer_command(script, problem, repeats, scratch))
    with np.load(scratch / "peer.npz") as saved:
        return [Lap(draws, float(seconds)) for draws, seconds in zip(saved["draws"], saved["seconds"], strict=True)]


def ours(settings: dict, problem: Problem, seed: int) -> Lap:
    fit = efi.fit(problem.formula, problem.table, **problem.settings | settings, ess=ESS, seed=seed, quiet=True)
    draws = fit.draws[problem.parameters].to_numpy().reshape(*fit.draws.index.levshape, -1)
    eager = settings.get("compile") and not fit.details["compiled"]
    return Lap(draws, fit.sampling_seconds, ", not trusted" * (not fit.trusted) + ", not compiled" * bool(eager))


def run(problem: Problem, repeats: int, scratch: Path) -> None:
    scripts = NUTS | ({"Bootstrap": "bootstrap"} if problem.name in BOOTSTRAPPED else {})
    laps = {name: peer(script, problem, repeats, scratch) for name, script in scripts.items()}
    laps |= {name: [ours(settings, problem, seed) for seed in range(repeats)] for name, settings in OURS.items()}
    speeds = {name: np.array([lap.speed for lap in own]) for name, own in laps.items()}
    faster = max(np.median(speeds[name]) for name in NUTS)
    reference = _limits(laps["`method=exact`"]) if problem.reference is None else problem.reference
    for name, own in laps.items():
        width, centre = worst_errors(_limits(own), reference)
        speed, remark = float(f"{np.median(speeds[name]):.2g}"), max(lap.remark for lap in own)
        cells = [f"{speed:,.10g}", spread(speeds[name] / faster), f"{width:+.1%}{remark}", f"{centre:+.2f}"]
        print(f"| {problem.name} | {name} | {' | '.join(cells)} |", flush=True)


def _limits(laps: list[Lap]) -> np.ndarray:
    return limits(np.concatenate([lap.draws.reshape(-1, lap.draws.shape[-1]) for lap in laps]))


def spread(ratios: np.ndarray) -> str:
    """The median, with the range over repeats."""
    low, middle, high = (f"{float(f'{value:.2g}'):g}" for value in np.quantile(ratios, [0, 0.5, 1]))
    return middle if len(ratios) == 1 else f"{middle} ({low}–{high})"
