"""A hint is tested by following it: what it suggests is cut out of the message, fitted, and compared with R's answer,
with statsmodels' or with a closed form.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import yaml
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_hess

import efi_lightning as efi

CASES = Path(__file__).parents[1] / "cases"
SURVIVAL, LOGISTIC, POISSON = ({"model": name} for name in ("survival", "logistic", "poisson"))


def table(rows=120):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(1, 5, rows), "w": rng.normal(size=rows), "g": np.resize(list("abc"), rows)})
    z, n, se = rng.normal(size=rows), rng.integers(5, 30, rows), rng.uniform(0.3, 3, rows)
    d = d.assign(y=2 + d.x + z, n=n, se=se, noisy=d.x + se * z, years=n / 10, bent=d.x**2 + z)
    d = d.assign(
        crossed=d.x * (d.w + 1) + 0.3 * z, funnel=np.exp(0.6 * d.x + 0.3 * z), curve=9 * d.x / (2 + d.x) + z / 9
    )
    d = d.assign(k=rng.binomial(n, 1 / (1 + np.exp(1 - 0.4 * d.x))), hits=rng.poisson(d.years * np.exp(0.4 * d.x)))
    grade = np.digitize(d.x + rng.logistic(size=rows), [2, 4])
    d = d.assign(share=d.k / n, grade=np.array(["low", "mid", "high"])[grade], rank=grade, passed=(grade > 0) * 1)
    d = d.assign(answer=np.where(d.passed, "yes", "no"), lumpy=rng.poisson(np.exp(0.5 * d.x) * rng.gamma(2, 0.5, rows)))
    d = d.assign(coded=d.y.mask(d.index == 7, -999), stray=d.x.astype(str).mask(d.index == 7, "lost"))
    d = d.assign(mixed=d.g.mask(d.index == 3, "A"), day=pd.Timestamp("2009-01-01") + pd.to_timedelta(d.index * 9, "D"))
    d = d.assign(heavy=d.x + rng.standard_t(2, rows), fanned=d.x + np.exp(0.5 * d.x - 1) * z, row=d.index)
    d = d.assign(low=d.y.map("{:.4f}".format).mask(d.y < 4, "<4"), c=np.exp(d.x - 3))
    d["scaled"] = 9 * d.c / (2 + d.c) * np.exp(0.15 * z)
    d = d.assign(
        loose=rng.binomial(n, 1 / (1 + np.exp(1 - 0.4 * d.x + z))), sigma=d.w, through=d.y + d.w + rng.normal(size=rows)
    )
    d = d.assign(comma=(1000 * d.x).map("{:,.0f}".format))
    d["when"] = [f"{1 + at % 12}/{1 + at % 7}/2024" for at in d.index]
    return d.assign(**{"body mass": d.x, "score": d.y.round(), "Freq": n})


def growth():
    rng, g, day = np.random.default_rng(0), np.repeat(np.arange(30), 8), np.tile(np.arange(8) - 3.5, 30)
    return pd.DataFrame(
        {"g": g, "day": day, "y": rng.normal(size=30)[g] + rng.normal(size=30)[g] * day + rng.normal(size=240)}
    )


D, GROWTH = table(), growth()
OWN_SLOPES = GROWTH.groupby("g").apply(lambda rows: np.polyfit(rows.day, rows.y, 1)[0])


def ols(formula, name, data=D, **settings):
    return lambda: answer(smf.wls(formula, data, **settings).fit(), name)


def glm(formula, name, family, data=D, **settings):
    return lambda: answer(smf.glm(formula, data, family=family, **settings).fit(), name)


def answer(result, name):
    return result.params[name], result.bse[name]


def curve():
    best, covariance = optimize.curve_fit(lambda x, top, half: top * x / (half + x), D.x, D.curve)
    return best[0], np.sqrt(covariance[0, 0])


def likeliest(log_densities, start):
    """The first parameter's maximum-likelihood estimate, and its standard error."""

    def cost(theta):
        return -np.sum(log_densities(*theta))

    def found():
        best = optimize.minimize(cost, start).x
        return best[0], np.sqrt(np.linalg.inv(approx_hess(best, cost))[0, 0])

    return found


