"""Fits whose draws come from closed forms, so that these tests do not depend on the sampler."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from efi_lightning.config.components import build
from efi_lightning.config.files import keys_of
from efi_lightning.core.outcome import Outcome
from efi_lightning.formulas.prepare import prepare
from efi_lightning.results.fit import Fit


def regression_draws(design, shape=(4, 5000)):
    """Independent draws of the coefficients and sigma from their exact t and chi-squared laws."""
    x, y = design[0].x.numpy(), design[0].y[:, 0].numpy()
    rng = np.random.default_rng(0)
    centre, squares = np.linalg.lstsq(x, y)[:2]
    sigma = np.sqrt(squares / rng.chisquare(len(y) - len(centre), (*shape, 1)))
    spread = rng.multivariate_normal(np.zeros(len(centre)), np.linalg.inv(x.T @ x), shape)
    return np.concatenate([centre + sigma * spread, sigma], axis=-1)


@pytest.fixture(scope="session")
def make_fit():
    """Makes a Fit from a model's name or object, and draws or a function from the design to draws."""

    def make(formula, data, model="linear", draws=regression_draws, options=None, config=None, **outcome):
        if isinstance(model, str):
            node = keys_of(f"model/{model}") | (options or {})
            model = build(node, "model")
        else:
            node = {"object": type(model).__name__}
        prepared = prepare(formula, data, model.reading, frequencies=(config or {}).get("frequencies"))
        values = draws(prepared.design) if callable(draws) else draws
        noise = stats.norm.ppf(np.linspace(0.02, 0.98, 30))[:, None].repeat(2, axis=1)
        result = Outcome(model.names(prepared.design), values, "exact", **{"noise": noise} | outcome)
        settings = {"formula": formula, "model": node, "level": 0.95} | (config or {})
        return Fit.from_outcome(result, prepared, model, settings, "efi fit data=table.csv")

    return make


@pytest.fixture(scope="session")
def table():
    """Forty rows, of which the fourth has a gap."""
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"x": rng.uniform(1, 9, 40), "w": rng.normal(size=40), "group": ["a", "b"] * 20})
    frame["y"] = 1 + 2 * frame.x + 0.5 * (frame.group == "b") + rng.normal(size=40)
    frame.loc[3, "x"] = np.nan
    return frame


@pytest.fixture(scope="session")
def fit(make_fit, table):
    return make_fit("y ~ x + group", table, config={"derive": {"at_five": "Intercept + 5 * x"}}, details={"lam": 30.0})


@pytest.fixture(scope="session")
def awkward_names():
    return ["=1+1", "<script>document.title='ran'</script>", "[bold]x[/red]", "$\\bad{$", "a\x1b[2Jb", "_日本 é"]


@pytest.fixture(scope="session")
def awkward_fit(make_fit, table, awkward_names):
    """A fit with those names as levels and as derived quantities."""
    data = table.assign(group=(awkward_names * 7)[:40])
    return make_fit("y ~ x + group", data, config={"derive": dict.fromkeys(awkward_names, "2 * x")})


@pytest.fixture(scope="session", params=["no draws", "one draw", "not finite", "huge"])
def broken_fit(request, make_fit, table):
    """What a divergence may leave."""
    draws = np.random.default_rng(0).normal(size=(2, {"no draws": 0, "one draw": 1}.get(request.param, 50), 3))
    if request.param == "not finite":
        draws[0, 40:, 0], draws[1, 45:, 1] = np.nan, np.inf
    if request.param == "huge":
        draws *= 1e307
    noise = np.full((5, 2), np.nan)
    config, details = {"derive": {"twice": "2 * x"}}, {"energy": np.float64("nan")}
    return make_fit("y ~ x", table, draws=draws, config=config, reasons=["It diverged."], noise=noise, details=details)
