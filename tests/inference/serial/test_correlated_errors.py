"""Correlated errors, against nlme and against matrices of rows by rows, which the package never builds."""

import re

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acf

import efi_lightning as efi
from efi_lightning.formulas.prepare import prepare
from efi_lightning.models.base import single_draw
from efi_lightning.models.forms import adapted
from efi_lightning.models.linear import Linear
from tests.catalogue.series import autoregression, panel, series

QUICK = {"quiet": True, "method": "exact", "ess": 1000}
WAVE = "follicles ~ sin(2*pi*Time) + cos(2*pi*Time)"


def served(formula, table, weights=None):
    prepared = prepare(formula, table, Linear().reading, weights=weights)
    return adapted(Linear(), prepared.design), prepared


def likelihood(formula, table, **start):
    model, prepared = served(formula, table)
    return model.statistics(prepared.design, single_draw(start))["log_likelihood"]


def test_the_likelihoods_are_nlmes(shared_data):
    lake, mares = (pd.read_csv(shared_data / "series" / f"{name}.csv") for name in ("LakeHuron", "Ovary"))
    gapped = lake[(lake.time % 7 != 0) & (lake.time % 11 != 0)].sample(frac=1, random_state=0)
    flat = {"Intercept": 579.0, "time": 0.0, "sigma:Intercept": 0.0, "sigma:time": 0.0}
    found = [
        likelihood("value ~ time + ar(time)", lake),  # gls(value ~ time, lake, corAR1(form = ~time), method = "ML")
        likelihood("value ~ time + ar(time, order=2)", lake),  # with corARMA(form = ~time, p = 2)
        likelihood("value ~ time + ar(time, order=2)", gapped),
        likelihood("value ~ time + ar(time); sigma ~ time", lake, **flat),  # with varExp(form = ~I(time - 1920))
        likelihood(f"{WAVE} + ar(Time | Mare)", mares),  # with corCAR1(form = ~Time | Mare)
        likelihood(f"{WAVE} + (1 | Mare) + ar(Time | Mare)", mares),  # lme(..., random = ~1 | Mare)
    ]
    assert found == pytest.approx([-105.2251, -101.1983, -85.0029, -103.3408, -783.2038, -777.4425], abs=2e-3)


def test_a_trial_with_dropout_has_satterthwaites_contrasts(shared_data):
    wide = pd.read_csv(shared_data / "series" / "BtheB.csv")
    table = wide.melt(list(wide)[:5], var_name="visit", value_name="bdi")
    fit = efi.fit("bdi ~ bdi.pre + treatment*visit + unstructured(visit | rownames)", table, **QUICK)
    # gls(bdi ~ bdi.pre + treatment*visit, L, corSymm(form = ~k | rownames), varIdent(form = ~1 | visit)), and
    # confint(pairs(emmeans(m, ~ treatment | visit, mode = "satterthwaite"), reverse = TRUE))
    ends = np.array([[0.573, 7.34], [-0.639, 7.65], [-1.722, 6.94], [-3.188, 5.30]])
    found = fit.contrasts("treatment | visit", adjust=False)[["lower", "upper"]].to_numpy()
    # An end has a Monte Carlo error of 2.7/√4000 sds, which are about 2.1. Satterthwaite's law is a little narrower.
    assert fit.trusted and found == pytest.approx(ends, abs=3 * 0.09 + 0.1)
    assert fit.statistics["log_likelihood"] == pytest.approx(-932.7413, abs=2e-3)


def test_complete_visits_have_their_exact_t_and_chi_squared_intervals():
    table = panel(np.random.default_rng(1), 9, 3)
    fit = efi.fit("y ~ 0 + visit + unstructured(visit | id)", table, **QUICK)
    error = 4 * np.sqrt(0.025 * 0.975 / fit.least_ess)
    for visit, y in table.groupby("visit").y:
        for name, law in ((f"visit[{visit}]", stats.t(8, y.mean(), y.sem())), (f"sigma[{visit}]", None)):
            ends = np.array(fit.interval(name))
            shares = law.cdf(ends) if law else stats.chi2(8).sf(8 * y.var() / ends**2)
            assert shares == pytest.approx([0.025, 0.975], abs=error)


