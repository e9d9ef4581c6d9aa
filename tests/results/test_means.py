from functools import cache

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import efi_lightning as efi
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.linear import Linear
from efi_lightning.results import storage
from efi_lightning.results.means import check_means
from tests.results.test_effects import END_ERROR, assert_contrast
from tests.results.test_hypotheses import close_to
from tests.results.test_prediction import wald_draws
from tests.results.test_terms import CASES

INTERVAL = ["estimate", "lower", "upper"]
pytestmark = pytest.mark.filterwarnings("error")


@cache
def trial():
    rng = np.random.default_rng(2)
    diet, day = rng.choice(list("abcd"), 120, p=[0.4, 0.3, 0.2, 0.1]), rng.choice([7, 14, 21], 120)
    table = pd.DataFrame({"diet": diet, "day": day, "sex": rng.choice(["f", "m"], 120, p=[0.8, 0.2])})
    table["age"] = rng.uniform(20, 70, 120)
    mean = 0.03 * table.age + 0.05 * day * (diet == "b") + 0.5 * (diet == "c") + (table.sex == "m")
    return table.assign(y=mean + rng.normal(size=120), event=1 * (rng.logistic(size=120) < mean - 2))


@pytest.fixture(scope="module")
def linear(make_fit):
    return make_fit("y ~ diet*day + sex + age", trial())


@pytest.fixture(scope="module", params=["closed form", "draws alone"])
def one_way(request, make_fit):
    fit = make_fit("y ~ diet", trial()[:30])
    if request.param == "draws alone":
        fit.law.closed_form = None
    return fit, [rows.y.to_numpy() for _, rows in trial()[:30].groupby("diet")]


def design_row(result, **values):
    """The mean of the design's rows over every combination of these values."""
    grid = pd.MultiIndex.from_product([np.atleast_1d(each) for each in values.values()], names=list(values))
    rows = pd.concat([trial(), grid.to_frame(index=False)], ignore_index=True)
    matrix = formulaic.model_matrix(result.model.formula.partition("~")[2], rows)
    return matrix[result.params.index][len(trial()) :].mean().to_numpy()


def test_means_weigh_levels_equally_and_hold_numbers_at_their_means(linear):
    ols = smf.ols("y ~ diet*day + sex + age", trial()).fit()
    usual = {"sex": ["f", "m"], "age": trial().age.mean(), "day": trial().day.mean()}
    assert_contrast(linear.means("diet").loc["diet[b]"], ols, design_row(ols, diet="b", **usual))
    found = linear.means("diet | day", at={"day": [7, 21], "age": 50, "sex": "m"})
    assert list(found.index[3:5]) == ["diet[d] | day[7]", "diet[a] | day[21]"]
    assert_contrast(found.loc["diet[c] | day[21]"], ols, design_row(ols, diet="c", day=21, age=50, sex="m"))
    weights = design_row(ols, diet="b", **usual | {"day": 21}) - design_row(ols, diet="a", **usual | {"day": 21})
    found = linear.contrasts("diet | day", adjust=False, at={"day": 21}).loc["diet[b] - diet[a] | day[21]"]
    assert_contrast(found, ols, weights)
    assert found.p_value == close_to(ols.t_test(weights).pvalue.item())


@pytest.mark.parametrize("request_", ["diet | day=[7, 21]", "diet|day[7,21]", "~ C(diet) | `day` = [7.0, 21]"])
def test_values_can_stand_in_the_request(linear, request_):
    pd.testing.assert_frame_equal(linear.means(request_), linear.means("diet | day", {"day": [7, 21]}))


def test_with_a_link_they_are_averaged_on_its_scale(make_fit):
    result = smf.logit("event ~ diet + sex + age", trial()).fit(disp=0)
    fit = make_fit("event ~ diet + sex + age", trial(), "logistic", wald_draws(result))
    expected = result.t_test(design_row(result, diet="c", sex=["f", "m"], age=trial().age.mean()))
    low, high = (
        expit(np.append(expected.effect, expected.conf_int()) + sign * END_ERROR * expected.sd.item())
        for sign in (-1, 1)
    )
    found = fit.means("diet").loc["diet[c]", INTERVAL].to_numpy()
    assert (low < found).all() and (found < high).all()
    assert (
        fit.contrasts("sex").p_value.item() == fit.test("sex[T.m]").p_value == fit.effects().p_value["sex[m] - sex[f]"]
    )


