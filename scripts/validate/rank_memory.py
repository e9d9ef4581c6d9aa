"""The memory of each rank in a linear fit of a million rows, on one rank and on several. It needs Linux.

python -m scripts.validate.rank_memory [RANKS ...]
"""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from tests.references import cases
from tests.runs.ranks.processes import children

SHORT = ["method=efi", "schedule.burn_in=25", "iterations=25", "quiet=true", "trainer.accelerator=cpu"]


def megabytes(pid: int, name: str) -> float:
    return int(re.findall(rf"{name}:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def measure(words: list[str], run: Path, count: int) -> list[tuple[float, float]]:
    """For each rank, the resident memory at the end of the first block, and the most that it ever had."""
    command = [sys.executable, "-m", "efi_lightning", "fit", *words, f"trainer.devices={count}", f"output={run}"]
    sampling, peaks = {}, {}
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with suppress(OSError, IndexError):  # A process may end at any moment.
                leader = process.pid if count == 1 else children(process.pid)[0]
                for pid in [leader, *children(leader)[: count - 1]]:
                    peaks[pid] = megabytes(pid, "VmHWM")
                    if (run / "metrics.csv").exists():
                        sampling.setdefault(pid, megabytes(pid, "VmRSS"))
            time.sleep(0.2)
    if process.returncode not in (0, 3):
        sys.exit(f"The fit failed with status {process.returncode}.")
    return [(sampling[pid], peaks[pid]) for pid in sampling]


def main() -> None:
    case = cases.linear(np.random.default_rng(0), rows=10**6, columns=10)
    print("| Ranks | Rank | MB while sampling | Peak MB |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        case.table.to_parquet(data := Path(scratch) / "table.parquet")
        for count in map(int, sys.argv[1:] or (1, 2)):
            found = measure([f"data={data}", f"formula={case.formula}", *SHORT], Path(scratch) / str(count), count)
            for rank, (sampling, peak) in enumerate(found):
                print(f"| {count} | {rank} | {sampling:,.0f} | {peak:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
