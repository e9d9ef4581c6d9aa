"""A normal law whose errors are correlated, with or without random effects."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from torch import Tensor

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.core.residuals import Residuals
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.serial import forecast
from efi_lightning.inference.serial.entry import Correlated
from efi_lightning.inference.serial.structures import structure_of
from efi_lightning.models.base import single_draw
from efi_lightning.models.mixed.laws import Mixed
from efi_lightning.models.mixed.population import with_shifts
from efi_lightning.models.mixed.values import bare

Theta = Mapping[str, Tensor]


class CorrelatedErrors(Mixed):
    """A row that carries a fitted series on is predicted given that series. Any other is predicted by itself."""

    adds, counts_rows = frozenset({"groups", "correlation"}), False

    def names(self, design: Design) -> tuple[str, ...]:
        names, structure = super().names(design), structure_of(replace(design[0], fixed={}))
        for name in set(names) & set(structure.names):
            raise InputError(f"'{name}' is a parameter of the errors. Rename it, or write I({name}) for a column.")
        last = [name for name in names if name.partition(":")[0] == "sigma"]
        return (*(name for name in names if name not in last), *structure.names, *last * (not structure.has_scale))

    def ranges(self, design: Design) -> dict[str, tuple[float, float]]:
        return super().ranges(design) | structure_of(replace(design[0], fixed={})).ranges

    def whole(self, design: Design, theta: Mapping) -> Mapping:
        """A structure that has the errors' size takes σ's place."""
        if not structure_of(design[0]).has_scale:
            return theta
        return {**theta, "sigma": theta[self.names(design)[-1]] ** 0}

    def _latent(self, design: Design) -> Correlated:
        return Correlated(self.model.likelihood(bare(design)), self._data(design))

    def _placed(self, design: Design, shifted: Theta) -> tuple[Tensor, Tensor]:
        """(draw, row): the mean, and what multiplies the structure's errors."""
        law, (seen, predictor, extras) = self.model._at(bare(design), shifted)
        assert isinstance(law, LocationScale)
        return predictor, (law.log_scale(extras).exp() / seen.size.sqrt()).expand_as(predictor)

    def predict(self, design: Design, theta: Theta, kind: str, rng: np.random.Generator) -> Tensor:
        (data,), theta, structure = design, self.whole(design, theta), structure_of(design[0])
        if kind == "typical" or (kind == "mean" and data.past is None):
            return super().predict(design, theta, kind, rng)
        assert data.timeline is not None
        mean, scale = self._placed(design, self._shifted(design, theta, rng, whole=True))
        noisy, past = kind == "observation", data.past

        def seen(rows: Tensor) -> Tensor:
            assert past is not None
            own = (past.take(rows),)
            centre, size = self._placed(own, self._shifted(own, theta, rng))
            return (own[0].y[:, 0] - centre) / size

        errors = forecast.errors(
            structure,
            structure.given(theta),
            data.timeline,
            None if past is None else past.timeline,
            seen,
            rng if noisy else None,
        )
        return (mean if noisy else super().predict(design, theta, kind, rng)) + scale * errors

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        (data,), layout, structure = design, Layout(self.model.groups(design)), structure_of(design[0])
        assert data.timeline is not None
        values = self.whole(design, single_draw(theta))
        shifts = layout.shifts(layout.by_row(self._fresh(layout, values, layout.groups, rng)))
        mean, scale = self._placed(design, with_shifts(values, shifts))
        return (
            replace(data, y=(mean + scale * forecast.fresh(structure, structure.given(values), data.timeline, rng)).T),
        )

    def residuals(self, design: Design, theta: Theta, rng: np.random.Generator) -> Residuals | None:
        """The scores are the innovations, which are independent if the model is right."""
        (data,), structure, line = design, structure_of(design[0]), design[0].timeline
        assert line is not None
        mean, scale = self._placed(design, self._shifted(design, self.whole(design, theta), rng))
        windows, residual = structure.windows(line, line.order()), data.y[:, 0] - mean
        scores = windows.whiten(structure.taps(structure.given(theta), windows), residual / scale)
        return Residuals(mean[0].numpy(), residual[0].numpy(), scores[0].numpy())

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        """Two rows of a group share part of their errors too, so its spread's share is not their correlation."""
        return {}
