"""From a likelihood to the problem that suits it: its peak, what the data leave unbounded, and the better method."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.core.suggest import counted, listing
from efi_lightning.inference import crowding
from efi_lightning.inference.boundary import separation
from efi_lightning.inference.boundary.cone import Cone, find_cone
from efi_lightning.inference.boundary.openings import Edge, open_ends
from efi_lightning.inference.boundary.profile import Unbounded, poisson_edge
from efi_lightning.inference.engine.ranges import RangeProblem, score_quantiles
from efi_lightning.inference.laws.cumulative import Cumulative
from efi_lightning.inference.laws.standard import Tabulated
from efi_lightning.inference.problems import Concluding, Deferred, LastWord, Separated
from efi_lightning.inference.search.first_guess import Start, linear_starts
from efi_lightning.inference.search.modes import RIVAL_GAP, second_mode
from efi_lightning.inference.target.density import LOPSIDED, Peak, WeightedDensity
from efi_lightning.inference.target.likelihood import Likelihood, Regression
from efi_lightning.inference.target.linear import LinearRegression

if TYPE_CHECKING:
    from scipy.sparse import sparray

MOST_ROWS = 1000  # beyond this the density is nearly normal, and the exact method is many times quicker
FEW_ROWS = 10  # for each parameter

Engine = Callable[[Peak], Problem]
"""What makes the engine's problem, in place of `RangeProblem`."""


def linear_problem(
    likelihood: LinearRegression, last_words: Sequence[LastWord] = (), engine: Engine | None = None
) -> Problem:
    law, table = likelihood.law, likelihood.table
    x, names, events = table.x.T.numpy(), likelihood.names[: likelihood.columns], law.events(table.seen)
    if not law.discrete:
        if len(rays := separation.rays(x, law.sides(table.seen).numpy())):
            likelihood = Unbounded(likelihood, rays)
        if reason := _too_few_values(likelihood, events):
            return Unsolvable(likelihood.names, reason)
    starts = linear_starts(likelihood, isinstance(getattr(law, "standard", None), Tabulated))
    peak, doubts = best_peak(likelihood, starts, started=False)
    if not peak.converged:
        return Unsolvable(likelihood.names, no_peak(likelihood, peak))
    density = WeightedDensity(likelihood, peak)
    edges, warnings, unbounded = poisson_edge(law, likelihood, peak), [], None
    if isinstance(likelihood, Unbounded):
        edges = likelihood.edges(peak)
        columns = listing(separation.culprits(x, np.abs(likelihood.rays).max(0) > 0, names), 8)
        unbounded = f"Every row that bears on {columns} is censored, so the data bound that effect on one side only."
        warnings.append(f"{unbounded} Use the closed end of the interval. The estimate is little more than that end.")
    elif law.discrete and density.lopsided[1] > LOPSIDED and (cone := _cone(likelihood)):
        what = "classes" if isinstance(law, Cumulative) or law.largest_mean == 1 else "zeros and the other counts"
        found = separation.culprits(x, cone.used[: len(names)], names)
        unbounded = separation.separated(found, what)
        warnings.append(separation.separation_warning(found, what))
        density, edges = cone.cut(density), edges + cone.edges()
    if not law.discrete:
        warnings[:0] = crowding.censored_warnings(len(names), likelihood.rows, events)
    elif likelihood.penalty is None:
        last_words = [partial(crowding.warn_of_drift, peak.free[: len(names)].numpy()), *last_words]
    problem = assemble(likelihood, density, edges, unbounded, last_words, engine)
    if not unbounded and likelihood.penalty is None:
        choose_method(problem, density, separation.few_events(events, max(1, len(names))))
    if engine or likelihood.penalty is not None:
        problem.exact_is_quicker = separation.too_large(likelihood.rows, len(peak.free))
    problem.doubts += doubts
    problem.warnings += warnings
    return problem


def assemble(
    likelihood: Likelihood,
    density: WeightedDensity,
    edges: list[Edge],
    unbounded: str | None,
    last_words: Sequence[LastWord],
    engine: Engine | None = None,
) -> Problem:
    peak, engine = density.peak, engine or partial(RangeProblem, likelihood)
    problem: Concluding
    problem = Separated(likelihood.names, density, unbounded) if unbounded else Deferred(density, partial(engine, peak))
    problem.last_words = [*last_words, partial(open_ends, edges)]
    problem.noise = score_quantiles(*likelihood.scores(likelihood.table, peak.free[None]))
    return problem


