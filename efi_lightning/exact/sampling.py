"""The exact method: the quickest sampler that suits the density, run until it has enough draws."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from efi_lightning.core.density import Chains, Density
from efi_lightning.core.diagnostics import Diagnostics, diagnose
from efi_lightning.core.mixing import R_HAT, shortfall
from efi_lightning.core.progress import note
from efi_lightning.exact.hamiltonian import FEWEST_AFTER_FAILURE, FEWEST_PARAMETERS, LEAST_STEP, HamiltonianSampler
from efi_lightning.exact.independence import IndependenceSampler
from efi_lightning.exact.ridge import RidgeSampler
from efi_lightning.exact.surface import TangentChart

DIRECT_CHAINS = 4
SLOW_START = 100  # iterations before the first look at a slow sampler
LONGEST_RIDGE = 3000  # iterations, each of which solves for z some twenty times


@dataclass
class ExactRun:
    """`draws` is (chain, draw, parameter). `sampler` names the one that produced them."""

    draws: np.ndarray
    diagnostics: Diagnostics
    sampler: str
    seconds: float


class DirectSampler:
    """Independent draws from a closed form."""

    suitable = True

    def __init__(self, density: Density, rng: np.random.Generator) -> None:
        self.density, self.rng = density, rng

    def run(self, length: int) -> torch.Tensor:
        draws = self.density.draw(DIRECT_CHAINS * length, self.rng)
        assert draws is not None
        return draws.view(DIRECT_CHAINS, length, -1)


@torch.no_grad()
def sample_exact(
    density: Density,
    rng: np.random.Generator,
    ess: float,
    longest: int,
    length: int | None = None,
    r_hat: float = R_HAT,
    ridge_ess: float | None = None,
) -> ExactRun:
    """Sample until `ess` and `r_hat` are reached, or for `length` iterations, and never beyond `longest`.

    `ridge_ess` is a lower aim for the samplers whose draws are dear.
    """
    if (none := density.draw(0, rng)) is not None:
        # An estimate of the effective size is noisy, and the least of many falls further short.
        first = math.ceil((1.15 if none.shape[-1] <= 50 else 1.7) * ess / DIRECT_CHAINS)
        return _extend(
            DirectSampler(density, rng), "closed form", ess, r_hat, length or first, length or max(longest, 2 * first)
        )

    def run_with(name: str, sampler: Chains) -> ExactRun:
        aim, first = (ridge_ess or ess, SLOW_START) if getattr(sampler, "slow", False) else (ess, math.ceil(ess / 10))
        return _extend(sampler, name, aim, r_hat, length or first, length or longest)

    run = None
    for name, own in density.samplers(rng):
        run = run_with(name, own)
        if own.suitable:
            break
    if run is not None:
        return run
    if density.smooth and len(density.covariance) >= FEWEST_PARAMETERS:
        note("warming up")
        return run_with("hamiltonian", HamiltonianSampler(density, rng))
    for name, sampler in _general_samplers(density, rng):
        if sampler.suitable:
            run = run_with(name, sampler)
            if sampler.suitable:
                return run
    note("warming up")
    ess = ridge_ess or ess
    longest = min(longest, max(LONGEST_RIDGE, math.ceil(ess)))
    return _extend(RidgeSampler(density, rng), "ridge", ess, r_hat, length or 150, length or longest)


def _general_samplers(density: Density, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
    """From the cheapest to the dearest."""
    for name in ("independence", "tangent"):
        note(f"trying the {name} sampler")
        sampler = IndependenceSampler(density, rng, TangentChart(density) if name == "tangent" else None)
        yield name, sampler
        if name == "independence" and density.steerable and len(density.covariance) >= FEWEST_AFTER_FAILURE:
            note("trying the hamiltonian sampler")
            if (paths := HamiltonianSampler(density, rng)).step > LEAST_STEP:
                yield "hamiltonian", paths
        sampler.widen()
        yield name, sampler


def _extend(
    sampler: Chains,
    name: str,
    ess: float,
    r_hat: float,
    first: int,
    longest: int,
) -> ExactRun:
    parts, done, more, seconds = [], 0, min(first, longest), 0.0
    while True:
        started = time.perf_counter()
        parts.append(sampler.run(more).numpy())
        seconds += time.perf_counter() - started
        done += more
        draws = np.concatenate(parts, axis=1)
        diagnostics = diagnose(np.moveaxis(draws, -1, 0))
        needed = float(shortfall(diagnostics, ess, r_hat).max())
        note(f"{min(1 / needed, 0.99):.0%} done")
        hopeless = done >= 600 and needed * done > 4 * longest
        if needed <= 1 or done >= longest or hopeless or not sampler.suitable:
            return ExactRun(draws, diagnostics, name, seconds)
        more = min(longest - done, math.ceil(done * min(1.0, max(0.2, 1.1 * needed - 1))))
