"""Ends that the data do not bound: at the edge of the parameters' space, and in a ratio."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from efi_lightning.core.outcome import Outcome
from efi_lightning.results import storage
from efi_lightning.results.law import Law
from efi_lightning.results.quantities import quantiles, reported_draws

pytestmark = pytest.mark.filterwarnings("error")

SHAPE = (4, 2500)
INF = np.inf


def saturation_draws(far_out):
    """1/k is normal, with the fifth of it that is negative put at the edge. The slope v/k is well determined."""
    rng = np.random.default_rng(0)
    inverse = rng.normal(0.01, 0.01 / stats.norm.ppf(0.8), SHAPE)
    k = np.where(inverse > 1e-6, 1 / inverse, far_out)
    return np.stack([rng.normal(0.3, 0.01, SHAPE) * k, k, rng.uniform(0.1, 0.2, SHAPE)], axis=-1)


@pytest.fixture(scope="module")
def unsaturated(make_fit):
    x = np.arange(1.0, 13)
    table = pd.DataFrame({"x": x, "y": 0.3 * x / (1 + x / 100) + 0.1 * np.random.default_rng(0).normal(size=12)})
    config = {"derive": {"slope": "v / k", "decades": "log10(k) - 40"}}
    draws, farther = saturation_draws(1e7), saturation_draws(1e11)
    return make_fit("y ~ v*x/(k + x)", table, "nonlinear", draws, config=config, farther=farther)


@pytest.fixture(scope="module", params=["fitted", "loaded"])
def either(request, unsaturated, tmp_path_factory):
    return unsaturated if request.param == "fitted" else storage.load(unsaturated.save(tmp_path_factory.mktemp("run")))


def test_an_open_end_is_infinite_explained_and_trusted(either):
    summary, sd = either.summary(), 0.01 / stats.norm.ppf(0.8)
    assert summary.loc["k", ["lower", "upper"]].tolist() == [pytest.approx(1 / (0.01 + 1.96 * sd), rel=0.04), INF]
    assert summary.loc[["v", "decades"], "upper"].tolist() == [INF, INF]
    assert summary.loc["slope", ["lower", "upper"]].tolist() == pytest.approx([0.2804, 0.3196], abs=0.0011)
    assert either.trusted and np.isfinite(summary[["ess", "r_hat"]]).all(axis=None)
    assert "do not bound 'v', 'k', 'decades' from above" in either.warnings[0]
    assert np.isinf(either.draws["k"]).mean() == pytest.approx(0.2, abs=0.016)
    assert np.isfinite(either.interval("k", level=0.5)).all()


@pytest.mark.parametrize(
    ("expression", "side", "end"),
    [
        ("1/k", 0, 0),
        ("-sqrt(k)", 0, -INF),
        ("exp(k)", 1, INF),
        ("k/(k + 50)", 1, 1),
        ("5 + 1/k", 0, 5),
        ("v - 0.1*k", 1, INF),
    ],
)
def test_any_expression_takes_its_limit(either, expression, side, end):
    assert either.interval(expression)[side] == pytest.approx(end, rel=1e-6, abs=0)


def test_tests_and_predictions_use_the_same_law(either):
    assert either.test("1/k = 0").p_value == pytest.approx(0.4, abs=0.032)
    assert either.test("k < 1e20").p_value == pytest.approx(0.2, abs=0.016)
    assert either.test(["1/k = 0", "slope = 0.3"]).p_value > 0.5
    assert np.isfinite(either.predict(pd.DataFrame({"x": [3.0, 100.0]}))).all(axis=None)


def test_every_view_shows_the_open_end(unsaturated, tmp_path):
    folder = unsaturated.save(tmp_path)
    assert pd.read_csv(folder / "summary.csv", index_col=0).upper["k"] == INF
    assert "<td>inf</td>" in (folder / "report.html").read_text()
    assert next(line for line in repr(unsaturated).splitlines() if line.startswith("k ")).split()[4] == "inf"
    for kind in ("intervals", "confidence", "traces"):
        assert "nan" not in unsaturated.plot(kind)._repr_svg_()


def test_studies_get_the_same_draws(unsaturated):
    outcome = Outcome(("v", "k", "sigma"), saturation_draws(1e7), "exact", farther=saturation_draws(1e11))
    np.testing.assert_equal(reported_draws(outcome, unsaturated.config["derive"]), unsaturated.values)


def fieller_roots(ols):
    """The values r at which the t test of Intercept - r * x is on the point of rejecting."""
    (a, b), cov, t = ols.params, ols.cov_params().to_numpy(), stats.t.ppf(0.975, ols.df_resid)
    return np.sort(np.roots([b**2 - t**2 * cov[1, 1], -2 * (a * b - t**2 * cov[0, 1]), a**2 - t**2 * cov[0, 0]]))


def line(make_fit, t_value, intercept=3.0, **options):
    """A fit whose slope is so many standard errors from zero."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.normal(size=30), "y": rng.normal(size=30)})
    noise = smf.ols("y ~ x", table).fit()
    table["y"] = intercept + t_value * noise.bse["x"] * table.x + noise.resid
    return make_fit("y ~ x", table, **options), smf.ols("y ~ x", table).fit()


