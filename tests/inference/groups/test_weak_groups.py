"""Random effects keep what the plain model has: open ends, second modes, and an answer on little data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import efi_lightning as efi
from efi_lightning.core.errors import InputError

CASES = Path(__file__).parents[2] / "cases"
QUICK = {"quiet": True, "ess": 400}
INDOMETH = "conc ~ A1*exp(-exp(lrc1)*time) + A2*exp(-exp(lrc2)*time); {} ~ 1 + (1 | Subject)"

pytestmark = pytest.mark.filterwarnings("ignore:This fit is not trusted")


def test_a_level_with_no_deaths_has_an_open_end():
    formula = "cbind(dead, n - dead) ~ spray + site + (1|block)"
    fit = efi.fit(formula, CASES / "glmm_zero_level.csv", model="logistic", **QUICK)
    sprays = fit.summary().filter(like="spray", axis=0)
    assert fit.trusted and (sprays.upper == np.inf).all()
    # No deaths in 160 bounds that arm's logit near log(2.5 / 160), and the other arms' logits are near 0.
    assert sprays.lower.between(3.9, 4.7).all()


@pytest.mark.parametrize(
    ("left", "model", "side"),
    [
        ("cured", "logistic", 1),
        ("count", "poisson", 1),
        ("grade", "ordinal", 1),
        ("censored(time, dead)", "survival", 0),
    ],
)
def test_an_arm_with_no_events_has_an_open_end(left, model, side):
    fit = efi.fit(f"{left} ~ arm + (1|g)", CASES / "weak_groups.csv", model=model, **QUICK)
    (ends,) = fit.summary().filter(like="arm", axis=0)[["lower", "upper"]].to_numpy()
    assert fit.trusted and np.isinf(ends[side]) and np.isfinite(ends[1 - side])


@pytest.mark.parametrize(
    ("file", "left", "model"), [("weak_groups", "rare", "logistic"), ("three_groups", "c", "poisson")]
)
def test_weak_groups_need_no_gradients(file, left, model):
    fit = efi.fit(f"{left} ~ x + (1|g)", CASES / f"{file}.csv", model=model, **QUICK)
    assert fit.trusted and fit.details["sampler"] == "independence"


@pytest.mark.parametrize("totals", [(0, 7, 19), (5, 0, 0, 12), (3e9, 1e9, 7e9)], ids=str)
def test_few_groups_of_counts_follow_the_density(totals):
    """Against importance sampling in each group's own log rate, which shares nothing with the package's proposals."""
    y, rng, count = np.array(totals), np.random.default_rng(0), 400_000
    spread = np.abs(rng.standard_cauchy(count)) * 2
    seen = np.log(rng.gamma(y[y > 0], size=(count, (y > 0).sum())))
    middle = rng.normal(seen.mean(1), spread)
    rates = np.hstack([seen, rng.normal(middle[:, None], spread[:, None], (count, (y == 0).sum()))])
    means, noise = np.exp(rates.clip(-700, 50)), (rates - middle[:, None]) / spread[:, None]
    centred = noise - (means * noise).sum(1, keepdims=True) / means.sum(1, keepdims=True)
    log_weight = (
        stats.norm.logpdf(seen, middle[:, None], spread[:, None]).sum(1)
        - means[:, seen.shape[1] :].sum(1)
        + np.log(means.sum(1) * (means * centred**2).sum(1)) / 2
        - stats.norm.logpdf(middle, seen.mean(1), spread)
        - stats.cauchy.logpdf(spread, scale=2)
    )
    weight = np.exp(log_weight - log_weight.max())
    fit = efi.fit("y ~ 1 + (1|g)", pd.DataFrame({"g": range(len(y)), "y": y}), model="poisson", quiet=True)
    assert fit.trusted
    levels = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    error = np.sqrt(levels * (1 - levels) * (1 / 2000 + (weight**2).sum() / weight.sum() ** 2))
    for name, values in {"Intercept": middle, "sd_g__Intercept": spread}.items():
        shares = weight @ (values[:, None] < fit.draws[name].quantile(levels).to_numpy()) / weight.sum()
        assert (np.abs(shares - levels) < 4 * error).all(), name


def test_classes_that_are_separated_within_every_group_are_not_trusted():
    x, g = np.tile(np.arange(6.0), 14), np.repeat(np.arange(14), 6)
    table = pd.DataFrame({"x": x, "g": g, "y": x > g % 5 + 0.5})
    fit = efi.fit("y ~ x + (1|g)", table, model="logistic", quiet=True, iterations=20)
    assert not fit.trusted and "Within every group of 'g'" in " ".join(fit.reasons)


def test_a_correlated_slope_is_the_same_at_any_origin():
    table = pd.read_csv(CASES / "year_slopes.csv")
    one, other = (
        efi.fit("y ~ year + (year|g)", rows, quiet=True).summary().loc[["year", "sd_g__year"], ["lower", "upper"]]
        for rows in (table, table.eval("year = year - 2000"))
    )
    np.testing.assert_allclose(one, other, rtol=0.02)
    assert one.lower["year"] < -4.28 and one.upper["year"] > 5.24  # Student's, on the groups' own slopes


def test_swapped_terms_are_two_models_if_their_effects_differ(shared_data):
    table, short = shared_data / "dynamics" / "Indometh.csv", {"model": "nonlinear", "quiet": True, "iterations": 20}
    assert "second mode" in " ".join(efi.fit(INDOMETH.format("A1 + lrc1 + A2"), table, **short).reasons)
    chosen = efi.fit(INDOMETH.format("A1 + lrc1 + A2"), table, start={"lrc1": 1, "lrc2": -1}, **short)
    assert "second mode" not in " ".join(chosen.reasons) and "another fit" in " ".join(chosen.warnings)
    assert chosen.draws["lrc1:Intercept"].median() > 0
    alike = efi.fit(INDOMETH.format("A1 + A2"), table, **short)
    assert "second mode" not in " ".join(alike.reasons) and "exactly the same fit" in " ".join(alike.notices)


def test_work_that_could_never_end_is_refused():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.normal(size=3000), "g": np.arange(3000) % 7, "a": rng.integers(100, size=3000)})
    with pytest.raises(InputError, match=r"100 correlated effects.*\(1 \| g/a\)"):
        efi.fit("y ~ 1 + (C(a) | g)", table, quiet=True)
    with pytest.raises(InputError, match="Lower ess"):
        efi.fit("y ~ a", table, ess=10**11, quiet=True)
