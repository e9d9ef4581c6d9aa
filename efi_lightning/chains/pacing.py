"""How far Z moves in a step: the schedule's rates, and what warm-up makes of the step size."""

from typing import Any

import torch
from torch import Tensor

from efi_lightning.config.parts import is_own
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.samplers.adaptation import adapt_step
from efi_lightning.samplers.base import Kernel, Pace, Sampler
from efi_lightning.samplers.schedules import Schedule
from efi_lightning.samplers.warm_up import BLOCK, WarmUp


class Pacing:
    """The step size and its ceiling, (table, ...), are the module's buffers, and are changed in place.

    Attributes:
        adapts: Whether warm-up chooses the step size.
        largest_step: Where it starts, and what it never exceeds.
    """

    def __init__(self, problem: Problem, sampler: Sampler, schedule: Schedule, precondition: bool) -> None:
        self.sampler, self.schedule = sampler, schedule
        self.adapts = sampler.step_size is None and schedule.latent_step is None
        if self.adapts and not precondition:
            raise InputError("precondition=false needs a latent step: use schedule=paper, or set sampler.step_size.")
        self.largest_step = min(problem.step_size, sampler.largest_step(problem.rows))
        # The paper's printed steps are meant to be divided by the rows.
        self._divisor = 1 if precondition else problem.rows
        # λ changes only between blocks, so the schedule arrives at the start of one.
        self._arrival = -(-schedule.arrival // BLOCK) * BLOCK
        self.warm_up = WarmUp(None if schedule.burn_in is None else max(schedule.burn_in, self._arrival))
        self._rates: tuple[Any, ...] = ()

    def warming_up(self, iteration: int) -> bool:
        return self.warm_up.end is None or iteration < self.warm_up.end

    def sampled(self, iteration: int) -> int:
        return 0 if self.warm_up.end is None else max(0, iteration - self.warm_up.end)

    def kernel(self, iteration: int, step_size: Tensor, slowest: float) -> Kernel:
        """The sampler's step, made anew for each block and when the schedule has changed its rates."""
        scheduled = None if self.sampler.step_size else self.schedule.step("latent_step", iteration)
        temperature, warming_up = self.schedule.temperature(iteration), self.warming_up(iteration)
        if (rates := (scheduled, temperature, warming_up)) != self._rates or iteration % BLOCK == 0:
            if scheduled is not None:
                step_size.fill_(scheduled / self._divisor)
            self._rates = rates
            self._kernel = self.sampler.kernel(Pace(step_size, temperature, slowest, warming_up))
            if is_own(self.sampler):
                self._kernel = _checked(self._kernel, type(self.sampler).__name__)
        return self._kernel

    def adapt(
        self,
        iteration: int,
        step_size: Tensor,
        ceiling: Tensor,
        forces: list[Any],
        diverged: Tensor,
        network_energy: float,
        slowest: float,
    ) -> None:
        """After a block of warm-up, from the force along the tube in each of its iterations, if the metric has one."""
        old = new = step_size.flatten().double().clone()
        if self.adapts:
            # The forces that follow the start, or a change of step, are not yet typical.
            typical = torch.stack(forces[BLOCK // 2 :], 2) if iteration > BLOCK and forces[0] is not None else None
            new, lowered = adapt_step(old, ceiling, typical, diverged, self.largest_step)
            ceiling.copy_(lowered)
        if self.warm_up.end is None:
            # Among many tables some step is always shrinking by chance, so a few may.
            shrinkage = float((new / old).quantile(0.1))
            relaxation = self.sampler.relaxation(float(new.min()), slowest)
            self.warm_up.review(iteration, self._arrival, shrinkage, network_energy, relaxation)
        # A new step jolts every row at once, and with many rows σ feels it. So the last block's step stays.
        if self.adapts and self.warming_up(iteration):
            step_size.copy_(new[:, None, None])


def _checked(kernel: Kernel, name: str) -> Kernel:
    """A user's kernel, whose mistakes would otherwise surface far from their cause, or be broadcast over Z."""
    refusal = (
        f"`kernel` of the sampler {name} must return a function move(force, memory, noise), which returns the change "
        "in Z: a tensor shaped like the force."
    )
    if not callable(kernel):
        raise InputError(refusal)

    def move(force: Tensor, memory: Tensor, noise: Tensor) -> Tensor:
        change = kernel(force, memory, noise)
        if not isinstance(change, Tensor) or change.shape != force.shape:
            raise InputError(refusal)
        return change.to(force.dtype, copy=change is memory)  # The metric may work on it in place.

    return move
