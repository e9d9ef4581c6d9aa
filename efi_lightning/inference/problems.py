"""Problems that start from their density, and make the engine's buffers only if the engine is to run."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from efi_lightning.core.bias import Comparison
from efi_lightning.core.diagnostics import Diagnostics
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import ExactOnly, Problem
from efi_lightning.inference.target.density import WeightedDensity

LastWord = Callable[[Outcome], None]
"""A part of `Problem.conclude`."""

STEP_SIZE = 0.6  # of the engine on ranges, whose Z is close to standard normal
MOST_PAIRS = 2**23  # products of columns that an engine's problem keeps, to speed its Hessian: 32 MB in float32


class Concluding(Problem):
    """A problem whose conclusion and imputed noise are set from outside."""

    last_words: Sequence[LastWord] = ()
    noise: np.ndarray | None = None

    def noise_quantiles(self) -> np.ndarray | None:
        return self.noise

    def conclude(self, outcome: Outcome) -> None:
        for last_word in self.last_words:
            last_word(outcome)


class NoEngine(Concluding, ExactOnly):
    """For the exact method alone, as where Z leaves θ a set with no end."""


class Deferred(Concluding):
    """A problem that holds only its density, until `build` makes the one that the engine runs on."""

    step_size = STEP_SIZE

    def __init__(self, density: WeightedDensity, build: Callable[[], Problem]) -> None:
        super().__init__(density.target.names, len(density.mode.free), density.rows)
        self.density, self._build = density, build
        self._built: list[Problem] = []

    def for_engine(self) -> Problem:
        if not self._built:
            with torch.inference_mode(False), torch.no_grad():
                built = self._build()
            built.density, built.bounds = self.density, self.bounds
            built.doubts, built.warnings = self.doubts, self.warnings
            self._built.append(built)
        return self._built[0]

    def compare(self, draws: np.ndarray, diagnostics: Diagnostics) -> Comparison | None:
        return self.for_engine().compare(draws, diagnostics)
