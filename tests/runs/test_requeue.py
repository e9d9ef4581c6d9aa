import os
import signal
from pathlib import Path

import pytest

from efi_lightning.core import signals
from efi_lightning.runs.requeue import requeueing


@pytest.mark.parametrize(("array", "job"), [({}, "70"), ({"JOB": "70", "TASK": "0"}, "70_0")])
def test_only_this_task_of_an_array_is_requeued(monkeypatch, array, job):
    Path("scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    Path("scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(Path.cwd()), prepend=os.pathsep)
    for name, value in {"SLURM_JOB_ID": "70", **{f"SLURM_ARRAY_{part}_ID": n for part, n in array.items()}}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(signals.Interrupted), requeueing():
        raise signals.Interrupted(signal.SIGUSR1)
    assert Path("asked").read_text() == f"requeue {job}\n"


def test_signals_need_not_be_maskable(monkeypatch):
    monkeypatch.delattr(signal, "pthread_sigmask")
    with signals.held_back():
        Path("ran").touch()
    assert Path("ran").exists()
