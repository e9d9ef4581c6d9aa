"""Collecting the fiducial draws."""

from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from efi_lightning.checkpoints import state_file

MOST_VALUES = 2**25  # 256 MB. Past it, every second draw is dropped.


class DrawCollector(Callback):
    """Keeps the draws that `EFIModule.training_step` returns, within a bound on memory.

    Attributes:
        blocks: What was kept from each block, as `{"draws": (table, chain, draw, parameter), "iterations": (draw,)}`.
        stride: Of the draws that the module returns, every `stride`-th is kept.
    """

    def __init__(self) -> None:
        self.blocks: list[dict[str, Tensor]] = []
        self.stride = 1
        self._size = 0

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any) -> None:  # type: ignore[override]
        self.add(outputs, pl_module.schedule.thin)  # type: ignore[union-attr, arg-type]

    def add(self, block: dict[str, Tensor], thin: int) -> None:
        if self.stride > 1:
            block = _every(block, thin * self.stride)
        if len(block["iterations"]):
            self.blocks.append(block)
            self._size += block["draws"].numel()
        if self._size > MOST_VALUES:
            self.stride *= 2
            self._hold([_every(block, thin * self.stride) for block in self.blocks])

    def _hold(self, blocks: list[dict[str, Tensor]]) -> None:
        self.blocks = [block for block in blocks if len(block["iterations"])]
        self._size = sum(block["draws"].numel() for block in self.blocks)

    def values(self, until: int | None = None, parameters: slice = slice(None)) -> Tensor:
        """(table, chain, draw, parameter), up to iteration `until` after burn-in."""
        if not self.blocks:
            return torch.zeros(0, 0, 0, 0, dtype=torch.float64)
        draws = torch.cat([block["draws"][..., parameters] for block in self.blocks], dim=2)
        if until is None:
            return draws
        return draws[:, :, : int((torch.cat([block["iterations"] for block in self.blocks]) <= until).sum())]

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        state_file.attach_draws(checkpoint, str(trainer.ckpt_path))  # Lightning calls `load_state_dict` next.

    def state_dict(self) -> dict[str, Any]:
        return {"blocks": list(self.blocks), "stride": self.stride}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.stride = state_dict["stride"]
        self._hold([{key: value.cpu() for key, value in block.items()} for block in state_dict["blocks"]])


def _every(block: dict[str, Tensor], spacing: int) -> dict[str, Tensor]:
    kept = block["iterations"] % spacing == 0
    return {"draws": block["draws"][:, :, kept], "iterations": block["iterations"][kept]}
