"""Recognising a model when it is named again. The draws mean nothing in any other equation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import torch

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.wording import printable

if TYPE_CHECKING:
    from efi_lightning.models.base import Model

_ROWS = 8


@dataclass(frozen=True)
class Fingerprint:
    """A model's class name, and its means (draw, row) on a few rows of the design, which show an edited equation."""

    name: str
    x: list[list[float]]
    means: list[list[float]]

    @classmethod
    def of(cls, model: "Model", design: Design, theta: Mapping[str, torch.Tensor]) -> "Fingerprint":
        x = design[0].x[:: max(1, len(design[0].x) // _ROWS)].tolist()
        return cls(type(model).__name__, x, _means(model, design, x, theta).tolist())

    def check(self, model: "Model", design: Design, theta: Mapping[str, torch.Tensor]) -> None:
        if type(model).__name__ != self.name:
            raise InputError(f"This run was fitted with the model {printable(self.name)}, not {type(model).__name__}.")
        # New rows hold only the first equation, which cannot name the parameters of the others.
        if model.reading.equations == 1 and (names := list(model.names(design))) != list(theta):
            raise InputError(f"This run has the parameters {list(theta)}, but the model given has {names}.")
        saved = np.array(self.means, dtype=float)
        known = np.isfinite(saved)
        slack = 1e-5 * np.abs(saved[known]).max(initial=0)
        if not np.allclose(_means(model, design, self.x, theta)[known], saved[known], rtol=0, atol=slack):
            raise InputError(
                f"The model {type(model).__name__} no longer gives the values that it gave when this run was fitted. "
                "Use the version that was fitted, or fit again."
            )


def _means(model: "Model", design: Design, x: list[list[float]], theta: Mapping[str, torch.Tensor]) -> np.ndarray:
    first = design[0]
    rows = replace(first, x=first.x.new_tensor(x), y=first.y.new_full((len(x), len(first.responses)), torch.nan))
    return model.predict((rows,), theta, "mean", np.random.default_rng(0)).detach().cpu().numpy()
