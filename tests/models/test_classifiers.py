import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import efi_lightning as efi
from tests.references import cases
from tests.references.cases import Case
from tests.references.compare import assert_agrees
from tests.references.quadrature import quadrature_limits

SHORT = {"iterations": 150, "chains": 8}


def test_the_modelled_level_is_the_later_one_unless_it_is_chosen():
    case = cases.logistic(np.random.default_rng(0), rows=300)
    numbers = case.fit(**SHORT).draws
    case.table = case.table.assign(y=np.where(case.table.y, "yes", "no"))
    pd.testing.assert_frame_equal(case.fit(**SHORT).draws, numbers)
    assert (case.fit(**SHORT, **{"model.success": "no"}).draws.median() * numbers.median() < 0).all()


@pytest.mark.parametrize("model", ["logistic", "multinomial"])
def test_separation_gets_an_interval_and_a_warning(model):
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((60, 2)), columns=["dose", "age"])
    case = Case("y ~ dose + age", table.assign(y=table.dose > 0), None, {"model": model})
    fit = case.fit(ess=400)
    assert fit.trusted and fit.method == "exact"
    assert any("separated by 'dose'" in warning and "model.ridge" in warning for warning in fit.warnings)
    assert fit.summary().lower.filter(like="dose").item() > 0
    assert "separated by 'dose'" in case.fit(method="efi").reasons[0]
    assert case.fit(ess=400, **{"model.ridge": 1}).trusted


@pytest.mark.parametrize("method", ["efi", "exact"])
def test_a_ridge_gives_the_penalised_likelihood_s_intervals(method):
    x = np.random.default_rng(0).standard_normal(30)

    def log_density(theta):
        margins = (theta[:, :1] + theta[:, 1:] * x) * np.sign(x)
        return -np.logaddexp(0, -margins).sum(1) - 0.5 * x.var(ddof=1) * theta[:, 1] ** 2 / 2

    table = pd.DataFrame({"x": x, "y": x > 0})
    fit = efi.fit("y ~ x", table, model={"name": "logistic", "ridge": 0.5}, method=method, quiet=True)
    assert_agrees(fit, quadrature_limits(log_density, [0, 2]))


def test_the_exact_method_does_not_stand_in_for_the_hinge():
    with pytest.raises(efi.InputError, match="method=efi"):
        cases.multinomial(np.random.default_rng(0), rows=200).fit(method="exact", **{"model.hinge": True})


def test_the_hinge_classifies_but_is_not_trusted():
    case = cases.multinomial(np.random.default_rng(0), rows=200)
    fit = case.fit(**SHORT, **{"model.hinge": True})
    assert "not calibrated" in fit.reasons[0]
    slopes = fit.draws.median()
    assert slopes["1:x1"] > 0 > slopes["2:x1"]


@pytest.mark.parametrize("make", cases.CLASSIFIERS)
def test_missing_labels_are_imputed_as_well_as_a_regularised_fit_does(make):
    case = make(np.random.default_rng(0), rows=300)
    x, truth = case.table.drop(columns="y"), case.table.y[150:].to_numpy()
    peer = LogisticRegression().fit(x[:150], case.table.y[:150]).predict(x[150:])
    case.table = case.table.assign(y=case.table.y.where(case.table.index < 150))
    fit = case.fit(**SHORT, **{"model.semi_supervised": True})
    ours = fit.imputed.iloc[:, -len(set(truth)) :].to_numpy().argmax(1)
    assert (ours == truth).mean() >= (peer == truth).mean() - 3 * np.sqrt((ours != peer).sum()) / len(truth)
    assert (ours == peer).mean() > 0.9


def test_raisins_agree_with_wald(shared_data):
    table = pd.read_csv(shared_data / "uci" / "Raisin_Dataset.csv")
    x = np.column_stack([np.ones(len(table)), table.Extent, table.Eccentricity])
    fit = efi.fit("Class ~ Extent + Eccentricity", table, model="logistic", ess=3000, quiet=True)
    assert_agrees(fit, cases.wald_limits(x, table.Class == "Kecimen"), bias=0.04)
