"""From a partial likelihood to its problem."""

from functools import partial as bound

from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem, Unsolvable
from efi_lightning.core.suggest import listing
from efi_lightning.inference import crowding
from efi_lightning.inference.boundary.openings import open_ends
from efi_lightning.inference.hazards.monotone import find_monotone
from efi_lightning.inference.hazards.partial import Partial
from efi_lightning.inference.problems import NoEngine
from efi_lightning.inference.search.newton import Mode, gradients
from efi_lightning.inference.target.density import LOPSIDED, WeightedDensity, departures

EXACT_ONLY = "Cox's model leaves the baseline free, so its rows have no noise of their own for EFI to impute."
LARGE = 20_000  # rows × columns, from which the weight costs more than the rest of a fit
STRAIGHT = 0.1  # a likelihood that is less lopsided rests on 170 events or more in every coefficient
FIRST_STEPS = 8  # enough for a maximum that is not far out


def mode_of(partial: Partial) -> Mode:
    free, root, unseen = partial.start()
    if len(unseen):
        names = [name for name, part in zip(partial.names, unseen.abs().amax(0), strict=True) if part > 0.01]
        raise InputError(
            f"Cox's model compares the rows that are at risk together, and those say nothing of {listing(names)}. "
            "That happens to a column that is constant within each stratum or that only follows the time, and to a "
            "level that was never at risk at an event. Remove it."
        )
    if partial.x.numel() > LARGE:
        best = partial.best_fit(free, root, FIRST_STEPS)
        if best.converged and departures(partial.log_likelihood, partial.rows, best).max() < STRAIGHT:
            partial.tilt = gradients(partial.log_weight, partial.rows, best.free[None])[0]
            return best._replace(free=best.free + partial.tilt @ best.root.T @ best.root)
    return partial.mode(free, root) if len(free) else Mode(free, root, 0.0, True)


def cox_problem(partial: Partial) -> Problem:
    mode = mode_of(partial)
    if not mode.converged:
        return Unsolvable(partial.names, "The events are too few to identify every coefficient. Remove a term.")
    density = WeightedDensity(partial, mode)
    problem = NoEngine(partial.names, density, EXACT_ONLY)
    problem.last_words = [bound(crowding.warn_of_drift, mode.free.numpy())]
    if density.lopsided[1] > LOPSIDED and (monotone := find_monotone(partial)):
        partial.cut = monotone.cone.cut(mode.free)
        problem.last_words = [*problem.last_words, bound(open_ends, partial, monotone.cone.edges())]
        problem.warnings.append(monotone.warning)
    return problem