def tobit(slope, level, sigma):
    law = stats.norm(level + slope * D.x, sigma)
    return np.where(D.y < 4, law.logcdf(4), law.logpdf(D.y))


def beta_binomial(slope, level, log_precision):
    chance = stats.logistic.cdf(level + slope * D.x)
    return stats.betabinom.logpmf(D.loose, D.n, np.exp(log_precision) * chance, np.exp(log_precision) * (1 - chance))


def ordinal():
    return answer(OrderedModel(D["rank"], D[["x"]], distr="logit").fit(method="bfgs", disp=0), "x")


BINOMIAL = glm("k + I(n - k) ~ x", "x", sm.families.Binomial())
BINARY = glm("passed ~ x", "x", sm.families.Binomial())
RATE = glm("hits ~ x", "x", sm.families.Poisson(), exposure=D.years)


@dataclass
class Hint:
    """`pattern` cuts the suggestion out of the message. It replaces `{}` in `then`, or if that is None, is a setting.
    `drop` is a setting that the hint says to leave out, and `also` are those that go with the new formula.

    `expected` gives the estimate of `name` and its standard error. `slack` is how far the two methods may differ in
    that error.
    """

    formula: str
    pattern: str
    then: str | None
    name: str
    expected: object
    settings: dict = field(default_factory=dict)
    data: object = field(default_factory=lambda: D)
    drop: str = ""
    slack: float = 0.0
    also: dict = field(default_factory=dict)

    def fit(self, formula, settings):
        return efi.fit(formula, self.data, **{"method": "exact", "ess": 1500, "quiet": True, **settings})

    def message(self):
        try:
            return " ".join(self.fit(self.formula, self.settings).warnings)
        except efi.InputError as refusal:
            return str(refusal)

    def followed(self):
        found = re.search(self.pattern, message := self.message())
        assert found, message
        settings = {key: value for key, value in self.settings.items() if key != self.drop}
        if self.then is not None:
            return self.fit(self.then.format(*found.groups()), settings | self.also)
        key, _, value = found[1].partition("=")
        block, _, option = key.partition(".")
        value = yaml.safe_load(value.strip('"')) if block == "read" else value.strip('"')
        return self.fit(self.formula, settings | {block: {option: value} if option else value})


def case(name):
    return CASES / f"{name}.csv"


