"""Whether a chain is biased, which R-hat and the effective sample size cannot see."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from efi_lightning.diagnostics import Diagnostics
from efi_lightning.exact.logit import LogitDensity
from efi_lightning.exact.sampling import ExactRun

LEVELS = np.array([0.025, 0.5, 0.975])
WIDTH_IN_SD = 3.92
STANDARD_ERRORS = 3.0
SCORE_DRAWS = 6000


class Tolerance(NamedTuple):
    """An error passes when it is within `harmless` plus its Monte Carlo error, and never past `limit`."""

    harmless: float
    limit: float | np.ndarray

    def excess(self, error: np.ndarray, standard_error: np.ndarray) -> np.ndarray:
        allowed = np.minimum(self.harmless + STANDARD_ERRORS * standard_error, self.limit)
        return np.nan_to_num(np.abs(error) / allowed, nan=np.inf)


WIDTH, CENTRE = Tolerance(0.03, 0.12), Tolerance(0.08, 0.25)
PROMISED_WIDTH, STRICT_WIDTH = 0.07, 0.045
NORMAL_WIDTH_ERRORS = 3.5  # over √ESS: about 3.6 standard errors of the width of a normal law
# The likelihood only approximates the law of a classifier's draws.
SCORE_WIDTH, SCORE_CENTRE = Tolerance(0.08, 0.12), Tolerance(0.1, 0.2)
AMBIGUITY = 0.25  # in standard deviations


class Errors(NamedTuple):
    """For each parameter: the interval's relative error in width, and its centre's in standard deviations."""

    width: np.ndarray
    width_excess: np.ndarray
    centre: np.ndarray
    centre_excess: np.ndarray


def _quantiles(draws: np.ndarray, diagnostics: Diagnostics) -> tuple[np.ndarray, np.ndarray]:
    """The limits and the median, (3, parameter), and their standard errors from the spacing of nearby quantiles."""
    reach = np.array([0.01, 0.1, 0.01])
    low, middle, high = np.quantile(
        draws.reshape(-1, draws.shape[-1]), [LEVELS - reach, LEVELS, LEVELS + reach], axis=0
    )
    ess = np.stack([diagnostics.ess_tail, diagnostics.ess_bulk, diagnostics.ess_tail])
    return middle, (high - low) / (2 * reach[:, None]) * np.sqrt((LEVELS * (1 - LEVELS))[:, None] / ess)


def errors_against_exact(draws: np.ndarray, diagnostics: Diagnostics, reference: ExactRun, strict: bool) -> Errors:
    ours, our_errors = _quantiles(draws, diagnostics)
    theirs, their_errors = _quantiles(reference.draws, reference.diagnostics)
    span = theirs[2] - theirs[0]
    gaps, variances = (ours - theirs) / span, (our_errors**2 + their_errors**2) / span**2
    width, width_error = gaps[2] - gaps[0], np.sqrt(variances[0] + variances[2])
    # Both the median and the middle of the interval must be in place.
    centres = WIDTH_IN_SD * np.stack([gaps[1], (gaps[0] + gaps[2]) / 2])
    excess = CENTRE.excess(centres, WIDTH_IN_SD * np.stack([np.sqrt(variances[1]), width_error / 2]))
    centre = np.take_along_axis(centres, excess.argmax(0)[None], 0)[0]
    # A heavy tail has a large standard error, and is also where a chain falls short. It earns no extra allowance.
    ess = np.minimum(np.minimum(diagnostics.ess_bulk, diagnostics.ess_tail), reference.diagnostics.ess_tail)
    limit = STRICT_WIDTH if strict else np.clip(NORMAL_WIDTH_ERRORS / np.sqrt(ess), PROMISED_WIDTH, WIDTH.limit)
    return Errors(width, WIDTH._replace(limit=limit).excess(width, width_error), centre, excess.max(0))


def errors_against_score(draws: np.ndarray, diagnostics: Diagnostics, density: LogitDensity) -> Errors:
    """By Stein's identities, `E[∇log q] = 0` and `E[(θ − θ₀) ∇log qᵀ] = −I`, which need no second sampler."""
    flat = torch.as_tensor(draws.reshape(-1, draws.shape[-1]))
    points = density.points(flat)
    deviations = points - points.mean(0)
    some = torch.linspace(0, len(points) - 1, min(len(points), SCORE_DRAWS)).long()
    # For a Gaussian q, the covariance times the score is the way from a draw to the centre of q.
    covariance = deviations.T @ deviations / len(points)
    pulls = density.parameters(density.score(points[some]) @ covariance).numpy()
    inwards = density.parameters(density.jacobian_score(points) @ covariance).numpy()
    spread = density.parameters(deviations[some]).numpy()
    sd = spread.std(0)
    width = np.sqrt(np.maximum(-(spread * (pulls - pulls.mean(0))).mean(0), 0)) / sd - 1
    # Classes do not settle the Jacobian. The centre may lie between the one with Jeffreys' form and the one with none.
    centre = -(pulls.mean(0) + spread.mean(0) + inwards) / sd
    leeway = np.clip(-inwards / sd, -AMBIGUITY, AMBIGUITY)
    centre -= np.clip(centre, np.minimum(leeway, 0), np.maximum(leeway, 0))
    error = np.sqrt(1 / np.minimum(diagnostics.ess_bulk, len(some)))
    return Errors(width, SCORE_WIDTH.excess(width, error), centre, SCORE_CENTRE.excess(centre, error))


def bias_reasons(names: Sequence[str], errors: Errors, against: str, advice: str) -> list[str]:
    findings = []
    worst = int(errors.width_excess.argmax())
    if errors.width_excess[worst] > 1:
        width = errors.width[worst]
        findings.append(f"the interval of {names[worst]} is {abs(width):.0%} too {'wide' if width > 0 else 'short'}")
    worst = int(errors.centre_excess.argmax())
    if errors.centre_excess[worst] > 1:
        findings.append(f"the centre of {names[worst]} is off by {abs(errors.centre[worst]):.2f} standard deviations")
    return [f"The draws disagree with {against}: {', and '.join(findings)}. {advice}"] if findings else []
