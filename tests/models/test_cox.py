"""Cox's model against R's survival 3.5, whose call stands beside each answer."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import efi_lightning as efi
from efi_lightning.checks.hazards import ALL_TERMS, proportionality
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.cox import Cox
from tests.references.peers import assert_like_peer


def cox(formula, table, **settings):
    return efi.fit(formula, table, model="cox", quiet=True, **{"ess": 200, **settings})


def lives(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=rows), np.arange(rows) % 2
    life = rng.exponential(size=rows) * np.exp(-0.5 * x)
    return pd.DataFrame({"x": x, "arm": arm, "time": life.clip(max=1.5), "dead": 1 * (life < 1.5)})


@pytest.fixture(scope="module")
def rossi(shared_data):
    return pd.read_csv(shared_data / "laws" / "Rossi.csv")


def test_ties_strata_and_curves(rossi):
    fit = cox("Surv(week, arrest) ~ fin + age + prio + strata(wexp)", rossi, ess=500)
    # m <- coxph(Surv(week, arrest) ~ fin + age + prio + strata(wexp), Rossi)
    assert_like_peer(fit, -582.47, [-0.350803, -0.060015, 0.087876], [0.190262, 0.022012, 0.028317])
    # f <- survfit(m, newdata = row); summary(f, times = c(10, 30, 52)); print(f, rmean = 52)
    row, errors = pd.DataFrame({"fin": ["no"], "age": 25, "prio": 3, "wexp": "yes"}), np.array([0.0122, 0.0245, 0.0359])
    found = fit.predict(row, "survival", at=[10, 30, 52])
    assert (np.abs(found.estimate - [0.970, 0.881, 0.741]) < errors / 4).all()
    np.testing.assert_allclose(found.upper - found.lower, 3.92 * errors, rtol=0.1)
    assert fit.predict(row).estimate[0] == pytest.approx(46.9, abs=0.2)
    assert fit.predict(row, "median").lower[0] == np.inf  # R has NA
    both = fit.predict(pd.concat([row, row.assign(wexp="no"), row.assign(wexp=None)]), "survival", at=52).estimate
    assert both.iloc[2] == pytest.approx(np.average(both[:2], weights=[247, 185]), abs=0.005)
    with pytest.raises(efi.InputError, match="Follow-up ends at 52"):
        fit.predict(row, "survival", at=60)
    with pytest.raises(efi.InputError, match="stratum that was not fitted"):
        fit.predict(row.assign(wexp="some"))


def test_late_entry_once_the_refusal_is_followed(shared_data):
    table, formula = shared_data / "laws" / "channing.csv", "Surv(entry, exit, cens) ~ sex"
    with pytest.raises(efi.InputError, match=r"leave after it enters, but in .*line 58") as refusal:
        cox(formula, table)
    # coxph(Surv(entry, exit, cens) ~ sex, channing, subset = exit > entry)
    assert_like_peer(cox(formula, table, subset=str(refusal.value).split('"')[1]), -795.88, [0.3219], [0.17332])


def test_the_test_of_proportional_hazards(rossi):
    # cox.zph(coxph(Surv(week, arrest) ~ fin + age + race + wexp + mar + paro + prio, Rossi))
    right = {"fin": 0.0624, "age": 5.974, "race": 2.0683, "wexp": 4.2246, "mar": 1.011, "paro": 0.0184, "prio": 0.5206}
    (data,) = prepare(f"Surv(week, arrest) ~ {' + '.join(right)}", rossi, Cox().reading).design
    found = {term: value for term, (value, _) in proportionality(data).items()}
    assert found == pytest.approx(right | {ALL_TERMS: 17.6944}, abs=0.02)


def test_a_life_that_is_cut_into_episodes_or_counted_gives_the_same_fit():
    table = lives()
    early = table.assign(start=0.0, time=table.time.clip(upper=0.4), dead=table.dead * (table.time <= 0.4))
    episodes = pd.concat([early, table[table.time > 0.4].assign(start=0.4)])
    whole, cut = cox("Surv(time, dead) ~ x", table), cox("Surv(start, time, dead) ~ x", episodes)
    assert cut.statistics["log_likelihood"] == pytest.approx(whole.statistics["log_likelihood"])
    counted = cox("Surv(time, dead) ~ x", table.assign(n=2), frequencies="n")
    pd.testing.assert_frame_equal(
        counted.summary(), cox("Surv(time, dead) ~ x", table.loc[table.index.repeat(2)]).summary()
    )
    assert counted.found.pictures[0].series[0].steps


def test_an_arm_with_no_events_has_an_open_end_and_the_other_keeps_its_curve():
    table = lives().eval("dead = dead * arm")
    fit, treated = cox("Surv(time, dead) ~ arm", table, ess=500), table.query("arm == 1")
    assert fit.trusted and fit.interval("arm")[0] > 1 and fit.interval("arm")[1] == np.inf
    found = fit.predict(pd.DataFrame({"arm": [0, 1]}), "survival", at=1.0)
    left = int((treated.time > 1).sum())
    right = stats.beta(left + 0.5, len(treated) - left + 0.5).ppf([0.025, 0.975])
    assert found.upper[0] == 1 and found.lower[0] < 0.95
    np.testing.assert_allclose(found.loc[1, ["lower", "upper"]], right, atol=0.04)


def test_a_large_table_has_the_curve_of_its_law():
    table = lives(12_000)
    fit, at = cox("Surv(time, dead) ~ x + arm", table, ess=300), np.array([0.05, 0.5, 1.4])
    found = fit.predict(pd.DataFrame({"x": [1.0], "arm": 0}), "survival", at=at)
    assert (np.abs(found.estimate - np.exp(-at * np.exp(0.5))) < found.upper - found.lower).all()
    assert (found.upper - found.lower < 0.04).all()


def test_a_frailty_has_the_law_that_quadrature_gives():
    """Two of three groups' effects matter, so the partial likelihood can be averaged over them by brute force."""
    rng, g = np.random.default_rng(1), np.arange(45) % 3
    x = rng.normal(size=45)
    table = pd.DataFrame({"g": g, "x": x, "time": rng.exponential(size=45) * np.exp(-0.5 * x - 0.8 * g)})
    fit = cox("time ~ x + (1 | g)", table, fixed={"sd_g__Intercept": 0.7}, ess=500)
    slopes, effects = rng.uniform(-0.6, 1.6, 60_000), rng.normal(0, 0.7, (60_000, 3))
    order = np.argsort(-table.time.to_numpy())
    predictor = slopes[:, None] * x[order] + effects[:, g[order]]
    hazards = np.exp(predictor)
    totals = hazards.cumsum(1)
    means, squares = ((hazards * x[order] ** power).cumsum(1) / totals for power in (1, 2))
    logs = (predictor - np.log(totals)).sum(1) + np.log((squares - means**2).sum(1)) / 2
    right = np.quantile(slopes, [0.025, 0.5, 0.975], weights=np.exp(logs - logs.max()), method="inverted_cdf")
    found = fit.summary().loc["x"]
    # The Monte Carlo error of a 95% interval's end is 2.7 sd/√ESS.
    np.testing.assert_allclose(
        found[["lower", "estimate", "upper"]].astype(float), right, atol=4 * 2.7 * found.sd / found.ess**0.5
    )
    left = fit.predict(pd.DataFrame({"x": 0.0, "g": [0, None, 2]}), "survival", at=0.5).estimate
    assert left.is_monotonic_decreasing and left[0] - left[2] > 0.2


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(time, dead) ~ 1", "needs a predictor"),
        ("Surv(time, dead) ~ x + arm + strata(arm)", "say nothing of 'arm'"),
        ("Surv(time, dead > 1) ~ x", "needs an event"),
        ("between(time, time + 1) ~ x", "model=survival"),
        ("Surv(time, dead) ~ x*strata(arm)", "interaction"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, message):
    with pytest.raises(efi.InputError, match=message):
        cox(formula, lives())


def test_only_partial_likelihoods_of_the_same_strata_are_compared():
    small, large, other = (cox(f"Surv(time, dead) ~ {right}", lives()) for right in ("x", "x + arm", "x + strata(arm)"))
    assert efi.compare(small, large).df.iloc[1] == 1
    with pytest.raises(efi.InputError, match="partial likelihood"):
        efi.compare(small, other)


def test_everyone_is_alive_at_time_zero():
    table = lives(20).eval("time = time + 1")
    found = cox("Surv(time, dead) ~ x", table).predict(table[:1].assign(x=2.0), "survival", at=[0, 0.5, 1])
    assert found.lower.iloc[0] == 1 and (np.diff(found.lower) < 0).all()
