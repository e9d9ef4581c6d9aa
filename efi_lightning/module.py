"""The EFI-DNN algorithm as a LightningModule."""

import time
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from typing import Any, Self

import torch
from lightning import LightningModule
from torch import Tensor, nn

from efi_lightning.chains import saving
from efi_lightning.chains.compiled import CompiledIteration
from efi_lightning.chains.epochs import Ticks, is_check
from efi_lightning.chains.fusion import Fusion, obstacle
from efi_lightning.chains.pacing import Pacing
from efi_lightning.chains.recovery import Rescue
from efi_lightning.chains.start import first_buffers, first_networks
from efi_lightning.chains.streams import Streams
from efi_lightning.config import parts
from efi_lightning.config.check import NO_FLOAT64
from efi_lightning.config.settings import Engine
from efi_lightning.config.trainer import refuse_argument, refuse_callbacks
from efi_lightning.core import newton, threads
from efi_lightning.core.errors import InputError
from efi_lightning.core.metric import Metric
from efi_lightning.core.problem import ExactOnly, Problem, Unsolvable
from efi_lightning.core.shard import Shard
from efi_lightning.inputs import checkpoint as saved
from efi_lightning.inverse.energy import Energy, refuse_other_data_term
from efi_lightning.inverse.network import Network
from efi_lightning.inverse.optimizer import PriorSGD
from efi_lightning.inverse.own import OwnNetwork
from efi_lightning.inverse.prior import Prior
from efi_lightning.inverse.updates import PlainStep, PreconditionedStep, Update
from efi_lightning.models.forms import adapted
from efi_lightning.samplers.base import Sampler
from efi_lightning.samplers.schedules import Schedule
from efi_lightning.samplers.warm_up import BLOCK, WarmUp


