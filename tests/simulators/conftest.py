import numpy as np
import pandas as pd
import pytest

import efi_lightning as efi
from tests.references.simulators import Normal


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def sample():
    return pd.DataFrame({"y": np.random.default_rng(0).normal(3, 2, 12)})


@pytest.fixture(scope="session")
def normal_fit(sample):
    """With every default, from limits that are 40 times as wide as the intervals."""
    return efi.fit("y ~ 1", sample, model=Normal(), derive={"cv": "sigma / mu"}, test=["mu = 2"], quiet=True)


@pytest.fixture
def brief(brief_learning, monkeypatch):
    """Settings for a fit that gets little further than the networks' least-squares start."""
    monkeypatch.setattr("efi_lightning.results.report.report_html", lambda fit: "")
    return {"simulations": 4000, "ess": 500, "quiet": True}
