"""A warning about the law names a model, and with that model the warning is gone and the truth is found."""

import re

import numpy as np
import pandas as pd
import pytest

import efi_lightning as efi

ROWS = 300


def table():
    rng = np.random.default_rng(0)
    x, arm = rng.normal(size=ROWS), np.arange(ROWS) % 2
    mean, some = np.exp(1 + 0.5 * x), rng.random(ROWS) > 0.3
    columns = {
        "visits": rng.poisson(mean) * some,
        "cost": mean * rng.gamma(2, 0.5, ROWS),
        "crossing": (rng.exponential(size=ROWS) * np.exp(-0.5 * x)) ** np.where(arm, 0.4, 1.2),
        "life": np.exp(0.5 * x + 0.2 * rng.logistic(size=ROWS)),
    }
    return pd.DataFrame({"x": x, "arm": arm, **columns})


def fit_of(formula, hint=""):
    settings = dict(re.findall(r"(model[.\w]*)=(\w+)", hint))
    return efi.fit(formula, table(), quiet=True, method="exact", ess=150, **settings)


def warning(fit, words):
    return next((text for text in fit.warnings if words in text), "")


def assert_found(fit, truth=0.5):
    slope = fit.summary().loc["x"]
    assert abs(slope.estimate - truth) < 3 * slope.sd and not fit.warnings


def test_too_many_zeros():
    hint = re.search(r"model.zeros=\w+", warning(fit_of("visits ~ x", "model=poisson"), "more zeros"))[0]
    assert_found(fit_of("visits ~ x", f"model=poisson {hint}"))


def test_a_skewed_amount():
    gamma, lognormal = re.findall(r"model=(?:gamma|lognormal)", " ".join(fit_of("cost ~ x").warnings))[:2]
    assert_found(fit_of("cost ~ x", gamma))
    assert "model=gamma" in warning(fit_of("cost ~ x", lognormal), "shape")


def test_hazards_that_cross():
    text = warning(fit_of("crossing ~ x + arm", "model=cox"), "not proportional")
    assert "in 'arm'" in text and "strata(" in text
    assert_found(fit_of("crossing ~ x + strata(arm)", "model=cox"))


@pytest.mark.parametrize("model", ["model=survival", "model=cox"])
def test_hazards_that_draw_together(model):
    assert warning(fit_of("life ~ x", model), "not proportional").count("model.law=")
    if model == "model=survival":
        assert_found(fit_of("life ~ x", f"{model} model.law=loglogistic"))
