"""Recognising a model when it is named again. The draws mean nothing in any other equation."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.wording import printable
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.results.law import Law

if TYPE_CHECKING:
    from efi_lightning.formulas.prepare import Encoder, Prepared

_ROWS = 8
_DRAWS = 2


@dataclass(frozen=True)
class Fingerprint:
    """A model's class name, and its means (draw, row) on a few rows of the design, which show an edited equation.

    Attributes:
        x: Those rows of the design.
        cells: The same rows of the table, by column, where the design has more parts than `x`.
    """

    name: str
    x: list[list[float]]
    means: list[list[float]]
    cells: dict[str, list[Any]] | None = None

    @classmethod
    def of(cls, model: Model, prepared: "Prepared", law: Law) -> "Fingerprint":
        rows = slice(None, None, max(1, prepared.rows_used // _ROWS))
        equation = prepared.design[0]
        cells = prepared.frame.iloc[rows].to_dict("list") if equation.features else None
        blank = cls(type(model).__name__, equation.x[rows].tolist(), [], cells)
        return replace(blank, means=blank._means(model, prepared.design, prepared.encoder, law).tolist())

    def check(self, model: Model, design: Design, encoder: "Encoder", law: Law) -> None:
        if type(model).__name__ != self.name:
            raise InputError(f"This run was fitted with the model {printable(self.name)}, not {type(model).__name__}.")
        # New rows hold only the first equation, which cannot name the parameters of the others.
        if model.reading.equations == 1 and (names := list(adapted(model, design).names(design))) != list(law.near):
            raise InputError(f"This run has the parameters {list(law.near)}, but the model given has {names}.")
        saved = np.array(self.means, dtype=float)
        known = np.isfinite(saved)
        slack = 1e-5 * np.abs(saved[known]).max(initial=0)
        if not np.allclose(self._means(model, design, encoder, law)[known], saved[known], rtol=0, atol=slack):
            raise InputError(
                f"The model {type(model).__name__} no longer gives the values that it gave when this run was fitted. "
                "Use the version that was fitted, or fit again."
            )

    def _means(self, model: Model, design: Design, encoder: "Encoder", law: Law) -> np.ndarray:
        if self.cells is None:
            first, shape = design[0], (len(self.x), len(design[0].responses))
            rows: Design = (replace(first, x=first.x.new_tensor(self.x), y=first.y.new_full(shape, np.nan)),)
        else:
            rows = encoder.encode(pd.DataFrame(self.cells))[0]
        means = adapted(model, rows).predict(rows, law.sample(_DRAWS).theta, "mean", np.random.default_rng(0))
        return means.detach().cpu().numpy()
