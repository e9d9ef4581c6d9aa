"""The training of the learnt inverse's networks, as a LightningModule."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor

from efi_lightning.core.shard import Shard
from efi_lightning.simulators.layers import Learner
from efi_lightning.simulators.lesson import Lesson

BLOCK = 40  # steps between two looks at the held-out tables
_HELD_OUT, _MOST_HELD_OUT = 0.15, 1500
_PATIENCE = 3  # blocks, or a fifth of those so far if that is more
_SLOWING = 0.3  # of the learning rate, at a plateau
_LARGEST_GRADIENT = 1.0


class InverseModule(LightningModule):
    """Trains one network on simulated tables until the held-out loss stops falling.

    One `training_step` is a block of steps, since Lightning's own step costs as much as one of these. The weights are
    averaged over each block, and `best` holds the average that did best on the held-out tables.

    Args:
        tables: The arguments of the network's `loss`. Under DDP each rank keeps its share.
    """

    def __init__(self, network: Learner, tables: Sequence[Tensor], lesson: Lesson, shard: Shard | None = None) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.lesson, self.shard = lesson, shard or Shard()
        self.network = network.train()
        self.average, self.best = (copy.deepcopy(network).requires_grad_(False).eval() for _ in range(2))
        held = min(int(_HELD_OUT * len(tables[0])), _MOST_HELD_OUT)
        self._count = len(tables[0]) - held
        self._held = [part[:held] for part in tables]
        self._tables = [part[held:][self.shard.rows].contiguous() for part in tables]
        self._resumed: dict[str, Any] | None = None
        self.blocks, self.plateaus, self.progressed = 0, 0, 0
        self.least, self.mark, self.losses = math.inf, math.inf, (math.nan, math.nan)

    @property
    def finished(self) -> bool:
        return self.plateaus >= self.lesson.plateaus or self.blocks >= self.lesson.blocks

    def resume(self, checkpoint: dict[str, Any]) -> None:
        """Go on from Lightning's checkpoint of this training, which a run keeps inside its own."""
        self.load_state_dict(checkpoint["state_dict"])
        (self._resumed,) = checkpoint["optimizer_states"]

    def metrics(self) -> dict[str, float]:
        """Of the last block, if this process has run one."""
        found = {"loss": self.losses[0], "held_out_loss": self.losses[1], "learning_rate": self._rate}
        if self.lesson.prior is not None and (weights := self.network.sparse_weights()):
            found["sparsity"] = self.lesson.prior.sparsity(torch.cat([weight.flatten() for weight in weights]))
        return {} if math.isnan(self.losses[1]) else found

    @property
    def _rate(self) -> float:
        return self.lesson.learning_rate * _SLOWING ** min(self.plateaus, self.lesson.plateaus - 1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        fused = self.device.type in ("cpu", "cuda")
        self._optimizer = torch.optim.Adam(self.network.parameters(), self.lesson.learning_rate, fused=fused)
        if self._resumed is not None:
            self._optimizer.load_state_dict(self._resumed)
        return self._optimizer

    def on_train_start(self) -> None:
        self._held, self._tables = ([part.to(self.device) for part in parts] for parts in (self._held, self._tables))
        self.average.eval()
        self.best.eval()

    def training_step(self, batch: Any = None, batch_idx: int = 0) -> None:
        if not self.finished:
            self._judge(*self.shard.total(torch.stack(self.learn())).div(self.shard.ranks).tolist())
        self.trainer.should_stop = self.finished

    def learn(self) -> tuple[Tensor, Tensor]:
        """One block, which reads nothing back from the device. Gives the training loss and the held-out loss."""
        # The batches follow from the block's number, so that a checkpoint needs no generator.
        rng = np.random.default_rng([*self.lesson.seed, self.blocks, self.shard.rank])
        size = max(2, self.lesson.batch // self.shard.ranks)
        batches = torch.from_numpy(rng.integers(len(self._tables[0]), size=(BLOCK, size))).to(self.device)
        weights, means = list(self.network.parameters()), list(self.average.parameters())
        for group in self._optimizer.param_groups:
            group["lr"] = self._rate
        losses = []
        for step, chosen in enumerate(batches):
            loss = self.network.loss(*(part.index_select(0, chosen) for part in self._tables))
            self._set_gradients(loss, weights)
            # Lightning's wrapper is slow, so it sees one step a block, and `global_step` counts blocks.
            (self.optimizers() if step == BLOCK - 1 else self._optimizer).step()  # type: ignore[union-attr]
            losses.append(loss.detach())
            with torch.no_grad():
                for mean, weight in zip(means, weights, strict=True):
                    mean.lerp_(weight, 1 / (step + 1))
        with torch.no_grad():
            return torch.stack(losses).nanmean(), self.average.settle(*self._held)

    def _set_gradients(self, loss: Tensor, weights: Sequence[Tensor]) -> None:
        flat = torch.cat([part.flatten() for part in torch.autograd.grad(loss, weights)])
        flat = self.shard.total(flat.nan_to_num(0.0, 0.0, 0.0)) / self.shard.ranks
        flat *= (_LARGEST_GRADIENT / flat.norm()).clamp(max=1)
        for weight, gradient in zip(weights, flat.split([weight.numel() for weight in weights]), strict=True):
            weight.grad = gradient.view_as(weight)
        if self.lesson.prior is not None:  # The loss is a mean over tables and parameters, and the prior counts once.
            terms = self._count * self._tables[-1].shape[1]
            for weight in self.network.sparse_weights():
                weight.grad += self.lesson.prior.precision(weight.detach()) * weight.detach() / terms  # type: ignore

    def _judge(self, training: float, held_out: float) -> None:
        self.blocks, self.losses = self.blocks + 1, (training, held_out)
        if held_out < self.least:
            self.least = held_out
            self.best.load_state_dict(self.average.state_dict())
        if held_out < self.mark - self.lesson.gain:
            self.mark, self.progressed = held_out, self.blocks
        elif self.blocks - self.progressed >= max(_PATIENCE, self.blocks // 5):
            self.plateaus, self.progressed = self.plateaus + 1, self.blocks

    def get_extra_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("blocks", "plateaus", "progressed", "least", "mark")}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        for name in self.get_extra_state():
            setattr(self, name, state[name])
