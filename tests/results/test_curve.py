import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare
from efi_lightning.results.curve import fitted_curve

pytestmark = pytest.mark.filterwarnings("error")


def test_each_group_has_its_confidence_band_over_its_own_rows(fit, table):
    ols = smf.ols("y ~ x + group", table).fit()
    assert [series.label for series in fit.curve.series] == ["a", "b"]
    for series in fit.curve.series:
        rows = table[table["group"] == series.label].dropna()
        assert series.points == rows[["x", "y"]].to_numpy().tolist()
        assert (series.x[0], series.x[-1]) == pytest.approx((rows["x"].min(), rows["x"].max()))
        band = ols.get_prediction(pd.DataFrame({"x": series.x, "group": series.label}))
        # An end from 2,000 draws has a Monte Carlo error of 0.06 standard errors.
        assert np.abs((np.c_[series.lower, series.upper] - band.conf_int()) / np.c_[band.se_mean]).max() < 0.24


@pytest.mark.parametrize(
    ("formula", "kind", "count"),
    [
        ("log(y) ~ log(x)", "curves", 1),
        ("y ~ x * flag", "curves", 2),
        ("y ~ group", "groups", 2),
        ("y ~ C(dose)", "groups", 3),
        ("y ~ x + w", "fitted", 1),
    ],
)
def test_the_picture_suits_the_predictors(make_fit, table, formula, kind, count):
    fit = make_fit(formula, table.assign(dose=np.arange(40) % 3, flag=table["w"] > 0))
    assert (fit.curve.kind, len(fit.curve.series)) == (kind, count)
    assert fit.plot("curve").axes[0].get_ylabel() == formula.split(" ~ ")[0]


def test_a_fit_without_predictors_has_no_curve(make_fit, table):
    with pytest.raises(InputError, match="no curve"):
        make_fit("y ~ 1", table).plot("curve")


def test_only_a_sample_of_a_large_table_is_kept():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 2)), columns=["x", "y"])
    curve = fitted_curve(prepare("y ~ x", data, Reading()), lambda rows: np.zeros((3, len(rows[0].x), 1)))
    assert len(curve.series[0].points) == 500
