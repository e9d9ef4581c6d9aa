"""Penalised smooths, for any law: each is a random effect on its wiggles."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation, Grouping, Smooth
from efi_lightning.core.errors import InputError
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.core.suggest import counted, quoted
from efi_lightning.models.base import Model
from efi_lightning.models.forms import adapted
from efi_lightning.models.law_model import LawModel
from efi_lightning.models.mixed import pictures
from efi_lightning.models.wrapping import Wrapping

ORDER = 4


def adapt(model: Model, design: Design) -> Model | None:
    if len(design) > 1 or "smooths" not in design[0].features or not isinstance(model.as_law(), LawModel):
        return None
    if design[0].errors:
        raise InputError(
            "s(...) cannot be combined with measured(x, se). Write ns(..., df=4) for a spline with no penalty."
        )
    return Smoothed(adapted(model, (_latent(design[0]),)))


def _latent(data: Equation, parameter: str | None = None) -> Equation:
    """The wiggles leave the columns, where a marginal mean can average them like any other, and become group terms."""
    own = {name: _latent(equation, name) for name, equation in data.submodels.items()}
    groups = [*data.groups, *(_grouping(data, smooth, parameter) for smooth in data.smooths)]
    size = len(data.names) - sum(len(smooth.wiggles) for smooth in data.smooths)
    return replace(
        data,
        names=data.names[:size],
        x=data.x[:, :size],
        smooths=(),
        groups=(*groups, *(group for equation in own.values() for group in equation.groups)),
        submodels={name: replace(equation, groups=()) for name, equation in own.items()},
        past=data.past and _latent(data.past),
    )


def _grouping(data: Equation, smooth: Smooth, parameter: str | None) -> Grouping:
    name, ones = smooth.name if parameter is None else f"{parameter}:{smooth.name}", data.x.new_ones(len(data.x), 1)
    basis = data.x[:, [*map(data.names.index, smooth.wiggles)]]
    return Grouping(
        name, smooth.wiggles, torch.zeros(len(ones), dtype=torch.long), (name,), ones, parameter, basis=basis
    )


def _each(data: Equation) -> Iterator[tuple[Equation, Smooth, str | None]]:
    for parameter, equation in ((None, data), *data.submodels.items()):
        yield from ((equation, smooth, parameter) for smooth in equation.smooths)


class Smoothed(Wrapping):
    adds = frozenset({"smooths"})

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self.counts_rows = model.counts_rows

    def inner(self, design: Design) -> Design:
        return (_latent(design[0]),)

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        return self.model._problem(self.inner(design), start)

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        return self.model.statistics(self.inner(design), theta)

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        """With fresh wiggles of the given sd."""
        (fresh,) = super().simulate(self.inner(design), theta, rng)
        return (replace(design[0], y=fresh.y, limits=fresh.limits),)

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        """A curve's line has none by itself."""
        lines = tuple(name for _, smooth, _ in _each(design[0]) for name in smooth.lines)
        kept = {
            kind: {name: text for name, text in own.items() if not name.endswith(lines)}
            for kind, own in super().ratios(design).items()
        }
        return {kind: own for kind, own in kept.items() if own}

    def cautions(self, design: Design, theta: Mapping[str, Tensor], kind: str) -> list[str]:
        found = super().cautions(design, theta, kind)
        for _, smooth, _ in _each(design[0]):
            low, high = smooth.ends
            if count := int((((smooth.x < low) | (smooth.x > high)) & (smooth.factor != 0)).sum()):
                found.append(
                    f"{smooth.name} was fitted for {quoted(smooth.along)} from {low:.6g} to {high:.6g}. In "
                    f"{counted(count, 'row')} beyond that it is carried on as a straight line, and the intervals do "
                    "not allow for any further bend."
                )
        return found

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        return [*pictures.of_smooths(list(_each(design[0])), theta, level), *super().pictures(design, theta, level)]