class EFIModule(LightningModule):
    """Imputes the noise Z and trains the inverse network, for all chains at once.

    One `training_step` runs a block of iterations and returns their fiducial draws for the callbacks:
    `draws`, (table, chain, draw, parameter), and `iterations`, each draw's number after burn-in. It logs `metrics()`.
    If a callback monitors a metric, an epoch ends whenever the diagnostics are due. Otherwise there is only one.

    Args:
        problem: The model bound to its data, from `Model.prepare`.
        inverse: A `Network`, or any module from rows (y, x, z) to their estimates.
        eta, lam: The paper's η and λ. None takes them, like `chains`, from the problem.
        precondition: False gives the paper's literal recipe, in the data's own units.
        compile: Whether to compile the iterations after warm-up. None does so if `expect` shows a long run.

    Attributes:
        latent: Z, as (table, chain, latent). Under DDP, this rank's rows of it.
        iteration: The iterations done, burn-in included.
        divergences: (table,): the blocks after burn-in that a chain had to take back.
        watched: True has epochs end whatever the callbacks are. False logs nothing, which saves time.
        feeds_loggers: Whether the logged metrics also go to the Trainer's loggers.
    """

    watched: bool | None = None
    feeds_loggers = True

    latent: Tensor
    force: Tensor
    memory: Tensor
    estimate: Tensor
    step_size: Tensor
    step_ceiling: Tensor
    divergences: Tensor
    energies: Tensor
    drift: Tensor | None

    def __init__(
        self,
        problem: Problem,
        *,
        inverse: Network | OwnNetwork | nn.Module,
        prior: Prior,
        energy: Energy,
        sampler: Sampler,
        schedule: Schedule,
        eta: float | None,
        lam: float | None,
        chains: int | None,
        seed: int,
        precondition: bool,
        compile: bool | None = None,
    ) -> None:
        super().__init__()
        if isinstance(problem, Unsolvable | ExactOnly):
            raise InputError(problem.prefers_exact or problem.doubts[0])
        self.automatic_optimization = False
        self.problem = problem = problem.for_engine() if precondition else problem.for_engine().as_published()
        self.inverse: Network | OwnNetwork = parts.checked("inverse", inverse)
        self.prior, self.energy, self.sampler, self.schedule = prior, energy, sampler, schedule
        given = {group: parts.checked(group, getattr(self, group)) for group in parts.ENGINE}
        self._own = {group: part for group, part in given.items() if parts.is_own(part)}
        if precondition and "energy" in self._own:
            refuse_other_data_term(energy)
        self.eta = problem.eta if eta is None else float(eta)
        self.lam = problem.lam if lam is None else float(lam)
        self.chains = problem.chains if chains is None else chains
        self.seed, self.precondition = seed, precondition
        self.pacing = Pacing(problem, sampler, schedule, precondition)
        self.adapts, self.largest_step = self.pacing.adapts, self.pacing.largest_step
        self.iteration, self.sampling_seconds = 0, 0.0
        self._tick: float | None = None
        # A trace would freeze any state that a user's sampler keeps in Python, so it takes their word.
        self._compile = bool(compile) if "sampler" in self._own else compile
        self._in_trainer = self._has_epochs = self._epoch_over = False
        self._start_chains()
        chosen = {"eta": self.eta, "lam": self.lam, "chains": int(self.chains), "seed": int(seed)}
        nodes = {group: parts.describe(part) for group, part in given.items()}
        self.save_hyperparameters(nodes | chosen | {"precondition": precondition, "compile": compile})

    @classmethod
    def from_config(cls, problem: Problem, config: Mapping[str, Any]) -> "EFIModule":
        return cls(problem, **vars(Engine.of(config)))

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: Any,
        map_location: Any = None,
        hparams_file: Any = None,
        strict: bool | None = None,
        weights_only: bool | None = None,
        **settings: Any,
    ) -> Self:
        """The module as it was saved, on the CPU unless `map_location` is a device. The pilot fit is run again.

        The file is only ever read as data. Of several ranks' chains, it gives those of rank 0's rows.

        Args:
            settings: As for a resumed `efi.fit`: `data` if the table has moved, and your own parts or `trust=True`.
                Or `problem`, with any other argument of the module.
        """
        if hparams_file is not None:
            raise InputError("The checkpoint holds its own hparams. Give any changes as keywords, not in hparams_file.")
        checkpoint, problem = saved.read(checkpoint_path), settings.pop("problem", None)
        if problem is None:
            config, prepared, model = saved.reopen(checkpoint, checkpoint_path, settings)
            problem = adapted(model, prepared.design).prepare(prepared.design, config["start"])
        else:
            config = saved.engine_config(checkpoint, settings)
        if (ranks := len(checkpoint["efi"]["ranks"])) > 1:
            problem = problem.for_engine().keep(Shard(0, ranks))
        engine = replace(Engine.of(config), chains=checkpoint["state_dict"]["latent"].shape[1])
        module = cls(problem, **vars(engine))
        with suppress(RuntimeError):  # A GPU's random state fits no generator of the CPU.
            saving.restore(checkpoint["efi"], {}, module.streams, module.problem.shard, module._own)
        module.load_progress(checkpoint)
        module.load_state_dict(checkpoint["state_dict"], strict=strict is not False)
        return module.to(map_location) if isinstance(map_location, str | torch.device) else module

    # The algorithm

    @torch.no_grad()
    def training_step(self, batch: Any = None, batch_idx: int = 0) -> dict[str, Tensor]:
        draws, forces, energies = [], [], []
        lent = self.streams.lent_for_block(self.iteration) if self._own else nullcontext()
        with threads.sized(self.fusion.work(self.latent.numel(), self.problem.size)), newton.watched() as solves, lent:
            rescue, compiled = self._begin_block()
            for index in range(BLOCK):
                last = index == BLOCK - 1
                if compiled and not last:  # The three calls below, fused.
                    draw, energy = compiled()
                else:
                    forces.append(self.impute())
                    update = self.update(last)
                    draw, energy = self.collect(update), update.discrepancy
                draws.append(draw)
                energies.append(energy)
                self.iteration += 1
        self.fusion.observe(solves)
        block = self._end_block(rescue, update, torch.stack(draws, 2), forces, torch.stack(energies, 2))
        if self.logs:
            self.log_dict(self.metrics(), logger=None if self.feeds_loggers else False, batch_size=1)
        self._epoch_over = self._has_epochs and is_check(self.sampled)
        return block

    def impute(self) -> Tensor | None:
        """One Langevin step on Z towards `π₀(Z) exp(−λU)`. Gives the force along the tube, for warm-up."""
        force, along = self._metric.scale(self.force)
        noise = self.streams.for_step(self._noise).to(force.dtype)
        move = self.pacing.kernel(self.iteration, self.step_size, self._metric.slowest)(force, self.memory, noise)
        move, self.drift = self._metric.scale(move)
        self.latent.add_(move)
        return along

    def update(self, last: bool) -> Update:
        """One step on the weights for `λU − log prior(w)`."""
        # Lightning's wrapper is slow, so it sees one step a block, and `global_step` counts blocks.
        optimizer = self.optimizers() if last and self._in_trainer else self._optimizer
        due = last or self.warming_up
        update = self._weight_step(self.latent, self._lam, self.iteration, optimizer, due, self.drift)
        self.force.copy_(update.force)
        return update

    def collect(self, update: Update) -> Tensor:
        """The fiducial draw: θ̄, or a point of the set around it where Z does not determine θ."""
        if update.curvature is None:
            return update.estimate.clone()
        noise = self.streams.for_draw(update.estimate)
        root = torch.linalg.cholesky_ex(update.curvature, upper=True).L
        return update.estimate + torch.linalg.solve_triangular(root, noise[..., None].to(root), upper=True)[..., 0]

    # Between blocks

    @property
    def warm_up(self) -> WarmUp:
        return self.pacing.warm_up

    @property
    def warming_up(self) -> bool:
        return self.pacing.warming_up(self.iteration)

    @property
    def sampled(self) -> int:
        """The iterations done after burn-in."""
        return self.pacing.sampled(self.iteration)

    @property
    def logs(self) -> bool:
        """Whether anything may be listening to `self.log`."""
        return self._in_trainer and self.watched is not False

    def expect(self, iterations: float) -> None:
        """Say how many iterations are still to come, so that a long run can be compiled."""
        if self.sampled:
            self.fusion.consider(iterations, self.latent.numel() * self.latent.element_size())

    def _chain_state(self) -> list[Tensor]:
        return [self.latent, self.force, self.networks.bias, self.networks.weights]

    def _begin_block(self) -> tuple[Rescue, CompiledIteration | None]:
        self._started = self._tick or time.perf_counter()
        self._lam = self.lam * self.schedule.lam_share(self.iteration)
        self._metric = self.problem.metric(self._lam) if self.precondition else Metric()
        self.streams.follow(self.latent.device)
        self._noise, self.drift = torch.empty_like(self.latent, dtype=torch.float32), None
        rule = self.problem.weight_step or (PreconditionedStep if self.precondition else PlainStep)
        self._weight_step = rule(self.problem, self.networks, self.energy, self.schedule, self.eta, self.streams.local)
        if self.iteration == 0:
            self.estimate = self.update(last=False).estimate.clone()
        compiling = time.perf_counter()
        compiled = self.fusion.iteration(self)
        self._started += time.perf_counter() - compiling
        return Rescue(self._chain_state()), compiled

    def _end_block(
        self, rescue: Rescue, last: Update, draws: Tensor, forces: list[Any], energies: Tensor
    ) -> dict[str, Tensor]:
        bound = self.problem.energy_bound() * self.schedule.temperature(self.iteration - BLOCK)
        diverged = rescue.diverged(self._lam * energies, bound if self.precondition else torch.inf, draws, last.spread)
        if diverged.any():
            rescue.take_back(diverged, self._chain_state(), draws, self.estimate)
            noise = self.streams.for_step(self._noise).to(self.memory.dtype)
            self.memory[diverged] = self.sampler.initial_memory(noise)[diverged]
        self.estimate = draws[:, :, -1].clone()
        terms = torch.stack([last.spread.float(), last.discrepancy.float()])
        self.energies = terms.masked_fill(diverged, torch.nan).flatten(1).nanmean(-1)
        if self.sampled:
            self.divergences += diverged.sum(-1)
            self.expect(0)
            self._tick = time.perf_counter()
            self.sampling_seconds += self._tick - self._started
        else:
            pushing, slowest = self._lam * float(self.energies[0]), self._metric.slowest
            self.pacing.adapt(self.iteration, self.step_size, self.step_ceiling, forces, diverged, pushing, slowest)
        numbers = torch.arange(self.sampled - BLOCK, self.sampled) + 1
        kept = (numbers > 0) & (numbers % self.schedule.thin == 0)
        return {"draws": self.problem.report(draws)[:, :, kept], "iterations": numbers[kept]}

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

    # Lightning's hooks

    def _start_chains(self) -> None:
        problem, tuned = self.problem, self.precondition
        self.streams = Streams(self.seed, problem.shard.rank)
        self.fusion = Fusion(self._compile, obstacle(problem, self.schedule, self.energy, tuned))
        lam, step = self.lam * self.schedule.lam_share(0), self.sampler.step_size or self.largest_step
        buffers = first_buffers(problem, self.sampler, self.chains, lam if tuned else None, step, self.streams)
        for name, tensor in buffers.items():
            self.register_buffer(name, tensor)
        stiffness = self.lam * self.eta if tuned else None
        inverse = Network([], "relu") if problem.weight_step else self.inverse
        self.networks = first_networks(problem, inverse, self.latent, stiffness, self.streams)
        self._optimizer = PriorSGD(list(self.networks.parameters()), self.prior, implicit=tuned)
        # DDP would otherwise overwrite every rank's rows with rank 0's.
        self._ddp_params_and_buffers_to_ignore = [name for name, _ in self.named_buffers()]

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise InputError(NO_FLOAT64 + ' Give the Trainer accelerator="cpu".')
        shard = Shard(self.trainer.global_rank, self.trainer.world_size)
        for name in ("precision", "gradient_clip_val", "accumulate_grad_batches"):
            refuse_argument(name, getattr(self.trainer, name))
        callbacks = getattr(self.trainer, "callbacks", [])
        refuse_callbacks(callbacks)
        self._has_epochs = bool(self.watched) or any(getattr(callback, "monitor", None) for callback in callbacks)
        if shard != self.problem.shard:
            if self.iteration or self.problem.shard.ranks > 1:
                raise InputError("These chains were run by another number of devices. Make a new module.")
            self.problem = self.problem.keep(shard)
            self._start_chains()
        self.streams.follow(self.trainer.strategy.root_device)

    def train_dataloader(self) -> Ticks:
        return Ticks()

    def configure_optimizers(self) -> PriorSGD:
        return self._optimizer

    def on_train_start(self) -> None:
        self._tick, self._in_trainer, self._epoch_over = None, True, False
        self.fusion.forget()

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> int | None:
        """-1 is Lightning's word for the end of an epoch."""
        over, self._epoch_over = self._epoch_over, False
        return -1 if over else None

    def on_train_end(self) -> None:
        self._in_trainer = False
        self.fusion.forget()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["efi"] = {
            "iteration": self.iteration,
            "sampling_seconds": self.sampling_seconds,
            "warm_up": asdict(self.warm_up),
            "compiled_evaluations": self.fusion.evaluations,
            **saving.gather(checkpoint["state_dict"], self.streams, self.problem.shard, self._own),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saving.restore(checkpoint["efi"], checkpoint["state_dict"], self.streams, self.problem.shard, self._own)
        self.load_progress(checkpoint)

    def load_progress(self, checkpoint: dict[str, Any]) -> None:
        """How far a checkpoint's chains have come, without the random state that only their own device can take."""
        state = checkpoint["efi"]
        self.iteration, self.sampling_seconds = state["iteration"], state["sampling_seconds"]
        self.pacing.warm_up = WarmUp(**state["warm_up"])
        self.fusion.evaluations = state.get("compiled_evaluations")