SETTING = r'([\w.]+=(?:"[^"]*"|\[[^]]*\]|\w+))'
HINTS = {
    # survreg(Surv(AVAL, 1 - CNSR) ~ TRTP)
    "a flag that marks censoring": Hint(
        "Surv(AVAL, CNSR) ~ TRTP", r"write (censored\(.*?\))", "{} ~ TRTP", "TRTP[T.placebo]", (-0.92706, 0.20688),
        SURVIVAL, case("censor_flag"), slack=0.1,
    ),
    # survreg(Surv(t, censored == "no") ~ arm)
    "words that mark censoring": Hint(
        "Surv(t, censored) ~ arm", r"write (censored\(.*?\))", "{} ~ arm", "arm[T.b]", (0.47376, 0.15365), SURVIVAL,
        case("censor_words"), slack=0.1,
    ),
    # rma(yi, vi). With few studies, allowing for the unknown spread widens the interval.
    "a variance": Hint(
        "measured(yi, vi) ~ 1", r"write (measured\(.*?\)\))", "{} ~ 1", "Intercept", (0.28292, 0.049782),
        data=case("meta_variance"), slack=0.2,
    ),
    # lmer(score ~ group + time + (1 | group:id)), whose 18 degrees of freedom make the interval 7% longer.
    "labels that restart": Hint(
        "score ~ group + time + (1|id)", r"write (\(.*?\)) in place", "score ~ group + time + {}", "group[T.drug]",
        (-1.215, 2.9978 * 1.072), data=case("ids_restart"),
    ),
    "labels that restart under other names": Hint(
        "score ~ diet + time + (1|tag)", r"write (\(.*?\)) in place", "score ~ diet + time + {}", "diet[T.drug]",
        (-1.215, 2.9978 * 1.072), data=pd.read_csv(case("ids_restart")).rename(columns={"group": "diet", "id": "tag"}),
    ),
    # lmer(y ~ day + (1 | subject)), on the filled table
    "merged cells": Hint(
        "y ~ day + (1|subject)", f"^Dropped 60 rows.*Most rows lack a label.*set {SETTING}", None, "day",
        (0.484, 0.092716), data=case("merged_subject"),
    ),
    # lmer(crop ~ water*seed + (1 | water:plot)), whose 8 degrees of freedom make the interval 18% longer.
    "groups within a fixed factor": Hint(
        "crop ~ water*seed + (1|water/plot)", r"effects as (\(.*\))", "crop ~ water*seed + {}", "water[T.wet]",
        (-2.25, 1.5773 * 1.176), data=case("nested_in_fixed"), slack=0.1,
    ),
    "an error as a weight": Hint(
        "noisy ~ x", f"set {SETTING}", None, "x", ols("noisy ~ x", "x", weights=D.se**-2), {"weights": "1/se"}
    ),
    "a code": Hint("coded ~ x", f"set {SETTING}", None, "x", ols("y ~ x", "x", D.drop(7))),
    "a stray word": Hint("y ~ stray", f"set {SETTING} if", None, "stray", ols("y ~ x", "x", D.drop(7))),
    "levels in two cases": Hint("y ~ mixed", f"Set {SETTING}", None, "mixed[T.b]", ols("y ~ g", "g[T.b]")),
    "a year": Hint(
        "y ~ x:I(day > 2009)", r"Write (.*)\.", "y ~ I({})", "I(day >= '2010-01-01')",
        ols("y ~ late", "late", D.assign(late=(D.day.dt.year > 2009) * 1)),
    ),
    "a name with a space": Hint("y ~ body mass", r"backticks: (`.*`)", "y ~ {}", "body mass", ols("y ~ x", "x")),
    "a power": Hint("y ~ x^2", r"write (I\(.*\))", "y ~ {}", "I(x ** 2)", ols("y ~ I(x**2)", "I(x ** 2)")),
    "a sum of responses": Hint("y + w ~ x", r"write (I\(.*?\))", "{} ~ x", "x", ols("I(y + w) ~ x", "x")),
    "an equation among terms": Hint("curve ~ top*x/(half + x)", f"use {SETTING}", None, "top", curve),
    "a self-starting curve": Hint(
        "curve ~ SSmicmen(x, top, half)", r"Write (.*), with", "curve ~ {}", "top", curve, {"model": "nonlinear"}
    ),
    "a proportion": Hint("trials(share, n) ~ x", r"write (trials\(.*\))\.", "{} ~ x", "x", BINOMIAL, LOGISTIC),
    "a total in cbind": Hint("cbind(k, n) ~ x", r"write (trials\(.*?\))", "{} ~ x", "x", BINOMIAL, LOGISTIC),
    "brms's trials": Hint("k | trials(n) ~ x", r"Write (trials\(.*?\))", "{} ~ x", "x", BINOMIAL, LOGISTIC),
    "trials under another model": Hint("trials(k, n) ~ x", f"use {SETTING}", None, "x", BINOMIAL),
    "brms's family": Hint("passed ~ x", f"Use {SETTING}", None, "x", BINARY, {"model": "bernoulli"}, slack=0.05),
    "words as a response": Hint("answer ~ x", f"use {SETTING}", None, "x", BINARY, slack=0.05),
    "three classes": Hint("rank ~ x", f"or {SETTING}", None, "x", ordinal, LOGISTIC, slack=0.05),
    "an exposure with no logarithm": Hint(
        "hits ~ x + offset(years)", r"write (offset\(.*?\)\))", "hits ~ x + {}", "x", RATE, POISSON
    ),
    "brms's rate": Hint("hits | rate(years) ~ x", r"add (offset\(.*?\)\))", "hits ~ x + {}", "x", RATE, POISSON),
    # survreg(Surv(AVAL, 1 - CNSR) ~ TRTP): brms's indicator marks the censored rows.
    "brms's cens": Hint(
        "AVAL | cens(CNSR) ~ TRTP", r"write (censored\(.*?\))", "{} ~ TRTP", "TRTP[T.placebo]", (-0.92706, 0.20688),
        SURVIVAL, case("censor_flag"), slack=0.1,
    ),
    # rma(TE, sei = seTE)
    "brms's se": Hint(
        "TE | se(seTE) ~ 1 + (1|author)", r"Write (measured\(.*?\))", "{} ~ 1 + (1|author)", "Intercept",
        (0.23145, 0.096008), data=case("meta_study_term"), slack=0.2,
    ),
    "heavy tails": Hint(
        "heavy ~ x", f"try {SETTING}", None, "x",
        likeliest(lambda b, a, s: stats.t.logpdf(D.heavy, 4, a + b * D.x, s), [1, 0, 1]), slack=0.03,
    ),
    "uneven noise": Hint(
        "fanned ~ x", r"such as '(;.*?)'", "fanned ~ x{}", "x",
        likeliest(lambda b, a, c, d: stats.norm.logpdf(D.fanned, a + b * D.x, np.exp(c + d * D.x)), [1, 0, -1, 0.5]),
        slack=0.03,
    ),
    "uneven noise about a curve": Hint(
        "scaled ~ top*c/(half + c)", r"(log\(scaled\)) as the response together with log\(...\) around",
        "{} ~ log(top*c/(half + c))", "top",
        likeliest(lambda a, b, s: stats.norm.logpdf(np.log(D.scaled * (b + D.c) / (a * D.c)), 0, s), [9, 2, 0.15]),
        {"model": "nonlinear"}, slack=0.05,
    ),
    "overdispersed trials": Hint(
        "trials(loose, n) ~ x", f"overdispersed: try {SETTING}", None, "x",
        likeliest(beta_binomial, [0.4, -1, 1]), LOGISTIC, slack=0.05,
    ),
    "a detection limit": Hint(
        "low ~ x", r"write (limited\(.*?\))", "{} ~ x", "x", likeliest(tobit, [1, 2, 1]), slack=0.05
    ),
    "two ways to read a number": Hint(
        "y ~ comma", rf"and \d+ with {SETTING}", None, "comma", ols("y ~ I(1000*x)", "I(1000 * x)")
    ),
    "two ways to read a date": Hint(
        "y ~ when", f"with {SETTING[:-1]}-first)", None, "when",
        ols("y ~ t", "t", D.assign(t=pd.to_datetime(D.when, format="%d/%m/%Y").dt.day_of_year)),
    ),
    "a column named as a parameter": Hint("y ~ sigma", r"write (I\(sigma\))", "y ~ {}", "I(sigma)", ols("y ~ w", "w")),
    "no parameter": Hint("y ~ x + w", f"use {SETTING}", None, "x", ols("y ~ x + w", "x"), {"model": "nonlinear"}),
    "a parameter that could be a column": Hint(
        "hits ~ slope*x + offset(log(years))", r"adding '(;.*?)'", "hits ~ slope*x + offset(log(years)){}",
        "slope:Intercept", glm("hits ~ 0 + x", "x", sm.families.Poisson(), exposure=D.years), POISSON,
    ),
    "more successes than trials": Hint(
        "trials(hits, round(years)) ~ x", r"model=poisson with (offset\(.*\))", "hits ~ x + {}", "x",
        glm("hits ~ x", "x", sm.families.Poisson(), data=D[D.n > 5], exposure=D.years[D.n > 5].round()),
        {"subset": "n > 5", **LOGISTIC}, also=POISSON,
    ),
    "a measurement as a count": Hint("y ~ x", f"use {SETTING}", None, "x", ols("y ~ x", "x"), POISSON),
    "classes with no order": Hint(
        "grade ~ x", r'(model.levels)="\[LOWEST', "grade ~ x", "x", ordinal, {"model": "ordinal"}, slack=0.05,
        also={"model": {"name": "ordinal", "levels": ["low", "mid", "high"]}},
    ),
    "three samples": Hint("y ~ g", f"Use {SETTING}", None, "g[T.b]", ols("y ~ g", "g[T.b]"), {"model": "two_sample"}),
    "a second equation": Hint(
        "through ~ w + y; y ~ w", f"use {SETTING}", None, "through:y", ols("through ~ w + y", "y")
    ),
    # With equal designs the slope's interval is Student's on the groups' own slopes, here with 29 degrees of freedom.
    "a missing random slope": Hint(
        "y ~ day + (1 | g)", r"try (\(.*?\)) in place", "y ~ day + {}", "day",
        (OWN_SLOPES.mean(), OWN_SLOPES.sem() * 1.044), data=GROWTH, slack=0.05,
    ),
    "a bend": Hint("bent ~ x", r"adding (I\(.*?\))", "bent ~ x + {}", "x", ols("bent ~ x + I(x**2)", "x")),
    "a bend that a spline mends": Hint(
        "bent ~ w + x", r"(s\(.*?\)) in place of x", "bent ~ w + {}", "w", ols("bent ~ w + bs(x, df=4)", "w")
    ),
    "a missing interaction": Hint(
        "crossed ~ x + g + w", r"the interaction (\S+?)[,.]", "crossed ~ x + g + w + {}", "x:w",
        ols("crossed ~ x*w + g", "x:w"),
    ),
    "a funnel": Hint("funnel ~ x", r"(log\(funnel\)) as the response", "{} ~ x", "x", ols("np.log(funnel) ~ x", "x")),
    "overdispersion": Hint(
        "lumpy ~ x", f"[Tt]ry {SETTING}", None, "x",
        lambda: answer(smf.negativebinomial("lumpy ~ x", D).fit(disp=0), "x"), POISSON, slack=0.05,
    ),
}  # fmt: skip


