import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import efi_lightning as efi
from efi_lightning.results import storage
from efi_lightning.results.law import Law
from efi_lightning.results.significance import PValue
from efi_lightning.results.significance import Tester as Significance
from tests.results.conftest import regression_draws
from tests.results.test_means import trial

pytestmark = pytest.mark.filterwarnings("error")


def p_of(draws, *names):
    law = Law({name: values.clip(max=1e9).reshape(4, -1) for name, values in draws.items()})
    return Significance(law).test(np.stack([draws[name] for name in names]))


@pytest.mark.parametrize("rows", [9, 120])
@pytest.mark.parametrize("p_value", [1e-3, 1e-7, 1e-12])
def test_a_linear_model_has_those_of_t_and_f(make_fit, rows, p_value, tmp_path):
    table = trial()[:rows]
    storage.write_results(make_fit("y ~ age + day", table), tmp_path, report=False)
    (tmp_path / "rows.parquet").unlink()
    fit, ols = storage.load(tmp_path), smf.ols("y ~ age + day", table).fit()
    value = float(ols.params["age"] - stats.t.isf(p_value / 2, rows - 3) * ols.bse["age"])
    found = fit.test("age", value)
    assert found.p_value == pytest.approx(p_value, rel=1e-5) and not found.extrapolated
    assert fit.test(f"age > {value!r}").p_value == pytest.approx(p_value / 2, rel=1e-5)
    assert fit.test(f"age < {value!r}").p_value > 0.99
    joint = ols.f_test((np.eye(3)[1:], [value, 0])).pvalue
    assert fit.test([f"age = {value!r}", "day = 0"]).p_value == pytest.approx(joint, rel=1e-5)


def test_weights_an_offset_and_a_known_sigma_keep_them_exact():
    table = trial().assign(w=np.arange(120) % 3 + 1)
    wls = smf.wls("I(y - 0.1 * day) ~ age", table, weights=table.w).fit()
    ask = {"formula": "y ~ age + offset(0.1 * day)", "data": table, "weights": "w", "method": "exact", "quiet": True}
    assert efi.fit(**ask).test("age").p_value == pytest.approx(wls.pvalues["age"], rel=1e-5)
    z = wls.tvalues["age"] * np.sqrt(wls.scale) / 1.2
    found = efi.fit(**ask, model={"name": "linear", "sigma": 1.2}).test("age")
    assert found.p_value == pytest.approx(2 * stats.norm.sf(z), rel=1e-5)


def test_draws_that_lack_the_closed_form_do_not_borrow_it(make_fit):
    def too_wide(design):
        draws = regression_draws(design)
        return draws + 0.3 * (draws - draws.mean(axis=(0, 1)))

    assert make_fit("y ~ age", trial()).law.closed_form is not None
    assert make_fit("y ~ age", trial(), draws=too_wide).law.closed_form is None


@pytest.mark.parametrize(("freedom", "p_value"), [(3, 1e-4), (5, 1e-4), (12, 1e-5), (40, 1e-6), (5000, 1e-6)])
def test_a_tail_follows_the_scale_parameters(freedom, p_value):
    rng, ratios = np.random.default_rng(freedom), []
    for _ in range(10):
        sigma = np.sqrt(freedom / rng.chisquare(freedom, 8000))
        found = p_of({"b": stats.t.isf(p_value / 2, freedom) + sigma * rng.normal(size=8000), "sigma": sigma}, "b")
        ratios.append(found.p_value / p_value)
        assert found.extrapolated
    assert min(ratios) > 1 / 3 and max(ratios) < 3 and 1 / 1.4 < np.median(ratios) < 1.4


def test_a_joint_tail_is_chi_squared():
    draws = np.random.default_rng(0).normal(size=(3, 8000)) + [[5], [0], [2]]
    mixed = dict(zip("abc", np.array([[1, 0, 0], [9, 1, 0], [3e5, 2e5, 1e5]]) @ draws, strict=True))
    assert 1 / 3 < p_of(mixed, *"abc").p_value / stats.chi2.sf(29, 3) < 3


@pytest.mark.parametrize("shape", ["open end", "two modes", "few"])
def test_no_tail_is_fitted_to_draws_that_it_does_not_suit(shape):
    rng = np.random.default_rng(0)
    values = rng.normal(8, 1, 200 if shape == "few" else 8000)
    if shape != "few":
        values[rng.random(8000) < 0.5] += np.inf if shape == "open end" else 9
    found = p_of({"b": values}, "b")
    assert found.p_value == found.resolution and not found.extrapolated


@pytest.mark.parametrize("model", ["poisson", "logistic"])
def test_a_large_sample_has_those_of_the_likelihood_ratio(model, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.exponential(size=1000), "g": rng.choice(list("abc"), 1000, p=[0.7, 0.2, 0.1])})
    table["y"] = 1 * (rng.logistic(size=1000) < -2 + 0.4 * table.x + 1.2 * (table.g == "c"))
    fit = efi.fit("y ~ x + g", table, model=model, method="exact", quiet=True)
    peer = smf.poisson if model == "poisson" else smf.logit
    whole, *others = (peer(f"y ~ {right}", table).fit(disp=0).llf for right in ("x + g", "g", "x"))
    expected = stats.chi2.sf(2 * (whole - np.array(others)), [1, 2])
    storage.write_results(fit, tmp_path, report=False)
    found = storage.load(tmp_path).terms("coefficients")[1:]
    assert expected.max() < 1e-3 and found.extrapolated.all()
    assert found.p_value.to_numpy() == pytest.approx(expected, rel=0.01)
    assert fit.effects().p_value["x"] == pytest.approx(found.p_value["x"], rel=1e-4)
    assert "≈ " in repr(fit) and "extrapolated beyond the draws" in repr(fit)


def test_each_kind_is_shown_as_what_it_is():
    shown = [
        str(PValue(p, 2e-4, rough)) for p, rough in [(0.0312, 0), (2e-4, 0), (3.14e-9, 0), (3.14e-9, 1), (1e-40, 1)]
    ]
    assert shown == ["p = 0.031", "p < 0.0002", "p = 3.1e-09", "p ≈ 3e-09", "p < 1e-10"]