@pytest.mark.parametrize(("terms", "uneven"), [("(x | id)", False), ("(1 | t)", False), ("(1 | id) + s(x, k=5)", True)])
def test_the_density_is_the_restricted_likelihood(terms, uneven):
    rng = np.random.default_rng(2)
    table = panel(rng, 40, 8).sample(frac=0.85, random_state=0)
    table = table.assign(when=table.t + uneven * rng.uniform(0, 0.9, len(table)), w=rng.uniform(0.5, 2, len(table)))
    model, prepared = served(f"y ~ {'' if uneven else 'x + '}{terms} + ar(when | id, {2 - uneven})", table, "w")
    target = model.prepare(prepared.design).density.target
    points = target.centre + 0.5 * torch.from_numpy(rng.normal(size=(3, len(target.centre))))
    solved, own, layout = target.solved(points), target.own_values(points).numpy(), target.layout
    x, apart = prepared.design[0].x[:, :2].numpy(), np.abs(table.when.to_numpy()[:, None] - table.when.to_numpy())
    z = np.hstack([effect.matrix(effect.x).toarray() for effect in layout.effects])
    expected = []
    for at, ar in enumerate(own):
        correlation = ar[0] ** apart if uneven else arma_acf([1, *-ar], [1], 8)[apart.astype(int)]
        v = correlation * np.equal.outer(table.id.values, table.id.values) / np.sqrt(np.outer(table.w, table.w))
        sds = np.array([float(scale[at]) for scale in solved.spread.scales])
        within = np.diag(sds**2)
        for pair in layout.correlations_of(solved.spread.roots):
            within[0, 1] = within[1, 0] = float(pair[at]) * sds.prod()
        parts = (
            [np.kron(within, np.eye(40))]
            if layout.correlations
            else map(np.multiply, sds**2, map(np.eye, layout.groups))
        )
        root = np.linalg.cholesky(v + z @ linalg.block_diag(*parts) @ z.T)
        triangle = np.linalg.qr(linalg.solve_triangular(root, np.column_stack([x, table.y]), lower=True))[1].diagonal()
        expected.append([np.log(root.diagonal()).sum() + np.log(abs(triangle[:2])).sum(), np.log(triangle[2] ** 2)])
    found = np.column_stack([solved.log_root, solved.outer.squares.log()])
    assert np.diff(found, axis=0) == pytest.approx(np.diff(expected, axis=0), abs=1e-5)


def test_a_line_written_as_a_curve_has_the_same_law():
    table = series(np.random.default_rng(3))
    line = efi.fit("y ~ t + ar(t)", table, **QUICK)
    curve = efi.fit("y ~ a + b*t + ar(t)", table, model="nonlinear", **QUICK)
    error = 4 * np.sqrt(0.09 * (1 / line.least_ess + 1 / curve.least_ess))
    shares = (curve.draws.to_numpy()[:, None] < line.draws.quantile([0.1, 0.9]).to_numpy()).mean(0)
    assert curve.trusted and shares == pytest.approx(np.repeat([[0.1], [0.9]], 4, axis=1), abs=error)


@pytest.mark.parametrize("errors", ["ar(t | id, order=2)", "unstructured(t | id)"])
def test_a_forecast_is_the_conditional_normal_law(errors):
    table = panel(np.random.default_rng(4), 30, 6).query("id > 0 or t in (0, 2)")
    model, prepared = served(f"y ~ x + {errors}", table)
    matrix = 4 * linalg.toeplitz(arma_acf([1, -0.9, 0.3], [1], 6))
    theta = {"Intercept": 1.0, "x": 0.5, "ar1": 0.9, "ar2": -0.3, "sigma": 2.0}
    theta |= {f"sigma[{a}]": 2.0 for a in range(6)} | {
        f"corr[{a},{b}]": matrix[a, b] / 4 for b in range(6) for a in range(b)
    }
    (rows,), _, _ = prepared.encoder.encode(pd.DataFrame({"id": [0, 99, 0], "t": [5, 5, 3], "x": 0.0}))
    rows = type(rows)(**vars(rows) | {"past": prepared.design[0]})
    many = {name: value.expand(20_000) for name, value in single_draw(theta).items()}
    draws = model.predict((rows,), many, "observation", np.random.default_rng(0)).numpy()
    seen, later = [0, 2], [5, 3]
    weights = matrix[np.ix_(later, seen)] @ np.linalg.inv(matrix[np.ix_(seen, seen)])
    mean = 1 + weights @ (table.y - 1 - 0.5 * table.x)[:2]
    assert model.predict((rows,), single_draw(theta), "mean", None)[0] == pytest.approx([mean[0], 1, mean[1]])
    covariance = matrix[np.ix_(later, later)] - weights @ matrix[np.ix_(seen, later)]
    # A variance of 4 from so many draws has an error of 0.04.
    assert np.cov(draws[:, [0, 2, 1]].T) == pytest.approx(linalg.block_diag(covariance, 4), abs=0.16)


