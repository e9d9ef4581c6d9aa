"""`frequencies` gives the fit of the repeated rows."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import efi_lightning as efi
from efi_lightning.models.forms import repeated
from tests.catalogue import examples
from tests.catalogue.groups import grouped

CASES = Path(__file__).parents[2] / "cases"
QUICK = {"method": "exact", "ess": 300}
EXACT = [example for example in examples() if "exact" in example.methods and "semi" not in example.name]


@pytest.mark.parametrize("example", EXACT, ids=str)
def test_every_model_counts_its_rows(example, monkeypatch):
    monkeypatch.setattr(repeated, "FEW_ROWS", 0)  # So few rows would simply be repeated.
    table = example.table
    counts = 1 + 3 * (np.arange(len(table)) % 3 == 0)
    settings = {"quiet": True, **example.settings, **QUICK}
    if re.search(r"\b(ar|unstructured|lag)\(", example.formula):
        with pytest.raises(efi.InputError, match="cannot stand for several"):
            efi.fit(example.formula, table.assign(copies=counts), frequencies="copies", **settings)
        return
    counted = efi.fit(example.formula, table.assign(copies=counts), frequencies="copies", **settings)
    whole = efi.fit(example.formula, table.loc[table.index.repeat(counts)].reset_index(drop=True), **settings)
    one, other = counted.summary(), whole.summary()
    error = np.sqrt(1 / one.ess + 1 / other.ess)
    assert ((one.estimate - other.estimate).abs() < 5 * error * other.sd).all()
    assert (np.log((one.upper - one.lower) / (other.upper - other.lower)).fillna(0).abs() < 5 * error).all()
    for name in {"log_likelihood", "aic", "bic"} & set(whole.statistics) | set(counted.statistics):
        assert counted.statistics[name] == pytest.approx(whole.statistics[name], abs=0.05)


@pytest.mark.parametrize("term", ["(1 | g)", "s(age, k=4)"])
def test_a_cox_model_with_latent_terms_counts_its_rows(monkeypatch, term):
    monkeypatch.setattr(repeated, "FEW_ROWS", 0)
    table, settings = grouped(np.random.default_rng(0), 6).assign(n=3), {"model": "cox", "quiet": True, **QUICK}
    counted = efi.fit(f"Surv(time, event) ~ x + {term}", table, frequencies="n", **settings)
    whole = efi.fit(f"Surv(time, event) ~ x + {term}", table.loc[table.index.repeat(3)], **settings)
    assert counted.summary().sd["x"] == pytest.approx(whole.summary().sd["x"], rel=0.15)


def test_twenty_rows_stand_for_ten_million():
    y, counts = np.arange(20.0) ** 1.5, np.full(20, 500_000)
    fit = efi.fit("y ~ 1", pd.DataFrame({"y": y, "n": counts}), frequencies="n", quiet=True)
    shares = stats.norm.cdf(fit.interval("Intercept"), y.mean(), y.std() / 1e7**0.5)
    np.testing.assert_allclose(shares, [0.025, 0.975], atol=0.01)


@pytest.mark.parametrize(
    ("file", "formula", "settings", "name", "theirs"),
    [
        # From R's survreg and polr, with the counts as weights.
        ("binned_counts", "log(between(low, high)) ~ 1", {"frequencies": "people"}, "Intercept", (3.563, 3.670)),
        ("ordinal_table", "answer ~ arm", {"frequencies": "count", "model": "ordinal"}, "arm", (-2.33, -1.31)),
    ],
)
def test_tables_of_counts_agree_with_r(file, formula, settings, name, theirs):
    fit = efi.fit(formula, CASES / f"{file}.csv", quiet=True, method="exact", **settings)
    (ends,) = fit.summary().filter(like=name, axis=0)[["lower", "upper"]].to_numpy()
    assert fit.trusted
    np.testing.assert_allclose(ends, theirs, atol=0.05 * np.ptp(theirs))
