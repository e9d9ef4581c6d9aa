"""The real client, which has only a loopback server to talk to."""

import json
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

from efi_lightning.config.compose import compose
from efi_lightning.config.settings import Logging
from efi_lightning.tracking.tracker import Tracker

FIT = ["fit", "data=table.csv", "formula=y ~ x", "method=efi", "chains=4", "iterations=150", "logger.every=25"]
KEY = "0" * 40
LIVE = ["energy/spread", "energy/discrepancy", "step_size/latent", "step_size/weights", "sparsity"]
LIVE += ["r_hat", "ess/bulk", "ess/tail", "estimate/x", "lower/x", "upper/x"]

pytestmark = pytest.mark.usefixtures("server")


@pytest.fixture
def no_plots(monkeypatch):
    """Tables too, which the client uploads as artifacts: the stand-in server keeps none."""
    monkeypatch.setattr(Tracker, "table", lambda *_: None)
    monkeypatch.setattr(Tracker, "figure", lambda *_: None)


def tracker_of(folder, *settings):
    config = compose(["logger=wandb", *settings])
    return Tracker(Logging.of(config), folder, config)


def log_a_row(*settings):
    Path("run").mkdir(exist_ok=True)
    with tracker_of(Path("run").absolute(), *settings) as tracker:
        tracker.log({"iteration": 25, "r_hat": 1.5})


def test_without_a_login_a_whole_fit_is_logged_offline(command, server, read_back):
    _, said = command(*FIT, "logger=wandb", "output=run")
    assert "has stopped" not in said
    assert "offline, because there is no login" in said and "wandb sync" in said
    assert server.requests == [] and "WANDB_MODE" not in os.environ
    (written,) = read_back(Path("run"))
    assert written.exit_code == 0
    assert written.config.items() >= yaml.safe_load(Path("run/config.yaml").read_text()).items()
    record = json.loads(Path("run/run.json").read_text())
    assert (written.summary["trusted"], written.summary["method"]) == (record["trusted"], "efi")

    history = pd.DataFrame(written.rows)
    logged = history.dropna(subset="iteration").groupby("iteration").last()
    in_csv = pd.read_csv("run/metrics.csv", index_col="iteration")
    assert in_csv[LIVE].iloc[:-1].notna().any().all()
    pd.testing.assert_frame_equal(logged[list(in_csv)].astype(float), in_csv, check_index_type=False)

    (files,) = Path("run/wandb").glob("offline-run-*/files")
    media = history.filter(regex=r"\.path$").ffill().iloc[-1]
    assert {f"plots/{kind}.path" for kind in ("intervals", "confidence", "traces")} <= set(media.index)
    assert all((files / path).read_bytes().startswith(b"\x89PNG") for path in media.drop("summary.path"))
    final, summary = json.loads((files / media["summary.path"]).read_text()), pd.read_csv("run/summary.csv")
    pd.testing.assert_frame_equal(pd.DataFrame(final["data"], columns=final["columns"]), summary)


def test_each_job_of_a_sweep_is_one_finished_run_in_the_sweeps_group(command, read_back, no_plots):
    import wandb

    settings = wandb.Settings(silent=True, console="off")
    with wandb.init(mode="offline", settings=settings) as users_own:
        assert command(*FIT, "-m", "method=exact", "seed=0,1", "logger=wandb", "output=grid")[0] == 0
        assert wandb.run is users_own and not dict(users_own.summary)
    (first,), (second,) = (read_back(Path(f"grid/seed={seed}")) for seed in (0, 1))
    assert len({first.run.run_id, second.run.run_id, users_own.id}) == 3
    for seed, written in enumerate([first, second]):
        assert (written.run.run_group, written.run.display_name) == ("grid", f"seed={seed}")
        assert (written.config["seed"], written.exit_code) == (seed, 0)


@pytest.mark.parametrize("killed", [False, True])
def test_a_resumed_fit_continues_its_run_and_no_step_goes_back(command, interrupt, read_back, no_plots, killed):
    interrupt(lambda module: module.sampled)
    assert command(*FIT, "logger=wandb", "output=run")[0] == 143
    if killed:  # The log is then ahead of the checkpoint.
        shutil.copytree("run/checkpoints", "earlier")
        interrupt(lambda module: module.sampled > 75)
        assert command("fit", "resume=run")[0] == 143
        shutil.copytree("earlier", "run/checkpoints", dirs_exist_ok=True)
    else:  # The checkpoint alone is enough.
        Path("run/wandb/position.json").unlink()
    assert command("fit", "resume=run")[0] == 3

    parts = read_back(Path("run"))
    assert len(parts) == 2 + killed and len({part.run.run_id for part in parts}) == 1
    history = pd.DataFrame([row for part in parts for row in part.rows])
    assert list(history["_step"]) == list(range(len(history)))
    assert history["iteration"].dropna().is_monotonic_increasing is not killed
    iterations = list(pd.read_csv("run/metrics.csv")["iteration"])
    assert iterations == list(range(25, iterations[-1] + 1, 25))


@pytest.mark.parametrize("trouble", ["refuses", "is silent", "fails", "rejects the key", "starts no run"])
def test_a_server_in_trouble_means_offline_with_a_notice(server, monkeypatch, capsys, read_back, trouble):
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if trouble == "is silent":
            port.listen()
        if trouble in ("refuses", "is silent"):
            monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{port.getsockname()[1]}")
        if trouble == "rejects the key":
            server.answer = lambda path, body: (401, {})
        if trouble == "starts no run":
            server.answer = lambda path, body: (503 if body else 200, {})
        log_a_row("logger.timeout=1", "quiet=true")
    assert "W&B is offline, because" in capsys.readouterr().err
    assert read_back(Path("run"))[-1].rows[0]["r_hat"] == 1.5


