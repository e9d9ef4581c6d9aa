"""The way in, however the ranks are started."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from efi_lightning.config.settings import Placement
from efi_lightning.core.errors import InputError
from efi_lightning.core.signals import SignalWatch
from efi_lightning.runs.ranks import launch

if TYPE_CHECKING:
    from efi_lightning.runs.ranks.group import Group

Result = TypeVar("Result")

_group: "Group | None" = None  # A process joins one group, and keeps it from one fit to the next.
_leading = False


def on_ranks(placement: Placement, work: Callable[[], Result], engine: bool = True) -> Result:
    """Do `work` once, on rank 0. Every process that calls this gets its result, or its error.

    Args:
        work: It may be copied to another process.
        engine: False if the work is sure to have nothing for other ranks, so that none need be started.
    """
    if _leading:
        return work()
    if started := launch.found():
        started.refuse_other(placement)
        return as_part_of(placement, started, work) if started.processes > 1 else work()
    if placement.devices == 1 or placement.num_nodes > 1 or not engine:
        return work()  # Nodes that nobody started are refused if the work comes to need them.
    from efi_lightning.runs.ranks import local

    return local.on_new_ranks(placement, work)


def as_part_of(placement: Placement, started: launch.Launch | None, work: Callable[[], Result]) -> Result:
    """Lead the group, or serve it."""
    global _group, _leading
    with SignalWatch() as watch:
        from efi_lightning.runs.ranks.group import Group

        group = _group = _group or Group(placement, started)
        if group.cluster.rank:
            return group.serve(watch)
        _leading = True
        try:
            return group.lead(work, watch)
        finally:
            _leading = False


def current(placement: Placement) -> "Group | None":
    """The group that this process leads, if the placement has several ranks."""
    if placement.ranks > 1 and not _leading:
        raise InputError(
            f"trainer.num_nodes is {placement.num_nodes}, but only this process was started. Start "
            f"{placement.devices} on each node with torchrun or srun, or set trainer.num_nodes=1."
        )
    if _group is not None and placement.ranks not in (1, _group.size):
        raise InputError(f"{_group.size} processes were started, so trainer.devices × trainer.num_nodes must be that.")
    return _group if placement.ranks > 1 else None


def ended_by_rank_zero() -> bool:
    """Whether what `on_ranks` has just given or raised here came from rank 0, which is the one to tell the user."""
    return _group is not None and _group.cluster.rank > 0 and not _group.broken
