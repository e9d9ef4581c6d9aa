"""Rows that each stand for several equal ones."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.memory import require
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import ExactOnly, Problem
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.models.forms.limited import LimitedEquation
from efi_lightning.models.forms.varying import Varying
from efi_lightning.models.wrapping import Wrapping

ORDER = -10
FEW_ROWS = 2000  # up to which the repeated rows cost no more than any small fit, and the EFI engine can have them
COPIES = 16  # of the repeated rows' columns, that a fit holds at its peak


def adapt(model: Model, design: Design) -> Model | None:
    if design[0].frequencies is None:
        return None
    if model.reading.unlabelled:
        raise InputError("frequencies cannot be combined with model.semi_supervised. Repeat the rows.")
    return Repeated(adapted(model, _distinct(design)))


def _distinct(design: Design) -> Design:
    return tuple(replace(data, frequencies=None) for data in design)


class Repeated(Wrapping):
    """The fit is that of the repeated rows. Predictions and residuals are of the distinct ones."""

    adds = frozenset({"frequencies"})

    def inner(self, design: Design) -> Design:
        return _distinct(design)

    def _counting(self, design: Design) -> Model | None:
        """The form of the model that takes frequencies as they are, if one does and the rows are many."""
        (data, *_), model = design, self.model
        assert data.frequencies is not None
        # With a known error each row has a true value of its own, so equal rows are not one.
        if data.frequencies.sum() <= FEW_ROWS or data.error is not None or data.errors:
            return None
        if model.counts_rows:
            return model
        if (law := (model.model if isinstance(model, Varying) else model).as_law()) is not None:
            return law if law.counts_rows else None
        plain = model._generates(design) and isinstance(getattr(model, "noise", None), Distribution)
        return LimitedEquation(model) if plain else None

    def _repeated(self, design: Design) -> Design:
        counts = design[0].frequencies.long()  # type: ignore[union-attr]
        rows = int(counts.sum())
        require(
            8 * COPIES * rows * (design[0].x.shape[1] + 2),
            f"Repeating the rows {rows:,} times in all",
            "This model needs each row by itself.",
        )
        return tuple(data.take(torch.repeat_interleave(counts)) for data in _distinct(design))

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        if (model := self._counting(design)) is None:
            return self.model._problem(self._repeated(design), start)
        problem = model._problem(design, start)
        if problem.density is None or isinstance(problem, ExactOnly):
            return problem
        return _WithoutEngine(problem)

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        return self.model.pictures(design, theta, level)

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        if (model := self._counting(design)) is None:
            return self.model.statistics(self._repeated(design), theta)
        return model.statistics(design, theta)


class _WithoutEngine(ExactOnly):
    def __init__(self, problem: Problem) -> None:
        assert problem.density is not None
        super().__init__(
            problem.names,
            problem.density,
            f"EFI needs a noise for each row, and takes frequencies that add up to {FEW_ROWS:,} at most.",
        )
        self.doubts, self.warnings = problem.doubts, problem.warnings
        self.conclude = problem.conclude  # type: ignore[method-assign]
