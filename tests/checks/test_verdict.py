import numpy as np
import pandas as pd
import pytest

import efi_lightning as efi
from efi_lightning.checks.inference import check_bias
from efi_lightning.config.settings import Sampling
from efi_lightning.core.outcome import Outcome
from tests.references import bad_runs, cases
from tests.references.cases import Case
from tests.references.engine import problem_of

RNG = np.random.default_rng(0)
X = RNG.uniform(0.5, 3, 40)
CURVE = pd.DataFrame({"x": X, "y": 2 * X + 0.3 * RNG.standard_normal(40)})


def judge(stretch=1.0, shift=0.0, count=20_000):
    """The reasons against exact draws that have been stretched and moved."""
    case = cases.linear(np.random.default_rng(0))
    x = np.column_stack([np.ones(100), case.table[["x1", "x2"]]])
    draws = np.column_stack(cases.regression_draws(x, case.table.y.to_numpy(), np.random.default_rng(1)))[:count]
    middle = np.median(draws, axis=0)
    draws[:, 1] = middle[1] + stretch * (draws[:, 1] - middle[1]) + shift * draws[:, 1].std()
    problem = problem_of(case)
    outcome = Outcome(problem.names, draws.reshape(4, -1, 4), "efi")
    check_bias(problem, outcome, Sampling("efi", 2000, None, 50_000, 0))
    return outcome.reasons


@pytest.mark.parametrize(
    ("fault", "finding"),
    [({"stretch": 0.85}, "too short"), ({"stretch": 1.15}, "too wide"), ({"shift": 0.3}, "centre of x1 is off")],
)
@pytest.mark.parametrize("count", [4000, 100_000])
def test_well_mixed_but_biased_draws_are_caught(fault, finding, count):
    (reason,) = judge(**fault, count=count)
    assert finding in reason and "x1" in reason


def test_a_long_run_is_not_rejected_for_a_harmless_error():
    assert judge(stretch=0.98, shift=0.03, count=200_000) == []


@pytest.mark.parametrize("fault", bad_runs.FAULTS)
def test_no_spoilt_linear_fit_is_both_trusted_and_wrong(fault):
    case = cases.linear(np.random.default_rng(0))
    assert bad_runs.spoil(case, fault, case.reference()) != (True, True)


@pytest.mark.parametrize(
    ("make", "fault"),
    [(cases.weibull, "λ too small"), (cases.logistic, "lagging weight step"), (cases.robust, "Euler step too large")],
)
def test_spoilt_fits_of_other_models_are_caught(make, fault):
    case = make(np.random.default_rng(0))
    assert bad_runs.spoil(case, fault, case.reference()) == (False, True)


@pytest.mark.parametrize("seed", range(10, 16))
def test_default_fits_of_a_right_model_are_trusted(seed):
    make = [cases.linear, cases.robust, cases.mediation][seed % 3]
    fit = make(np.random.default_rng(seed)).fit(seed=seed)
    assert fit.trusted and fit.method == "efi"


def test_auto_falls_back_with_a_notice():
    fit = cases.linear(np.random.default_rng(0)).fit(lam=1)
    assert fit.trusted and fit.method == "exact"
    assert any("EFI could not be trusted" in notice for notice in fit.notices)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"sampler.step_size": 50}, "diverged"),
        ({"iterations": 10, "chains": 2}, "Raise iterations"),
        ({"max_iterations": 100, "ess": 100_000}, "max_iterations"),
    ],
)
def test_a_failed_chain_says_why(settings, reason):
    fit = cases.linear(np.random.default_rng(0)).fit(method="efi", **settings)
    assert not fit.trusted and reason in fit.reasons[0]


@pytest.mark.parametrize(
    ("formula", "reason"),
    [("y ~ a*b*x", "do not identify"), ("y ~ a + b + c*x", "identify a, b")],
)
def test_what_the_pilot_doubts_is_not_trusted(formula, reason):
    fit = Case(formula, CURVE, None, {"model": "nonlinear"}).fit(ess=200)
    assert not fit.trusted and reason in fit.reasons[0]


def test_a_start_that_is_not_finite_is_replaced_and_a_model_that_never_is_refused():
    assert efi.fit("y ~ sqrt(a)*x", CURVE, model="nonlinear", start={"a": -1}, method="exact", quiet=True).trusted
    with pytest.raises(efi.InputError, match=r"not finite at its start \(a = 3"):
        efi.fit("y ~ log(-x - a**2)", CURVE, model="nonlinear", start={"a": 3})


def test_a_wrong_noise_law_is_a_warning_and_not_a_reason():
    case = cases.linear(np.random.default_rng(0), rows=300)
    assert case.fit(method="exact").warnings == []
    case.table["y"] += 3 * np.random.default_rng(1).exponential(size=300)
    fit = case.fit(method="exact")
    assert fit.trusted and any("are skewed" in warning for warning in fit.warnings)
