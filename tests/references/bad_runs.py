"""Settings that are meant to spoil a fit. Each runs for a fixed length, so that no stopping rule comes to its aid."""

from tests.references.compare import errors, summary_limits

WIDTH, CENTRE = 0.15, 0.3
FAULTS = {
    "λ far too small": {"lam": 0.7},
    "λ too small": {"lam": 2},
    "step too large": {"sampler.step_size": 0.48},
    "Euler step too large": {"sampler": "sgld", "sampler.step_size": 0.2},
    "step too small": {"sampler.step_size": 1e-4},
    "lagging weight step": {"schedule.weight_step": 0.02},
    "slow weight step": {"schedule.weight_step": 0.5},
    "no burn-in": {"schedule.burn_in": 0, "iterations": 25, "sampler.step_size": 0.005},
}


def spoil(case, fault, reference):
    """Whether the spoilt fit was trusted, and whether it is wrong."""
    fit = case.fit(**{"method": "efi", "iterations": 600, **FAULTS[fault]})
    width, centre = errors(summary_limits(fit), reference)
    return fit.trusted, not ((abs(width) <= WIDTH).all() and (abs(centre) <= CENTRE).all())
