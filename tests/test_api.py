"""`efi.fit` as a guest in someone else's program."""

import logging
import os
import random
import signal
import threading
from dataclasses import dataclass
from pathlib import Path

import hydra
import numpy as np
import pandas as pd
import pytest
import torch
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from torch.distributions import constraints

import efi_lightning as efi
from efi_lightning.config import keywords
from efi_lightning.models.robust import Robust
from efi_lightning.module import EFIModule

SHORT = {"method": "efi", "chains": 2, "iterations": 25, "schedule.burn_in": 25}

pytestmark = pytest.mark.filterwarnings("ignore:This fit is not trusted")


class Line(efi.Model):
    parameters = {"a": constraints.real, "b": constraints.real, "scale": constraints.positive}
    noise = torch.distributions.Normal(0.0, 1.0)

    def generate(self, x, z, theta):
        return theta["a"] + theta["b"] * x["x"] + theta["scale"] * z


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, z = np.random.default_rng(0).normal(size=(2, 30))
    return pd.DataFrame({"x": x, "y": 1 + x + z})


def surroundings():
    loggers = [logging.getLogger(name) for name in (None, "lightning", "lightning.pytorch")]
    return (
        random.getstate(),
        np.random.get_state()[1].tobytes(),
        np.random.get_state()[2],
        torch.get_rng_state().tolist(),
        (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()),
        [(logger.level, list(logger.handlers)) for logger in loggers],
        dict(os.environ),
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)],
        list(Path.cwd().iterdir()),
    )


def test_a_fit_leaves_everything_as_it_was(table, capsys):
    with torch.no_grad():
        before = surroundings()
        efi.fit("y ~ x", table, model=Line, quiet=True, **SHORT)
        assert surroundings() == before
    assert capsys.readouterr() == ("", "")


def test_only_the_seed_decides_the_draws(table):
    first = efi.fit("y ~ x", table, seed=0, **SHORT).draws
    torch.rand(3)
    in_thread = []
    thread = threading.Thread(target=lambda: in_thread.append(efi.fit("y ~ x", table, seed=0, **SHORT).draws))
    thread.start()
    thread.join()
    assert first.equals(in_thread[0])
    assert not first.equals(efi.fit("y ~ x", table, seed=1, **SHORT).draws)


def test_inside_a_users_hydra_app(table, monkeypatch):
    @dataclass
    class Theirs:
        rate: float = 0.5

    keywords._defaults.cache_clear()
    monkeypatch.setattr(ConfigStore.instance(), "repo", dict(ConfigStore.instance().repo))
    ConfigStore.instance().store(name="config", node=Theirs)
    with hydra.initialize(version_base=None):
        theirs = GlobalHydra.instance().hydra
        assert efi.fit("y ~ x", table, method="exact").trusted
        assert GlobalHydra.instance().hydra is theirs
        assert hydra.compose("config", ["rate=2"]) == {"rate": 2}


def test_a_built_in_model_as_an_object(table):
    by_object, by_name = (
        efi.fit("y ~ x", table, model=model, **SHORT) for model in (Robust(df=5), {"name": "robust", "df": 5})
    )
    assert by_object.config == by_name.config and by_object.draws.equals(by_name.draws)


def test_a_model_of_ones_own_is_named_again_to_predict(table):
    fit = efi.fit("y ~ x", table, model=Line(), method="exact", output="run")
    assert fit.config["model"] == {"object": "Line"}
    assert torch.load("run/checkpoints/last.ckpt", weights_only=True)["efi_run"]["format_version"] == 1
    with pytest.raises(efi.InputError, match="Name the model again"):
        efi.load("run").predict(table[:2])
    assert efi.load("run", model=Line).predict(table[:2]).equals(fit.predict(table[:2]))


def test_ctrl_c_is_a_keyboard_interrupt(table, monkeypatch):
    impute = EFIModule.impute
    monkeypatch.setattr(EFIModule, "impute", lambda module: (signal.raise_signal(signal.SIGINT), impute(module))[1])
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            efi.fit("y ~ x", table, **SHORT)
    finally:
        signal.signal(signal.SIGINT, previous)


def test_an_untrusted_fit_warns(table):
    with pytest.warns(UserWarning, match="not trusted"):
        assert not efi.fit("y ~ x", table, **SHORT).trusted


def test_refusals(table):
    for arguments, settings, message in [
        ((table, "y ~ x"), {}, "formula comes first"),
        (("y ~ x", [1, 2]), {}, "or a path"),
        (("y ~ x",), {}, "Name a table"),
        (("y ~ x", table), {"model": int}, "subclass of efi.Model"),
        (("y ~ x", table), {"model": Robust(4), "model.df": 5}, "has its options already"),
        (("y ~ x", table), {"sampler.step_size": -1, "method": "exact"}, "sampler.step_size must be"),
    ]:
        with pytest.raises(efi.InputError, match=message):
            efi.fit(*arguments, **settings)


def test_every_public_name_exists():
    assert all(getattr(efi, name).__name__ == name for name in efi.__all__)
