import json

import numpy as np
import pandas as pd
import pytest

from efi_lightning.formulas.encoder import Encoder


@pytest.fixture
def frame():
    """Forty complete rows with numbers, text, truth values and awkward names."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.gamma(5, size=40),
            "x": rng.uniform(1, 5, 40),
            "w": rng.normal(size=40),
            "g": np.resize(["b", "a", "c"], 40),
            "h": np.resize(["None", "some"], 40),
            "k": np.resize([10, 2, 1, 2, 1], 40),
            "flag": rng.random(40) < 0.5,
            "masse é (g)": rng.uniform(1, 2, 40),
            "class": rng.uniform(1, 2, 40),
        },
        index=range(100, 140),
    )


@pytest.fixture
def encode():
    """New rows as an equation, through an encoder that has been saved and loaded."""

    def encoded(prepared, rows):
        saved = json.loads(json.dumps(prepared.encoder.to_json(), allow_nan=False))
        return Encoder.from_json(saved).encode(pd.DataFrame(rows))[0][0]

    return encoded
