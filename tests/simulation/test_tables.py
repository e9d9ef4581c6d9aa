import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import efi_lightning as efi
from efi_lightning.config.check import check
from efi_lightning.config.components import build
from efi_lightning.config.files import COMPONENTS, options
from efi_lightning.config.keywords import from_keywords
from efi_lightning.config.settings import Question
from efi_lightning.formulas.prepare import prepare
from efi_lightning.inputs.table import prepare_input
from efi_lightning.simulation.recipe import Recipe
from efi_lightning.simulation.tables import Simulation

TABLES = {
    "gauss2": "nist/Gauss2.dat",
    "divorce": "uci/divorce.csv",
    "diabetes": "uci/diabetes_data_upload.csv",
    "breast_cancer": "uci/breast-cancer-wisconsin.data",
    "raisin": "uci/Raisin_Dataset.xlsx",
}


def configured(experiment, **settings):
    config = check(from_keywords({"experiment": experiment, **settings}))
    return config, build(config["model"], "model")


def simulation(experiment, **settings):
    config, model = configured(experiment, **settings)
    return Simulation(Question.of(config), None, model)


@pytest.mark.parametrize("experiment", options("experiment"))
def test_every_experiment_composes_and_has_a_table_or_says_where_to_get_one(experiment):
    config, model = configured(experiment)
    for group in COMPONENTS:
        build(config[group], group)
    assert config["precondition"] is not experiment.startswith("paper/")
    if Recipe.of(config["simulate"], config["seed"]).source:
        with pytest.raises(efi.InputError, match="data=FILE. Get it from"):
            prepare_input(Question.of(config), None, model)
    else:
        assert len(Simulation(Question.of(config), None, model).design(0)[0].y) == config["simulate"]["rows"]


@pytest.mark.parametrize(
    "experiment, rows, columns",
    [("gauss2", 250, 1), ("divorce", 170, 55), ("diabetes", 520, 17), ("breast_cancer", 683, 10), ("raisin", 900, 8)],
)
def test_outside_tables_are_read(shared_data, experiment, rows, columns):
    config, model = configured(experiment, data=shared_data / TABLES[experiment])
    (data,) = prepare_input(Question.of(config), None, model).design
    assert data.x.shape == (rows, columns)
    assert int((data.y == -1).sum()) == (round(rows / 2) if data.levels else 0)


@pytest.mark.parametrize("experiment", ["linear", "mediation", "logistic", "behrens_fisher", "bivariate_normal"])
def test_a_replicate_is_the_same_as_a_design_and_as_a_table(experiment):
    made = simulation(experiment)
    read = prepare(made.formula, made.table(3), made.model.reading).design
    for direct, through_table in zip(made.design(3), read, strict=True):
        assert torch.equal(direct.x, through_table.x) and torch.equal(direct.y, through_table.y)
    assert not torch.equal(made.design(3)[0].y, made.design(4)[0].y)


def test_transformed_predictors_are_made_afresh():
    block = {"rows": 30, "columns": {"x": "uniform"}, "truth": {"Intercept": 0, "x": 1, "I(x**2)": 1, "sigma": 1}}
    (data,) = simulation("linear", formula="y ~ x + I(x**2)", simulate=block).design(5)
    assert torch.allclose(data.x[:, 2], data.x[:, 1] ** 2)


def test_the_outliers_have_the_published_noise():
    table = simulation("outliers").table(0)
    noise = table["y"] - 1 - table[["x1", "x2", "x3", "x4"]].sum(axis=1)
    assert stats.kstest(noise[:540], "norm").pvalue > 0.001
    assert stats.kstest(noise[540:] - 4, "norm").pvalue > 0.001


def test_implied_quantities_get_their_true_values():
    assert simulation("behrens_fisher").truth["difference"] == 1
    truth = simulation("mediation").truth
    assert [truth[name] for name in ("direct", "indirect", "total")] == pytest.approx([1, 0.04, 1.04])


def test_a_design_of_ones_own_keeps_its_rows_and_needs_no_response():
    config, model = configured(None, formula="y ~ dose", simulate={"truth": {"Intercept": 0, "dose": 9, "sigma": 1}})
    doses = np.linspace(0, 1, 12)
    assert (
        Simulation(Question.of(config), pd.DataFrame({"dose": doses}), model).design(7)[0].x[:, 1].tolist()
        == doses.tolist()
    )


def test_a_fit_of_an_experiment_sees_the_first_replicate():
    fit = efi.fit(experiment="linear", method="exact", quiet=True)
    table = simulation("linear").table(0)
    pd.testing.assert_frame_equal(fit.frame, table[fit.frame.columns])
    assert "The table is simulated, with seed 0." in fit.notices


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"simulate.row": 5}, "Did you mean 'simulate.rows'"),
        ({"simulate.rows": 1.5}, "simulate.rows must be a whole number"),
        ({"simulate.rows": 10**10}, "too large"),
        ({"simulate.columns.x1": "gamma"}, "must be one of normal"),
        ({"simulate.truth.x11": 1}, "'x11', which is not a parameter"),
        ({"simulate.truth.x1": "large"}, "finite number"),
        ({"simulate.truth.sigma": -1}, "'sigma' cannot be -1"),
        ({"simulate.truth": {"x1": 1}}, "no true value for Intercept"),
        ({"simulate.outliers": 3}, "rows and shift"),
        ({"simulate.unlabelled": 0.5}, "semi_supervised=true"),
        ({"model": "logistic"}, "simulate.model=null"),
    ],
)
def test_a_bad_recipe_is_refused(settings, message):
    with pytest.raises(efi.InputError, match=message):
        simulation("linear", **settings).design(0)


def test_simulated_noise_follows_the_weights_and_the_formula_of_sigma():
    truth = {"Intercept": 0, "sigma:Intercept": 0, "sigma:x": 1}
    config, model = configured(None, formula="y ~ 1; sigma ~ x", weights="w", subset="x < 2", simulate={"truth": truth})
    rows = pd.DataFrame({"x": np.repeat([0.0, 1.0, 1.0, 2.0], 2000), "w": np.repeat([1.0, 1.0, 9.0, 1.0], 2000)})
    (data,) = Simulation(Question.of(config), rows, model).design(0)
    assert data.y.view(3, 2000).std(-1).tolist() == pytest.approx([1, np.e, np.e / 3], rel=4 / np.sqrt(4000))


def test_each_row_that_a_frequency_stands_for_gets_its_own_response():
    tally = pd.DataFrame({"x": [0.0, 0, 1, 1], "Y": [1.0, 2, 4, 7], "n": [300, 0, 100, 600]})
    truth = {"Intercept": 1, "x": 2, "sigma": 3}
    config = check(from_keywords({"formula": "y ~ .", "frequencies": "n", "simulate": {"truth": truth}}))
    (data,) = Simulation(Question.of(config), tally, build(config["model"], "model")).design(0)
    assert data.names == ("Intercept", "x") and data.frequencies is None and data.x[:, 1].sum() == 700
    assert stats.kstest((data.y[:, 0] - 1 - 2 * data.x[:, 1]) / 3, "norm").pvalue > 0.01
