"""The engine's random numbers, all from one seed."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import torch
from torch import Tensor

CPU = torch.device("cpu")


class Streams:
    """Ranks impute with different noise, from `local`, and draw θ with the same, from `shared`."""

    def __init__(self, seed: int, rank: int) -> None:
        self._seed, self._rank = seed, rank
        self.shared, self.local = self._running(CPU)

    def follow(self, device: torch.device) -> None:
        """A generator cannot move, so on another device both begin afresh."""
        if self.local.device != device:
            self.shared, self.local = self._running(device)

    def for_step(self, buffer: Tensor) -> Tensor:
        """Fill a buffer shaped like Z with standard normal noise."""
        return buffer.normal_(generator=self.local)

    def for_draw(self, estimate: Tensor) -> Tensor:
        return torch.randn(estimate.shape, generator=self.shared, device=estimate.device)

    def for_first_weights(self) -> torch.Generator:
        return self._generator(1, CPU)

    def for_first_noise(self) -> torch.Generator:
        return self._generator(3 + 2 * self._rank, CPU)

    def lent_for_first_weights(self) -> AbstractContextManager[None]:
        return self._lent(CPU, 0)

    def lent_for_block(self, iteration: int) -> AbstractContextManager[None]:
        return self._lent(self.local.device, 1 + self._rank, iteration)

    @contextmanager
    def _lent(self, device: torch.device, *place: int) -> Iterator[None]:
        """Seed PyTorch's global generator meanwhile, so that a user's part which draws from it repeats and resumes."""
        seed = int(np.random.SeedSequence(self._seed, spawn_key=place).generate_state(1, np.uint64)[0])
        gpus = [device] if device.type == "cuda" and torch.cuda.is_available() else []
        with torch.random.fork_rng(devices=gpus):
            torch.default_generator.manual_seed(seed)
            if gpus:
                torch.cuda.default_generators[device.index or 0].manual_seed(seed)
            yield

    def _running(self, device: torch.device) -> tuple[torch.Generator, torch.Generator]:
        return self._generator(0, device), self._generator(2 + 2 * self._rank, device)

    def _generator(self, stream: int, device: torch.device) -> torch.Generator:
        seed = np.random.SeedSequence([self._seed, stream]).generate_state(1, np.uint64)[0]
        return torch.Generator(device).manual_seed(int(seed))