def test_all_pairs_are_tukeys(one_way):
    fit, groups = one_way
    found, tukey = fit.contrasts("diet"), stats.tukey_hsd(*groups)
    later, earlier = np.array([(j, i) for i in range(4) for j in range(i + 1, 4)]).T
    low, high = (end[later, earlier] for end in tukey.confidence_interval())
    assert (found.upper - found.lower).to_numpy() == pytest.approx(high - low, rel=0.03)
    assert found.p_value.to_numpy() == pytest.approx(tukey.pvalue[later, earlier], abs=0.02)
    assert ((found.p_value < 0.05) == ((found.lower > 0) | (found.upper < 0))).all()


def test_each_against_one_is_dunnetts(one_way):
    fit, groups = one_way
    found = fit.contrasts("diet", against="c")
    dunnett = stats.dunnett(*groups[:2], groups[3], control=groups[2], random_state=0)
    low, high = dunnett.confidence_interval()
    assert list(found.index) == [f"diet[{level}] - diet[c]" for level in "abd"]
    assert (found.upper - found.lower).to_numpy() == pytest.approx(high - low, rel=0.03)
    assert found.p_value.to_numpy() == pytest.approx(dunnett.pvalue, abs=0.02)


def test_a_familys_small_p_values_are_tukeys_too(make_fit):
    table = pd.DataFrame({"g": np.repeat(list("abcde"), 4), "y": np.random.default_rng(0).normal(size=20)})
    table["y"] += np.repeat([0, 3, 4, 6, 9], 4)
    expected = stats.tukey_hsd(*table.y.to_numpy().reshape(5, 4)).pvalue[1:, 0]
    assert expected.min() < 1e-8
    assert make_fit("y ~ g", table).contrasts("g").p_value[:4].to_numpy() == pytest.approx(expected, rel=0.15)


def test_a_skewed_family_holds_the_wanted_share_of_other_draws(make_fit):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": list("abcd"), "y": [2, 5, 3, 9]})
    seen, fresh = (rng.gamma(table.y + 0.5, size=(4, 5000, 4)) for _ in range(2))
    found = make_fit("y ~ 0 + g", table, "poisson", np.log(seen)).contrasts("g")
    differences = np.stack([fresh[..., j] - fresh[..., i] for i in range(4) for j in range(i + 1, 4)], axis=-1)
    inside = ((differences > found.lower.to_numpy()) & (differences < found.upper.to_numpy())).all(axis=-1)
    assert inside.mean() == pytest.approx(0.95, abs=4 * np.sqrt(2 * 0.05 * 0.95 / 20_000))


def test_a_band_over_the_whole_line_is_working_and_hotellings(make_fit):
    table, new = trial()[:25], pd.DataFrame({"age": 45 + 15 * np.tan(np.linspace(-1.55, 1.55, 90))})
    expected = smf.ols("y ~ age", table).fit().get_prediction(new).se_mean * np.sqrt(2 * stats.f.ppf(0.95, 2, 23))
    found = make_fit("y ~ age", table).predict(new, simultaneous=True)
    assert (found.upper - found.lower).to_numpy() / 2 == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("right", ["genotype + strain", "strain + genotype", "genotype/strain"])
def test_a_nested_factor_is_averaged_within_its_own_levels(make_fit, right):
    table = pd.read_csv(CASES / "nested_fixed.csv")
    fit = make_fit(f"y ~ {right}", table)
    # emmeans(lm(y ~ genotype + strain, d), "genotype")
    expected = np.array([4.89, 5.95, 6.66])[:, None] + [0, -0.76, 0.76]
    for found in (fit.means("genotype"), fit.effects().filter(regex=r"^genotype\[g.\]$", axis=0)):
        assert found[INTERVAL].to_numpy() == pytest.approx(expected, abs=0.04)
    assert fit.means("strain").estimate.to_numpy() == pytest.approx(table.groupby("strain").y.mean(), abs=0.02)
    assert len(fit.contrasts("strain | genotype")) == 3
    with pytest.raises(efi.InputError, match="had no rows like it"):
        fit.predict(pd.DataFrame({"genotype": ["g1"], "strain": "f"}))


