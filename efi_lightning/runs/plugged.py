"""The user's own callbacks and Trainer arguments, and what they need to work as in any Lightning project."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch import callbacks as theirs
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from efi_lightning.callbacks.convergence import DIAGNOSTICS, Convergence
from efi_lightning.config import targets
from efi_lightning.config.settings import Additions
from efi_lightning.config.trainer import refuse_callbacks
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest
from efi_lightning.module import EFIModule
from efi_lightning.runs.devices import quiet_lightning
from efi_lightning.samplers.warm_up import BLOCK
from efi_lightning.tracking.tracker import Tracker

FOLDER = "lightning"  # in the run folder, apart from the checkpoint that the run is resumed from
_SPEAKERS = ("lightning.pytorch.profilers", "lightning.pytorch.callbacks")


@dataclass
class Plugged:
    """Every rank gets a copy.

    Attributes:
        every: The iterations between rows of the log.
    """

    callbacks: list[Callback]
    arguments: dict[str, Any]
    every: int
    tracker: Tracker | None = field(default=None, compare=False)

    @classmethod
    def of(cls, additions: Additions, folder: Path | None, tracker: Tracker | None = None) -> "Plugged":
        """Make them, and refuse what Lightning or the sampler cannot take. Nothing is written."""
        root = folder and folder.absolute() / FOLDER

        def made(key: str, node: Any, place: Path | None) -> Any:
            if key in additions.objects or not (isinstance(node, Mapping) and "_target_" in node):
                return additions.objects.get(key, node)
            return targets.instantiate(key, node, {"dirpath": str(place)} if place else {})

        callbacks = [made(key, node, root and root / "checkpoints") for key, node in additions.callbacks.items()]
        for key, callback in zip(additions.callbacks, callbacks, strict=True):
            _check_callback(key, callback, folder)
            if root and isinstance(callback, theirs.ModelCheckpoint) and callback.dirpath is None:
                callback.dirpath = str(root / "checkpoints")  # Lightning would choose the first logger's folder.
        refuse_callbacks(callbacks)
        arguments = {key.partition(".")[2]: made(key, node, root) for key, node in additions.arguments.items()}
        arguments = ({"default_root_dir": str(root)} if root else {}) | arguments
        plugged = cls(callbacks, arguments, (tracker and tracker.every) or BLOCK, tracker)
        try:
            with quiet_lightning():
                Trainer(**plugged.options(), callbacks=callbacks, accelerator="cpu", plugins=[LightningEnvironment()])
        except (MisconfigurationException, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"Lightning refuses these callbacks or Trainer arguments: {error}") from error
        return plugged

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"tracker": None}  # Only rank 0 logs.

    def options(self) -> dict[str, Any]:
        """The Trainer's arguments, other than its devices and callbacks."""
        switches = {
            "enable_checkpointing": theirs.Checkpoint,
            "enable_progress_bar": theirs.ProgressBar,
            "enable_model_summary": theirs.ModelSummary,
        }
        return {
            **{name: any(isinstance(each, kind) for each in self.callbacks) for name, kind in switches.items()},
            "logger": [*(self.tracker.loggers if self.tracker else ()), _ToTracker(self.tracker)],
            "log_every_n_steps": max(1, self.every // BLOCK),
            "enable_autolog_hparams": False,  # The log has the whole config.
            **self.arguments,
        }

    def around(self, deciders: Sequence[Callback]) -> list[Callback]:
        """The user's callbacks, after those that collect and judge the draws, and before those that show them."""
        cut = next((place + 1 for place, each in enumerate(deciders) if isinstance(each, Convergence)), 0)
        return [*deciders[:cut], _SameDiagnostics(), *self.callbacks, _AfterTheirs(self.tracker), *deciders[cut:]]

    @contextmanager
    def heard(self) -> Iterator[None]:
        """Let a profiler's report and a verbose callback through, which go to Lightning's own log."""
        speakers = {speaker: speaker.level for speaker in map(logging.getLogger, _SPEAKERS)}
        try:
            for speaker in speakers:
                speaker.setLevel(logging.INFO)
            yield
        except MisconfigurationException as error:
            raise InputError(f"Lightning refuses these callbacks or Trainer arguments: {error}") from error
        finally:
            for speaker, level in speakers.items():
                speaker.setLevel(level)


def _check_callback(key: str, callback: Any, folder: Path | None) -> None:
    if not isinstance(callback, Callback):
        name, bases = type(callback).__name__, [base.__module__ for base in type(callback).__mro__]
        hint = " Import from lightning.pytorch, not pytorch_lightning." * any("pytorch_lightning" in b for b in bases)
        raise InputError(f"{key} must derive from lightning.Callback, and {name} does not.{hint}")
    if isinstance(callback, theirs.ModelCheckpoint) and folder and callback.dirpath:
        same = Path(callback.dirpath).resolve() == (folder / "checkpoints").resolve()
        if same and (callback.save_last or callback.filename == "last"):
            raise InputError(f"{key} would overwrite the run's own checkpoints/last.ckpt. Give it another dirpath.")


class _SameDiagnostics(Callback):
    """Only rank 0 holds the draws, but every rank's callbacks must see the same metrics to act together."""

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:  # type: ignore[override]
        if trainer.world_size > 1:
            known = trainer.callback_metrics
            own = [float(DIAGNOSTICS[0] in known), *(float(known.get(name, 0)) for name in DIAGNOSTICS)]
            shared = torch.tensor(own, device=trainer.strategy.root_device)
            torch.distributed.broadcast(shared, 0)
            if shared[0] and not trainer.is_global_zero:
                pl_module.log_dict(dict(zip(DIAGNOSTICS, shared[1:], strict=True)), logger=False)


class _AfterTheirs(Callback):
    """Puts what the user's callbacks log on the axis of iterations, and refuses a monitor that nothing feeds."""

    def __init__(self, tracker: Tracker | None) -> None:
        self._tracker = _ToTracker(tracker)

    def on_train_batch_end(self, trainer: Trainer, pl_module: EFIModule, *_: Any) -> None:  # type: ignore[override]
        if logged := trainer.logged_metrics:
            self._tracker.log_metrics(logged)  # Lightning would send them only after this block's row is written.
            pl_module.log("step", float(pl_module.iteration), reduce_fx="max")

    def on_train_epoch_end(self, trainer: Trainer, pl_module: EFIModule) -> None:  # type: ignore[override]
        self.on_train_batch_end(trainer, pl_module)
        known = sorted({*trainer.callback_metrics, *DIAGNOSTICS, "step", "epoch"})
        for callback in (*trainer.checkpoint_callbacks, *trainer.early_stopping_callbacks):
            name = getattr(callback, "monitor", None)
            if name and name not in known and getattr(callback, "strict", True):
                hint = nearest(name, known) or f" The metrics are {', '.join(known)}."
                raise InputError(f"{type(callback).__name__} monitors {name!r}, which nothing logs.{hint}")


class _ToTracker(Logger):
    """Hands what callbacks log to the next row of `metrics.csv` and of W&B."""

    def __init__(self, tracker: Tracker | None) -> None:
        super().__init__()
        self._tracker = tracker

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        if self._tracker is not None:
            self._tracker.add({name: float(value) for name, value in metrics.items() if name != "step"})

    def log_hyperparams(self, *_: Any, **__: Any) -> None:
        pass