def test_monthly_dates_in_any_order_are_forecast_after_loading(tmp_path):
    rng = np.random.default_rng(5)
    table = pd.DataFrame(
        {"month": pd.date_range("2019-01-31", periods=50, freq="ME"), "y": autoregression(rng, 0.7, 50)}
    )
    table.drop(index=[7, 8]).sample(frac=1, random_state=0).to_csv(tmp_path / "rows.csv", index=False)
    fit = efi.fit("y ~ 1 + ar(month)", tmp_path / "rows.csv", fixed={"ar1": 0.7}, **QUICK)
    loaded = efi.load(fit.save(tmp_path / "run"))
    found = loaded.predict(pd.DataFrame({"month": ["2023-04-30", "2020-01-31"]})).estimate
    level = fit.summary().estimate["Intercept"]
    assert found.to_list() == pytest.approx([level + 0.49 * (table.y.iloc[-1] - level), level])
    assert any("One step is 1 month" in notice for notice in fit.notices)
    assert {"forecast", "autocorrelation"} <= {picture.name for picture in loaded.found.pictures}


def test_efi_has_the_law_of_the_exact_method():
    table = series(np.random.default_rng(8))
    exact, engine = (efi.fit("y ~ t + ar(t)", table, **QUICK | {"method": name}) for name in ("exact", "efi"))
    error = 4 * np.sqrt(0.09 * (1 / exact.least_ess + 1 / engine.least_ess))
    shares = (engine.draws.to_numpy()[:, None] < exact.draws.quantile([0.1, 0.9]).to_numpy()).mean(0)
    assert engine.trusted and shares == pytest.approx(np.repeat([[0.1], [0.9]], 4, axis=1), abs=error)


def test_simulated_errors_have_the_correlation():
    table = pd.DataFrame({"id": np.repeat(np.arange(5000), 3), "t": np.tile([3, 0, 1], 5000), "y": np.arange(15000.0)})
    model, prepared = served("y ~ 1 + ar(t | id)", table)
    (data,) = model.simulate(prepared.design, {"Intercept": 0.0, "ar1": -0.8, "sigma": 1.0}, np.random.default_rng(0))
    expected = (-0.8) ** np.abs(np.subtract.outer([3, 0, 1], [3, 0, 1]))
    assert np.cov(data.y.view(-1, 3).T) == pytest.approx(expected, abs=4 * 0.02)


def test_the_warning_leads_to_a_fit_that_is_not_doubted_and_is_compared_as_nested():
    table = series(np.random.default_rng(6)).assign(
        y=lambda d: 0.05 * d.t + autoregression(np.random.default_rng(6), 0.6, 60)
    )
    plain = efi.fit("y ~ t", table, **QUICK)
    term = re.search(r"adding (ar\(.*?\))", " ".join(plain.warnings))[1]
    fit = efi.fit(f"y ~ t + {term}", table, **QUICK)
    assert fit.trusted and not fit.warnings and efi.compare(plain, fit).df.iloc[1] == 1
    assert fit.terms().p_value["t"] > 100 * plain.terms().p_value["t"]


ROWS = panel(np.random.default_rng(7), 8, 4)


@pytest.mark.parametrize(
    ("formula", "table", "settings", "words"),
    [
        ("y ~ ar(t)", ROWS, {}, r"row 0 .* and row 4 .* both have t = 0.*ar\(t \| subject\)"),
        ("y ~ ar(t | id, order=4)", ROWS, {}, "4 rows, from row 0 .* to row 3 .* too short"),
        ("y ~ ar(x | id, order=2)", ROWS, {}, "whole steps apart, but row"),
        ("y ~ unstructured(visit | id)", ROWS.query("t != 2 * (id % 2)"), {}, r"both visit a \(as in row 4.* and c"),
        ("y ~ (1 | id) + unstructured(t | id)", ROWS, {}, "nothing is left"),
        ("y ~ x:ar(t | id)", ROWS, {}, "a term of its own"),
        ("y ~ ar(t | id) + unstructured(t | id)", ROWS, {}, "only one"),
        ("y ~ ar(t | id)", ROWS, {"model": "robust"}, "normal errors"),
        ("limited(y, lower=0) ~ ar(t | id)", ROWS, {}, "cannot be combined"),
        ("y ~ ar(t | id)", ROWS, {"fixed": {"ar1": 1}}, "between -1 and 1"),
    ],
)
def test_bad_input_gets_one_error(formula, table, settings, words):
    with pytest.raises(efi.InputError, match=words):
        efi.fit(formula, table, **settings, **QUICK)