def test_a_control_has_one_mean_beside_the_factorials(make_fit):
    table = pd.read_csv(CASES / "control_factorial.csv")
    fit, cells = make_fit("fruit ~ form*C(conc) + C(block)", table), table.groupby(["form", "conc"]).fruit.mean()
    assert fit.means("form:conc").estimate.to_numpy() == pytest.approx(cells.to_numpy(), abs=0.1)
    assert fit.means("form").estimate.to_numpy() == pytest.approx(cells.groupby("form").mean(), abs=0.1)
    assert len(fit.contrasts("form:conc", against=["control", 0])) == 6


def test_a_mean_over_an_empty_cell_is_left_out(make_fit):
    fit = make_fit("y ~ diet*sex", trial().query("diet != 'b' or sex != 'm'"))
    with pytest.warns(UserWarning, match=r"no mean for 'diet\[b\]"):
        assert list(fit.means("diet").index) == ["diet[a]", "diet[c]", "diet[d]"]


def test_many_factors_need_no_grid_of_all_their_levels(make_fit):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.choice(list("abcde"), (300, 10))).add_prefix("f").assign(y=rng.normal(size=300))
    fit = make_fit("y ~ .", table)
    others = fit.draws.filter(regex=r"f[1-9]\[").sum(axis=1) / 5
    assert fit.means("f0").estimate["f0[a]"] == pytest.approx((fit.draws["Intercept"] + others).median())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.means("deit"), "no predictor 'deit'. Did you mean 'diet'"),
        (lambda fit: fit.means("diet | day"), "'day' is a number in this fit.*day=21"),
        (lambda fit: fit.means("diet | sex | day"), "Name the factors"),
        (lambda fit: fit.means(["diet"]), "Name the factors"),
        (lambda fit: fit.means("diet | diet"), "given twice"),
        (lambda fit: fit.means("diet", at={"agee": 3}), "no predictor 'agee'"),
        (lambda fit: fit.means("diet", at={"sex": "x"}), "'sex' has no level 'x'"),
        (lambda fit: fit.means("diet", at={"age": "old"}), "'age' needs a finite number"),
        (lambda fit: fit.means("diet", at={"age": []}), "no value for 'age'"),
        (lambda fit: fit.means("diet", at=50), "at gives values by name"),
        (lambda fit: fit.contrasts("diet", against="z"), "'diet' has no level 'z'"),
        (lambda fit: fit.contrasts("diet:sex", against="a"), "against must be one of"),
        (lambda fit: fit.contrasts("diet", adjust="tukey"), "adjust must be True or False"),
        (lambda fit: fit.contrasts("diet", at={"diet": "a"}), "only one mean"),
        (lambda fit: fit.effects(by="gender"), "no predictor 'gender'"),
        (lambda fit: fit.effects(by="age"), "120 sets of effects"),
        (lambda fit: fit.effects(at={"age": np.nan}), "'age' needs a finite number"),
    ],
)
def test_refusals(linear, ask, message):
    with pytest.raises(efi.InputError, match=message):
        ask(linear)


def test_a_value_beyond_the_data_is_warned_of(linear):
    with pytest.warns(UserWarning, match="'day' runs from 7 to 21"):
        linear.means("diet | day=210")


def test_the_setting_is_checked_printed_reported_and_saved(make_fit, tmp_path):
    with pytest.raises(efi.InputError, match="means='sex': The fit has no predictor 'sex'"):
        check_means("sex", prepare("y ~ diet", trial(), Linear().reading))
    fit = make_fit("y ~ diet*sex", trial(), config={"means": "diet | sex"})
    folder = fit.save(tmp_path)
    for name, table in (("means", fit.means("diet | sex")), ("contrasts", fit.contrasts("diet | sex"))):
        pd.testing.assert_frame_equal(pd.read_csv(folder / f"{name}.csv", index_col=0), table)
    (folder / "rows.parquet").unlink()
    page, loaded = (folder / "report.html").read_text(), storage.load(folder)
    assert all("diet[d] - diet[c] | sex[m]" in text for text in (repr(loaded), loaded._repr_html_(), page))
    assert (
        page.index('id="tests"') < page.index('id="means"') < page.index('id="interaction"') < page.index('id="curve"')
    )
    drawn = np.concatenate([line.get_ydata() for line in loaded.plot("interaction").axes[0].lines])
    assert drawn == pytest.approx(fit.means("diet | sex").estimate.to_numpy())
