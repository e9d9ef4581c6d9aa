"""The EFI-DNN algorithm as a LightningModule."""

import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from efi_lightning.config.components import build
from efi_lightning.core.errors import InputError
from efi_lightning.core.metric import Metric
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.core.shard import Shard
from efi_lightning.inverse.energy import Energy
from efi_lightning.inverse.network import InverseNetworks, Network
from efi_lightning.inverse.optimizer import PriorSGD
from efi_lightning.inverse.prior import Prior
from efi_lightning.inverse.updates import PlainStep, PreconditionedStep, Update
from efi_lightning.samplers.adaptation import adapt_step
from efi_lightning.samplers.base import Kernel, Pace, Sampler
from efi_lightning.samplers.schedules import Schedule
from efi_lightning.samplers.warm_up import BLOCK, WarmUp

BY_ROW = ("latent", "force", "memory")  # the buffers of which each rank holds its own part


class EFIModule(LightningModule):
    """Imputes the noise Z and trains the inverse network, for all chains at once.

    One `training_step` runs a block of iterations and returns their fiducial draws for the callbacks:
    `draws`, (table, chain, draw, parameter), and `iterations`, each draw's number after burn-in.

    Args:
        problem: The model bound to its data, from `Model.prepare`.
        eta, lam: The paper's η and λ. None takes them, like `chains`, from the problem.
        precondition: False gives the paper's literal recipe, in the data's own units.

    Attributes:
        latent: Z, as (table, chain, latent). Under DDP, this rank's rows of it.
        iteration: The iterations done, burn-in included.
        divergences: (table,): the blocks after burn-in that a chain had to take back.
    """

    latent: Tensor
    force: Tensor
    memory: Tensor
    estimate: Tensor
    step_size: Tensor
    step_ceiling: Tensor
    divergences: Tensor
    energies: Tensor
    _noise: Tensor
    _drift: Tensor | None
    _rates: tuple[Any, ...]

    def __init__(
        self,
        problem: Problem,
        *,
        inverse: Network,
        prior: Prior,
        energy: Energy,
        sampler: Sampler,
        schedule: Schedule,
        eta: float | None,
        lam: float | None,
        chains: int | None,
        seed: int,
        precondition: bool,
    ) -> None:
        super().__init__()
        if isinstance(problem, Unsolvable):
            raise InputError(problem.doubts[0])
        self.adapts = sampler.step_size is None and schedule.latent_step is None
        if self.adapts and not precondition:
            raise InputError("precondition=false needs a latent step: use schedule=paper, or set sampler.step_size.")
        self.automatic_optimization = False
        self.problem = problem if precondition else problem.as_published()
        self.inverse, self.prior, self.energy, self.sampler, self.schedule = inverse, prior, energy, sampler, schedule
        self.eta = problem.eta if eta is None else float(eta)
        self.lam = problem.lam if lam is None else float(lam)
        self.chains = problem.chains if chains is None else chains
        self.seed, self.precondition = seed, precondition
        self.largest_step = min(problem.step_size, sampler.largest_step(problem.rows))
        self.iteration = 0
        self.sampling_seconds = 0.0
        self._tick: float | None = None
        self.warm_up = WarmUp(None if schedule.burn_in is None else max(schedule.burn_in, self._arrival))
        self._allocate()

    @classmethod
    def from_config(cls, problem: Problem, config: Mapping[str, Any]) -> "EFIModule":
        groups = {group: build(config[group], group) for group in ("inverse", "prior", "energy", "sampler", "schedule")}
        return cls(problem, **groups, **{key: config[key] for key in ("eta", "lam", "chains", "seed", "precondition")})

    # The algorithm

    @torch.no_grad()
    def training_step(self, batch: Any = None, batch_idx: int = 0) -> dict[str, Tensor]:
        started, before = self._begin_block()
        draws, forces, energies = [], [], []
        for index in range(BLOCK):
            forces.append(self.impute())
            update = self.update(last=index == BLOCK - 1)
            draws.append(self.collect(update))
            energies.append(update.discrepancy)
            self.iteration += 1
        return self._end_block(started, before, update, torch.stack(draws, 2), forces, torch.stack(energies, 2))

    def impute(self) -> Tensor | None:
        """One Langevin step on Z towards `π₀(Z) exp(−λU)`. Gives the force along the tube, for warm-up."""
        force, along = self._metric.scale(self.force)
        noise = self._noise.normal_(generator=self._local).to(force.dtype)
        move = self._kernel()(force, self.memory, noise)
        move, self._drift = self._metric.scale(move)
        self.latent.add_(move)
        return along

    def update(self, last: bool) -> Update:
        """One step on the weights for `λU − log prior(w)`."""
        # Lightning's wrapper is slow, so it sees one step a block, and `global_step` counts blocks.
        optimizer = self.optimizers() if last and self._trainer is not None else self._optimizer
        due = last or self.warming_up
        update = self._weight_step(self.latent, self._lam, self.iteration, optimizer, due, self._drift)
        self._buffers["force"] = update.force  # plain assignment to a buffer is slow
        return update

    def collect(self, update: Update) -> Tensor:
        """The fiducial draw: θ̄, or a point of the set around it where Z does not determine θ."""
        if update.curvature is None:
            return update.estimate.clone()
        noise = torch.randn(update.estimate.shape, generator=self._shared, device=self._shared.device)
        root = torch.linalg.cholesky_ex(update.curvature, upper=True).L
        return update.estimate + torch.linalg.solve_triangular(root, noise[..., None].to(root), upper=True)[..., 0]

    # Between blocks

    @property
    def warming_up(self) -> bool:
        return self.warm_up.end is None or self.iteration < self.warm_up.end

    @property
    def sampled(self) -> int:
        """The iterations done after burn-in."""
        return 0 if self.warm_up.end is None else max(0, self.iteration - self.warm_up.end)

    @property
    def _arrival(self) -> int:
        """λ changes only between blocks, so the schedule arrives at the start of one."""
        return -(-self.schedule.arrival // BLOCK) * BLOCK

    def _kernel(self) -> Kernel:
        """The sampler's step, made anew when the schedule has changed its rates."""
        scheduled = None if self.sampler.step_size else self.schedule.step("latent_step", self.iteration)
        rates = (scheduled, self.schedule.temperature(self.iteration), self.warming_up)
        if rates != self._rates:
            if scheduled is not None:
                self.step_size.fill_(scheduled if self.precondition else scheduled / self.problem.rows)
            self._rates = rates
            self._move = self.sampler.kernel(Pace(self.step_size, rates[1], self._metric.slowest, rates[2]))
        return self._move

    def _chain_state(self) -> list[Tensor]:
        return [self.latent, self.force, self.networks.bias, self.networks.weights]

    def _begin_block(self) -> tuple[float, list[Tensor]]:
        started = self._tick or time.perf_counter()
        self._lam = self.lam * self.schedule.lam_share(self.iteration)
        self._metric = self.problem.metric(self._lam) if self.precondition else Metric()
        if self._local.device != self.latent.device:
            self._make_generators(self.latent.device)
        self._rates, self._drift = (), None
        self._noise = torch.empty_like(self.latent, dtype=torch.float32)
        rule = PreconditionedStep if self.precondition else PlainStep
        self._weight_step = rule(self.problem, self.networks, self.energy, self.schedule, self.eta, self._local)
        if self.iteration == 0:
            self.estimate = self.update(last=False).estimate.clone()
        return started, [tensor.clone() for tensor in self._chain_state()]

    def _end_block(
        self, started: float, before: list[Tensor], last: Update, draws: Tensor, forces: list[Any], energies: Tensor
    ) -> dict[str, Tensor]:
        bound = self.problem.energy_bound() * self.schedule.temperature(self.iteration - BLOCK)
        sound = (self._lam * energies < (bound if self.precondition else torch.inf)).all(-1)
        diverged = ~(sound & draws.isfinite().flatten(2).all(-1) & last.spread.isfinite())
        if diverged.any():
            self._take_back(diverged, before, draws)
        self.estimate = draws[:, :, -1].clone()
        terms = torch.stack([last.spread.float(), last.discrepancy.float()])
        self.energies = terms.masked_fill(diverged, torch.nan).flatten(1).nanmean(-1)
        if self.sampled:
            self.divergences += diverged.sum(-1)
            self._tick = time.perf_counter()
            self.sampling_seconds += self._tick - started
        else:
            # The forces that follow the start, or a change of step, are not yet typical.
            typical = forces[BLOCK // 2 :] if self.iteration > BLOCK and forces[0] is not None else None
            self._adapt(None if typical is None else torch.stack(typical, 2), diverged)
        numbers = torch.arange(self.sampled - BLOCK, self.sampled) + 1
        kept = (numbers > 0) & (numbers % self.schedule.thin == 0)
        return {"draws": self.problem.report(draws)[:, :, kept], "iterations": numbers[kept]}

    def _take_back(self, diverged: Tensor, before: list[Tensor], draws: Tensor) -> None:
        """A chain that diverged holds its last draw through the block, and goes on from its neighbour's state.

        Its own start may already have been on the way out, and would then diverge again and again.
        """
        for tensor, old in zip(self._chain_state(), before, strict=True):
            tensor[diverged] = torch.where(diverged[..., None], old, tensor).roll(1, dims=1)[diverged]
        fresh = self.sampler.initial_memory(self._noise.normal_(generator=self._local).to(self.memory.dtype))
        self.memory[diverged] = fresh[diverged]
        draws[diverged] = self.estimate[diverged][:, None]

    def _adapt(self, forces: Tensor | None, diverged: Tensor) -> None:
        old = self.step_size.flatten().double().clone()
        new = old
        if self.adapts:
            new, self.step_ceiling = adapt_step(old, self.step_ceiling, forces, diverged, self.largest_step)
        if self.warm_up.end is None:
            # Among many tables some step is always shrinking by chance, so a few may.
            shrinkage = float((new / old).quantile(0.1))
            relaxation = self.sampler.relaxation(float(new.min()), self._metric.slowest)
            self.warm_up.review(
                self.iteration, self._arrival, shrinkage, self._lam * float(self.energies[0]), relaxation
            )
        # A new step jolts every row at once, and with many rows σ feels it. So the last block's step stays.
        if self.adapts and self.warming_up:
            self.step_size.copy_(new[:, None, None])

    def metrics(self) -> dict[str, float]:
        """The state of the run after the last block, averaged over chains."""
        spread, discrepancy = self.energies.tolist()
        metrics = {
            "iteration": float(self.iteration),
            "energy/spread": spread,
            "energy/discrepancy": discrepancy,
            "step_size/latent": float(self.step_size.mean()),
            "step_size/weights": self.schedule.step("weight_step", self.iteration) or 1.0,
            "temperature": self.schedule.temperature(self.iteration),
            "lam": self.lam * self.schedule.lam_share(self.iteration),
            "divergences": float(self.divergences.sum()),
        }
        if self.networks.sizes:
            metrics["sparsity"] = self.prior.sparsity(self.networks.weights)
        return metrics

    # Set-up and checkpoints

    def _make_generators(self, device: torch.device) -> None:
        """Ranks impute with different noise, and draw θ with the same."""
        self._shared, self._local = (self._generator(stream, device) for stream in (0, 2 + 2 * self.problem.shard.rank))

    def _generator(self, stream: int, device: torch.device | str = "cpu") -> torch.Generator:
        seed = np.random.SeedSequence([self.seed, stream]).generate_state(1, np.uint64)[0]
        return torch.Generator(device).manual_seed(int(seed))

    def _allocate(self) -> None:
        problem, generator = self.problem, self._generator(3 + 2 * self.problem.shard.rank)
        self._make_generators(torch.device("cpu"))
        if self.precondition:
            latent = problem.initial_latent(self.chains, self.lam * self.schedule.lam_share(0), generator)
        else:
            shape = (problem.tables, self.chains, problem.channels * problem.local_rows)
            latent = torch.randn(shape, generator=generator).to(problem.dtype)
        batch, inputs = (problem.tables, self.chains), problem.features.shape[1] + problem.channels
        self.networks = InverseNetworks(self.inverse, batch, inputs, problem.size, latent.dtype)
        # While the network's output depends on z, the η term pushes on Z. It starts with about thermal energy.
        small = 0.5 / (self.lam * self.eta * problem.rows * problem.size) ** 0.5
        self.networks.initialise(self._generator(1), small if self.precondition else None)
        self._optimizer = PriorSGD(list(self.networks.parameters()), self.prior, implicit=self.precondition)
        step = self.sampler.step_size or self.largest_step
        buffers = {
            "latent": latent,
            "force": torch.zeros_like(latent),
            "memory": self.sampler.initial_memory(torch.randn(latent.shape, generator=generator).to(latent)),
            "estimate": torch.zeros_like(self.networks.bias.detach()),
            "step_size": torch.full((problem.tables, 1, 1), step, dtype=latent.dtype),
            "step_ceiling": torch.full((problem.tables,), step, dtype=torch.float64),
            "divergences": torch.zeros(problem.tables, dtype=torch.int64),
            "energies": torch.zeros(2),
        }
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)
        # DDP would otherwise overwrite every rank's rows with rank 0's.
        self._ddp_params_and_buffers_to_ignore = [name for name, _ in self.named_buffers()]

    def setup(self, stage: str) -> None:
        shard = Shard(self.trainer.global_rank, self.trainer.world_size)
        if shard != self.problem.shard:
            self.problem = self.problem.keep(shard)
            self._allocate()
        if self._local.device != self.trainer.strategy.root_device:
            self._make_generators(self.trainer.strategy.root_device)

    def configure_optimizers(self) -> PriorSGD:
        return self._optimizer

    def on_train_start(self) -> None:
        self._tick = None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = {name: checkpoint["state_dict"].pop(name).cpu().clone() for name in BY_ROW}
        own |= {"local_generator": self._local.get_state()}
        ranks: list[Any] = [own] * self.problem.shard.ranks
        if len(ranks) > 1:
            torch.distributed.all_gather_object(ranks, own)
        checkpoint["state_dict"] |= {name: ranks[0][name] for name in BY_ROW}
        checkpoint["efi"] = {
            "iteration": self.iteration,
            "sampling_seconds": self.sampling_seconds,
            "warm_up": asdict(self.warm_up),
            "shared_generator": self._shared.get_state(),
            "ranks": ranks,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state, shard = checkpoint["efi"], self.problem.shard
        if len(state["ranks"]) != shard.ranks:
            raise InputError(
                f"The checkpoint was written by {len(state['ranks'])} devices, and this run has {shard.ranks}."
            )
        own = state["ranks"][shard.rank]
        checkpoint["state_dict"] |= {name: own[name] for name in BY_ROW}
        self._local.set_state(own["local_generator"].cpu())
        self._shared.set_state(state["shared_generator"].cpu())
        self.iteration, self.sampling_seconds = state["iteration"], state["sampling_seconds"]
        self.warm_up = WarmUp(**state["warm_up"])
