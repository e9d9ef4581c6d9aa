"""Several devices of one machine, with no launcher.

Lightning starts ranks by running its process's command again. That must not be the user's script, notebook or sweep,
so the work goes to a process whose command is this module. It is rank 0, and Lightning starts the others from it.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from efi_lightning.config.settings import Placement
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.core.signals import SignalWatch, held_back
from efi_lightning.runs.ranks.entry import as_part_of
from efi_lightning.runs.ranks.parcels import Ending, pack, unpack
from efi_lightning.runs.ranks.pulse import LOST, Lost


def on_new_ranks(placement: Placement, work: Callable[[], Any]) -> Any:
    """Wait for rank 0 to do the work, and pass signals on to it."""
    if sys.platform == "win32":
        raise InputError("Several devices need Linux or macOS. Set trainer.devices=1.")
    environment = {name: value for name, value in os.environ.items() if name not in ("LOCAL_RANK", "NODE_RANK")}
    environment |= {"PYTHONPATH": os.pathsep.join(path or "." for path in sys.path), "PYTHONSAFEPATH": "1"}
    with tempfile.TemporaryDirectory(prefix="efi-ranks-") as scratch, SignalWatch() as watch:
        folder = Path(scratch)
        _write(placement, folder / "placement")
        _write(pack(work), folder / "work")
        sys.stdout.flush()
        with held_back():
            leader = subprocess.Popen([sys.executable, "-m", __spec__.name, scratch, str(os.getpid())], env=environment)
            watch.relay = leader.send_signal
        with leader:
            if watch.received:
                leader.send_signal(watch.received)
        if not (folder / "ending").exists():
            raise Lost(LOST)
        return unpack(_read(folder / "ending")).get()


def main(folder: Path, caller: int) -> None:
    """Be one rank."""
    gc.set_threshold(200_000, 50, 100)  # The imports make a million objects that live to the end.
    follower = "LOCAL_RANK" in os.environ
    threading.Thread(target=_end_with, args=(os.getppid() if follower else caller,), daemon=True).start()
    with SignalWatch() as watch:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, watch.signals)
        ending = Ending.of(lambda: as_part_of(_read(folder / "placement"), None, _deferred(folder / "work")))
        unexpected = isinstance(ending.error, Exception) and not isinstance(ending.error, InputError | OSError)
        trace = "".join(traceback.format_exception(ending.error)) if unexpected else ""
        if not follower:
            if ending.error is not None and trace:
                ending.error.add_note(f"On rank 0:\n{trace}")
            _write(ending.packed(), folder / "draft")
            (folder / "draft").replace(folder / "ending")
        elif trace:
            say(trace)  # The status stays 0, or Lightning would kill rank 0 before it could tell the caller.
        signal.pthread_sigmask(signal.SIG_BLOCK, watch.signals)


def _deferred(path: Path) -> Callable[[], Any]:
    """Only rank 0 calls this, so the others never load a table that came with the work."""
    return lambda: unpack(_read(path))()


def _end_with(parent: int) -> None:
    """No rank outlives the process that started it, even one that SIGKILL ended."""
    while os.getppid() == parent:
        time.sleep(0.2)
    with suppress(OSError):
        sys.stdout.flush()
    os._exit(1)


def _write(content: Any, path: Path) -> None:
    path.write_bytes(pickle.dumps(content))


def _read(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
