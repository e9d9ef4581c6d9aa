"""The `Fit` of draws that were made under the user's own Trainer."""

from dataclasses import replace

import torch
from lightning import Trainer

from efi_lightning.callbacks.convergence import Convergence
from efi_lightning.callbacks.draws import DrawCollector
from efi_lightning.checks.inference import infer
from efi_lightning.config.settings import Sampling
from efi_lightning.core import threads
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.datamodule import EFIDataModule
from efi_lightning.inputs.checkpoint import with_hyperparameters
from efi_lightning.module import EFIModule
from efi_lightning.results.fit import Fit


def fit_of(trainer: Trainer) -> Fit:
    module, data = getattr(trainer, "lightning_module", None), getattr(trainer, "datamodule", None)
    if not (isinstance(module, EFIModule) and isinstance(data, EFIDataModule)):
        raise InputError("First call trainer.fit(module, datamodule), with an EFIModule and an EFIDataModule.")
    if not _same_table(module.problem, data.problem if module.precondition else data.problem.as_published()):
        raise InputError("The module was not made from this data module's problem, so its draws are not of that table.")
    callbacks = getattr(trainer, "callbacks", [])
    collector = next((each for each in callbacks if isinstance(each, DrawCollector)), None)
    if collector is None:
        raise InputError("This Trainer has kept no draws. Add efi.DrawCollector() to its callbacks, and fit again.")
    sampling = replace(Sampling.of(data.config), method="efi")
    convergence = next((each for each in callbacks if isinstance(each, Convergence)), None)
    convergence = convergence or Convergence(collector, sampling.ess, module.sampled, sampling.max_iterations)
    lengths = {key: getattr(convergence, key) or None for key in ("ess", "iterations", "max_iterations")}
    config = with_hyperparameters(data.config, module.hparams) | {"method": "efi", "trust": False}
    config |= {key: value for key, value in lengths.items() if value or key == "iterations"}
    with threads.ours_to_choose():
        outcome = infer(data.whole, Sampling.of(config), lambda _: convergence.outcomes(module))
        return Fit.from_outcome(outcome, data.prepared, data.model, config)


def _same_table(ours: Problem, theirs: Problem) -> bool:
    """The pilot fit tells tables apart, whichever rows and device a module has."""
    alike = ours.names == theirs.names and ours.centre.shape == theirs.centre.shape
    return alike and torch.allclose(ours.centre.cpu(), theirs.centre.cpu())