def assert_on_the_point_of_rejecting(ols, end):
    assert ols.t_test(np.array([1, -end])).pvalue == pytest.approx(0.05, abs=4 * 2 * np.sqrt(0.025 / 20_000))


def test_a_bounded_ratio_has_fiellers_ends_when_some_draws_cross_zero(make_fit):
    fit, ols = line(make_fit, 2.4)
    for end in fit.interval("Intercept / x"):
        assert_on_the_point_of_rejecting(ols, end)


@pytest.mark.parametrize("t_value", [1.2, -1.2])
def test_a_ratio_whose_denominator_may_be_zero_has_the_piece_with_the_estimate(make_fit, t_value):
    fit, ols = line(make_fit, t_value, config={"derive": {"ratio": "Intercept / x"}})
    ends = fit.summary().loc["ratio", ["lower", "upper"]].tolist()[:: int(np.sign(t_value))]
    assert ends[1] == INF * t_value
    assert_on_the_point_of_rejecting(ols, ends[0])
    assert ends[0] * t_value > 0 and fit.trusted and "Fieller" in fit.warnings[0]
    for value in (*fieller_roots(ols), 0.5, 300, -300):
        expected = ols.t_test(np.array([1, -value])).pvalue
        assert fit.test("ratio", value).p_value == pytest.approx(expected, abs=8 * np.sqrt(expected / 40_000) + 2e-4)
    assert fit.test(f"ratio {'>' if t_value > 0 else '<'} 0").p_value == pytest.approx(stats.t.sf(1.2, 28), abs=0.01)


def test_a_ratio_of_two_unknowns_is_the_whole_line(make_fit):
    fit, ols = line(make_fit, 0.8, intercept=0.1)
    assert np.iscomplex(fieller_roots(ols)).all()
    with pytest.warns(UserWarning, match="Fieller"):
        assert fit.interval("Intercept / x") == (-INF, INF)


@pytest.mark.parametrize(
    ("expression", "transform"),
    [
        ("100 * (a / b - 1)", lambda r: 100 * (r - 1)),
        ("a * b^-1", lambda r: r),
        ("exp(-a / b)", lambda r: np.exp(-r)),
        ("a / (2*b) - a / (0 - b) / 2", lambda r: r),
        ("r + 1", lambda r: r + 1),
    ],
)
def test_any_way_of_writing_a_ratio_agrees(expression, transform):
    rng = np.random.default_rng(0)
    law = Law({"a": rng.normal(4, 1, SHAPE), "b": rng.normal(1, 1, SHAPE)}, derive={"r": "a / b"})
    found, plain = (quantiles(law.quantity(text).draws.ravel(), [0.025, 0.5, 0.975]) for text in (expression, "r"))
    assert found == pytest.approx(np.sort(transform(plain)), rel=1e-3)
    np.testing.assert_allclose(law.quantity("1 / r").draws, law.near["b"] / law.near["a"], rtol=1e-12)


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.floats(-3, 3), st.floats(0.3, 3), st.floats(-2, 2), st.floats(0.5, 0.99))
def test_each_value_within_a_ratios_interval_passes_its_test(top, bottom, link, level):
    rng = np.random.default_rng(0)
    b = rng.normal(bottom, 1, (1, 2000))
    a = top + link * b + rng.normal(size=b.shape)
    tail = (1 - level) / 2
    ends = quantiles(Law({"a": a, "b": b}).quantity("a / b").draws.ravel(), [tail, 1 - tail])
    for value in np.tan(np.linspace(*np.arctan(ends), 9)):
        assert tail - 0.002 <= np.mean(a - value * b < 0) <= 1 - tail + 0.002
    for end in ends[np.isfinite(ends)]:
        assert abs(np.mean(a - end * b < 0) - 0.5) == pytest.approx(level / 2, abs=0.002)
