"""A fit by simulation as part of a run: its Trainers, its checkpoint, its log and its ranks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning import Callback, Trainer
from torch import Tensor

from efi_lightning.callbacks.checkpoint import Checkpoint
from efi_lightning.checkpoints import state_file
from efi_lightning.config import parts
from efi_lightning.config.files import default_of, keys_of
from efi_lightning.config.settings import Placement, Settings
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.progress import note
from efi_lightning.core.shard import Shard
from efi_lightning.core.signals import SignalWatch
from efi_lightning.core.suggest import counted
from efi_lightning.datamodule import Ticks
from efi_lightning.formulas.prepare import Prepared
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.runs import training
from efi_lightning.runs.devices import quiet_lightning, refuse_missing
from efi_lightning.runs.ranks import entry
from efi_lightning.simulators.estimator import Architecture
from efi_lightning.simulators.fitting import SimulatedFit
from efi_lightning.simulators.generated import as_simulator
from efi_lightning.simulators.journal import Journal
from efi_lightning.simulators.layers import Learner
from efi_lightning.simulators.learnt import LearntInverse
from efi_lightning.simulators.lesson import Lesson
from efi_lightning.simulators.module import BLOCK, InverseModule
from efi_lightning.simulators.simulator import Simulator
from efi_lightning.tracking.tracker import Tracker

if TYPE_CHECKING:
    from efi_lightning.runs.ranks.group import Seat

_STATE = "efi_inverse"
_ENGINE_KEYS = ("eta", "lam", "chains", "iterations", "max_iterations", "precondition", "compile")
_ENGINE_GROUPS = ("inverse", "energy", "sampler", "schedule")


class Learning:
    """Making one refuses whatever can be refused, and writes nothing.

    Args:
        cause: Why the model has no density, if it is not here by the user's choice.

    Attributes:
        model: As it is simulated, for the results.
        learnt: The inverse, once `run` has ended.
    """

    learnt: LearntInverse

    def __init__(self, settings: Settings, model: Model, prepared: Prepared, cause: InputError | None = None) -> None:
        self.model, self._settings, config = as_simulator(model), settings, settings.config
        self._architecture = parts.make("estimator", config["estimator"])
        if type(self._architecture) is not Architecture:
            raise InputError("estimator takes no class of your own. Give the simulator `summaries` instead.")
        self._prior = settings.engine().prior if self._architecture.sparse else None
        self.notices, design = _ignored(settings), prepared.design
        self._dropped = prepared.rows_dropped if isinstance(self.model, Simulator) else 0
        finding = "" if cause is None or isinstance(model, Simulator) else f"{str(cause).split('. ')[0].rstrip('.')}."
        try:
            self._fit = SimulatedFit(adapted(self.model, design), design, settings.question, config["simulations"])
        except InputError as refusal:
            if not finding:
                raise
            raise InputError(f"{cause} Nor can it be fitted by method=simulation: {refusal}") from refusal
        self.notices += [f"{finding} So the draws come from method=simulation."] * bool(finding)

    def run(
        self, watch: SignalWatch, tracker: Tracker, path: Path | None = None, stamp: dict[str, Any] | None = None
    ) -> tuple[Outcome, dict[str, Any]]:
        """Go on from the checkpoint at `path`, if there is one. Gives the outcome and the final state."""
        teacher = _Teacher(self._settings.placement, watch, tracker, path, stamp)
        outcome, self.learnt = self._fit.run(
            self._architecture, self._prior, teacher.teach, teacher.journal, self._settings.sampling.ess
        )
        outcome.notices[:0] = self.notices
        if self._dropped:
            outcome.warnings.append(
                f"The simulator makes only the rows that were used, without the {counted(self._dropped, 'row')} left "
                "out. If its rows depend on each other, give it their times as a column."
            )
        outcome.details["iterations"] = sum(teacher.lengths.values())
        measured = outcome.details["coverage"]
        found = zip(measured["parameter"], measured["coverage"], strict=True)
        tracker.summary(
            {f"coverage/{name}": share for name, share in found} | {"simulations": outcome.details["simulations"]}
        )
        return outcome, teacher.state()


def _ignored(settings: Settings) -> list[str]:
    defaults, config = keys_of("config"), settings.config
    keys = [key for key in _ENGINE_KEYS if config.get(key) != defaults[key]]
    keys += [*settings.additions.callbacks, *settings.additions.arguments]
    keys += [group for group in _ENGINE_GROUPS if config[group] != default_of(group)]
    return [f"method=simulation does not use these settings of the EFI engine: {', '.join(keys)}."] * bool(keys)


class _Teacher:
    """Trains each network in turn, and keeps the checkpoint: the finished steps, and the training under way.

    Attributes:
        lengths: The optimiser's steps for each network, which add up to the log's axis.
    """

    def __init__(
        self, placement: Placement, watch: SignalWatch, tracker: Tracker, path: Path | None, stamp: Any
    ) -> None:
        self._placement, self._watch, self._tracker, self._path, self._stamp = placement, watch, tracker, path, stamp
        saved = state_file.read(path).get(_STATE, {}) if path and path.exists() else {}
        self.lengths: dict[str, int] = saved.get("lengths", {})
        self._under_way: dict[str, Any] = saved.get("training", {})
        self.journal = Journal(saved.get("steps", {}), self._save, path and path.parent / "tables")
        if saved:
            tracker.load_state_dict(saved["log"])

    def state(self, under_way: dict[str, Any] | None = None) -> dict[str, Any]:
        own = {"steps": self.journal.steps, "lengths": self.lengths, "log": self._tracker.state_dict()}
        return {state_file.STAMP: self._stamp, "callbacks": {}, _STATE: own | {"training": under_way or {}}}

    def _save(self) -> None:
        if self._path is not None:
            state_file.write(self.state(), self._path)

    def teach(self, step: str, network: Learner, tables: Sequence[Tensor], lesson: Lesson) -> None:
        refuse_missing(self._placement)
        group, ranks = entry.current(self._placement), self._placement.ranks
        self.lengths[step] = 0
        before = sum(list(self.lengths.values())[: list(self.lengths).index(step)])
        modules = (InverseModule(network, tables, lesson, Shard(rank, ranks)) for rank in range(ranks))
        job = _Job(next(modules), self._placement, self._path, self._under_way.pop(step, None))

        def own(seat: "Seat | None") -> None:
            log = _Log(self._tracker, step, before)
            job.fit(seat, self._watch, [log], lambda checkpoint: self.state({step: checkpoint}))

        with self._watch.immediate(False):
            if group is None:
                own(None)
            else:
                group.each(own, (replace(job, module=module).serve for module in modules), self._watch)
        network.load_state_dict(job.module.best.state_dict())
        self.lengths[step] = BLOCK * job.module.blocks


@dataclass
class _Job:
    """One rank's part in training one network. `resumed` is Lightning's checkpoint of that training."""

    module: InverseModule
    placement: Placement
    path: Path | None
    resumed: dict[str, Any] | None

    def serve(self, seat: "Seat") -> None:
        self.fit(seat, seat.watch, [], lambda checkpoint: checkpoint)

    def fit(
        self, seat: "Seat | None", watch: SignalWatch, callbacks: list[Callback], wrap: Callable[[Any], Any]
    ) -> None:
        placement = self.placement
        if self.resumed is not None:
            self.module.resume(self.resumed)
        where = (
            training.one_device(placement.accelerator)
            if seat is None
            else training.every_device(placement, seat.environment)
        )
        saver = _Within(self.path and self.path.parent, placement.checkpoint_seconds, watch=watch)
        saver.wrap = wrap
        with quiet_lightning():
            training.make_trainer(where, [*callbacks, saver]).fit(self.module, Ticks())


class _Within(Checkpoint):
    """Saves one network's training as a part of the whole run's state."""

    wrap: Callable[[Any], Any]

    def snapshot(self, trainer: Trainer) -> dict[str, Any]:
        whole = super().snapshot(trainer)
        if not trainer.is_global_zero:  # Lightning gives the state to rank 0 alone.
            return whole
        return self.wrap({key: whole[key] for key in ("state_dict", "optimizer_states")})


class _Log(Callback):
    def __init__(self, tracker: Tracker, step: str, before: int) -> None:
        self._tracker, self._before = tracker, before
        self._round, self._network = step.removeprefix("round ").split(", ")

    def on_train_batch_end(self, trainer: Trainer, module: InverseModule, *_: Any) -> None:  # type: ignore[override]
        note(f"round {self._round}, {self._network}, {BLOCK * module.blocks:,} steps of training")
        metrics = {f"{self._network}/{name}": value for name, value in module.metrics().items()}
        if metrics:
            self._tracker.log({"iteration": self._before + BLOCK * module.blocks, "round": int(self._round), **metrics})