def assert_agrees(fit, name, estimate, error, slack=0.0):
    row = fit.summary().loc[name]
    # The Monte Carlo error of a median is 1.25/√ess in sds, and that of a 95% interval's length about 1/√ess of it.
    noise = 3 / np.sqrt(fit.description.loc[name, "ess"])
    assert fit.trusted and abs(row.estimate - estimate) < (1.25 * noise + 0.1 + 2 * slack) * error
    assert -noise - 0.02 < (row.upper - row.lower) / (3.92 * error) - 1 < noise + 0.03 + slack


@pytest.mark.parametrize("title", HINTS)
def test_a_hint_leads_to_the_right_fit(title):
    hint = HINTS[title]
    expected = hint.expected() if callable(hint.expected) else hint.expected
    assert_agrees(hint.followed(), hint.name, *expected, hint.slack)


def test_a_term_that_is_sigma_is_fitted_as_sigma(tmp_path):
    # rma.mv(yi, vi, random = ~ 1 | study/es)
    formula = "measured(yi, sqrt(vi)) ~ 1 + (1|study/es)"
    efi.fit(formula, case("meta_three"), method="exact", quiet=True).save(tmp_path / "run")
    fit = efi.load(tmp_path / "run")
    assert_agrees(fit, "Intercept", 0.38688, 0.084145, slack=0.2)
    assert any("(1 | study:es)" in notice and "sigma" in notice for notice in fit.notices)
    assert fit.predict(pd.read_csv(case("meta_three"))).notna().all(axis=None)
