"""The fiducial density of any likelihood whose rows are independent given the effects.

The normal law of a `WorkingModel` only *proposes* the parameters and effects, at each value of the spreads. Every
proposal is weighed by the true likelihood, so nothing is approximated.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.density import Weighed
from efi_lightning.exact.ladder import MANY_PARAMETERS
from efi_lightning.inference.latent import blocks
from efi_lightning.inference.latent.blocks import Lower
from efi_lightning.inference.latent.elimination import FrozenElimination, Outer, SparseElimination
from efi_lightning.inference.latent.nodes import Chart, nodes_of, recentred
from efi_lightning.inference.latent.target import LatentTarget
from efi_lightning.inference.latent.working import WorkingModel
from efi_lightning.inference.predictors.layout import Spread

FIRST_NODES = 4  # for each of up to two effects: enough where a group's law is nearly normal
MOST_NODES, MOST_CELLS = 32, 2**14  # either limit will do: on few rows, more nodes still cost less than gradients
STEADY = 0.3  # the variance of a log weight at a fixed point
PICKS = 3  # of the groups' effects, over which an uneven fiducial weight is averaged
FEW_EFFECTS = 12  # up to which the spreads' tails are too heavy for Hamiltonian steps to do better than the nodes
REPEATS = 48  # they give that variance to a fifth


class Located(NamedTuple):
    """The linear model's law at each point, and the noise that gives the point's parameters under it."""

    spread: Spread
    root: Lower
    outer: Outer
    standard: Tensor


class Placed(NamedTuple):
    """All the unknowns, with several candidates for each leading group.

    Attributes:
        effects: Each is (node, point, group) if it leads, and otherwise (point, group).
        by_group: (node, point, leading group), the log density of a group's effects and rows.
        common: (point,), the rest of the log density, but for the fiducial Jacobian.
    """

    spread: Spread
    free: Tensor
    effects: list[Tensor]
    by_group: Tensor
    common: Tensor


class JointTarget(LatentTarget):
    """The points are the spreads' coordinates, and then the standardised parameters of the rows' law.

    Its parameters are those of the rows' law, and then the layout's names.
    """

    def __init__(self, working: WorkingModel) -> None:
        self.rows, self.layout, self.units, self.free = working.rows, working.layout, working.units, working.free
        self.elimination = working.elimination
        if isinstance(self.elimination, SparseElimination):
            self.elimination = FrozenElimination(self.elimination, self.layout.spread(working.centre[None], self.units))
        size, self.table_rows = len(self.free), self.rows.length
        self.centre = torch.cat([working.centre, working.centre.new_zeros(size)])
        self.covariance = torch.block_diag(working.covariance, torch.eye(size, dtype=torch.float64))
        lead = self.layout.lead
        # With no leading grouping, all the rows are one group, which has no effect to integrate over.
        self._index = self.layout.effects[lead[0]].index if lead else torch.zeros(self.rows.length, dtype=torch.long)
        self._sizes = [self.elimination.size - size, *(self.layout.groups[at] for at in self.layout.lead)]
        self.hidden, self.nodes = sum(self._sizes), FIRST_NODES ** min(2, len(self.layout.lead))
        self._careful = False
        self.differentiable = bool(self.layout.rest) or not (lead and self.rows.linear) or self.hidden > FEW_EFFECTS
        self._least_cells = self.cells = 2 * len(self._index) + self.elimination.cells

    def _locate(self, points: Tensor) -> Located:
        own, standard = points.split([len(self.layout.names), len(self.free)], dim=-1)
        spread = self.layout.spread(own, self.units)
        return Located(spread, *self.elimination.solve(spread), standard)

    def _outer(self, located: Located, rest: Tensor) -> tuple[Tensor, Chart]:
        """From the noise of the outer effects, the outer unknowns, and the working law of the leading effects."""
        values = located.outer.draw(torch.cat([rest, located.standard], dim=-1))
        return values, Chart(self.elimination.lead_scores(located.root, values), located.root)

    def _place(self, located: Located, values: Tensor, lead: Sequence[Tensor]) -> Placed:
        layout, spread = self.layout, located.spread
        effects, shift = self.elimination.arrange(lead, values)
        free, priors = self.free + shift, self.rows.log_priors(spread, effects)
        by_row = self.rows.log_prob(free, spread.scales, layout.by_row(effects))
        if lead:
            by_group = sum(priors[at] for at in layout.lead).scatter_add(-1, self._index.expand_as(by_row), by_row)  # type: ignore[union-attr]
        else:
            by_group = by_row.sum(-1)[None, :, None]
        common = spread.log_weight - spread.log_root(layout.groups) - located.outer.log_root
        return Placed(spread, free, effects, by_group, common + sum(priors[at].sum(-1) for at in layout.rest))

    def _weighed(self, placed: Placed, effects: list[Tensor], log_prob: Tensor) -> Weighed:
        spread, rows = placed.spread, self.rows
        jacobian = rows.log_jacobian(placed.free, spread.scales, self.layout.by_row(effects))
        scales = [spread.scales[at] for at in self.layout.scaled]
        parameters = torch.cat(
            [rows.parameters(placed.free, scales), *self.layout.correlations_of(spread.roots)], dim=-1
        )
        return Weighed(log_prob + jacobian, parameters, self.layout.named(rows.reported(spread.scales, effects)))

    def _single(self, points: Tensor, noise: Tensor) -> tuple[Placed, Tensor]:
        rest, *lead = noise.split(self._sizes, dim=-1)
        located = self._locate(points)
        values, chart = self._outer(located, rest)
        placed = self._place(located, values, chart.effects([part[None] for part in lead]))
        by_group = placed.by_group[0] - (blocks.log_root(chart.root) if lead else 0.0)
        return placed, placed.common + by_group.sum(-1) + noise.square().sum(-1) / 2

    def guide(self, points: Tensor, noise: Tensor) -> Tensor:
        placed, log_prob = self._single(points, noise)
        effects = self.layout.by_row([values[0] if values.dim() == 3 else values for values in placed.effects])
        return log_prob + self.rows.steering(placed.free, placed.spread, effects)

    def evaluate(self, points: Tensor, noise: Tensor) -> Weighed:
        placed, log_prob = self._single(points, noise)
        return self._weighed(
            placed, [values[0] if values.dim() == 3 else values for values in placed.effects], log_prob
        )

    def propose(self, points: Tensor, rng: np.random.Generator) -> Weighed:
        if not self.layout.lead:
            return super().propose(points, rng)
        return self._integrate(self._locate(points), self.nodes, rng)

    def effects_given(self, parameters: Tensor, rng: np.random.Generator) -> Tensor:
        """For one grouping."""
        spread = self.layout.spread_of(parameters[:, len(self.free) :])
        root, outer = self.elimination.solve(spread)
        standard = self.elimination.noise_for(outer, self.rows.free(parameters) - self.free)
        effects = self._integrate(Located(spread, root, outer, standard), 2 * self.nodes, rng).carried
        assert effects is not None
        return effects

    def _integrate(self, located: Located, nodes: int, rng: np.random.Generator) -> Weighed:
        """Over each leading group's effects, keeping one node. The error is so small that the groups can be many."""
        shape = (len(located.standard), self._sizes[1])
        rest = torch.from_numpy(rng.standard_normal((shape[0], self._sizes[0])))
        values, chart = self._outer(located, rest)
        charts = [chart]
        if self._careful and not self.rows.linear:
            charts = [recentred(lambda lead: self._place(located, values, lead).by_group, chart)]
        elif self._careful:
            charts.append(self._of_effects(located.spread))
        lead, log_weights = nodes_of(charts, nodes, shape, rng)
        placed = self._place(located, values, lead)
        masses = (placed.by_group + log_weights).nan_to_num_(-math.inf)
        top = masses.amax(0)
        mass = (masses - top).clamp_(min=-600).exp_().cumsum(0)
        log_prob = placed.common + rest.square().sum(-1) / 2 + (top + mass[-1].log()).sum(-1)

        def pick() -> Weighed:
            chosen = (mass[:-1] < mass[-1] * torch.from_numpy(rng.random(shape))).sum(0, keepdim=True)
            effects = [values.gather(0, chosen)[0] if values.dim() == 3 else values for values in placed.effects]
            return self._weighed(placed, effects, log_prob)

        return _averaged([pick() for _ in range(PICKS)], rng) if len(charts) > 1 else pick()

    def _of_effects(self, spread: Spread) -> Chart:
        """Their own law. A group whose rows say little, as where all are 0, has that law with one end cut off."""
        precisions, lead, zero = spread.precisions(), self.layout.lead, 0 * spread.scales[0]
        matrix = [[precisions.get((a, b), zero) for b in lead if b <= a] for a in lead]
        return Chart([zero] * len(lead), blocks.cholesky(matrix))

    def found(self) -> bool:
        """Whether the working model has ended where the density is not zero."""
        points = self.centre.expand(FIRST_NODES, -1)
        return bool(self.propose(points, np.random.default_rng(0)).log_prob.isfinite().any())

    def steady(self) -> None:
        self._careful = True

    def ready(self, rng: np.random.Generator) -> bool:
        """Add nodes until the weights are steady, or until that no longer helps."""
        if len(self.centre) > MANY_PARAMETERS:
            self.differentiable = True
            return False
        if not self.layout.lead:
            return True
        points, last = self.centre.expand(REPEATS, -1), math.inf
        while self.nodes <= MOST_NODES or self.nodes * len(self._index) <= MOST_CELLS:
            self.cells = max(self._least_cells, self.nodes * len(self._index))
            variance = float(torch.cat([self.propose(part, rng).log_prob for part in self.chunks(points)]).var())
            if variance < STEADY or (variance > 0.8 * last and variance < 4 * STEADY):
                return True
            self.nodes, last = 2 * self.nodes, variance
        if self.differentiable:
            self.cells = self._least_cells
        return not self.differentiable


def _averaged(estimates: Sequence[Weighed], rng: np.random.Generator) -> Weighed:
    """The sum of estimates at the same points, with the effects of one of them, chosen by its share."""
    log_probs = torch.stack([one.log_prob for one in estimates]).nan_to_num(-math.inf, -math.inf, -math.inf)
    chosen = (log_probs + torch.from_numpy(rng.gumbel(size=log_probs.shape))).argmax(0)
    carried = torch.stack([one.carried for one in estimates])[chosen, torch.arange(len(chosen))]  # type: ignore[misc]
    return Weighed(log_probs.logsumexp(0), estimates[0].values, carried)
