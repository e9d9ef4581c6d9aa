"""Every question, asked of every model in the catalogue, before and after saving."""

import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import efi_lightning as efi
from efi_lightning.results import plots
from tests.catalogue import examples

pytestmark = pytest.mark.filterwarnings(
    "ignore:This fit is not trusted", "ignore:An effective sample size", "ignore:.* has no mean at"
)


@pytest.fixture(scope="module", params=examples(), ids=str)
def asked(request, tmp_path_factory):
    """An example, its short fit, the folder that it was saved in, and the fit loaded from there."""
    example = request.param
    short = {"method": "exact", "ess": 200} if "exact" in example.methods else {"iterations": 30}
    fit = example.fit(**short)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "report.html")
        folder = fit.save(tmp_path_factory.mktemp("run"))
    return example, fit, folder, efi.load(folder, model=fit.model if fit.settings.own_model else None)


def test_nothing_failed_on_the_way(asked):
    assert not [notice for notice in asked[1].notices if "could not be worked out" in notice]


@pytest.mark.parametrize("question", ["summary", "terms", "ratios", "groups", "effects"])
def test_a_table_is_the_same_after_loading(asked, question):
    _, fit, _, loaded = asked
    table = getattr(fit, question)()
    pd.testing.assert_frame_equal(getattr(loaded, question)(), table, check_dtype=False, check_index_type=False)
    if "estimate" in table:
        assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()


def test_each_predictor_has_an_effect_and_each_term_a_test(asked):
    _, fit, _, _ = asked
    assert set(fit.effects().predictor) == set(fit.encoder.predictors) - set(fit.encoder.offsets)
    for kind in (2, "coefficients", *[3] * (not fit.encoder.learned.undefined)):
        assert fit.terms(kind).p_value.dropna().between(0, 1, inclusive="right").all()


def test_means_and_contrasts_are_predictions_and_their_differences(asked):
    _, fit, _, loaded = asked
    if not fit.encoder.predictors:
        return
    # With every predictor held, a marginal mean is the prediction for one row.
    name, rows = fit.encoder.predictors[0], fit.frame[list(fit.encoder.predictors)]
    values = list(rows[name].drop_duplicates().sort_values()[-2:])
    at = rows.iloc[-1].to_dict() | {name: values}
    means, contrasts = loaded.means(name, at), loaded.contrasts(name, at=at)
    expected = fit.predict(pd.DataFrame(at), "typical").filter(like="upper").to_numpy().ravel()
    assert means.upper.to_numpy() == pytest.approx(expected, rel=1e-5)
    pd.testing.assert_frame_equal(contrasts, fit.contrasts(name, at=at))
    later, earlier = np.split(means.estimate.to_numpy(), 2)[::-1]
    assert ((contrasts.lower < later - earlier) & (later - earlier < contrasts.upper)).all()
    assert contrasts.p_value.between(0, 1, inclusive="right").all()


def test_a_simultaneous_band_holds_the_pointwise_one(asked):
    _, fit, _, _ = asked
    if len(fit.encoder.responses) == 1:
        alone, band = (fit.predict(fit.frame[:6], simultaneous=flag).dropna() for flag in (False, True))
        for side, sign in (("lower", -1), ("upper", 1)):
            assert (sign * (band.filter(like=side) - alone.filter(like=side)) >= 0).all(axis=None)


def test_residuals_are_standard_normal_under_the_tables_labels(asked):
    example, fit, _, loaded = asked
    assert loaded.statistics == fit.statistics
    if len(fit.encoder.responses) > 1:
        with pytest.raises(efi.InputError, match="no residuals"):
            fit.residuals()
        return
    found = fit.residuals()
    pd.testing.assert_frame_equal(loaded.residuals(), found)
    assert found.index.isin(example.table.index).all() and len(found) == fit.provenance.rows_used
    if found.score.isna().all():  # Noise that is mixed with a predictor's error has no law to be scored by.
        assert "measured(x" in example.formula and found.residual.notna().all()
        return
    # The groups' fitted effects take up part of the noise.
    least = 0.5 if fit.law.unlisted else 1
    error = 4 / np.sqrt(found.score.count())
    assert abs(found.score.mean()) < error and least - error < found.score.std() < 1 + error


def test_tests_agree_with_intervals(asked):
    _, fit, _, loaded = asked
    name = fit.parameters[0]
    lower, _ = loaded.interval(name, 0.8)
    assert loaded.test(f"`{name}` > {lower!r}").p_value == pytest.approx(0.1, abs=0.01)
    assert loaded.test(f"`{name}` = {lower!r}") == fit.test(f"`{name}` = {lower!r}")


def test_predictions_are_the_same_after_loading(asked):
    example, fit, _, loaded = asked
    if len(fit.encoder.responses) == 1:
        found = fit.predict(example.table[:3])
        pd.testing.assert_frame_equal(loaded.predict(example.table[:3]), found)
        assert found.notna().any(axis=None)


def test_the_report_has_every_plot_and_no_config_keys(asked):
    _, fit, folder, loaded = asked
    page = (folder / "report.html").read_text()
    assert list(plots.kinds(loaded)) == list(plots.kinds(fit))
    assert "curve" in plots.kinds(fit) or not fit.encoder.predictors or fit.found.pictures
    assert all(picture.title in page.replace("&#39;", "'") for picture in fit.found.pictures)
    words = re.sub(r"<style>.*?</style>|<[^>]+>", " ", page, flags=re.DOTALL)
    for call, name in {"net(": "neural network", "measured(effect": "meta-regression", "limited(": "censored"}.items():
        assert name in words.partition("We fitted a")[2][:50] or call not in fit.config["formula"]
    assert "We fitted a" in words and not re.search(r"_target_|step_size|max_iterations|\bnan\b|\bNone\b", words)


@pytest.mark.parametrize("name", ["linear", "logistic", "nonlinear"])
def test_a_run_of_the_first_release_answers_too(name, tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/format_1" / f"{name}_finished", tmp_path / "run")
    fit = efi.load(folder)
    assert len(fit.residuals()) == fit.provenance.rows_used and len(fit.effects()) and "aic" in fit.statistics
    assert len(fit.terms()) or name == "nonlinear"
    (folder / "rows.parquet").unlink()
    with pytest.raises(efi.InputError, match="earlier release"):
        efi.load(folder).terms()
