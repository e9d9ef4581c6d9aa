"""How far a fit's intervals are from a reference's."""

import numpy as np

LEVELS = [0.025, 0.5, 0.975]


def limits(draws):
    """(3, parameter): the lower limit, the median and the upper limit of draws (..., parameter)."""
    draws = np.asarray(draws)
    return np.quantile(draws.reshape(-1, draws.shape[-1]), LEVELS, axis=0)


def summary_limits(fit):
    return fit.summary()[["lower", "estimate", "upper"]].to_numpy().T


def worst_errors(ours, reference):
    """The errors in width and in centre that are largest in size."""
    return tuple(float(error[np.abs(error).argmax()]) for error in errors(ours, reference))


def errors(ours, reference):
    """From two sets of limits: each relative error in width, and each median's error in standard deviations."""
    width = reference[2] - reference[0]
    return (ours[2] - ours[0]) / width - 1, (ours[1] - reference[1]) / (width / 3.92)


def assert_agrees(fit, reference, bias=0.02):
    """Allow `bias` in width, and three times as many standard deviations in centre, plus 3.5 Monte Carlo errors.

    For a normal law, the relative error of a 95% width is about 0.96/√ESS, and the median's is 1.25/√ESS.
    """
    summary = fit.summary()
    assert fit.trusted, fit.reasons
    error = 3.5 / np.sqrt(summary["ess"].to_numpy())
    assert (bias + 0.96 * error < 0.11).all(), "too few draws to notice an interval that is 15% too short"
    width, centre = errors(summary_limits(fit), np.asarray(reference))
    assert (np.abs(width) < bias + 0.96 * error).all(), width
    assert (np.abs(centre) < 3 * bias + 1.25 * error).all(), centre
