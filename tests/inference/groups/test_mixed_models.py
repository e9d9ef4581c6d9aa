"""Mixed models as users meet them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import efi_lightning as efi
from efi_lightning.core.errors import InputError
from tests.catalogue.groups import Growth, grouped, mismeasured, studies

PUBLIC = {
    "sleepstudy": "Reaction ~ Days + (Days | Subject)",
    "Dyestuff": "Yield ~ 1 + (1 | Batch)",
    "Dyestuff2": "Yield ~ 1 + (1 | Batch)",
    "Penicillin": "diameter ~ 1 + (1 | plate) + (1 | sample)",
    "Pastes": "strength ~ 1 + (1 | batch/cask)",
    "Oats": "yield ~ nitro + Variety + (1 | Block/Variety)",
    "cbpp": "trials(incidence, size) ~ C(period) + (1 | herd)",
    "bcg": "measured(y, se) ~ ablat",
}


@pytest.fixture(scope="module")
def table():
    return grouped(np.random.default_rng(1))


@pytest.fixture(scope="module")
def fit(table):
    return efi.fit("y ~ x + (1 | g)", table, quiet=True)


def width(intervals):
    return intervals["upper"] - intervals["lower"]


@pytest.mark.parametrize("name", PUBLIC)
def test_public_tables_agree_with_r(name, shared_data):
    table = pd.read_csv(shared_data / "groups" / f"{name}.csv")
    if name == "bcg":
        table = table.eval("y = log(tpos / (tpos + tneg) * (cpos + cneg) / cpos)").eval(
            "se = sqrt(1 / tpos - 1 / (tpos + tneg) + 1 / cpos - 1 / (cpos + cneg))"
        )
    fit = efi.fit(PUBLIC[name], table, quiet=True, **({"model": "logistic"} if name == "cbpp" else {}))
    theirs = pd.read_csv(shared_data / "references.csv").query("case == @name").set_index("parameter")
    ours = fit.summary()
    assert fit.trusted
    assert set(ours.index) == set(theirs.index)
    assert ((ours["estimate"] - theirs["estimate"]) / width(theirs)).abs().max() < 0.4
    coefficients = [name for name in ours.index if not name.startswith(("sd_", "cor_", "sigma"))]
    np.testing.assert_allclose(width(ours)[coefficients], width(theirs)[coefficients], rtol=0.12)


def test_a_balanced_layout_with_a_clear_spread_gives_the_t_interval_of_the_group_means(table):
    fit = efi.fit("height ~ 1 + (1 | h)", table, quiet=True)
    means = table.groupby("h")["height"].mean()
    shares = stats.t.cdf(fit.interval("Intercept", 0.9), 5, means.mean(), means.sem())
    np.testing.assert_allclose(shares, [0.05, 0.95], atol=0.01)


def test_the_likelihood_and_the_effects_are_those_of_statsmodels(table, fit):
    theirs = pytest.importorskip("statsmodels.formula.api").mixedlm("y ~ x", table, groups=table["g"]).fit(reml=False)
    assert fit.statistics["log_likelihood"] == pytest.approx(theirs.llf, abs=0.01)
    np.testing.assert_allclose(fit.groups()["estimate"], [*map(np.sum, theirs.random_effects.values())], atol=0.03)
    assert list(fit.summary().index) == ["Intercept", "x", "sd_g__Intercept", "sigma"]


def test_the_intraclass_correlation(fit):
    share = fit.interval("sd_g__Intercept**2 / (sd_g__Intercept**2 + sigma**2)")
    assert tuple(fit.ratios()[["lower", "upper"]].iloc[0]) == pytest.approx(share)


def test_predictions_for_a_known_group_a_new_one_and_the_population(table, fit, tmp_path):
    rows = pd.DataFrame({"x": 0.0, "g": ["g03", "unseen", None]})
    with pytest.warns(UserWarning, match="fresh"):
        known, new, population = (row for _, row in efi.load(fit.save(tmp_path / "run")).predict(rows).iterrows())
    estimate, spread = fit.summary()["estimate"], fit.summary()["sd"]
    own = table.query("g == 'g03'")
    assert known["lower"] < (own["y"] - estimate["x"] * own["x"]).mean() < known["upper"]
    assert width(known) == pytest.approx(
        3.92 * (6 / estimate["sigma"] ** 2 + estimate["sd_g__Intercept"] ** -2) ** -0.5, rel=0.1
    )
    assert width(population) == pytest.approx(width(fit.summary())["Intercept"], rel=0.08)
    assert width(new) == pytest.approx(4.1 * np.hypot(estimate["sd_g__Intercept"], spread["Intercept"]), rel=0.08)


@pytest.mark.parametrize(
    ("formula", "settings"), [("sloped ~ x + (x | g)", {}), ("count ~ x + (1 | g)", {"model": "poisson"})]
)
def test_units_row_order_and_labels_do_not_matter(table, formula, settings):
    changed = table.assign(x=table["x"] * 1e-6, sloped=table["sloped"] * 1e7, g=table["g"].str[::-1]).iloc[::-1]
    one, other = (efi.fit(formula, rows, quiet=True, **settings).summary() for rows in (table, changed))
    assert other.loc["x", "estimate"] / other.loc["x", "sd"] == pytest.approx(
        one.loc["x", "estimate"] / one.loc["x", "sd"], rel=0.08
    )
    np.testing.assert_allclose((other["upper"] / other["sd"]), one["upper"] / one["sd"], rtol=0.1)


def test_weights_and_offsets_are_a_change_of_variables(table):
    table = table.assign(w=1 + table["h"] ** 2, root=np.sqrt(1 + table["h"] ** 2))
    one = efi.fit("y ~ x + offset(age) + (1 | g)", table, weights="w", quiet=True)
    other = efi.fit("I((y - age) * root) ~ 0 + root + I(x * root) + (0 + root | g)", table, quiet=True)
    np.testing.assert_allclose(one.summary()[["lower", "upper"]], other.summary()[["lower", "upper"]], rtol=1e-4)


@pytest.mark.parametrize("nested", [False, True])
def test_many_groups_on_both_sides(nested):
    rng = np.random.default_rng(0)
    a = rng.integers(0, 400, 4000)
    b = a // 2 if nested else rng.integers(0, 200, 4000)
    y = rng.normal(0, 0.7, 400)[a] + rng.normal(size=200)[b] + rng.normal(size=4000)
    fit = efi.fit("y ~ 1 + (1 | a) + (1 | b)", pd.DataFrame({"a": a, "b": b, "y": y}), quiet=True, ess=400)
    assert fit.trusted
    assert ((fit.summary()["estimate"] - [0, 0.7, 1, 1]).abs() < 3.5 * fit.summary()["sd"]).all()


def test_a_predictors_error_does_not_flatten_its_slope():
    table = mismeasured(np.random.default_rng(0), 2000)
    for formula, settings, truth in [("y", {}, 1.0), ("count", {"model": "poisson", "ess": 200}, 0.4)]:
        rows = table[:500] if settings else table
        row = efi.fit(f"{formula} ~ measured(x, se) + other", rows, quiet=True, **settings).summary().loc["x"]
        assert abs(row["estimate"] - truth) < 3 * row["sd"] < 0.3 * truth


def test_the_plots_of_this_family(fit):
    assert [text.get_text() for text in fit.plot("groups").axes[0].get_yticklabels()][0].startswith("g")
    assert fit.plot("curves_by_group").axes[0].lines
    forest = efi.fit("measured(effect, se) ~ 1", studies(np.random.default_rng(0)), quiet=True).plot("forest")
    assert "A new study" in [text.get_text() for text in forest.axes[0].get_yticklabels()]


@pytest.mark.parametrize(
    ("formula", "settings", "message"),
    [
        ("y ~ x + (1 | row)", {}, "has one row"),
        ("y ~ x + (1 | same)", {}, "one group|single group"),
        ("y ~ g + (1 | g)", {}, "already give each group"),
        ("y ~ x + (1 | g) + (1 | twin)", {}, "cannot tell"),
        ("y ~ odd + (odd | pair)", {}, "cannot tell"),
        ("level ~ x + (1 | g)", {}, "next to no noise"),
        ("high ~ x + (1 | g)", {"model": "logistic"}, "never varies within"),
        ("measured(y, age) ~ x", {"model": "robust"}, "normal noise"),
        ("height ~ age + (1 | h)", {"model": Growth()}, "efi.per"),
    ],
)
def test_refusals(table, formula, settings, message):
    level = table.groupby("g")["y"].transform("mean")
    row = np.arange(len(table))
    table = table.assign(
        row=row, same="a", twin=table["g"] + "!", pair=row // 2, odd=row % 2, level=level, high=level > 1
    )
    with pytest.raises(InputError, match=message):
        efi.fit(formula, table, quiet=True, **settings)


def test_the_engine_agrees_with_the_exact_method_and_gives_the_same_effects(table, fit):
    engine = efi.fit("y ~ x + (1 | g)", table, method="efi", quiet=True, ess=1000)
    assert engine.method == "efi"
    assert engine.trusted
    np.testing.assert_allclose(width(engine.summary()), width(fit.summary()), rtol=0.1)
    np.testing.assert_allclose(engine.groups()[["lower", "upper"]], fit.groups()[["lower", "upper"]], atol=0.08)
