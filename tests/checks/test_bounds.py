"""Bounds truncate the fiducial law. For a coefficient of a normal regression that is a truncated t."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import efi_lightning as efi
from efi_lightning.cli.main import execute
from tests.references import cases
from tests.references.compare import assert_agrees, limits


@pytest.fixture(scope="module")
def case():
    return cases.linear(np.random.default_rng(3), rows=25)


def truncated(case, low, high):
    """Bounds on x1 at so many standard errors from its estimate, and the limits of every parameter under them."""
    ols, rng = smf.ols(case.formula, case.table).fit(), np.random.default_rng(0)
    freedom, count = ols.df_resid, 200_000
    t = stats.t.isf(rng.uniform(stats.t.sf(high, freedom), stats.t.sf(low, freedom), count), freedom)
    # Given one coefficient, σ² is a scaled inverse χ² with one more degree of freedom, and the others are normal.
    ratio = np.sqrt((freedom + t**2) / rng.chisquare(freedom + 1, count))
    covariance = ols.cov_params().to_numpy()
    along = covariance[1] / ols.bse["x1"]
    rest = rng.multivariate_normal(np.zeros(3), covariance - np.outer(along, along), count)
    draws = np.column_stack(
        [ols.params.to_numpy() + t[:, None] * along + ratio[:, None] * rest, ratio * ols.scale**0.5]
    )
    ends = [float(ols.params["x1"] + end * ols.bse["x1"]) if np.isfinite(end) else None for end in (low, high)]
    return {"x1": ends}, limits(draws)


@pytest.mark.parametrize(
    ("method", "low", "high"),
    [("efi", -0.3, np.inf), ("exact", -0.3, np.inf), ("exact", -1, 0.2), ("auto", 2.5, np.inf), ("exact", 9, np.inf)],
)
def test_a_truncated_t(case, method, low, high):
    bounds, reference = truncated(case, low, high)
    fit = case.fit(bounds=bounds, method=method, ess=4000)
    assert fit.method == method.replace("auto", "exact")
    assert fit.draws["x1"].min() >= bounds["x1"][0]
    assert_agrees(fit, reference, bias=0.03)
    assert any("speak against the bounds" in warning for warning in fit.warnings) == (low > 2)


def test_efi_says_when_too_little_is_left(case):
    fit = case.fit(bounds=truncated(case, 3, np.inf)[0], method="efi")
    assert not fit.trusted and "method=exact" in fit.reasons[0]


def test_a_curve_is_cut_like_its_draws():
    case = cases.nonlinear(np.random.default_rng(0))
    whole = case.fit(method="exact", ess=30_000).draws
    name = whole.columns[1]
    for share in (0.5, 0.07):
        high = whole[name].quantile(share)
        fit = case.fit(bounds={name: [None, high]}, method="exact", ess=4000)
        assert_agrees(fit, limits(whole[whole[name] <= high]), bias=0.04)


def test_from_the_command_line_and_after_loading(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case.table.to_csv("table.csv", index=False)
    bounds, reference = truncated(case, 0, np.inf)
    words = ["data=table.csv", f"formula={case.formula}", f"bounds={{x1: [{bounds['x1'][0]}, null]}}"]
    assert execute(["fit", *words, "method=exact", "output=run"]) == 0
    assert_agrees(efi.load("run"), reference)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bounds": {"x9": [0, None]}}, "not a parameter"),
        ({"bounds": {"x1": [1, 0]}}, "low below high"),
        ({"bounds": {"sigma": [None, -1]}}, "No values within the bounds"),
        ({"bounds": {"x1": 0}}, r"\[low, high\]"),
        ({"bounds": {"x1": [0, None]}, "start": {"x1": -1}}, "outside its bounds"),
    ],
)
def test_refusals(case, settings, message):
    with pytest.raises(efi.InputError, match=message):
        case.fit(**settings)
