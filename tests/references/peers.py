"""A fit beside a peer's estimates and standard errors."""

import numpy as np


def assert_like_peer(fit, log_likelihood, estimates, errors):
    """Where rows are many, the centres agree within a third of an error, and the widths within a tenth."""
    assert fit.trusted, fit.reasons
    assert abs(fit.statistics["log_likelihood"] - log_likelihood) < 0.06
    table = fit.summary()[: len(estimates)]
    assert (np.abs(table.estimate - estimates) < np.array(errors) / 3).all(), table
    # A width's Monte Carlo error is 0.96/√ESS of itself.
    excess = np.abs((table.upper - table.lower) / (3.92 * np.array(errors)) - 1) - 3 * 0.96 / np.sqrt(table.ess)
    assert (excess < 0.1).all(), table
