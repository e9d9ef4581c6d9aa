import json
import os
import struct
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.runs.conftest import command, interrupt, quick_report, table  # noqa: F401

LOG_BLOCK, HEADER = 32768, 7


class Server(ThreadingHTTPServer):
    """Stands in for W&B on the loopback interface. `answer` maps a request's path and body to a status and a reply."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url, self.requests = f"http://127.0.0.1:{self.server_port}", []
        self.answer = lambda path, body: (503, {})


class Handler(BaseHTTPRequestHandler):
    def respond(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.server.requests.append((self.path, body))
        status, reply = self.server.answer(self.path, body)
        self.send_response(status)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(json.dumps(reply).encode())

    do_HEAD = do_GET = do_POST = do_PUT = do_CONNECT = respond

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Gives the real client an empty home, and this server as both its host and its proxy, so nothing gets out."""
    with Server() as mock:
        threading.Thread(target=mock.serve_forever, args=(0.05,), daemon=True).start()
        for name in [name for name in os.environ if name.upper().startswith(("WANDB_", "XDG_", "NETRC"))]:
            monkeypatch.delenv(name)
        proxies = {"http_proxy": mock.url, "https_proxy": mock.url, "no_proxy": "127.0.0.1"}
        for name, value in proxies.items():
            monkeypatch.setenv(name, value)
            monkeypatch.setenv(name.upper(), value)
        monkeypatch.setenv("HOME", str(tmp_path))
        monkeypatch.setenv("WANDB_BASE_URL", mock.url)
        monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
        monkeypatch.setattr("urllib.request._opener", None)  # It remembers the proxies.
        yield mock
        import wandb

        wandb.teardown()
        mock.shutdown()


@dataclass
class Written:
    """One file of the client's."""

    run: object = None
    config: dict = field(default_factory=dict)
    rows: list = field(default_factory=list)
    summary: dict = field(default_factory=dict)
    exit_code: int | None = None


def _records(path):
    """The file is a LevelDB log of protocol buffers: each is in one or more pieces, and no piece crosses a block."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, position, message = path.read_bytes(), HEADER, b""
    while position + HEADER <= len(content):
        if (room := -position % LOG_BLOCK) < HEADER:
            position += room
        _, length, kind = struct.unpack_from("<IHB", content, position)
        position += HEADER + length
        message += content[position - length : position]
        if kind in (1, 4):  # whole, or last
            yield Record.FromString(message)
            message = b""


def _values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


@pytest.fixture
def read_back():
    """Gives what the client wrote in a run folder, oldest first."""

    def read(path):
        written = Written()
        for record in _records(path):
            if record.HasField("run"):
                written.run, written.config = record.run, _values(record.run.config.update)
            if record.HasField("history"):
                written.rows.append(_values(record.history.item))
            if record.HasField("exit"):
                written.exit_code = record.exit.exit_code
            written.summary |= _values(record.summary.update)
        return written

    def read_all(folder):
        import wandb

        wandb.teardown()  # As at the end of a process. Until then the client's files may be incomplete.
        return [read(path) for path in sorted(folder.glob("wandb/offline-run-*/*.wandb"))]

    return read_all
