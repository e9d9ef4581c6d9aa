"""Each row of docs/coming-from.md beside its peer, on one unbalanced table.

    python -m scripts.validate.coming_from [RSCRIPT]

Needs R with car, emmeans, lme4, pbkrtest, metafor, ordinal and the recommended packages. For an interval, the last
column gives the ratio of the widths, and the shift of the estimate in the peer's standard errors.
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import efi_lightning as efi

INTERVAL = ["estimate", "lower", "upper"]
Row = tuple[str, object]


@cache
def table(rows: int = 160) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    g = rng.choice(3, rows, p=[0.5, 0.3, 0.2])
    h, block = rng.random(rows) < 0.25 + 0.2 * g, rng.choice(12, rows, p=np.arange(3, 15) / 102)
    x, w, t, n = (
        rng.uniform(0.5, 9, rows),
        rng.uniform(0.5, 3, rows),
        rng.uniform(1, 4, rows),
        rng.integers(1, 30, rows),
    )
    y = 0.4 * x + 0.3 * g + 0.4 * h * (g == 1) + rng.normal(size=rows)
    life, se = np.exp(0.1 * x) * rng.weibull(2, rows), rng.uniform(0.1, 0.6, rows)
    shifts = rng.normal(size=(2, 12))[:, block]
    columns = {
        "spread": 0.4 * x + np.exp(0.15 * x) * rng.normal(size=rows),
        "rate": 10 * x / (2 + 0.3 * g + x) + rng.normal(0, 0.5, rows),
        "yes": 1 * (rng.logistic(size=rows) < 0.3 * x - 2 + 0.3 * g + 0.5 * h + 0.7 * shifts[0]),
        "hits": rng.binomial(n, expit(0.2 * x - 1)),
        "count": rng.poisson(t * np.exp(0.1 * x + 0.2 * g)),
        "grade": np.digitize(0.3 * x + rng.logistic(size=rows), [0.7, 2.2]),
        "time": life.clip(max=2),
        "dead": 1 * (life < 2),
        "low": np.floor(y),
        "high": np.floor(y) + 1,
        "floor": (y - 1.5).clip(min=0),
        "sloped": y + shifts[0] + 0.2 * shifts[1] * x,
        "effect": 0.3 + np.hypot(0.2, se) * rng.normal(size=rows),
        "outcome": 0.2 * x + 0.5 * y + rng.normal(size=rows),
    }
    labels = {"g": np.array(list("abc"))[g], "h": np.where(h, "v", "u"), "block": block}
    return pd.DataFrame({"x": x, "w": w, "t": t, "n": n, "se": se, "y": y, **labels, **columns})


@cache
def fit(formula: str, model: str = "linear", **settings: str) -> efi.Fit:
    return efi.fit(formula, table(), model=model, method="exact", quiet=True, **settings)


def models() -> Iterator[Row]:
    curve, plain = "rate ~ a*x/(k + x)", {"method": "exact", "quiet": True}
    for row, fitted, name in [
        ("lm", fit("y ~ x + g"), "x"),
        ("weights", fit("y ~ x", weights="w"), "x"),
        ("subset", fit("y ~ x", subset="x > 3"), "x"),
        ("welch", fit("y ~ h", "two_sample"), "difference"),
        ("rlm", fit("y ~ x", "robust"), "x"),
        ("gls", fit("spread ~ x; sigma ~ x"), "x"),
        ("nls", fit(curve, "nonlinear"), "k"),
        ("port", efi.fit(curve, table(), model="nonlinear", bounds={"k": [0, None]}, **plain), "k"),
        ("nls_groups", fit(f"{curve}; k ~ 0 + g", "nonlinear"), "k:g[b]"),
        ("logit", fit("yes ~ x + g*h", "logistic"), "x"),
        ("probit", efi.fit("yes ~ x", table(), model={"name": "logistic", "link": "probit"}, **plain), "x"),
        ("trials", fit("trials(hits, n) ~ x", "logistic"), "x"),
        ("poisson", fit("count ~ x + g + h + offset(log(t))", "poisson"), "x"),
        ("glm.nb", fit("count ~ x", "negative_binomial"), "x"),
        ("clm", fit("grade ~ x", "ordinal"), "x"),
        ("multinom", fit("grade ~ x", "multinomial"), "2:x"),
        ("survreg", fit("censored(time, dead) ~ x", "survival"), "x"),
        ("interval", fit("between(low, high) ~ x"), "x"),
        ("tobit", fit("limited(floor, lower=0) ~ x"), "x"),
        ("lmer", fit("sloped ~ x + (x | block)"), "x"),
        ("glmer", fit("yes ~ x + (1 | block)", "logistic"), "x"),
        ("rma", fit("measured(effect, se) ~ 1"), "Intercept"),
        ("mediate", fit("outcome ~ x + y; y ~ x", "mediation"), "indirect"),
    ]:
        yield row, fitted.summary().loc[name]


def questions() -> Iterator[Row]:
    m, logit, mixed = fit("y ~ x + g*h"), fit("yes ~ x + g*h", "logistic"), fit("sloped ~ x + (x | block)")
    counts, general = fit("count ~ x + g + h + offset(log(t))", "poisson"), fit("yes ~ x + (1 | block)", "logistic")
    new, terms = pd.DataFrame({"x": [8], "g": "c", "h": "v"}), ["g", "h", "g:h"]
    yield "Anova", m.terms().p_value[terms]
    yield "Anova_3", m.terms(3).p_value[terms[:2]]
    yield "Anova_glm", logit.terms().p_value[terms]
    yield "Anova_glm_LR", logit.terms().p_value[terms]
    yield "Anova_lmer", fit("sloped ~ g*h + (1 | block)").terms().p_value[terms]
    yield "linearHypothesis", [m.test("g[T.b] = g[T.c]").p_value]
    yield "deltaMethod", pd.Series([(m.draws["g[T.b]"] / m.draws["x"]).median(), *m.interval("g[T.b]/x")], INTERVAL)
    yield "odds", logit.ratios().loc["x"]
    yield "emmeans", m.means("g").loc["g[c]"]
    yield "emmeans_logit", logit.means("h").loc["h[v]"]
    for row in ("emmeans_offset", "emmeans_mean_offset"):
        yield row, counts.means("g | h", at={"x": 4}).loc["g[b] | h[u]"]
    yield "pairs", m.contrasts("g").loc["g[c] - g[a]"]
    yield "dunnett", m.contrasts("g", against="a").loc["g[c] - g[a]"]
    yield "pairs_by", m.contrasts("g | h").loc["g[c] - g[a] | h[u]"]
    yield "pairs_logit", logit.contrasts("g").loc["g[c] - g[a]"]
    yield "emtrends", fit("y ~ x*h").effects(by="h").loc["x | h[v]"]
    yield "fitted", m.residuals().iloc[0, :2]
    yield "fitted_glm", logit.residuals().iloc[0, :2]
    yield "statistics", m.statistics.values()
    for row, formula in {"no_intercept": "y ~ 0 + x", "cell_means": "y ~ 0 + g", "offset": "y ~ x + offset(t)"}.items():
        yield row, [fit(formula).statistics["r_squared"]]
    for row, fitted in {
        "weights": fit("y ~ x", weights="w"),
        "trials": fit("trials(hits, n) ~ x", "logistic"),
        "survreg": fit("censored(time, dead) ~ x", "survival"),
        "lmer": mixed,
        "glmer": general,
    }.items():
        yield f"statistics_{row}", [value for name, value in fitted.statistics.items() if name != "adjusted_r_squared"]
    yield "anova", efi.compare(fit("y ~ x + g"), m).p_value[1:]
    yield "anova_lmer", efi.compare(fit("sloped ~ x + (1 | block)"), mixed).p_value[1:]
    yield "confidence", m.predict(new).iloc[0]
    yield "prediction", m.predict(new, "observation").iloc[0]
    yield "re.form", general.predict(new, "typical").estimate
    yield "scheffe", fit("y ~ x").predict(pd.DataFrame({"x": np.arange(-40, 50.1, 0.5)}), simultaneous=True).iloc[96]


def beside_statsmodels() -> Iterator[tuple[str, object, object]]:
    def interval(result, name: str) -> list[float]:
        return [result.params[name], *result.conf_int().loc[name]]

    d, m, logit = table(), fit("y ~ x + g*h"), fit("yes ~ x + g*h", "logistic")
    ols, rates = smf.ols("y ~ x + g*h", d).fit(), smf.poisson("count ~ x + g + h", d, exposure=d.t).fit(disp=0)
    spread, classes = smf.negativebinomial("count ~ x", d).fit(disp=0), smf.mnlogit("grade ~ x", d).fit(disp=0)
    ordered = OrderedModel(d.grade, d[["x"]], distr="logit").fit(disp=0, method="bfgs")
    margins = smf.logit("yes ~ x + g*h", d).fit(disp=0).get_margeff().summary_frame().loc["x"]
    new = pd.DataFrame({"x": [8], "g": "c", "h": "v"})
    yield "ols", m.summary().loc["x"], interval(ols, "x")
    yield "wls", fit("y ~ x", weights="w").summary().loc["x"], interval(smf.wls("y ~ x", d, weights=d.w).fit(), "x")
    yield (
        "mnlogit",
        fit("grade ~ x", "multinomial").summary().loc["2:x"],
        [classes.params[1]["x"], *classes.conf_int().iloc[-1]],
    )
    yield "OrderedModel", fit("grade ~ x", "ordinal").summary().loc["x"], interval(ordered, "x")
    yield "exposure", fit("count ~ x + g + h + offset(log(t))", "poisson").summary().loc["x"], interval(rates, "x")
    yield "1/alpha", [fit("count ~ x", "negative_binomial").summary().estimate["shape"]], [1 / spread.params["alpha"]]
    yield (
        "mixedlm",
        fit("sloped ~ x + (1 | block)").summary().loc["x"],
        interval(smf.mixedlm("sloped ~ x", d, groups=d.block).fit(), "x"),
    )
    yield "t_test", [m.test("x = 0.55").p_value], [ols.t_test("x = 0.55").pvalue]
    yield "f_test", [m.test(["x = 0.3", "g[T.b] = g[T.c]"]).p_value], [ols.f_test("x = 0.3, g[T.b] = g[T.c]").pvalue]
    yield "anova_lm", m.terms().p_value[["g", "h"]], sm.stats.anova_lm(ols, typ=2)["PR(>F)"][["g", "h"]]
    yield "get_margeff", logit.effects().loc["x"], margins.iloc[[0, 4, 5]].to_numpy()
    yield "get_prediction", m.predict(new).iloc[0], ols.get_prediction(new).summary_frame().iloc[0, [0, 2, 3]]
    yield "aic", [m.statistics["aic"], m.statistics["bic"]], [ols.aic, ols.bic]


def show(row: str, ours, theirs) -> None:
    is_interval, theirs = "upper" in getattr(ours, "axes", [()])[0], np.array(list(theirs), dtype=float)
    ours, apart = np.array(list(ours[INTERVAL] if is_interval else ours), dtype=float), ""
    if is_interval:
        width = theirs[2] - theirs[1]
        apart = f"{(ours[2] - ours[1]) / width:.2f}, {3.92 * (ours[0] - theirs[0]) / width:+.2f}"
    cells = (", ".join(f"{value:.5g}" for value in each) for each in (ours, theirs))
    print(f"| {row} | {' | '.join(cells)} | {apart} |", flush=True)


def main(rscript: str = "Rscript") -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        table().to_csv(path := Path(folder, "table.csv"), index=False)
        output = subprocess.check_output([rscript, Path(__file__).with_suffix(".R"), path], text=True)
    peers = {row: values for row, *values in map(str.split, output.splitlines())}
    print("| Row | Here | Peer | Width, shift |\n|---|---|---|---|")
    for row, ours in (*models(), *questions()):
        show(row, ours, peers[row])
    for row in beside_statsmodels():
        show(*row)


if __name__ == "__main__":
    main(*sys.argv[1:])
