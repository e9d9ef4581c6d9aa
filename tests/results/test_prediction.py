import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import torch
from scipy import stats
from torch.distributions import constraints

from efi_lightning.core.errors import InputError
from efi_lightning.models.base import Model
from efi_lightning.models.linear import Linear
from efi_lightning.results import storage

pytestmark = pytest.mark.filterwarnings("error")

NEW = pd.DataFrame({"x": [12.0, 2.0, np.nan, 5.0], "group": ["b", "a", "a", "b"]}, index=[7, 7, 0, "last"])
COMPLETE = NEW["x"].notna().to_numpy()


class Waiting(Model):
    parameters = {"rate": constraints.positive}
    noise = torch.distributions.Exponential(1.0)

    def generate(self, x, z, theta):
        return z * torch.sqrt(x["x"]) / theta["rate"]


def wald_draws(result):
    """Draws from a statsmodels fit's normal approximation, a class at a time."""
    centre = np.asarray(result.params).ravel(order="F")
    return np.random.default_rng(0).multivariate_normal(centre, result.cov_params(), (4, 4000))


def assert_same_intervals(found, lower, upper):
    # With 16,000 draws, an end has a Monte Carlo error of about 0.6% of the width.
    errors = (found[["lower", "upper"]].to_numpy() - np.c_[lower, upper]) / np.c_[upper - lower]
    assert np.abs(errors).max() < 0.025


@pytest.fixture(scope="module")
def classes():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    code = (np.outer(x, [0, 1, -1]) + rng.gumbel(size=(600, 3))).argmax(axis=1)
    return pd.DataFrame({"x": x, "code": code, "kind": np.array(["a", "b", "c"])[code], "is_b": 1 * (code == 1)})


@pytest.fixture(scope="module")
def waiting(make_fit, table):
    return make_fit("y ~ x", table, Waiting(), draws=np.random.default_rng(0).gamma(8, 1 / 4, (4, 4000, 1)))


@pytest.mark.parametrize(("kind", "prefix"), [("mean", "mean"), ("observation", "obs")])
@pytest.mark.parametrize("formula", ["y ~ x + group", "y ~ center(x) * group + I(x**2)"])
def test_linear_predictions_are_those_of_statsmodels(make_fit, table, formula, kind, prefix):
    expected = smf.ols(formula, table.dropna()).fit().get_prediction(NEW[COMPLETE]).summary_frame()
    found = make_fit(formula, table).predict(NEW, kind)
    assert list(found.columns) == ["estimate", "lower", "upper"]
    assert found.index.equals(NEW.index)
    assert found[~COMPLETE].isna().all(axis=None)
    assert_same_intervals(found[COMPLETE], expected[f"{prefix}_ci_lower"], expected[f"{prefix}_ci_upper"])


def test_only_the_seed_moves_a_prediction(fit):
    first = fit.predict(NEW, "observation")
    assert first.equals(fit.predict(NEW, "observation", seed=0))
    assert not first.equals(fit.predict(NEW, "observation", seed=1))


def test_many_rows_keep_their_order_in_little_memory(fit):
    rows = pd.DataFrame({"x": np.random.default_rng(0).normal(size=1500), "group": "a"})
    tracemalloc.start()
    found = fit.predict(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1500 * 16_000 * 8 / 4
    pd.testing.assert_frame_equal(found[-3:], fit.predict(rows[-3:]))


def test_rows_that_all_have_gaps_are_all_empty(fit):
    found = fit.predict(NEW.assign(x=np.nan))
    assert found.shape == (4, 3)
    assert found.isna().all(axis=None)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (NEW.assign(group="z"), {}, "'z'"),
        (NEW[["x"]], {}, "'group'"),
        (NEW, {"kind": "response"}, "'observation'"),
        (NEW, {"seed": -1}, "seed"),
        (NEW, {"model": Waiting()}, "built-in model Linear"),
        (NEW, {"model": Linear(sigma=2.0)}, "built-in model Linear"),
    ],
)
def test_refusals(fit, rows, options, message):
    with pytest.raises(InputError, match=message):
        fit.predict(rows, **options)


