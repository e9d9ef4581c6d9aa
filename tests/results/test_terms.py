from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import efi_lightning as efi
from efi_lightning.results import storage
from tests.results.test_hypotheses import close_to

CASES = Path(__file__).parents[1] / "cases"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def unbalanced():
    rng = np.random.default_rng(5)
    a = rng.choice(3, 90, p=[0.5, 0.3, 0.2])
    b, x = 1 * (rng.random(90) < 0.3 + 0.2 * a), rng.uniform(50, 60, 90)
    mean = 0.2 * a + 0.3 * b + 0.6 * b * (a == 1) + 0.05 * (x - 55)
    columns = {"a": np.array(list("pqr"))[a], "b": np.array(list("uv"))[b], "x": x}
    return pd.DataFrame(columns).assign(y=mean + rng.normal(size=90), count=rng.poisson(np.exp(1.5 * mean)))


def by_comparing_models(table, terms):
    """Type II by its definition: the F test of a term after all those that do not contain it."""
    whole, found = smf.ols(f"y ~ {' + '.join(terms)}", table).fit(), []
    for term in terms:
        others = ["1", *(other for other in terms if not set(term.split(":")) <= set(other.split(":")))]
        small, large = (smf.ols(f"y ~ {' + '.join(right)}", table).fit() for right in (others, [*others, term]))
        df = small.df_resid - large.df_resid
        found.append(stats.f.sf((small.ssr - large.ssr) / df / whole.scale, df, whole.df_resid))
    return found


@pytest.mark.parametrize("a", ["a", "C(a, Sum)", "C(a, Treatment('r'))", "C(a, Helmert)", "0 + a"])
@pytest.mark.parametrize("x", ["x", "center(x)"])
def test_type_two_is_the_same_under_any_coding_and_origin(make_fit, unbalanced, a, x):
    terms = ["a", "b", "x", "a:b", "a:x", "b:x", "a:b:x"]
    found = make_fit(f"y ~ {a}*b*{x}", unbalanced).terms()
    assert list(found.df) == [2, 1, 1, 2, 2, 1, 2] and set(found["type"]) == {"II"}
    assert list(found.p_value) == list(map(close_to, by_comparing_models(unbalanced, terms)))


@pytest.mark.parametrize("right", ["a*b", "a*I(b == 'v')", "C(a, Treatment('q'))*C(b, Helmert)"])
def test_type_three_is_that_of_sum_to_zero_coding(make_fit, unbalanced, right):
    expected = sm.stats.anova_lm(smf.ols("y ~ C(a, Sum)*C(b, Sum)", unbalanced).fit(), typ=3)["PR(>F)"][:-1]
    found = make_fit(f"y ~ {right}", unbalanced).terms(type=3)
    assert list(found.p_value) == list(map(close_to, expected)) and set(found["type"]) == {"III"}


def test_with_a_link_it_is_the_wald_test_after_the_interaction_is_taken_out(make_fit, unbalanced):
    result = smf.poisson("count ~ a*b", unbalanced).fit(disp=0)
    centre, covariance = 0.6 * result.params.to_numpy(), result.cov_params().to_numpy()
    draws = np.random.default_rng(0).multivariate_normal(centre, covariance, (4, 5000))
    found = make_fit("count ~ a*b", unbalanced, "poisson", draws).terms()
    # With the interaction held at 0, the other coefficients' precision is a corner of the whole.
    precision = np.linalg.inv(covariance)
    reduced = np.linalg.inv(precision[:4, :4])
    estimate = reduced @ precision[:4] @ centre
    for term, own in {"a": [1, 2], "b": [3]}.items():
        distance = estimate[own] @ np.linalg.solve(reduced[np.ix_(own, own)], estimate[own])
        assert found.p_value[term] == pytest.approx(stats.chi2.sf(distance, len(own)), rel=0.3)


def test_main_effects_are_not_tested_at_a_reference_level(make_fit, tmp_path):
    fit = make_fit("anxiety ~ sex*arm", CASES / "main_effects.csv")
    # car::Anova(lm(anxiety ~ sex*arm, d))
    assert list(fit.terms().p_value[:2]) == pytest.approx([4.4e-6, 3.0e-5], rel=0.02)
    assert list(fit.terms("coefficients").p_value[1:3]) == pytest.approx([0.19, 0.09], abs=0.02)
    folder = fit.save(tmp_path)
    assert list(pd.read_csv(folder / "terms.csv")["type"]) == ["II"] * 3
    assert all(
        "term (type II)" in text for text in (repr(fit), fit._repr_html_(), (folder / "report.html").read_text())
    )
    (folder / "rows.parquet").unlink()
    pd.testing.assert_frame_equal(storage.load(folder).terms(), fit.terms())


@pytest.mark.parametrize(
    "right", ["genotype + strain", "0 + strain + genotype", "strain + genotype", "genotype/strain"]
)
def test_a_factor_is_tested_before_one_that_is_nested_in_it(make_fit, right):
    found = make_fit(f"y ~ {right}", CASES / "nested_fixed.csv").terms()
    # anova(lm(y ~ genotype + strain, d))
    assert tuple(found.loc["genotype"][:2]) == (2, pytest.approx(0.0079, abs=5e-5))
    assert tuple(found.drop("genotype").iloc[0][:2]) == (3, pytest.approx(0.2570, abs=5e-5))


def test_a_factorial_with_one_control(make_fit):
    fit = make_fit("fruit ~ form*C(conc) + C(block)", CASES / "control_factorial.csv")
    # car::Anova(lm(fruit ~ form*factor(conc) + factor(block), d))
    assert list(fit.terms().df) == [2, 1, 4, 2]
    assert list(fit.terms().p_value) == pytest.approx([0.1238, 0.0019, 4.7e-9, 0.5355], rel=0.02)
    with pytest.raises(efi.InputError, match="type III are not defined"):
        fit.terms(3)


@pytest.mark.parametrize("kind", [1, "two", None, [2]])
def test_another_type_is_refused(fit, kind):
    with pytest.raises(efi.InputError, match="type must be 2, 3 or 'coefficients'"):
        fit.terms(kind)


def test_skewed_draws_give_the_same_test_under_any_coding(make_fit):
    table = pd.DataFrame({"g": list("pqr") * 5, "y": [3, 2, 0, 3, 3, 1, 2, 1, 0, 3, 2, 0, 1, 2, 1]})
    logs = np.log(np.random.default_rng(0).gamma(table.groupby("g").y.sum() + 0.5, size=(4, 5000, 3)) / 5)

    def draws(design):
        return logs @ np.linalg.inv(design[0].x[:3].numpy()).T

    found = [
        make_fit(f"y ~ {g}", table, "poisson", draws).terms().p_value.item()
        for g in ("g", "C(g, Sum)", "relevel(g, ref='r')")
    ]
    ratio = 2 * np.diff([smf.poisson(f"y ~ {right}", table).fit(disp=0).llf for right in ("1", "g")]).item()
    assert found == pytest.approx([found[0]] * 3, rel=0.02) and found[0] == pytest.approx(
        stats.chi2.sf(ratio, 2), rel=0.5
    )


def test_a_level_with_no_events_is_not_lost_beside_an_interaction():
    table = pd.DataFrame({"a": list("pqr") * 40, "b": list("uv") * 60})
    table["y"] = np.random.default_rng(0).poisson(0.6 * (table.a != "r"))
    assert efi.fit("y ~ a*b", table, model="poisson", quiet=True).terms().p_value["a"] < 0.002
