"""From a problem to a judged outcome: the choice of method, the verdict and the fall-back."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from efi_lightning.checks.bounds import LEAST_SHARE_INSIDE, Box
from efi_lightning.checks.verdict import LEVELS, bias_reasons, errors_against_exact
from efi_lightning.config.settings import Sampling
from efi_lightning.core import threads
from efi_lightning.core.density import Density
from efi_lightning.core.diagnostics import diagnose
from efi_lightning.core.errors import InputError
from efi_lightning.core.memory import refusing_when_full, require
from efi_lightning.core.mixing import FIXED_ESS, FIXED_R_HAT, mixing_reasons, shortfall
from efi_lightning.core.outcome import Outcome, Unlisted
from efi_lightning.core.problem import ExactOnly, Problem, Unsolvable
from efi_lightning.core.progress import stage
from efi_lightning.exact.sampling import sample_exact

# The effective size of the exact run that checks EFI. Each of its draws may cost a pass over the rows.
REFERENCE_ESS = 8000
RIDGE_REFERENCE_ESS = 2000  # the lower aim for a slow sampler, such as the one that follows ridges
LEAST_REFERENCE_ESS = 1000  # a reference run with less is too noisy to judge by
REFERENCE_CELLS = 4e6  # effective draws × rows: the work above which a large table gets a shorter reference run
PROPOSAL_BLOCKS = 100  # a run of the exact method is about this many operations deep
DRAW_BYTES = 80  # of one value, with the copies that its diagnostics take
CLOSE_CALL = (0.75, 1.4)  # as a share of the error that is allowed


RunEngine = Callable[[Sampling], list[Outcome]]


def infer(problem: Problem, sampling: Sampling, run_efi: RunEngine) -> Outcome:
    """Sample one table by `sampling.method`. `run_efi` runs the engine, and is called only if that is needed."""
    if isinstance(problem, Unsolvable):
        return finish(problem, _no_draws(problem, sampling))
    if sampling.method == "exact" and not _invertible(problem):
        raise InputError("method=exact needs an equation that can be solved for its noise. Use method=efi.")
    size = DRAW_BYTES * sampling.ess * len(problem.names) * (sampling.iterations is None)
    require(size, f"Reaching ess={sampling.ess:,.0f}", "Lower ess: a few thousand are enough for any interval.")
    with refusing_when_full():
        if problem.bounds:
            return _within_bounds(problem, sampling, run_efi)
        return finish(problem, _sample(problem, sampling, run_efi))


def _no_draws(problem: Problem, sampling: Sampling, *reasons: str) -> Outcome:
    draws = np.zeros((1, 0, len(problem.names)))
    return Outcome(problem.names, draws, sampling.method.replace("auto", "efi"), list(reasons))


def _sample(problem: Problem, sampling: Sampling, run_efi: RunEngine) -> Outcome:
    if sampling.method == "exact":
        return run_exact(problem, sampling)
    if sampling.method == "auto" and problem.prefers_exact:
        outcome = run_exact(problem, sampling)
        outcome.notices.append(f"{problem.prefers_exact} So the draws come from method=exact.")
        return outcome
    if isinstance(problem, ExactOnly):
        return _no_draws(problem, sampling, f"{problem.prefers_exact} Use method=auto or method=exact.")
    (outcome,) = run_efi(sampling)
    # A step that warm-up had to cut shows a curved tube, whose tails EFI may miss. A fall-back costs little.
    curved = outcome.details["step_size"] < problem.step_size / 2
    check_bias(problem, outcome, sampling, strict=curved and may_fall_back(problem, sampling))
    if not (outcome.reasons and may_fall_back(problem, sampling)):
        return outcome
    fallback = run_exact(problem, sampling)
    fallback.details["efi"] = {**outcome.details, **_compared(outcome, fallback), "reasons": outcome.reasons}
    finding = outcome.reasons[0].split(". ")[0]
    fallback.notices.append(f"EFI could not be trusted here, so the draws come from method=exact. {finding}.")
    return fallback


def _within_bounds(problem: Problem, sampling: Sampling, run_efi: RunEngine) -> Outcome:
    """Sample so much that enough is left within the bounds, or where little would be, sample within them."""
    box, share, within = Box(problem), 0.5, None
    if problem.density is not None and _invertible(problem):
        trial = run_exact(problem, replace(sampling, ess=FIXED_ESS, iterations=None)).draws
        share, within = float(box.holds(trial).mean()), box.within(problem.density, trial)
    little = f"Only {share:.1%} of the fiducial law lies within the bounds, which is too little for EFI."
    if share >= LEAST_SHARE_INSIDE or within is None:
        # The chains end up as long as the shortest, which costs some more.
        longer = replace(sampling, ess=sampling.ess / max(share, LEAST_SHARE_INSIDE / 10) ** 1.25)
        outcome = _sample(problem, longer, run_efi)
    elif sampling.method == "efi":
        outcome = _no_draws(problem, sampling, f"{little} Use method=auto or method=exact.")
    else:
        outcome = run_exact(problem, sampling, within)
        outcome.notices += [f"{little} So the draws come from method=exact."] * (sampling.method == "auto")
    outcome.warnings += box.conflict(share)
    return finish(problem, outcome)


def _compared(abandoned: Outcome, exact: Outcome) -> dict[str, float]:
    """The width and the speed of the draws that were given up, by which a sweep compares its settings."""
    if not (abandoned.draws.size and abandoned.sampling_seconds and np.isfinite(abandoned.draws).all()):
        return {}
    own, right = (np.ptp(np.quantile(run.draws, LEVELS, axis=(0, 1)), axis=0) for run in (abandoned, exact))
    diagnostics = diagnose(np.moveaxis(abandoned.draws, -1, 0))
    ess = np.minimum(diagnostics.ess_bulk, diagnostics.ess_tail).min()
    figures = {"width_ratio": np.mean(own / right), "ess_per_second": ess / abandoned.sampling_seconds}
    return {name: round(float(value), 4) for name, value in figures.items() if np.isfinite(value)}


def _invertible(problem: Problem) -> bool:
    return problem.density is not None and problem.density.exact


def may_fall_back(problem: Problem, sampling: Sampling) -> bool:
    # What the pilot doubts, such as a second mode, would trouble the exact method just as much.
    return sampling.method == "auto" and _invertible(problem) and not problem.doubts


def finish(problem: Problem, outcome: Outcome) -> Outcome:
    """Add what the pilot found, let the family conclude, and cut the draws to any bounds."""
    outcome.reasons[:0] = problem.doubts
    outcome.warnings += problem.warnings
    outcome.noise = problem.noise_quantiles()
    if outcome.draws.size and np.isfinite(outcome.draws).all():
        problem.conclude(outcome)
        if problem.bounds:
            Box(problem).cut(outcome)
            left = diagnose(np.moveaxis(outcome.draws, -1, 0))
            advice = "Too few lie within the bounds. Check the bounds, or raise ess."
            outcome.reasons = outcome.reasons or mixing_reasons(outcome.names, left, FIXED_ESS, True, advice)
    return outcome


def _affordable(density: Density) -> float:
    return min(REFERENCE_ESS, REFERENCE_CELLS / getattr(density, "rows", 1))


def run_exact(problem: Problem, sampling: Sampling, density: Density | None = None) -> Outcome:
    density = density or problem.density
    assert density is not None
    length, rng = sampling.iterations, np.random.default_rng([sampling.seed, 1])
    # Where draws cost next to nothing, more of them halve the Monte Carlo error.
    aim = max(sampling.ess, min(4 * sampling.ess, _affordable(density)))
    work = density.rows * max(1, len(problem.names) / 10) * aim / PROPOSAL_BLOCKS
    with stage("Sampling by the exact method"), threads.sized(work):
        run = sample_exact(density, rng, aim, sampling.max_iterations, length, slow_ess=sampling.ess)
    advice = (
        "Raise iterations."
        if length
        else "The data may barely identify that parameter. Try a simpler model, other parameters, or more data."
    )
    reasons = mixing_reasons(problem.names, run.diagnostics, sampling.ess, bool(length), advice)
    details = {"sampler": run.sampler, "chains": run.draws.shape[0], "iterations": run.draws.shape[1]}
    outcome = Outcome(
        problem.names, run.draws, "exact", reasons + run.doubts, sampling_seconds=run.seconds, details=details
    )
    if run.carried is not None:
        outcome.unlisted["carried"] = Unlisted(run.carried)
    return outcome


@torch.no_grad()
def check_bias(problem: Problem, outcome: Outcome, sampling: Sampling, strict: bool = False) -> None:
    """Compare draws that seem to have mixed with the law that they should follow, and add any reason found."""
    density = problem.density
    if outcome.reasons:
        return
    diagnostics = diagnose(np.moveaxis(outcome.draws, -1, 0))
    advice = (
        "Use the default settings if you changed any, or try a smaller sampler.step_size, a larger lam or a larger ess"
    )
    if own := problem.compare(outcome.draws, diagnostics):
        errors, against, advice = own.errors, own.against, f"{advice}. {own.advice}"
    elif density is None:
        return  # With no law to compare them to, the family judges the draws in `conclude`.
    else:
        first, rng = max(LEAST_REFERENCE_ESS, _affordable(density)), np.random.default_rng([sampling.seed, 2])
        for ess in (first, 3 * first):
            longest, ridge_ess = 10 * REFERENCE_ESS, min(ess, RIDGE_REFERENCE_ESS)
            with stage("Checking the draws"):
                reference = sample_exact(density, rng, ess, longest, None, FIXED_R_HAT, ridge_ess)
            if shortfall(reference.diagnostics, LEAST_REFERENCE_ESS, FIXED_R_HAT).max() > 1:
                outcome.reasons.append(
                    "The draws could not be checked, because the exact sampler did not mix on this density. "
                    "The data may barely identify a parameter. Try a simpler model, other parameters, or more data."
                )
                return
            errors = errors_against_exact(outcome.draws, diagnostics, reference, strict)
            # A close call should not turn on the yardstick's own Monte Carlo error.
            if reference.sampler == "ridge" or not CLOSE_CALL[0] < errors.width_excess.max() < CLOSE_CALL[1]:
                break
        against, advice = "the exact fiducial density", f"{advice}, or use method=exact."
    outcome.details["check"] = {
        "against": against,
        "largest_width_error": round(float(np.abs(errors.width).max()), 4),
        "largest_centre_error": round(float(np.abs(errors.centre).max()), 4),
    }
    outcome.reasons += bias_reasons(outcome.names, errors, against, advice)