def choose_method(problem: Problem, density: WeightedDensity, few_events: str | None) -> None:
    """Say why the exact method should serve, if it should."""
    rows, size = density.rows, len(density.covariance)
    few_rows = f"Rows are few: {rows} for {counted(size, 'parameter')}." if rows < FEW_ROWS * size else None
    problem.prefers_exact = few_events or separation.far_from_normal(*density.lopsided) or few_rows
    if rows > MOST_ROWS:
        problem.exact_is_quicker = f"With {rows:,} rows, EFI would take much longer to give the same answer."


def best_peak(likelihood: Likelihood, starts: list[Start], started: bool) -> tuple[Peak, list[str]]:
    """The highest peak, and a doubt if another with a different fit is nearly as high."""
    peaks = [likelihood.climb(*start) for start in starts]
    found = [peak for peak in peaks if peak.converged]
    if len(found) <= 1 and len(peaks) == 1 or not found:
        return max(peaks, key=lambda peak: peak.height), []
    # A peak's mass goes with its likelihood, since the weight cancels its width. Mirror images tie.
    terms = likelihood.terms(likelihood.table, torch.stack([peak.free for peak in found])[:, None])
    fits = terms.sum(-1).nan_to_num(-torch.inf)
    same = (terms - terms[int(fits.argmax())]).norm(dim=-1) < 0.05
    twins = [peak for peak, is_same in zip(found, same, strict=True) if is_same] or found
    best = twins[0] if started else min(twins, key=lambda peak: (int((peak.free < 0).sum()), peak.free.tolist()))
    for peak, fit, is_same in zip(found, fits, same, strict=True):
        if not is_same and fit > fits.max() - RIVAL_GAP and _distance(best, peak.free) > 2:
            return best, [second_mode(likelihood.names, *likelihood.constrain(torch.stack([best.free, peak.free])))]
    return best, []


def _distance(peak: Peak, free: Tensor) -> float:
    return float(torch.linalg.solve_ex(peak.root.T, free - peak.free).result.norm())


def _too_few_values(likelihood: Regression, events: float) -> str | None:
    """With no more values than coefficients, and limits on one side only, any σ fits however large."""
    table, held = likelihood.table, likelihood.columns - len(getattr(likelihood, "directions", ()))
    both_sides = table.low.isinf().any() and table.high.isinf().any()
    if events > held or both_sides or not likelihood.law.names:
        return None
    return (
        f"Only {counted(int(events), 'row')} escaped censoring, for {counted(held, 'coefficient')}, so the data do not "
        "bound sigma. Drop a term, or fix the scale: by model.sigma, or for lifetimes by model.law=exponential."
    )


def no_peak(likelihood: Likelihood, peak: Peak) -> str:
    place = likelihood.names.index("sigma") if "sigma" in likelihood.names else None
    if place is not None and (likelihood.terms(likelihood.table, peak.free[None, None]).abs() < 0.01).all():
        return (
            "The ranges are so wide that the equation passes through them all with no noise, so the data do not "
            "bound sigma from below. Record the response more finely, or fix the scale by model.sigma."
        )
    return (
        "The likelihood has no single best fit: the data do not identify every parameter, or the equation fits "
        "them with no noise. Remove a term or a parameter, or collect more data."
    )


def _cone(likelihood: LinearRegression) -> Cone | None:
    if likelihood.penalty is not None or getattr(likelihood.law, "link", None) == "identity" or not likelihood.columns:
        return None
    return find_cone(_margins(likelihood))


def _margins(likelihood: Regression) -> "sparray":
    """How far inside each end of its range a row lies, as a linear function of the coefficients and any cuts."""
    from scipy import sparse

    law, seen, x = likelihood.law, likelihood.table.seen, sparse.csr_array(likelihood.table.x.T.numpy())
    if not isinstance(law, Cumulative):
        sides = law.sides(seen).numpy()
        return sparse.vstack([x[sides >= 0], -x[sides <= 0]])
    classes, cuts = seen.low.long().numpy(), sparse.eye_array(len(law.names), format="csr")
    above, below = classes > 0, classes < len(law.names)
    return sparse.block_array([[x[above], -cuts[classes[above] - 1]], [-x[below], cuts[classes[below]]]])
