"""The exact method: the quickest sampler that suits the density, run until it has enough draws."""

import math
import time
from dataclasses import dataclass, field

import numpy as np
import torch

from efi_lightning.core.density import Chains, Density
from efi_lightning.core.diagnostics import Diagnostics, diagnose
from efi_lightning.core.mixing import R_HAT, shortfall
from efi_lightning.core.progress import note
from efi_lightning.exact.ladder import ladder

DIRECT_CHAINS = 4  # independent draws are split into chains only so that the diagnostics apply
SLOW_START = 100  # iterations before the first look at a slow sampler


@dataclass
class ExactRun:
    """`draws` is (chain, draw, parameter). `sampler` names the one that produced them. For the rest, see `Chains`."""

    draws: np.ndarray
    diagnostics: Diagnostics
    sampler: str
    seconds: float
    carried: np.ndarray | None = None
    doubts: list[str] = field(default_factory=list)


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
    slow_ess: float | None = None,
) -> ExactRun:
    """Sample until `ess` and `r_hat` are reached, or for `length` iterations, and never beyond `longest`.

    `slow_ess` is a lower aim for the samplers whose draws are dear.
    """
    if (none := density.draw(0, rng)) is not None:
        # An estimate of the effective size is noisy, and the least of many falls further short.
        first = math.ceil((1.15 if none.shape[-1] <= 50 else 1.7) * ess / DIRECT_CHAINS)
        return _extend(
            DirectSampler(density, rng), "closed form", ess, r_hat, length or first, length or max(longest, 2 * first)
        )

    run = None
    for name, sampler in ladder(density, rng):
        if sampler.suitable:
            slow = getattr(sampler, "slow", False)
            aim, first = (slow_ess or ess, SLOW_START) if slow else (ess, math.ceil(ess / 10))
            most = min(longest, max(getattr(sampler, "longest", longest), math.ceil(aim)))
            run = _extend(sampler, name, aim, r_hat, length or first, length or most)
            if sampler.suitable:
                break
    assert run is not None
    return run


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
            carried = getattr(sampler, "carried", None)
            doubts: list[str] = getattr(sampler, "doubts", list)()
            return ExactRun(
                draws, diagnostics, name, seconds, torch.cat(carried, 1).numpy() if carried else None, doubts
            )
        more = min(longest - done, math.ceil(done * min(1.0, max(0.2, 1.1 * needed - 1))))
