"""Starting a W&B run without a prompt and without a long wait: online if that is possible, or else offline."""

import netrc
import os
import urllib.error
import urllib.parse
import urllib.request
from contextlib import suppress
from http.client import HTTPException
from pathlib import Path
from typing import Any

from efi_lightning.core.environment import variables

PROBE_SECONDS = 5


def agents_id() -> str | None:
    """The id of the run that a W&B Sweeps agent has started this process for."""
    return os.environ.get("WANDB_RUN_ID") if os.environ.get("WANDB_SWEEP_ID") else None


def agents_open_run() -> Any:
    """The agent's run, if the user's own function has opened it already."""
    import wandb

    return wandb.run if wandb.run is not None and wandb.run.id == agents_id() else None


def start(offline: bool, timeout: float, **arguments: Any) -> tuple[Any, str | None]:
    """A new run, and the reason if it had to go offline.

    Lightning's WandbLogger is not used, because it joins any live run and sets WANDB_MODE for the whole process.
    """
    # Unless told otherwise, the client sends its own error reports even when it is offline.
    with variables(WANDB_ERROR_REPORTING=os.environ.get("WANDB_ERROR_REPORTING", "false")):
        import wandb

        def init(**mode: Any) -> Any:
            settings = wandb.Settings(
                silent=True,
                console="off",
                init_timeout=timeout,
                finish_timeout=timeout,
                x_graphql_timeout_seconds=timeout,
            )
            # Offline too: without `resume`, a later part of the run would sync over the earlier one.
            return wandb.init(**arguments, **mode, resume="allow", reinit="create_new", settings=settings)

        session = wandb.setup().settings
        if session.mode == "disabled":
            return init(mode="disabled"), None
        obstacle = None
        if not offline and session.mode not in ("offline", "dryrun"):
            try:
                obstacle = _obstacle(session, min(timeout, PROBE_SECONDS))
                if obstacle is None:
                    return init(mode="online"), None
            except wandb.Error as error:
                cause = str(error).partition("\n")[0].rstrip(".")
                obstacle = f"the server did not start a run ({cause})"
                if not reset_client(arguments["id"]):  # Until then, it refuses the id of a run that failed to start.
                    arguments["id"] = None
        return init(mode="offline"), obstacle


def reset_client(own_id: str) -> bool:
    """Stop the client's service, so that the next run gets a new one. Not if that would end a run of the user's."""
    import wandb

    latest = wandb.setup().most_recent_active_run
    if idle := wandb.run is None and (latest is None or latest.id == own_id):
        with suppress(OSError, SystemExit):  # The client's ways of saying that the service had died.
            wandb.teardown()
    return idle


def _has_login(session: Any) -> bool:
    """Whether the client will find a key. `wandb.login(prompt=False)` would tell, but it goes on to call the server."""
    if session.api_key or session.identity_token_file or os.environ.get("WANDB_API_KEY"):
        return True
    host = urllib.parse.urlsplit(session.base_url).netloc
    for name in [os.environ["NETRC"]] if "NETRC" in os.environ else ["~/.netrc", "~/_netrc"]:
        with suppress(OSError, netrc.NetrcParseError):
            return netrc.netrc(Path(name).expanduser()).authenticators(host) is not None
    return False


def _obstacle(session: Any, seconds: float) -> str | None:
    """Why `wandb.init` would prompt, or retry for minutes. The server is tried only if there is a login for it."""
    server = session.base_url
    if not _has_login(session):
        return "there is no login (run `wandb login`)"
    try:
        urllib.request.urlopen(urllib.request.Request(server, method="HEAD"), timeout=seconds).close()
    except urllib.error.HTTPError as answer:
        answer.close()
        return f"{server} answers with error {answer.code}" if answer.code > 501 or answer.code == 500 else None
    except (OSError, HTTPException):
        return f"{server} cannot be reached"
    return None
