import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from tests.runs.conftest import command, interrupt, quick_report, table  # noqa: F401


@pytest.fixture(scope="session")
def rows():
    """An odd number of rows, with a response `y` and a class `cured`."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=1001)
    cured = rng.random(1001) < special.expit(0.5 + x)
    return pd.DataFrame({"x": x, "y": 1 + 2 * x + rng.normal(size=1001), "cured": cured.astype(int)})


def _assert_close(fit, laws, tolerance):
    assert fit.trusted and fit.method == "efi"
    for (name, own), law in zip(fit.summary().iterrows(), laws, strict=True):
        lower, centre, upper = law([0.025, 0.5, 0.975])
        assert own["upper"] - own["lower"] == pytest.approx(upper - lower, rel=tolerance), name
        assert own["estimate"] == pytest.approx(centre, abs=0.15 * (upper - lower) / 3.92), name


@pytest.fixture
def assert_exact():
    """Widths within 5%, and centres within 0.15 sd, of the t and chi-square answers for `y ~ x`.

    A width has a Monte Carlo error of about 1 / sqrt(ESS), so the fit needs an ESS of 5,000.
    """

    def compare(fit, frame):
        ols = pytest.importorskip("statsmodels.formula.api").ols("y ~ x", frame).fit()
        laws = [stats.t(ols.df_resid, ols.params[name], ols.bse[name]).ppf for name in ("Intercept", "x")]
        _assert_close(fit, [*laws, lambda p: np.sqrt(ols.ssr / stats.chi2.isf(p, ols.df_resid))], 0.05)

    return compare


@pytest.fixture
def assert_wald():
    """Widths within 10%, and centres within 0.15 sd, of Wald's for `cured ~ x`."""

    def compare(fit, frame):
        logit = pytest.importorskip("statsmodels.formula.api").logit("cured ~ x", frame).fit(disp=0)
        _assert_close(fit, [stats.norm(logit.params[name], logit.bse[name]).ppf for name in ("Intercept", "x")], 0.1)

    return compare
