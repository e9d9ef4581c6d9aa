"""The part of a checkpoint that differs from rank to rank."""

import copy
from collections.abc import Mapping
from typing import Any

import torch

from efi_lightning.chains.streams import Streams
from efi_lightning.core.errors import InputError
from efi_lightning.core.shard import Shard

BY_ROW = ("latent", "force", "memory")  # the buffers of which each rank holds its own part


def gather(
    state_dict: dict[str, Any], streams: Streams, shard: Shard, parts: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Every rank's rows and random state, on rank 0, which alone writes checkpoints. Every rank must call it.

    `parts` are the user's own, by group. Those that have a `state_dict` keep their state too.
    """
    own = {name: state_dict.pop(name).cpu().clone() for name in BY_ROW}
    own |= {"local_generator": streams.local.get_state()}
    if states := {group: part.state_dict() for group, part in (parts or {}).items() if hasattr(part, "state_dict")}:
        own["parts"] = copy.deepcopy(states)
    ranks: list[Any] = [own] * shard.ranks
    if shard.rank:
        torch.distributed.send_object_list([own], 0)
    else:
        for rank in range(1, shard.ranks):  # One at a time, since gathering would copy them all several times over.
            box = [None]
            torch.distributed.recv_object_list(box, rank)
            ranks[rank] = box[0]
    state_dict |= {name: ranks[0][name] for name in BY_ROW}
    return {"shared_generator": streams.shared.get_state(), "ranks": ranks}


def restore(
    saved: dict[str, Any],
    state_dict: dict[str, Any],
    streams: Streams,
    shard: Shard,
    parts: Mapping[str, Any] | None = None,
) -> None:
    """Put this rank's rows into `state_dict`, and its random state into `streams`."""
    if len(saved["ranks"]) != shard.ranks:
        raise InputError(
            f"The checkpoint was written by {len(saved['ranks'])} devices, and this run has {shard.ranks}."
        )
    own = saved["ranks"][shard.rank]
    state_dict |= {name: own[name] for name in BY_ROW}
    restore_parts(own, parts or {})
    streams.local.set_state(own["local_generator"].cpu())
    streams.shared.set_state(saved["shared_generator"].cpu())


def restore_parts(own: dict[str, Any], parts: Mapping[str, Any]) -> None:
    for group in own.get("parts", {}).keys() & parts.keys():
        parts[group].load_state_dict(own["parts"][group])
