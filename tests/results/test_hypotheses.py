import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from efi_lightning.core.errors import InputError
from efi_lightning.results import storage
from efi_lightning.results.hypotheses import check_tests
from efi_lightning.results.p_values import joint_share

pytestmark = pytest.mark.filterwarnings("error")


def close_to(p_value, draws=20_000):
    """Within four Monte Carlo errors, allowing as much again for the draws' own covariance."""
    return pytest.approx(p_value, abs=4 * np.sqrt(4 * p_value * (1 - p_value) / draws) + 2 / draws)


@pytest.fixture(scope="module")
def levels():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"x": rng.normal(size=24), "w": rng.normal(size=24), "g": list("abcd") * 6})
    return frame.assign(y=1 + 0.5 * frame.x + 0.9 * (frame.g == "c") + rng.normal(size=24))


@pytest.fixture(scope="module")
def both(make_fit, levels):
    return make_fit("y ~ x + w + g", levels), smf.ols("y ~ x + w + g", levels).fit()


@pytest.mark.parametrize("text", ["x = 0.1", "x == 0.1", "2*x == 0.2", "0.1 = x", "x != 1/10", "x + w = 0.1 + w"])
def test_an_equality_is_the_t_test(both, text):
    fit, ols = both
    assert fit.test(text).p_value == close_to(ols.t_test("x = 0.1").pvalue.item())
    assert fit.test(text).p_value == fit.test("x", 0.1).p_value


@pytest.mark.parametrize(
    ("text", "side"), [("x > w", "greater"), ("w <= x", "greater"), ("0 < x - w", "greater"), ("x < w", "less")]
)
def test_an_inequality_is_the_alternative(both, text, side):
    fit, ols = both
    tail = stats.t.sf(ols.t_test("x = w").tvalue.item(), ols.df_resid)
    assert fit.test(text).p_value == close_to(tail if side == "greater" else 1 - tail)


@pytest.mark.parametrize(
    "texts", [["x = 0", "w = 0"], ["g[T.b] = g[T.d]", "x = 0.2", "w = 0.3"], ["x + w = 0", "Intercept = 1"]]
)
def test_a_joint_test_is_the_f_test(both, texts):
    fit, ols = both
    assert fit.test(texts).p_value == close_to(float(ols.f_test(", ".join(texts)).pvalue))


def test_a_hypothesis_that_follows_from_the_others_changes_nothing(both):
    fit, _ = both
    assert fit.test(["x = 0", "w = 0", "x = w"]).p_value == pytest.approx(fit.test(["x", "w"]).p_value, abs=1e-4)
    contradiction = fit.test(["x = 0.4", "x = 0.5"])
    assert contradiction.p_value == contradiction.resolution


def test_joint_inequalities_must_all_hold(both):
    fit, _ = both
    assert fit.test(["x > 0", "w > 0"]).p_value == max(fit.test("x > 0").p_value, fit.test("w > 0").p_value)


def test_a_p_value_that_no_tail_can_give_is_a_bound(both):
    result = both[0].test("exp(9 * x) = -1")
    assert result.p_value == result.resolution > 0 and not result.extrapolated
    assert repr(result) == "Test of exp(9 * x) = -1 against exp(9 * x) != -1: p < 0.0002"


def test_hundreds_of_quantities_keep_the_level_of_the_test():
    # With 300 quantities and 1,000 draws, distances measured by the draws' own covariance would reject every time.
    rng = np.random.default_rng(0)
    shares = [joint_share(rng.normal(size=(300, 1000)) + rng.normal(size=(300, 1))) for _ in range(12)]
    assert stats.kstest(shares, "uniform").pvalue > 0.01


def test_a_long_tail_does_not_hide_a_clear_difference():
    rng = np.random.default_rng(0)
    assert joint_share(np.stack([np.exp(2 * rng.normal(size=4000)), rng.normal(size=4000)])) < 0.002


def test_terms_are_the_f_tests_of_statsmodels(both):
    fit, ols = both
    expected, found = ols.wald_test_terms(scalar=True).table, fit.terms("coefficients")
    assert set(found.index) == set(expected.index)
    for term, row in expected.iterrows():
        assert (found.df[term], found.p_value[term]) == (row.df_constraint, close_to(row.pvalue))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("(x > 0) = 1",), "comparison as a number"),
        (("(x > 0) * w",), "comparison as a number"),
        (("0 < x < 1",), "one relation"),
        (("1 = 2",), "no parameter"),
        (("x = 1", 2), "Leave out value"),
        (("x > 1", 0, "less"), "Leave out alternative"),
        ((["x = 0", "w > 0"],), "not both"),
        (([],), "is text"),
        (("xx = 0",), "not a known name"),
    ],
)
def test_refusals(both, arguments, message):
    with pytest.raises(InputError, match=message):
        both[0].test(*arguments)


def test_the_setting_is_checked_without_draws():
    check_tests(["r = 1", ["a = 0", "b = 0"]], {"r": "a / b"}, ["a", "b"])
    with pytest.raises(InputError, match="test 'c = 0'"):
        check_tests(["c = 0"], None, ["a"])
    with pytest.raises(InputError, match="comparison as a number"):
        check_tests(["up = 1"], {"up": "a > 0"}, ["a"])


def test_the_setting_is_printed_reported_and_saved(make_fit, levels, tmp_path):
    requests = ["x = 0.55", "x > w", ["x = 0", "w = 0"]]
    fit = make_fit("y ~ x + w", levels, config={"test": requests})
    saved = pd.read_csv(fit.save(tmp_path) / "tests.csv")
    assert list(saved.hypothesis) == ["x = 0.55", "x > w", "x = 0, w = 0"] == list(fit.tests)
    assert list(saved.p_value) == pytest.approx([fit.test(request).p_value for request in requests])
    for text in (repr(fit), repr(storage.load(tmp_path)), (tmp_path / "report.html").read_text()):
        assert "Joint test of x = 0, w = 0: p" in text


def test_a_null_on_a_bound_has_no_p_value(make_fit, levels):
    draws = np.abs(np.random.default_rng(0).normal(size=(4, 500, 3)))
    fit = make_fit("y ~ x", levels, draws=draws, config={"bounds": {"x": [0, None]}})
    with pytest.warns(UserWarning, match="end of the range"):
        assert np.isnan(fit.test("x = 0").p_value)
    assert np.isnan(fit.terms().p_value["x"])
    assert fit.test("x = 1").p_value > 0.5
