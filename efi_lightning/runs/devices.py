"""Whether the devices that a config asks for are there, and keeping Lightning quiet about them."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from efi_lightning.config.settings import Placement
from efi_lightning.core.errors import InputError


def refuse_missing(placement: Placement) -> None:
    if placement.accelerator == "cpu":
        return
    if not torch.cuda.is_available():
        cause = "this build of PyTorch has no CUDA" if torch.version.cuda is None else "none is visible"
        raise InputError(f"A GPU was asked for, but {cause}. Use trainer=cpu, or trainer.accelerator=cpu.")
    if placement.devices > 1 and (visible := torch.cuda.device_count()) < placement.devices:
        raise InputError(
            f"{placement.devices} GPUs were asked for, but this process sees {visible}. Lower trainer.devices. "
            "Under SLURM, ask for them with --gpus-per-node, so that every task sees them all."
        )


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's tips and advice, which are about training networks and mean nothing to our users."""
    loggers = [logging.getLogger(name) for name in ("lightning", "lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
