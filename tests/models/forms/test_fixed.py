"""Parameters that are held at known values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import efi_lightning as efi
from efi_lightning.core.errors import InputError
from tests.catalogue import examples
from tests.catalogue.groups import grouped

LEVELS = np.array([0.025, 0.5, 0.975])
EXAMPLES = {example.name: example for example in examples()}


def assert_follows(fit, name, law):
    shares = law.cdf(fit.draws[name].quantile(LEVELS))
    assert (np.abs(shares - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / fit.summary().ess[name])).all()


@pytest.fixture(scope="module")
def table():
    return grouped(np.random.default_rng(2), groups=8)


def test_a_known_sigma_gives_the_normal_interval(table):
    fit = efi.fit("y ~ 1", table, fixed={"sigma": 2}, quiet=True, method="exact")
    assert list(fit.summary().index) == ["Intercept"]
    assert_follows(fit, "Intercept", stats.norm(table.y.mean(), 2 / len(table) ** 0.5))


def test_a_known_coefficient_is_an_offset(table, tmp_path):
    fit = efi.load(efi.fit("y ~ x", table, fixed={"x": 2}, quiet=True, method="exact").save(tmp_path / "run"))
    rest = table.y - 2 * table.x
    assert_follows(fit, "Intercept", stats.t(len(rest) - 1, rest.mean(), rest.sem()))
    assert fit.predict(pd.DataFrame({"x": [10.0]})).estimate[0] == pytest.approx(20 + rest.mean(), abs=0.02)
    assert fit.statistics["aic"] == pytest.approx(4 - 2 * stats.norm.logpdf(rest, rest.mean(), rest.std(ddof=0)).sum())


def test_known_spreads_give_the_normal_interval_of_the_groups_means(table):
    fit = efi.fit("y ~ 1 + (1 | g)", table, fixed={"sigma": 0.5, "sd_g__Intercept": 2}, quiet=True)
    assert_follows(fit, "Intercept", stats.norm(table.y.mean(), np.sqrt((4 + 0.25 / 6) / 8)))


def test_a_known_scale_of_lifetimes_gives_the_gamma_law(table):
    fit = efi.fit(
        "censored(time, event) ~ 1", table, model="survival", fixed={"sigma": 0.5}, quiet=True, method="exact"
    )
    law = stats.loggamma(table.event.sum(), -np.log((table.time**2).sum()))
    shares = law.sf(-2 * fit.draws["Intercept"].quantile(LEVELS))
    np.testing.assert_allclose(shares, LEVELS, atol=0.02)


@pytest.mark.parametrize(
    "name",
    ["robust", "nonlinear", "negative_binomial", "ordinal_cloglog", "multinomial", "grouped_counts", "random_slopes"],
)
def test_any_parameter_held_at_its_estimate_leaves_the_others_near_theirs(name):
    quick = {"method": "exact", "ess": 200}
    free = EXAMPLES[name].fit(**quick).summary()
    for held in (free.index[0], free.index[-1]):
        found = EXAMPLES[name].fit(fixed={held: float(free.estimate[held])}, **quick).summary()
        assert list(found.index) == [other for other in free.index if other != held]
        assert ((found.estimate - free.estimate) / free.sd).abs().max() < 0.6
        assert (found.sd / free.sd).max() < 1.3


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"sigm": 1}, "not a parameter.*sigma"),
        ({"sigma": -1}, "sigma"),
        ({"Intercept": 0, "x": 0, "sigma": 1}, "nothing to estimate"),
    ],
)
def test_refusals(table, fixed, message):
    with pytest.raises(InputError, match=message):
        efi.fit("y ~ x", table, fixed=fixed, quiet=True)


@pytest.mark.parametrize(("left", "model"), [("y", "linear"), ("count", "poisson")])
def test_what_was_assumed_has_no_p_value(table, left, model):
    fit = efi.fit(f"{left} ~ x + age", table, model=model, fixed={"x": 0.5}, quiet=True, method="exact")
    assert fit.effects().p_value.isna().to_dict() == {"x": True, "age": False}
