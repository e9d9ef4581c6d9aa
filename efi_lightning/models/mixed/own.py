"""A model of one's own whose `noise` names several laws."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import NEW_GROUP, NO_GROUP, Design, Equation, Grouping
from efi_lightning.core.equation import Named
from efi_lightning.core.errors import InputError
from efi_lightning.core.noise import Noise
from efi_lightning.core.per import Shared
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.inference.latent.entry import own_problem
from efi_lightning.inference.latent.laplace import Laplace
from efi_lightning.inference.latent.own import OwnRows
from efi_lightning.inference.predictors.layout import Effect
from efi_lightning.models.base import Model, single_draw
from efi_lightning.models.goodness import implied_scores, information
from efi_lightning.models.mixed import pictures
from efi_lightning.models.mixed.population import of_no_group
from efi_lightning.models.mixed.values import few_groups, in_rows
from efi_lightning.models.wrapping import Wrapping

NODES, FEWER_NODES = 41, 13  # for the mean over one noise of the rows, and over each of several
NEGLIGIBLE = 1e-9  # the weight of a node that is left out


class SeveralNoises(Wrapping):
    """The first noise that each row has to itself is solved for. The others are random effects."""

    adds = frozenset({"groups"})

    def __init__(self, model: Model, noises: Mapping[str, object]) -> None:
        super().__init__(model)
        self.columns = {name: law.column for name, law in noises.items() if isinstance(law, Shared)}
        self.own = [name for name in noises if name not in self.columns]
        self.kinds = (*model.kinds, *["typical"] * bool(self.columns))
        if not self.own:
            raise InputError('`noise` needs a law that each row has to itself, as in {"error": Normal(0, 1), ...}.')
        laws = {name: noises[name] for name in (*self.own, *self.columns)}
        self.laws = {name: Noise(law.law if isinstance(law, Shared) else law) for name, law in laws.items()}  # type: ignore[arg-type]

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        self.model.refuse_unhandled(design, self.adds | besides)
        if any(group.names for group in design[0].groups):
            raise InputError("A model of one's own takes no group term in its formula. Give the noise with efi.per.")

    def _shared(self, data: Equation) -> list[Grouping]:
        """A group term for each shared noise."""
        groups, ones = {group.name: group for group in data.groups}, data.x.new_ones(len(data.x), 1)
        return [replace(groups[column], names=(name,), x=ones) for name, column in self.columns.items()]

    def _rows(self, design: Design) -> tuple[OwnRows, list[str]]:
        """The likelihood, and its parameters."""
        (data,), rows = design, len(design[0].x)
        shared = self._shared(data)
        for group in shared:
            if len(group.levels) in (1, rows):
                raise InputError(
                    f"'{group.name}' has {len(group.levels)} groups in {rows} rows. A shared noise needs several "
                    "groups, some of which have several rows."
                )
        single = [
            Grouping("", ("",) * rows, torch.arange(rows), (name,), data.x.new_ones(rows, 1)) for name in self.own[1:]
        ]
        x, y = data.x.T.contiguous(), data.y[:, 0]
        own = OwnRows(*self.model._free_part(design), self.laws, [*single, *shared], data.names, x, y)
        return own, [*own.names, *dict(own.spreads)]

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,), (rows, given) = design, self._rows(design)
        doubts = rows.find_start(data.responses[0], start)
        problem = own_problem([name for name in self.names(design) if name in given], rows, given)
        problem.doubts += doubts
        problem.warnings += few_groups(data)
        return problem

    def _generate(self, design: Design, theta: Mapping[str, Tensor], noise: Mapping[str, Tensor]) -> Tensor:
        (data,), names = design, self.names(design)
        x = Named("the column", data.names, data.x.unbind(-1))
        values = Named("the parameter", names, [theta[name][:, None] for name in names])
        shape = (len(theta[names[0]]), len(data.x))
        z = Named("the noise", list(noise), [value.expand(shape) for value in noise.values()])
        return self.model.bind(design).generate(x, z, values)  # type: ignore[arg-type]

    def _group_noise(
        self, data: Equation, theta: Mapping[str, Tensor], rng: np.random.Generator, whole: bool = False
    ) -> dict[str, Tensor]:
        """A new group gets fresh noise. A row of no group gets the median, or with `whole` fresh noise too."""
        noise, shape = {}, (len(next(iter(theta.values()))), len(data.x))
        for (name, column), group in zip(self.columns.items(), self._shared(data), strict=True):
            law, new = self.laws[name], (group.index == NEW_GROUP) | whole
            other = law.quantile(np.array([0.5]))
            other = torch.where(new, law.sample(shape, rng), other) if new.any() else other
            noise[name] = in_rows(theta.get(f"{column}:{name}"), group.index, other)
        return noise

    def _average(
        self, design: Design, theta: Mapping[str, Tensor], shared: Mapping[str, Tensor], whole: bool = False
    ) -> Tensor:
        """Over the rows' own noises. With `whole`, also over the shared noise of the rows that have no group."""
        groups = {group.names[0]: group for group in self._shared(design[0])}
        unknown = {name: of_no_group(Effect(group, 0), theta) for name, group in groups.items() if whole}
        names = [*self.own, *(name for name, rows in unknown.items() if rows.any())]
        scores = torch.linspace(-6, 6, NODES if len(names) == 1 else FEWER_NODES, dtype=torch.float64)
        weights = torch.softmax(-scores.square() / 2, 0)
        nodes = [self.laws[name].quantile(torch.special.ndtr(scores).numpy()) for name in names]
        total = torch.zeros(())
        for places in itertools.product(range(len(scores)), repeat=len(nodes)):
            if (weight := weights[list(places)].prod()) > NEGLIGIBLE or len(nodes) == 1:
                noise = {name: values[at] for name, values, at in zip(names, nodes, places, strict=True)}
                noise |= {name: noise[name].where(unknown[name], shared[name]) for name in noise.keys() & shared.keys()}
                total = total + weight * self._generate(design, theta, {**shared, **noise})
        return total

    def _observe(
        self, design: Design, theta: Mapping[str, Tensor], shared: Mapping[str, Tensor], rng: np.random.Generator
    ) -> Tensor:
        shape = (len(next(iter(theta.values()))), len(design[0].x))
        return self._generate(
            design, theta, {**{name: self.laws[name].sample(shape, rng) for name in self.own}, **shared}
        )

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        if kind == "typical":
            theta = {name: theta[name] for name in self.names(design)}
            design = (
                replace(
                    design[0],
                    groups=tuple(replace(g, index=torch.full_like(g.index, NO_GROUP)) for g in design[0].groups),
                ),
            )
        shared = self._group_noise(design[0], theta, rng, kind == "observation")
        return (
            self._observe(design, theta, shared, rng)
            if kind == "observation"
            else self._average(design, theta, shared, kind == "mean")
        )

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        groups = self._shared(design[0])
        shared = {g.names[0]: self.laws[g.names[0]].sample((1, len(g.levels)), rng)[:, g.index] for g in groups}
        return (replace(design[0], y=self._observe(design, single_draw(theta), shared, rng).T),)

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        y, shared = design[0].y[:, 0], self._group_noise(design[0], theta, rng)
        fitted, (first, *others) = self._average(design, theta, shared)[0], self.own
        scores = torch.full_like(y, torch.nan)
        if not others:
            scores = implied_scores(lambda z: self._generate(design, theta, {first: z, **shared}), self.laws[first], y)
        return Residuals(fitted.numpy(), (y - fitted).numpy(), scores.numpy())

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        rows, given = self._rows(design)
        laplace = Laplace(rows, given)
        with torch.inference_mode(False), torch.no_grad():
            best = laplace.fit(torch.cat([theta[name] for name in given])).value if laplace.affordable else math.nan
        return information(best, len(given)) if math.isfinite(best) else {}

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        return pictures.of_groups(self, replace(design[0], groups=tuple(self._shared(design[0]))), theta, level)
