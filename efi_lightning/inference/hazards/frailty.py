"""Cox's model with random effects.

Given a baseline, a row's event is a Poisson count, and groups are independent. The samplers of latent terms work on
that model, with the baseline held at a first estimate but for its level in a few periods. The weight then trades
its likelihood for the partial one, so the estimate decides only how quick they are.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial as bound

import torch
from torch import Tensor

from efi_lightning.core.design import Equation, Grouping, Limits
from efi_lightning.core.problem import Problem
from efi_lightning.inference.boundary.openings import open_ends
from efi_lightning.inference.hazards.entry import EXACT_ONLY, mode_of
from efi_lightning.inference.hazards.monotone import find_monotone
from efi_lightning.inference.hazards.partial import Partial
from efi_lightning.inference.latent.entry import joint_density
from efi_lightning.inference.latent.rows import LawRows
from efi_lightning.inference.latent.working import WorkingModel
from efi_lightning.inference.laws.base import Observed
from efi_lightning.inference.laws.poisson import Poisson
from efi_lightning.inference.predictors.identifiability import refuse_unidentified
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.predictors.mean import WHOLE, Line, Shifts
from efi_lightning.inference.predictors.origin import carry_back, centred
from efi_lightning.inference.problems import NoEngine
from efi_lightning.inference.target.likelihood import Table
from efi_lightning.inference.target.regression import Direction, Regression

ROUNDS = 3  # of the baseline's estimate, each given the effects of the last
MOST_LEVELS, FEWEST_EVENTS = 6, 8  # of the baseline over all strata, and for each of them
LEAST_EXPOSURE = 1e-12  # of a row that was never at risk at an event


class GivenBaseline(Regression):
    """The parameters are the level of each stratum that has an event, and then the coefficients.

    Args:
        predictor: (row,), in the risk sets' order, at which the baseline is estimated.
    """

    def __init__(self, partial: Partial, predictor: Tensor) -> None:
        self.sets = sets = partial.sets
        back, strata = sets.order.argsort(), torch.as_tensor(sets.strata)
        exposure = sets.while_at_risk(sets.log_totals(predictor[None])[0].neg().exp())
        self._log_exposure = exposure.maximum(LEAST_EXPOSURE * predictor.neg().exp()).log()[back]
        event = torch.zeros_like(predictor).index_fill(0, sets.events, 1.0)[back]
        levels, self._events = strata[sets.events].unique(return_counts=True)
        self._members = (strata[back, None] == levels).double()
        x = torch.column_stack([self._members, partial.x.T[back]])
        table = Table.of(Observed(event, event, torch.ones_like(event)), x, partial.offset[back] + self._log_exposure)
        super().__init__(
            [*(f"the baseline's level {at}" for at in range(len(levels))), *partial.names],
            table,
            Poisson(),
            Line(x.shape[1]),
        )

    def weight_given(
        self,
        table: Table,
        free: Tensor,
        shifts: Shifts | None = None,
        directions: Sequence[Direction] = (),
        columns: Tensor | None = None,
    ) -> Tensor:
        """With the partial likelihood, over the counts' own likelihood once their levels are integrated out."""
        predictor = self.predictor(table, free[:, None], shifts)
        totals = self.sets.log_totals((predictor - self._log_exposure)[:, self.sets.order])
        expected = (predictor.exp() @ self._members).log() @ self._events.double()
        return super().weight_given(table, free, shifts, directions, columns) + expected - totals.sum(-1)


def _in_periods(data: Equation) -> Equation:
    """Each row cut into periods with equally many events, which become strata. The partial likelihood is the same.

    The more the groups differ, the steeper their common baseline is, and a level for each period lets it follow.
    """
    stop = data.y[:, 0]
    event = torch.ones_like(stop, dtype=torch.bool) if data.limits is None else data.limits.high.isfinite()
    strata = data.strata or Grouping("", ("",), torch.zeros_like(event, dtype=torch.long), (), data.x[:, :0])
    count = max(1, min(MOST_LEVELS // len(strata.levels), int(event.sum()) // FEWEST_EVENTS))
    inner = stop[event].sort().values[torch.arange(1, count) * int(event.sum()) // count - 1].unique()
    cuts = torch.cat([stop.new_tensor([-torch.inf]), inner, stop.new_tensor([torch.inf])])
    entry = cuts[0].expand_as(stop) if data.window is None else data.window[:, 0]
    rows, period = ((entry[:, None] < cuts[1:]) & (stop[:, None] > cuts[:-1])).nonzero(as_tuple=True)
    start, end = entry[rows].maximum(cuts[period]), stop[rows].minimum(cuts[period + 1])
    return replace(
        data.take(rows),
        y=end[:, None],
        limits=Limits("censored", end, end.where(event[rows] & (end == stop[rows]), torch.inf)),
        window=torch.column_stack([start, end + torch.inf]),
        strata=replace(strata.take(rows), index=strata.index[rows] * count + period),
    )


def frailty_problem(names: Sequence[str], partial_of: Callable[[Equation], Partial], data: Equation) -> Problem:
    """`names` are the reported parameters, and `partial_of` gives the partial likelihood of any rows."""
    whole, periods = partial_of(data), _in_periods(replace(data, groups=centred(data.groups, data)))
    layout, partial = Layout(periods.groups, known=data.fixed), partial_of(periods)
    mode, monotone = mode_of(whole), find_monotone(whole)
    coefficients, predictor = mode.free, partial.predictor(mode.free[None])[0]
    for round_ in range(ROUNDS):
        counts = GivenBaseline(partial, predictor)
        levels = counts.columns - len(coefficients)
        if not round_:
            refuse_unidentified(layout, counts.table.x.T, own_noise=False)
        if monotone and (cut := monotone.cone.cut(mode.free)):
            counts.cut = bound(_of_coefficients, cut, levels)
        rows = LawRows(layout, counts, torch.cat([coefficients.new_zeros(levels), coefficients]))
        working = WorkingModel(rows)
        coefficients, shift = rows.plain(working.free[None])[0, levels:], layout.shifts(layout.by_row(working.effects))
        predictor = partial.predictor(coefficients[None])[0] + shift[WHOLE][0, partial.sets.order]
    density = joint_density(names, working, [*counts.names, *layout.names])
    if isinstance(density, Problem):
        return density
    problem, edges = NoEngine(names, density, EXACT_ONLY), monotone.cone.edges() if monotone else []
    problem.last_words = [density.conclude, bound(open_ends, whole, edges), bound(carry_back, data.groups, data)]
    problem.warnings += [monotone.warning] if monotone else []
    return problem


def _of_coefficients(function: Callable[[Tensor], Tensor], levels: int, values: Tensor) -> Tensor:
    return function(values[..., levels:])
