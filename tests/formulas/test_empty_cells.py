from itertools import product

import formulaic
import numpy as np
import pandas as pd
import pytest

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.prepare import prepare

CELLS = pd.DataFrame(product("pqr", "uvw", "mn"), columns=["a", "b", "c"])


def table(cells, seed=0):
    rows = cells.loc[cells.index.repeat(4)].reset_index(drop=True)
    rng = np.random.default_rng(seed)
    return rows.assign(x=rng.normal(size=len(rows)), y=rng.normal(size=len(rows)))


@pytest.mark.parametrize(
    "right",
    ["a*b", "a:b", "0 + a:b", "a/b + x", "a*b*c", "a*b*x", "C(a, Sum)*C(b, Helmert)", "a:b + b:c", "a*b*I(c == 'm')"],
)
@pytest.mark.parametrize("seed", range(2))
def test_the_span_is_kept_and_only_what_it_determines_is_predicted(encode, right, seed):
    rng = np.random.default_rng(seed)
    gone = [("p", "u"), ("q", "w")][seed]  # the first is the reference cell
    kept = CELLS[(CELLS["a"] != gone[0]) | (CELLS["b"] != gone[1])]
    rows = table(kept.drop(rng.choice(kept.index, seed, replace=False)), seed)
    prepared = prepare(f"y ~ {right}", rows, Reading())
    both = formulaic.model_matrix(right, pd.concat([rows, CELLS.assign(x=0.3)], ignore_index=True)).to_numpy(float)
    full, x = both[: len(rows)], prepared.design[0].x.numpy()
    assert x.shape[1] == np.linalg.matrix_rank(x) == np.linalg.matrix_rank(full) < full.shape[1]
    assert "no rows where" in prepared.notices[-1]
    known = np.array([np.linalg.matrix_rank(np.vstack([full, row])) == x.shape[1] for row in both[len(rows) :]])
    predicted = encode(prepared, CELLS[known].assign(x=0.3)).x.numpy() @ np.linalg.lstsq(x, rows["y"])[0]
    np.testing.assert_allclose(predicted, both[len(rows) :][known] @ np.linalg.lstsq(full, rows["y"])[0], atol=1e-10)
    for row in np.flatnonzero(~known):
        with pytest.raises(InputError, match=f"Cannot predict row {row} "):
            encode(prepared, CELLS.loc[[row]].assign(x=0.3))


@pytest.mark.parametrize("control", ["p", "r"])
def test_a_level_with_one_dose_has_no_slope(encode, control):
    rows = table(CELLS)
    rows.loc[rows["a"] == control, "x"] = 0
    prepared = prepare("y ~ a*x", rows, Reading())
    assert len(prepared.design[0].names) == 5
    assert f"too few distinct values for a slope where a is '{control}'" in prepared.notices[-1]
    assert len(encode(prepared, {"a": [control, "q"], "x": [0, 9]}).x) == 2
    with pytest.raises(InputError, match=f"a is '{control}' and x is '1'"):
        encode(prepared, {"a": [control], "x": [1]})


@pytest.mark.parametrize("right", ["a*b + z", "a*b + mark", "a*again", "a*level", "x*I(1/x)"])
def test_collinearity_of_another_kind_is_still_refused(right):
    rows = table(CELLS[(CELLS["a"] != "r") | (CELLS["b"] != "w")])
    rows["z"] = ((rows["a"] == "q") & (rows["b"] == "v")) * 1.0
    rows = rows.assign(mark=rows["z"].map({0: "no", 1: "yes"}), again=rows["a"], level=rows["a"].map(ord))
    with pytest.raises(InputError, match="collinear|constant"):
        prepare(f"y ~ {right}", rows, Reading())
