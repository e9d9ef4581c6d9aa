"""The weight step: preconditioned by default, or plain as the paper prints it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from efi_lightning.core.problem import ALL, Problem, Rows
from efi_lightning.inverse.energy import Energy
from efi_lightning.inverse.network import InverseNetworks
from efi_lightning.inverse.own import OwnNetworks
from efi_lightning.samplers.schedules import Schedule

NETWORK_BATCH = 32


class Update(NamedTuple):
    """What a weight step leaves for the rest of the iteration.

    Attributes:
        estimate: θ̄, as (table, chain, coordinate).
        force: `∇ [log π₀(Z) − λU]`, for the next latent step.
        spread: The η term of U, as (table, chain).
        discrepancy: The other term.
        curvature: See `Solution`.
    """

    estimate: Tensor
    force: Tensor
    spread: Tensor
    discrepancy: Tensor
    curvature: Tensor | None = None


@dataclass
class WeightStep:
    problem: Problem
    networks: InverseNetworks | OwnNetworks
    energy: Energy
    schedule: Schedule
    eta: float
    generator: torch.Generator

    def __call__(
        self, latent: Tensor, lam: float, iteration: int, optimizer: Any, due: bool, drift: Tensor | None = None
    ) -> Update:
        """`due` is False when a step that has no bearing on θ̄ may be put off.

        `drift` is Z's last move along the pilot's Jacobian, which to first order θ̄ must undo.
        """
        raise NotImplementedError

    def minibatch(self, size: int | None) -> tuple[Rows, int]:
        """This rank's rows of a minibatch, drawn with replacement, and the number drawn by all ranks."""
        problem = self.problem
        if size is None or size >= problem.rows:
            return ALL, problem.rows
        share = -(-size // problem.shard.ranks)
        rows = torch.randint(problem.local_rows, (share,), generator=self.generator, device=self.generator.device)
        return rows, share * problem.shard.ranks

    def outputs(self, latent: Tensor, rows: Rows, count: int, raw: bool) -> tuple[Tensor, Tensor]:
        """The mean of the network's outputs on `rows`, and each row's deviation from it."""
        outputs = self.networks(self.problem.inputs(latent, rows, raw))
        mean = self.problem.shard.total(outputs.sum(2, keepdim=True)) / count
        return mean, outputs - mean


class PreconditionedStep(WeightStep):
    """`θ̂_i = bias + h_i − mean(h)`, so that θ̄ is the bias, which Newton steps keep at the best fit to Z.

    Under the EFI energy the hidden layers h are then in the η term alone, and a minibatch estimates it.
    Warm-up has made that term negligible, so after it they take their step only once a block.
    """

    def __call__(
        self, latent: Tensor, lam: float, iteration: int, optimizer: Any, due: bool, drift: Tensor | None = None
    ) -> Update:
        problem, networks = self.problem, self.networks
        share = self.schedule.step("weight_step", iteration) or 1.0
        bias = networks.bias.detach()
        coupled = self.energy.per_row and bool(networks.sizes)
        offset = self.outputs(problem.select(latent, ALL), ALL, problem.rows, False)[1].to(latent) if coupled else None
        start = bias if drift is None else bias - drift
        solution = problem.solve(latent, start, lam, self.schedule.newton_steps, offset)
        if share < 1:
            bias.lerp_(solution.coordinates, share)
        else:
            bias.copy_(solution.coordinates)
        force, spread = solution.force, torch.zeros_like(solution.discrepancy)
        if due or coupled:
            if networks.sizes:
                spread = self._descend(latent, solution.coordinates, force, lam)
                rate = share / (networks.curvature * lam * self.eta * problem.rows)
                optimizer.param_groups[0].update(lr=rate, prior_lr=rate)
            optimizer.step()
        return Update(bias, problem.add_score(force, latent, lam), spread, solution.discrepancy, solution.curvature)

    def _descend(self, latent: Tensor, bias: Tensor, force: Tensor, lam: float) -> Tensor:
        """Set the gradient of the hidden layers, add their push on Z to `force`, and give the η term."""
        problem, weights = self.problem, self.networks.weights
        rows, count = self.minibatch(self.schedule.batch_size or (None if self.energy.per_row else NETWORK_BATCH))
        part = problem.select(latent, rows)
        with torch.enable_grad():
            leaf = part.detach().requires_grad_()
            _, deviations = self.outputs(leaf, rows, count, False)
            if self.energy.per_row:
                # The solve has already given the force that acts on Z directly, so only the network sees `leaf`.
                spread, fit = self.energy.terms(
                    bias[:, :, None], deviations, lambda estimates: problem.discrepancy(part, estimates, lam, rows)
                )
                total = (self.eta * spread + fit).sum() * (lam * problem.rows / count)
            else:
                spread, _ = self.energy.terms(bias[:, :, None], deviations, lambda _: deviations.detach()[..., 0] * 0)
                total = spread.sum() * (lam * self.eta * problem.rows / count)
            to_weights, to_latent = torch.autograd.grad(total, (weights, leaf))
        weights.grad = problem.shard.total(to_weights)
        to_latent = to_latent.unflatten(-1, (problem.channels, -1))
        if isinstance(rows, Tensor):
            problem.by_row(force).index_add_(-1, rows, to_latent, alpha=-1)
        else:
            problem.by_row(force).sub_(to_latent)
        return problem.shard.total(spread.detach()) * (self.eta * problem.rows / count)


class PlainStep(WeightStep):
    """The literal recipe: SGD on every weight, in the data's own units.

    The printed constants assume that the step is divided by n, that the prior's gradient is divided by n once
    more, and that the η term is a mean over the parameters.
    """

    def __call__(
        self, latent: Tensor, lam: float, iteration: int, optimizer: Any, due: bool, drift: Tensor | None = None
    ) -> Update:
        problem, schedule = self.problem, self.schedule
        parameters = [parameter for parameter in self.networks.parameters() if parameter.numel()]
        rows, count = self.minibatch(schedule.batch_size)
        with torch.enable_grad():
            _, spread, fit = self._terms(problem.select(latent, rows), rows, count)
            total = (spread + fit).sum() * (lam * problem.rows / count)
            gradients = [problem.shard.total(gradient) for gradient in torch.autograd.grad(total, parameters)]
        if schedule.clip is not None and iteration < schedule.clip_until:
            norm = torch.cat(gradients, dim=-1).norm(dim=-1, keepdim=True)
            gradients = [gradient * (schedule.clip / norm).clamp(max=1).to(gradient) for gradient in gradients]
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        rate = (schedule.step("weight_step", iteration) or 1.0) / problem.rows
        optimizer.param_groups[0].update(lr=rate, prior_lr=rate / problem.rows)
        optimizer.step()

        with torch.enable_grad():
            leaf = latent.detach().requires_grad_()
            mean, spread, fit = self._terms(leaf, ALL, problem.rows)
            (force,) = torch.autograd.grad(-lam * (spread + fit).sum(), leaf)
        estimate = problem.coordinates(mean.detach()[:, :, 0]).to(latent.dtype)
        spread, fit = problem.shard.total(spread.detach()), problem.shard.total(fit.detach())
        return Update(estimate, problem.add_score(force, latent, None), spread, fit)

    def _terms(self, latent: Tensor, rows: Rows, count: int) -> tuple[Tensor, Tensor, Tensor]:
        mean = self.networks.bias[:, :, None]
        deviations = torch.zeros_like(mean)
        if self.networks.sizes:
            hidden, deviations = self.outputs(latent, rows, count, True)
            mean = hidden + mean
        spread, fit = self.energy.terms(
            mean, deviations, lambda theta: self.problem.raw_discrepancy(latent, theta, rows)
        )
        return mean, spread * (self.eta / self.problem.size), fit
