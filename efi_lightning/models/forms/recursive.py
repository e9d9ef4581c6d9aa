"""A response that looks back on itself, as in `y ~ x + lag(y)`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import NEW_GROUP, Design, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome, Unlisted
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.inference.predictors.layout import Effect, nests
from efi_lightning.inference.problems import NoEngine
from efi_lightning.inference.serial.levels import Conditional
from efi_lightning.inference.serial.matching import Matching
from efi_lightning.inference.serial.windows import recur
from efi_lightning.models.base import Model, single_draw
from efi_lightning.models.linear import Linear
from efi_lightning.models.mixed import pictures
from efi_lightning.models.mixed.laws import Mixed
from efi_lightning.models.wrapping import Wrapping

ORDER = 2
NO_ENGINE = "EFI does not run with a lag of the response, whose likelihood would give intervals that miss."
_BESIDE = {"lagged", "weights", "offset", "fixed", "groups"}


def adapt(model: Model, design: Design) -> Model | None:
    data = design[0]
    if not data.lagged:
        return None
    linear = getattr(model, "model", model)  # `fixed` hands on the model as a law
    if type(linear) is not Linear or not data.features <= _BESIDE:
        raise InputError(
            "A lag of the response needs model=linear, beside terms, weights, an offset and a level for each series. "
            "It cannot be combined with other models, ar(...), s(...), measured(...) or a formula for sigma."
        )
    return Recursive(Mixed(linear.as_law()), linear)


class Recursive(Wrapping):
    """`model` takes each lag as a column like any other. So residuals and fitted values look one step ahead."""

    model: Mixed
    adds = frozenset({"lagged"})

    def __init__(self, model: Mixed, linear: Linear) -> None:
        super().__init__(model)
        self.linear = linear

    def inner(self, design: Design) -> Design:
        return (replace(design[0], lagged={}),)

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,), names = design, [name for name in self.names(design) if name not in design[0].fixed]
        line, level = data.timeline, _level(data)
        assert line is not None
        for name in data.fixed.keys() & {*data.lagged, *([level.spread] if level else ())}:
            raise InputError(f"With a lag of the response, fixed cannot hold {name}.")
        order = line.order()
        regression, ordered = self.model.model.likelihood(self.inner(design)), line.take(torch.from_numpy(order))
        table, columns = regression.table, list(regression.names[: regression.columns])
        others = [name for name in columns if name not in data.lagged]
        x, lags = (table.x[[columns.index(name) for name in own]].numpy()[:, order] for own in (others, data.lagged))
        index = (level.index if level else line.index).numpy()[order]
        sigma = getattr(regression.law, "sigma", None)
        rest = Conditional(x.T, table.seen.size.sqrt().numpy()[order], index, level is not None, sigma)
        given = [*data.lagged, *others, *([level.spread] if level else ()), "sigma"]
        steps = list(data.lagged.values())
        y, sources = (table.seen.low - table.offset).numpy()[order], np.array([*map(ordered.earlier, steps)])
        density = Matching(y, lags, sources, steps, rest, [*map(given.index, names)], data.responses[0])
        problem = NoEngine(names, density, NO_ENGINE)
        problem.last_words = [partial(_name_levels, level)] if level else []
        return problem

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        (data,), level = design, _level(design[0])
        if level is None or not data.pending or kind == "typical":
            return _carried_on(data, theta, data.pending, super().predict(design, theta, kind, rng))
        # A series that was not fitted has one fresh level for all its rows.
        assert data.timeline is not None
        values = self.model.model.predict(self.inner(design), theta, kind, rng)
        fresh = theta[level.spread][:, None] * torch.from_numpy(
            rng.standard_normal((len(values), len(data.timeline.series)))
        )
        fresh = fresh[:, data.timeline.index] * ((level.index == NEW_GROUP) | (kind == "observation"))
        fitted = theta[level.vector][:, level.index.clamp(min=0)] if level.vector in theta else fresh
        return _carried_on(data, theta, data.pending, values + torch.where(level.index >= 0, fitted, fresh))

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        """From the values with which each series began, and with which it began again after each gap."""
        (data,), line = design, design[0].timeline
        assert line is not None
        sources = {name: torch.from_numpy(line.earlier(steps)) for name, steps in data.lagged.items()}
        x, places = data.x.clone(), {name: data.names.index(name) for name in sources}
        for name, rows in sources.items():
            x[rows >= 0, places[name]] = 0.0
        (shocks,) = super().simulate(self.inner((replace(data, x=x),)), theta, rng)
        y = _carried_on(data, single_draw(theta), {name: rows >= 0 for name, rows in sources.items()}, shocks.y.T)[0]
        for name, rows in sources.items():
            x[rows >= 0, places[name]] = y[rows[rows >= 0]]
        return (replace(data, x=x, y=y[:, None]),)

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        """A level's share of the variance would leave out what the lags carry on."""
        return {}

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        """Given each series' first values. With random levels, those would need a law of their own."""
        return {} if design[0].groups else self.model.model.statistics(self.inner(design), theta)

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        return pictures.of_effects(design[0], theta, level)


def _level(data: Equation) -> Effect | None:
    """The one random effect that a recursion can have."""
    if not data.groups:
        return None
    (group, *others), line = data.groups, data.timeline
    assert line is not None
    if (
        others
        or group.names != ("Intercept",)
        or not (data.y.isnan().all() or nests(group.index, line.index) and nests(line.index, group.index))
    ):
        raise InputError(
            "Beside a lag of the response, the only random effect can be a level for each series, as in "
            "y ~ lag(y, time=year, by=firm) + (1 | firm). Write any other grouping as a fixed term, C(group)."
        )
    return Effect(group, 0)


def _name_levels(level: Effect, outcome: Outcome) -> None:
    outcome.unlisted[level.vector] = Unlisted(outcome.unlisted.pop("carried").draws, level.group.levels)


def _carried_on(data: Equation, theta: Mapping[str, Tensor], pending: Mapping[str, Tensor], values: Tensor) -> Tensor:
    """`values`, (draw, row), plus each lag's coefficient times the earlier row's result where it is `pending`."""
    if not any(rows.any() for rows in pending.values()):
        return values
    assert data.timeline is not None
    order = torch.from_numpy(data.timeline.order())
    line, places = data.timeline.take(order), np.arange(len(order))
    backs = {name: (places - line.earlier(data.lagged[name])) * rows[order].numpy() for name, rows in pending.items()}
    width, parts = 1 + max(int(back.max()) for back in backs.values()), []
    for draws in torch.arange(len(values)).split(max(1, 2**20 // (width * len(order)))):
        band = np.zeros((len(draws), len(order), width))
        for name, back in backs.items():
            band[:, places, back] = -theta[name][draws, None].numpy()
        band[..., 0] = 1
        parts.append(torch.from_numpy(recur(band, values[draws][:, order].numpy())))
    return torch.cat(parts)[:, order.argsort()]
