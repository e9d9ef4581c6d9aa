"""Running a command from cold, and what it cost."""

import os
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

EFI = str(Path(sys.executable).with_name("efi"))
# A child's peak memory starts from its parent's, so a small process in between starts the command and reports it.
_METER = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=sys.stderr).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(status, used.ru_maxrss, used.ru_utime + used.ru_stime)
"""


class Cost(NamedTuple):
    started: float
    seconds: float
    megabytes: float
    cpu_seconds: float


def measure(command: list[str]) -> Cost:
    """Exit status 3, an untrusted fit, is a result like any other."""
    started = time.time()
    environment = {key: value for key, value in os.environ.items() if not key.endswith("_NUM_THREADS")}
    done = subprocess.run(
        [sys.executable, "-S", "-c", _METER, *command], capture_output=True, text=True, env=environment, check=True
    )
    seconds = time.time() - started
    status, peak, cpu_seconds = map(float, done.stdout.split())
    if status not in (0, 3):
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
    return Cost(started, seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), cpu_seconds)
