from functools import cache

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import efi_lightning as efi
from efi_lightning.results import storage
from tests.results.test_means import trial

pytestmark = pytest.mark.filterwarnings("error")


@cache
def table():
    rng = np.random.default_rng(0)
    rows = trial().assign(n=9, pen=np.arange(120) % 10)
    return rows.assign(count=rng.poisson(rng.gamma(3, rows.age / 50)), hits=rng.binomial(9, rows.age / 100))


@cache
def fit_of(formula, model="linear", **settings):
    return efi.fit(formula, table(), model=model, method="exact", ess=400, quiet=True, **settings)


def test_linear_models_get_the_f_test_in_any_order_of_fits_or_rows(make_fit, tmp_path):
    formulas = ["y ~ age", "y ~ center(age) + diet", "y ~ diet*day"]
    peers = [smf.ols(formula, table()).fit() for formula in formulas]
    storage.write_results(make_fit(formulas[1], table()[::-1]), tmp_path, report=False)
    fits = [make_fit(formulas[0], table()), storage.load(tmp_path), make_fit(formulas[2], table())]
    found, p_value = efi.compare(*fits), sm.stats.anova_lm(*peers[:2])["Pr(>F)"][1]
    assert list(found.index) == formulas and list(found.parameters) == [3, 6, 9]
    assert list(found.aic) == pytest.approx([peer.aic + 2 for peer in peers])
    assert list(found.bic) == pytest.approx([peer.bic + np.log(120) for peer in peers])
    assert list(found.p_value) == pytest.approx([np.nan, p_value, np.nan], nan_ok=True)
    assert efi.compare(fits[1], fits[0]).p_value.iloc[1] == pytest.approx(p_value)


def test_other_models_get_the_likelihood_ratio():
    fits = [
        fit_of("count ~ 1", "poisson"),
        fit_of("count ~ age", "poisson"),
        fit_of("count ~ age", "negative_binomial"),
    ]
    peers = [smf.poisson("count ~ 1", table()), smf.poisson("count ~ age", table())]
    heights = [peer.fit(disp=0).llf for peer in [*peers, smf.negativebinomial("count ~ age", table())]]
    found = efi.compare(*fits)
    assert list(found.log_likelihood) == pytest.approx(heights, abs=1e-3) and found.index.is_unique
    assert list(found.p_value[1:]) == pytest.approx(stats.chi2.sf(2 * np.diff(heights), 1), rel=0.01)


@pytest.mark.parametrize(
    ("small", "large", "nested"),
    [
        (("y ~ age",), ("y ~ age + (1 | pen)",), True),
        (("y ~ age + (1 | pen)",), ("y ~ age + sex + (1 | diet)",), False),
        (("y ~ age",), ("y ~ age; sigma ~ sex",), True),
        (("y ~ age",), ("y ~ age + sex", "robust"), False),
        (("y ~ 1 + offset(0.03 * age)",), ("y ~ age",), True),
        (("y ~ 1 + offset(0.03 * day)",), ("y ~ age",), False),
        (("y ~ a * age^b", "nonlinear"), ("y ~ a * age^b; a ~ 0 + sex", "nonlinear"), True),
        (("trials(hits, n) ~ 1", "logistic"), ("cbind(hits, n - hits) ~ age", "logistic"), True),
    ],
)
def test_only_nested_neighbours_are_tested(small, large, nested):
    assert efi.compare(fit_of(*small), fit_of(*large)).p_value.notna().iloc[1] == nested


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ age", lambda rows: rows[1:], "different rows, 120 and 119"),
        ("y ~ age", lambda rows: rows.assign(age=rows.age.to_numpy()[::-1]), "different rows"),
        ("day ~ age", lambda rows: rows, "different responses"),
        ("log(y + 9) ~ age", lambda rows: rows, "different responses"),
    ],
)
def test_fits_of_other_data_are_refused(make_fit, formula, change, message):
    with pytest.raises(efi.InputError, match=message):
        efi.compare(fit_of("y ~ age"), make_fit(formula, change(table())))


def test_it_takes_fits_and_warns_of_a_density_beside_a_probability():
    for fits in ([fit_of("y ~ age")], [fit_of("y ~ age"), "runs/other"]):
        with pytest.raises(efi.InputError, match="two fits or more"):
            efi.compare(*fits)
    with pytest.warns(UserWarning, match="cannot be compared"):
        efi.compare(fit_of("count ~ age"), fit_of("count ~ age", "poisson"))
