"""Averages over the law of the random effects, for rows that belong to no group."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.design import NEW_GROUP, NO_GROUP
from efi_lightning.inference.latent import blocks
from efi_lightning.inference.laws.base import Law
from efi_lightning.inference.predictors.layout import Effect, Layout
from efi_lightning.inference.predictors.mean import WHOLE
from efi_lightning.models.law_model import SHIFT

Theta = Mapping[str, Tensor]
HERMITE_NODES = {1: 15, 2: 7, 3: 4}  # along each axis, by the number of axes. More axes get 3, which suits a quintic
SPACING = 1.5  # between nodes, on the predictor's scale: the trapezoid rule is then right to 1e-5 for a logit
MOST_NODES = 40  # on each side. They keep that accuracy up to a spread of 9
HALVINGS = 18  # of the range of a quantile's logarithm


def with_shifts(theta: Theta, shifts: Theta) -> dict[str, Tensor]:
    return {**theta, **{SHIFT + name: shift + theta.get(SHIFT + name, 0.0) for name, shift in shifts.items()}}


def of_no_group(effect: Effect, theta: Theta) -> Tensor:
    """(row,): which rows have neither a fitted group of this effect nor a new one."""
    return effect.index == NO_GROUP if effect.vector in theta else effect.index != NEW_GROUP


class Population:
    """What the unknown effects add to the parameters is jointly normal, so it has one axis for each parameter.

    `theta` has the shifts of the effects that are known.
    """

    def __init__(self, layout: Layout, theta: Theta) -> None:
        self.theta, columns = theta, [effect.x * of_no_group(effect, theta) for effect in layout.effects]
        self.names = list(dict.fromkeys(e.parameter for e, x in zip(layout.effects, columns, strict=True) if x.any()))
        if not self.names:
            return
        if all((x == x[0]).all() for x in columns):
            columns = [x[:1] for x in columns]
        spread = layout.spread_of(torch.stack([theta[name] for name in layout.names], dim=-1))
        # For each independent noise, how far a unit of it moves each parameter.
        units = torch.eye(len(columns), dtype=torch.float64)[..., None, None]
        loads = [layout.shifts([*map(torch.mul, spread.scales, spread.correlated(unit))], columns) for unit in units]
        covariance = [
            [
                sum(load[a] * load[b] for load in loads) * (1 + 1e-9 * (a == b)) + 1e-300 * (a == b)
                for b in self.names[: at + 1]
            ]
            for at, a in enumerate(self.names)
        ]
        self.root = blocks.cholesky(covariance)  # type: ignore[arg-type]

    def _nodes(self) -> Iterator[tuple[float, Theta]]:
        """Weights that add up to 1, each with its θ."""
        if not self.names:
            yield 1.0, self.theta
            return
        if self.names == [WHOLE]:
            widest = float(self.root[0][0].amax(-1).nanquantile(0.99))
            reach = 4.5 + min(widest, 2.0)  # A rare event's chance has its mass as far out as the spread.
            places = np.linspace(-reach, reach, 1 + 2 * min(MOST_NODES, math.ceil(reach * max(1.0, widest / SPACING))))
            weights = np.exp(-(places**2) / 2)
        else:
            places, weights = np.polynomial.hermite_e.hermegauss(HERMITE_NODES.get(len(self.names), 3))
        for at in map(list, itertools.product(range(len(places)), repeat=len(self.names))):
            shifts = blocks.times(self.root, torch.as_tensor(places[at]).unbind())
            yield (
                float((weights[at] / weights.sum()).prod()),
                with_shifts(self.theta, dict(zip(self.names, shifts, strict=True))),
            )

    def mean(self, function: Callable[[Theta], Tensor], law: Law | None = None) -> Tensor:
        """Of any prediction. With `law`, it is that law's mean, which may have a closed form."""
        if law is not None and self.names == [WHOLE] and law.log_linear:
            return function(with_shifts(self.theta, {WHOLE: self.root[0][0].square() / 2}))
        if law is not None and self.names == [WHOLE] and law.link == "identity" and law.location_scale:
            return function(self.theta)
        return sum(weight * function(theta) for weight, theta in self._nodes())  # type: ignore[return-value]

    def quantile(self, of_group: Callable[[Theta], Tensor], surviving: Callable[..., Tensor], share: float) -> Tensor:
        """The time that `share` of the population outlive. It lies within the range of the groups' own."""
        if not self.names:
            return of_group(self.theta)
        low = high = of_group(self.theta).log()
        for _, theta in self._nodes():
            own = of_group(theta).log()
            low, high = low.minimum(own), high.maximum(own)
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            later = self.mean(partial(surviving, time=middle.exp())) > share
            low, high = middle.where(later, low), high.where(later, middle)
        return ((low + high) / 2).exp()
