"""Keeping the allocator from handing temporaries back to the system."""

import torch

LARGEST_REUSED = 31 * 2**20


def reuse_freed_blocks() -> None:
    """glibc maps each large block afresh, at the cost of a page fault every 4 kB, until it has freed a larger one.

    So free one now. It is never touched, and under other allocators this does nothing.
    """
    torch.empty(LARGEST_REUSED, dtype=torch.uint8)