def test_two_classes_give_the_probability_of_success(make_fit, classes):
    result, new = smf.logit("is_b ~ x", classes).fit(disp=0), pd.DataFrame({"x": [-1.0, 0.0, 2.0]})
    expected = result.get_prediction(new).summary_frame()
    found = make_fit("is_b ~ x", classes, "logistic", wald_draws(result)).predict(new)
    assert_same_intervals(found, expected["ci_lower"], expected["ci_upper"])
    np.testing.assert_allclose(found["estimate"], expected["predicted"], atol=0.002)


def test_several_classes_give_a_label_and_probabilities_that_add_up(make_fit, classes):
    result, new = smf.mnlogit("code ~ x", classes).fit(disp=0), pd.DataFrame({"x": [-2.0, 2.0, np.nan]})
    fit = make_fit("kind ~ x", classes, "multinomial", wald_draws(result))
    found = fit.predict(new)
    estimates = found[["a:estimate", "b:estimate", "c:estimate"]][:2]
    np.testing.assert_allclose(estimates, result.predict(new[:2]), atol=0.005)
    np.testing.assert_allclose(estimates.sum(axis=1), 1)
    assert list(found["predicted"][:2]) == ["c", "b"]
    assert found.iloc[2].isna().all()
    assert (found["a:lower"] < found["a:estimate"])[:2].all()
    assert [series.label for series in fit.curve.series] == ["a", "b", "c"]


def test_imputed_labels_keep_their_rows_through_a_save(make_fit, classes, tmp_path):
    data = classes.assign(kind=classes["kind"].mask(classes.index.isin([5, 9]))).rename(index="r{}".format)
    draws = wald_draws(smf.mnlogit("code ~ x", classes).fit(disp=0))
    imputed = np.array([[0.1, 0.2, 0.7], [0.5, 0.25, 0.25]])
    fit = make_fit("kind ~ x", data, "multinomial", draws, {"semi_supervised": True}, imputed=imputed)
    assert fit.imputed["predicted"].to_dict() == {"r5": "c", "r9": "a"}
    assert "imputed: 1 as a, 1 as c" in repr(fit)
    pd.testing.assert_frame_equal(storage.load(fit.save(tmp_path)).imputed, fit.imputed)
    assert (tmp_path / "imputed.csv").read_text().splitlines()[1] == "r5,c,0.1,0.2,0.7"


def test_a_users_model_gives_its_closed_form_predictive_law(waiting):
    # An exponential whose rate is gamma follows a Lomax law. Its 97.5% point has a Monte Carlo error of 1.7% here.
    found = waiting.predict(pd.DataFrame({"x": [9.0]}), "observation").iloc[0]
    np.testing.assert_allclose(found[["estimate", "upper"]], stats.lomax(8, scale=12).ppf([0.5, 0.975]), rtol=0.068)


def test_a_row_where_the_equation_is_not_finite_is_empty(waiting):
    with pytest.warns(UserWarning, match="1 of the rows"):
        found = waiting.predict(pd.DataFrame({"x": [-1.0, 1.0]}), "observation")
    assert found.notna().sum(axis=1).tolist() == [0, 3]


def test_a_saved_run_predicts_with_a_users_model_only_when_it_is_passed(waiting, tmp_path):
    folder, expected = waiting.save(tmp_path), waiting.predict(NEW)
    with pytest.raises(InputError, match=r"your own model \(Waiting\).*efi.load\(folder, model="):
        storage.load(folder).predict(NEW)
    pd.testing.assert_frame_equal(storage.load(folder, model=Waiting()).predict(NEW), expected)
    pd.testing.assert_frame_equal(storage.load(folder).predict(NEW, model=Waiting()), expected)


@pytest.mark.parametrize(
    ("name", "edits", "message"),
    [
        ("Other", {}, "Waiting, not Other"),
        ("Waiting", {"parameters": {"scale": constraints.positive}}, "'scale'"),
        ("Waiting", {"generate": lambda self, x, z, theta: z * x["x"] / theta["rate"]}, "no longer gives"),
    ],
)
def test_a_model_that_is_not_the_fitted_one_is_refused(waiting, tmp_path, name, edits, message):
    storage.write_results(waiting, tmp_path, report=False)
    with pytest.raises(InputError, match=message):
        storage.load(tmp_path, model=type(name, (Waiting,), edits)()).predict(NEW)
