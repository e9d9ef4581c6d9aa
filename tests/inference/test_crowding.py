import numpy as np
import pandas as pd
import pytest

import efi_lightning as efi

FITS = [
    ("event ~ x + g", "logistic"),
    ("rating ~ x + g", "ordinal"),
    ("kind ~ x + g", "multinomial"),
    ("limited(y, lower=0) ~ x + g", "linear"),
]


def levels(count, rows):
    rng, g = np.random.default_rng(0), np.arange(count * rows) % count
    x = rng.normal(size=len(g))
    mean = rng.normal(0, 0.3, count)[g] + 1.5 * x
    scores = np.column_stack([0 * x, mean, -mean]) + rng.gumbel(size=(len(g), 3))
    return pd.DataFrame({"x": x, "g": [f"level {at}" for at in g], "y": mean + rng.normal(size=len(g))}).assign(
        event=1 * (rng.logistic(size=len(g)) < mean),
        rating=np.digitize(mean + rng.logistic(size=len(g)), [-1, 1]),
        kind=np.array(list("abc"))[scores.argmax(1)],
        count=rng.poisson(np.exp(1 + mean / 3)),
    )


def warned(formula, model, table):
    fit = efi.fit(formula, table, model=model, method="exact", ess=400, quiet=True)
    return any("too few for" in warning for warning in fit.warnings)


@pytest.mark.parametrize(("formula", "model"), FITS)
def test_many_levels_of_few_coarse_rows_get_a_warning(formula, model):
    assert warned(formula, model, levels(30 if model == "multinomial" else 70, 8))
    assert not warned(formula, model, levels(10, 150))


def test_counts_have_no_such_bias():
    assert not warned("count ~ x + g", "poisson", levels(70, 8))