class Store:
    """Answers as W&B's server does: a run's history is a file of lines, and each upload says where its lines go."""

    def __init__(self, server):
        self.url, self.histories = server.url, {}
        server.answer = self.answer

    def answer(self, path, body):
        message = json.loads(body) if body.startswith(b"{") else {}
        variables = message.get("variables") or {}
        if path.endswith("/file_stream"):
            if chunk := message.get("files", {}).get("wandb-history.jsonl"):
                lines, start = self.histories[path.split("/")[-2]], chunk["offset"]
                lines[start : start + len(chunk["content"])] = chunk["content"]
            return 200, {}
        if b"createRunFiles" in body:
            files = [{"name": name, "uploadUrl": self.url} for name in variables["files"]]
            return 200, {"data": {"createRunFiles": {"uploadHeaders": [], "files": files}}}
        if b"upsertBucket" in body:
            self.histories.setdefault(name := variables["name"] or variables["id"], [])
            bucket = {"id": name, "name": name, "project": {"name": "trial", "entity": {"name": "lab"}}}
            return 200, {"data": {"upsertBucket": {"bucket": bucket}}}
        if b"historyLineCount" in body and (lines := self.histories.get(variables["name"])) is not None:
            counts = {"historyLineCount": len(lines), "eventsLineCount": 0, "logLineCount": 0}
            texts = {"historyTail": json.dumps(lines[-1:]), "eventsTail": "[]", "summaryMetrics": "{}", "config": "{}"}
            bucket = {"id": variables["name"], "name": variables["name"], "wandbConfig": '{"t": {}}', **counts, **texts}
            return 200, {"data": {"model": {"bucket": bucket}}}
        return 200, {"data": {"viewer": {"id": "1", "entity": "lab"}} if b"viewer" in body else {}}

    def rows(self, name):
        return [json.loads(line) for line in self.histories[name]]


def test_with_a_login_rows_go_to_the_server_under_one_id(server, capsys):
    Path(".netrc").write_text(f"machine {server.url.removeprefix('http://')}\n  login user\n  password {KEY}\n")
    store = Store(server)
    log_a_row("logger.project=trial")
    log_a_row("logger.project=trial")
    (name,) = store.histories
    assert capsys.readouterr().err.count(f"Logging to {server.url}/lab/trial/runs/{name}") == 2
    assert [(row["_step"], row["r_hat"]) for row in store.rows(name)] == [(0, 1.5), (1, 1.5)]


def test_a_stopped_and_resumed_offline_run_syncs_as_one_history(command, interrupt, read_back, no_plots, server):
    interrupt(lambda module: module.sampled)
    assert command(*FIT, "logger=wandb", "logger.offline=true", "output=run")[0] == 143
    said = command("fit", "resume=run")[1]
    written, store = [row["_step"] for part in read_back(Path("run")) for row in part.rows], Store(server)
    folders = sorted(map(str, Path("run/wandb").absolute().glob("offline-run-*")))
    assert len(folders) == 2 and f"wandb sync {' '.join(folders)}" in said
    sync = [sys.executable, "-m", "wandb", "sync", *folders]
    subprocess.run(sync, env=os.environ | {"WANDB_API_KEY": KEY}, check=True, timeout=300, stdin=subprocess.DEVNULL)
    (name,) = store.histories
    assert [row["_step"] for row in store.rows(name)] == written == list(range(len(written)))


@pytest.mark.parametrize("opened", [False, True], ids=["by the command", "by the user's function"])
def test_under_a_sweeps_agent_the_agents_run_is_used(command, server, monkeypatch, no_plots, opened):
    import wandb

    agent = {"SWEEP_ID": "sweep1", "RUN_ID": "agent123", "PROJECT": "trial", "ENTITY": "lab", "API_KEY": KEY}
    for name, value in agent.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    store = Store(server)
    own = wandb.init(settings=wandb.Settings(silent=True, console="off")) if opened else None
    status, said = command(*FIT, "method=exact", "iterations=null", "logger=wandb", "output=run")
    assert status == 0 and "has stopped" not in said and "offline" not in said
    if own:
        assert wandb.run is own and own.summary["trusted_ess_per_second"] > 0
        own.finish()
    assert list(store.histories) == ["agent123"] and "estimate/x" in store.rows("agent123")[0]
    assert any(b"trusted_ess_per_second" in body for _, body in server.requests)


def test_the_death_of_the_clients_service_does_not_outlast_its_job(capsys, read_back):
    import wandb

    with tracker_of(Path.cwd()) as tracker:
        tracker.log({"iteration": 25})
        service = wandb.setup().ensure_service()._proc._process
        service.kill()
        service.wait()
    assert capsys.readouterr().err.count("Logging to W&B has stopped") == 1
    log_a_row()
    assert read_back(Path("run"))[0].rows[0]["r_hat"] == 1.5


@pytest.mark.parametrize("broken", ["wandb.init", "wandb.Run.log", "wandb.Run.finish"])
def test_a_failure_of_the_client_loses_no_fit(command, monkeypatch, no_plots, broken):
    def fail(*_, **__):
        raise ConnectionError("the service has gone")

    with monkeypatch.context() as patch:
        patch.setattr(broken, fail)
        status, said = command(*FIT, "method=exact", "iterations=null", "logger=wandb", "output=run")
    assert status == 0 and said.count("Logging to W&B has stopped") == 1
    assert len(pd.read_csv("run/summary.csv")) == 3 and len(pd.read_csv("run/metrics.csv")) == 1
