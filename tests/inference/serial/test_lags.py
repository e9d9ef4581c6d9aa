"""Lags as columns, and a lagged response against a plain simulation of its recursion."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import efi_lightning as efi
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.forms import adapted
from efi_lightning.models.linear import Linear
from tests.catalogue.series import panel

QUICK = {"quiet": True, "method": "exact", "ess": 500}
ROWS = panel(np.random.default_rng(0), 40, 6)


def test_a_lag_respects_gaps_groups_and_any_order():
    table = ROWS.sample(frac=0.8, random_state=0)
    found = prepare("y ~ lag(x, 2, time=t, by=id) + exp(lag(x))", table, Linear().reading)
    expected = table
    for steps in (2, 1):
        earlier = table[["id", "t", "x"]].assign(t=table.t + steps).rename(columns={"x": steps})
        expected = expected.merge(earlier, on=["id", "t"])
    assert found.design[0].names == ("Intercept", "lag(x, 2)", "exp(lag(x))")
    assert found.design[0].x[:, 1:].numpy() == pytest.approx(np.column_stack([expected[2], np.exp(expected[1])]))


def test_lags_that_run_into_the_next_series_are_told_how_to_stop():
    (warning,) = prepare("y ~ lag(x) + C(id)", ROWS, Linear().reading).warnings
    mended = prepare(f"y ~ lag(x, {re.search(r'by=[a-z]+', warning)[0]}) + C(id)", ROWS, Linear().reading)
    assert not mended.warnings and mended.rows_used == 40 * 5


def test_two_lags_near_a_cycle_find_their_matches():
    y = signal.lfilter([1], [1, -1.2, 0.8], np.random.default_rng(3).normal(size=130))[100:]
    fit = efi.fit("y ~ lag(y) + lag(y, 2)", pd.DataFrame({"y": y}), **QUICK)
    assert fit.trusted and (np.abs(fit.summary().estimate[1:3] - [1.2, -0.8]) < 3 * fit.summary().sd[1:3]).all()


def test_each_end_is_where_the_estimate_that_was_seen_is_in_a_tail():
    fit = efi.fit("dynamic ~ lag(dynamic, time=t, by=id) + C(id)", ROWS, **QUICK)
    y, rng = ROWS.dynamic.to_numpy().reshape(40, 6), np.random.default_rng(1)

    def within(values):
        return values - values.mean(-1, keepdims=True)

    def estimate(y):
        return (within(y[..., :-1]) * y[..., 1:]).sum((-2, -1)) / np.square(within(y[..., :-1])).sum((-2, -1))

    for rho, share in zip(fit.interval("lag(dynamic)", 0.8), (0.1, 0.9), strict=True):
        left, noise = y[:, 1:] - rho * y[:, :-1], within(rng.normal(size=(4000, 40, 5)))
        noise *= np.linalg.norm(within(left)) / np.linalg.norm(noise, axis=(1, 2), keepdims=True)
        made = np.broadcast_to(y, (4000, 40, 6)).copy()
        for t in range(5):
            made[..., t + 1] = rho * made[..., t] + left.mean(1) + noise[..., t]
        error = np.sqrt(0.09 * (1 / 4000 + 1 / fit.least_ess))
        assert (estimate(made) > estimate(y)).mean() == pytest.approx(share, abs=4 * error)
    assert fit.trusted and fit.interval("lag(dynamic)", 0.8)[0] > estimate(y)


def test_random_levels_have_the_spread_of_the_anova_given_the_lag():
    fit = efi.fit("dynamic ~ lag(dynamic) + (1 | id)", ROWS, **QUICK)
    y, rho = ROWS.dynamic.to_numpy().reshape(40, 6), fit.draws["lag(dynamic)"].to_numpy()[:, None]
    means = y[:, 1:].mean(1) - rho * y[:, :-1].mean(1)
    pivot = 39 * means.var(axis=1, ddof=1) / (fit.draws["sd_id__Intercept"] ** 2 + fit.draws["sigma"] ** 2 / 5)
    assert pivot.mean() == pytest.approx(39, abs=4 * np.sqrt(78 / len(pivot))) and len(fit.groups()) == 40


def test_a_study_follows_the_recursion():
    prepared = prepare("dynamic ~ x + lag(dynamic, time=t, by=id)", ROWS[::-1], Linear().reading)
    truth = {"Intercept": 1.0, "x": 2.0, "lag(dynamic)": 0.5, "sigma": 1e-9}
    (data,) = adapted(Linear(), prepared.design).simulate(prepared.design, truth, np.random.default_rng(0))
    shocks = np.where(ROWS.t == 0, ROWS.dynamic, 1 + 2 * ROWS.x).reshape(40, 6)
    expected = signal.lfilter([1], [1, -0.5], shocks)
    assert data.y.flip(0).view(40, 5).numpy() == pytest.approx(expected[:, 1:], abs=1e-7)
    assert data.x[:, 2].flip(0).view(40, 5).numpy() == pytest.approx(expected[:, :-1], abs=1e-7)


def test_a_column_made_by_hand_is_named_and_its_lag_forecasts_after_loading(tmp_path):
    y = signal.lfilter([1], [1, -0.6], np.random.default_rng(2).normal(size=60))
    table = pd.DataFrame({"y": y, "year": np.arange(1960, 2020)}).assign(before=lambda d: d.y.shift())
    lag = re.search(r"Write (\S+) in its place", " ".join(efi.fit("y ~ before", table, **QUICK).warnings))[1]
    for term, rows in ((lag, {"other": np.zeros(200)}), ("lag(y, time=year)", {"year": np.arange(2020, 2220)})):
        fit = efi.load(efi.fit(f"y ~ {term}", table, **QUICK).save(tmp_path / "run", overwrite=True))
        level, expected = np.full(fit.law.size, y[-1]), []
        for _ in range(200):
            expected.append(np.median(level := fit.draws["Intercept"] + fit.draws["lag(y)"] * level))
        assert fit.predict(pd.DataFrame(rows)).estimate.to_list() == pytest.approx(expected)
    with pytest.warns(UserWarning, match="2 rows lacked"):
        assert fit.predict(pd.DataFrame({"year": [2022, 2020, 2023]})).estimate.notna().to_list() == [
            False,
            True,
            False,
        ]


def test_a_predictors_lag_by_dates_is_found_among_the_fitted_rows():
    table = ROWS.assign(day=pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * ROWS.t + ROWS.id, "D"))
    fit = efi.fit("y ~ lag(x) + ar(day | id)", table, **QUICK, iterations=100)
    later = fit.predict(pd.DataFrame({"id": [1], "day": ["2024-02-13"]}))
    draws, x, y = fit.draws, ROWS.x[10:12].to_numpy(), ROWS.y[11]
    lines = [draws["Intercept"] + draws["lag(x)"] * value for value in x]
    assert later.estimate[0] == pytest.approx(np.median(lines[1] + draws["ar1"] * (y - lines[0])))


@pytest.mark.parametrize(
    ("formula", "settings", "words"),
    [
        ("y ~ lag(x, time=t)", {}, "both have t = 0"),
        ("y ~ lag(x, 6, time=t, by=id)", {}, "no series is long enough"),
        ("y ~ lag(y, time=x)", {}, "whole steps"),
        ("exp(y) ~ exp(lag(y))", {}, r"lag\(exp\(y\)\)"),
        ("y ~ lag(y)*x", {}, "a term of its own"),
        ("y ~ lag(y)", {"model": "robust"}, "needs model=linear"),
        ("y ~ lag(y) + ar(t | id)", {}, "cannot be combined"),
        ("y ~ lag(y) + (x | id)", {}, "a level for each series"),
    ],
)
def test_bad_input_gets_one_error(formula, settings, words):
    with pytest.raises(efi.InputError, match=words):
        efi.fit(formula, ROWS, **settings, **QUICK)
