"""A message names the real cause, and says nothing that the data do not bear out."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from torch.distributions import Normal, constraints

import efi_lightning as efi
from efi_lightning.core.errors import InputError
from tests.catalogue.groups import grouped

QUICK = {"quiet": True, "method": "exact", "ess": 400}


@pytest.fixture(scope="module")
def table():
    return grouped(np.random.default_rng(3), groups=10)


def test_one_wild_code_does_not_stop_a_robust_fit(table):
    fit = efi.fit("y ~ x", table.assign(y=table.y.where(table.index != 7, 999999999)), model="robust", **QUICK)
    assert fit.trusted and "999999999" in " ".join(fit.warnings)
    theirs = stats.linregress(table.x.drop(7), table.y.drop(7))
    assert fit.summary().estimate["x"] == pytest.approx(theirs.slope, abs=theirs.stderr)


def test_counts_that_are_all_zero_have_an_open_end():
    fit = efi.fit("y ~ 1", pd.DataFrame({"y": [0] * 30}), model="poisson", quiet=True)
    low, high = fit.interval("Intercept")
    assert fit.trusted and low == -np.inf
    assert np.exp(high) == pytest.approx(stats.gamma.ppf(0.975, 0.5, scale=1 / 30), rel=0.1)


def test_a_call_that_loses_the_gradient_is_named(table):
    class Rise(efi.Model):
        parameters = {"top": constraints.real, "rate": constraints.positive, "sigma": constraints.positive}
        noise = Normal(0, 1)

        def generate(self, x, z, theta):
            shape = torch.as_tensor(special.erf((theta["rate"] * x["age"]).detach().numpy()))
            return theta["top"] * shape + theta["sigma"] * z

    with pytest.raises(InputError, match="loses the gradient in 'rate'"):
        efi.fit("height ~ age", table, model=Rise(), **QUICK)


def test_a_start_for_a_parameter_with_a_formula_starts_its_intercept(table):
    formula = "height ~ top * (1 - exp(-rate * age)); top ~ 1 + (1 | g)"
    fit = efi.fit(formula, table, model="nonlinear", start={"top": 12}, **QUICK)
    assert fit.trusted and not any("noise level" in warning for warning in fit.warnings)


def test_an_intraclass_correlation_with_random_slopes_says_where_it_holds(table):
    fit = efi.fit("sloped ~ x + (x | g)", table.eval("x = x + 5"), **QUICK)
    (name,) = fit.ratios().index.get_level_values(-1)
    at, draws = float(name.rpartition("at x = ")[2]), fit.draws
    first, slope = draws["sd_g__Intercept"], draws["sd_g__x"] * at
    between = first**2 + slope**2 + 2 * first * slope * draws["cor_g__Intercept__x"]
    assert fit.ratios().estimate.iloc[0] == pytest.approx(
        (between / (between + draws["sigma"] ** 2)).median(), abs=0.01
    )
