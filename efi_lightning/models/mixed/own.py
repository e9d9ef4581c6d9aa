"""A model of one's own whose `noise` names several laws."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import NEW_GROUP, Design, Equation, Grouping, Reading
from efi_lightning.core.equation import Named
from efi_lightning.core.errors import InputError
from efi_lightning.core.noise import Noise
from efi_lightning.core.per import Shared
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.inference.latent.entry import joint_problem
from efi_lightning.inference.latent.own import OwnRows
from efi_lightning.models.base import Model, single_draw
from efi_lightning.models.goodness import implied_scores
from efi_lightning.models.mixed import pictures
from efi_lightning.models.mixed.values import few_groups, in_rows

NODES, FEWER_NODES = 41, 13  # for the mean over one noise of the rows, and over each of several


class SeveralNoises(Model):
    """The first noise that each row has to itself is solved for. The others are random effects."""

    handles = frozenset({"groups"})

    def __init__(self, model: Model, noises: Mapping[str, object]) -> None:
        self.model = model
        self.columns = {name: law.column for name, law in noises.items() if isinstance(law, Shared)}
        self.own = [name for name in noises if name not in self.columns]
        if not self.own:
            raise InputError('`noise` needs a law that each row has to itself, as in {"error": Normal(0, 1), ...}.')
        laws = {name: noises[name] for name in (*self.own, *self.columns)}
        self.laws = {name: Noise(law.law if isinstance(law, Shared) else law) for name, law in laws.items()}  # type: ignore[arg-type]

    @property
    def reading(self) -> Reading:
        return self.model.reading

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        self.model.refuse_unhandled(design, self.handles | besides)
        if any(group.names for group in design[0].groups):
            raise InputError("A model of one's own takes no group term in its formula. Give the noise with efi.per.")

    def names(self, design: Design) -> tuple[str, ...]:
        return self.model.names(design)

    def notices(self, design: Design) -> list[str]:
        return self.model.notices(design)

    def _shared(self, data: Equation) -> list[Grouping]:
        """A group term for each shared noise."""
        groups, ones = {group.name: group for group in data.groups}, data.x.new_ones(len(data.x), 1)
        return [replace(groups[column], names=(name,), x=ones) for name, column in self.columns.items()]

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,), bound, rows = design, self.model.bind(design), len(design[0].x)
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
        likelihood = OwnRows(bound.generate, bound.parameters, self.laws, [*single, *shared], data.names, x, y)
        doubts = likelihood.find_start(data.responses[0], start)
        problem = joint_problem(self.names(design), likelihood, [*likelihood.names, *dict(likelihood.spreads)])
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

    def _average(self, design: Design, theta: Mapping[str, Tensor], shared: Mapping[str, Tensor]) -> Tensor:
        scores = torch.linspace(-6, 6, NODES if len(self.own) == 1 else FEWER_NODES, dtype=torch.float64)
        weights = torch.softmax(-scores.square() / 2, 0)
        nodes = [self.laws[name].quantile(torch.special.ndtr(scores).numpy()) for name in self.own]
        total = torch.zeros(())
        for places in itertools.product(range(len(scores)), repeat=len(nodes)):
            own = {name: values[at] for name, values, at in zip(self.own, nodes, places, strict=True)}
            total = total + weights[list(places)].prod() * self._generate(design, theta, {**own, **shared})
        return total

    def _observe(
        self, design: Design, theta: Mapping[str, Tensor], shared: Mapping[str, Tensor], rng: np.random.Generator
    ) -> Tensor:
        shape = (len(next(iter(theta.values()))), len(design[0].x))
        return self._generate(
            design, theta, {**{name: self.laws[name].sample(shape, rng) for name in self.own}, **shared}
        )

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        shared = self._group_noise(design[0], theta, rng, kind == "observation")
        return (
            self._observe(design, theta, shared, rng) if kind == "observation" else self._average(design, theta, shared)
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
        return {}

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        return self.model.term_parameters(design)

    def tests(self, design: Design, theta: Mapping[str, np.ndarray]) -> dict[str, float]:
        return self.model.tests(design, theta)

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        return pictures.of_groups(self, replace(design[0], groups=tuple(self._shared(design[0]))), theta, level)
