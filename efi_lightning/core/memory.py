"""How much memory there is, and when the allocator hands what is freed back to the system."""

import ctypes
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from efi_lightning.core.errors import InputError

LARGEST_REUSED = 31 * 2**20
_CONTROL_GROUPS = Path("/sys/fs/cgroup")


def reuse_freed_blocks() -> None:
    """glibc maps each large block afresh, at the cost of a page fault every 4 kB, until it has freed a larger one.

    So free one now. It is never touched, and under other allocators this does nothing.
    """
    torch.empty(LARGEST_REUSED, dtype=torch.uint8)


def return_freed_blocks() -> None:
    """Hand back what glibc has kept from work that will not be done again. Other allocators lack this call."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def available() -> float:
    """The bytes that this process may still take, under the limits of its machine, its container and its shell."""
    process = psutil.Process()
    used = process.memory_info()
    left = [psutil.virtual_memory().available]
    with suppress(AttributeError):  # Only Linux has these limits.
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                left.append(limit - taken)
    with suppress(OSError):
        own = _CONTROL_GROUPS / Path("/proc/self/cgroup").read_text().splitlines()[-1].partition("::/")[2]
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # Where there is no limit, the file is absent or says "max".
                left.append(int((group / "memory.max").read_text()) - used.rss)
    return max(0, min(left))


def require(size: float, work: str, advice: str) -> None:
    """Refuse `work` at once if it needs more than the bytes that are left."""
    if size > 2**28 and size > (left := available()):
        raise InputError(f"{work} needs about {size / 1e9:.1f} GB of memory, and {left / 1e9:.1f} GB is free. {advice}")


@contextmanager
def refusing_when_full() -> Iterator[None]:
    """Turn a failed allocation that `require` did not foresee into one plain message."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search("allocate memory|out of memory|bad_alloc", str(error)):
            raise
        asked = re.search(r"allocate (\d+) bytes", str(error))
        more = f": it asked for {int(asked[1]) / 1e9:.1f} GB more" if asked else ""
        raise InputError(
            f"The fit ran out of memory{more}. Use fewer rows, columns, levels or chains, or a larger machine."
        ) from error
