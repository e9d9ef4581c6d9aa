"""Whether a chain is biased, which R-hat and the effective sample size cannot see."""

from collections.abc import Sequence

import numpy as np

from efi_lightning.core.bias import Errors, Tolerance
from efi_lightning.core.diagnostics import Diagnostics
from efi_lightning.exact.sampling import ExactRun

LEVELS = np.array([0.025, 0.5, 0.975])  # the ends of a 95% interval, and the median
WIDTH_IN_SD = 3.92  # of a normal law's 95% interval


# The errors that pass: in an interval's width as a share of it, and in its centre in standard deviations.
WIDTH, CENTRE = Tolerance(0.03, 0.12), Tolerance(0.08, 0.25)
PROMISED_WIDTH = 0.07  # the limit on a width's error, however long the run
STRICT_WIDTH = 0.045  # the same where failing only hands the fit to the exact method
NORMAL_WIDTH_ERRORS = 3.5  # over √ESS: about 3.6 standard errors of the width of a normal law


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
