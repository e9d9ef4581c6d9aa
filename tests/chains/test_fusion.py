"""Compiled iterations. Most tests run the trace as it is, because building its loops takes many seconds."""

import logging
import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch

import efi_lightning as efi
from efi_lightning.chains import fusion
from efi_lightning.module import EFIModule
from tests.catalogue import examples
from tests.references import cases
from tests.references.compare import assert_agrees

SHORT = {"method": "efi", "chains": 2, "iterations": 50, "schedule.burn_in": 25}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # With pytest's handler attached, PyTorch would print every node of a trace to this log.
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "handlers", [])


@pytest.fixture
def traced_only(monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda traced, **_: traced)


@pytest.mark.parametrize("example", [each for each in examples() if "efi" in each.methods], ids=str)
def test_the_trace_of_every_model_follows_its_eager_iteration(example, traced_only):
    settings = SHORT | {"schedule.newton_steps": 1}
    traced = example.fit(**settings, compile=True)
    if not traced.details["compiled"]:
        assert any("trains a network" in notice for notice in traced.notices), traced.notices
        return
    np.testing.assert_allclose(traced.draws, example.fit(**settings, compile=False).draws, rtol=1e-9)


@pytest.mark.parametrize("sampler", ["msgld", "psgld", "sghmc", "sgld"])
def test_and_so_does_that_of_every_sampler(sampler, traced_only):
    case = cases.linear(np.random.default_rng(0))
    traced, eager = (case.fit(**SHORT, sampler=sampler, compile=choice) for choice in (True, False))
    assert traced.details["compiled"] and traced.draws.equals(eager.draws)


def test_a_solve_that_needs_more_steps_is_finished(traced_only, monkeypatch):
    monkeypatch.setattr(fusion.Fusion, "observe", lambda self, _: setattr(self, "_usual", 1))
    case = cases.logistic(np.random.default_rng(0))
    fit = case.fit(method="efi", compile=True)
    assert fit.details["compiled"] and fit.details["divergences"] == 0
    assert_agrees(fit, case.reference())


def test_only_a_long_run_compiles_by_itself(traced_only, monkeypatch):
    case = cases.linear(np.random.default_rng(0))
    assert not case.fit().details["compiled"]
    monkeypatch.setattr(fusion, "REPAID_SECONDS", 0.1)
    assert not case.fit().details["compiled"]
    assert case.fit(ess=30_000).details["compiled"]
    assert not case.fit(ess=30_000, compile=False).details["compiled"]


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_a_compiled_fit_is_right_and_resumes_to_the_same_draws(monkeypatch):
    case, end = cases.linear(np.random.default_rng(0)), EFIModule.on_train_batch_end
    whole = case.fit(method="efi", compile=True)
    assert whole.details["compiled"]
    assert_agrees(whole, case.reference())

    def stop(module, *given):
        end(module, *given)
        if module.sampled == 75:
            signal.raise_signal(signal.SIGUSR1)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(EFIModule, "on_train_batch_end", stop)
        case.fit(method="efi", compile=True, output="run")
    assert case.fit(resume="run").draws.equals(whole.draws)


def test_with_no_compiler_the_eager_path_gives_its_own_draws(tmp_path):
    case = cases.linear(np.random.default_rng(0))
    case.table.to_parquet("table.parquet")
    words = ["fit", "data=table.parquet", f"formula={case.formula}", "compile=true", "output=run"]
    without = os.environ | {"CXX": str(tmp_path / "none"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run([sys.executable, "-m", "efi_lightning", *words], env=without, capture_output=True, text=True)
    assert done.returncode == 0 and "not compiled" in done.stderr, done.stderr
    np.testing.assert_allclose(efi.load("run").draws, case.fit().draws, rtol=1e-4, atol=1e-5)


def test_compiling_leaves_other_compiled_functions_alone_however_often(monkeypatch):
    graphs, compile_with = [], torch.compile

    def counting(graph, _):
        graphs.append(graph)
        return graph.forward

    own = torch.compile(lambda x: x.sin() + 1, backend=counting)
    own(torch.ones(2))
    monkeypatch.setattr(torch, "compile", lambda traced, **options: compile_with(traced, backend="eager", **options))
    case = cases.linear(np.random.default_rng(0))
    with torch._dynamo.config.patch(recompile_limit=1):
        assert all(case.fit(**SHORT | {"chains": chains}, compile=True).details["compiled"] for chains in (2, 3))
    own(torch.ones(2))
    assert len(graphs) == 1
