"""The results of the steps that are done, which a resumed run does not do again."""

import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Tensor


@dataclass
class Journal:
    """Attributes:
    steps: They are tensors, so that a checkpoint which holds them opens with `weights_only=True`.
    save: Called after each new step.
    tables: The folder in which the current step's tables survive a kill.
    """

    steps: dict[str, dict[str, Tensor]] = field(default_factory=dict)
    save: Callable[[], None] = lambda: None
    tables: Path | None = None

    def once(self, step: str, work: Callable[[], Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
        if step not in self.steps:
            self.steps[step] = {key: torch.tensor(value) for key, value in work().items()}
            self.save()
            if self.tables is not None:  # No later step needs them.
                shutil.rmtree(self.tables, ignore_errors=True)
        return {key: value.numpy() for key, value in self.steps[step].items()}
