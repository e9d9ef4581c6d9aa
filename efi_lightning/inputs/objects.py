"""The parts, callbacks and loggers that a call from Python gives as objects."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

from efi_lightning.config.keywords import flatten
from efi_lightning.config.parts import ENGINE, checked, describe
from efi_lightning.core.errors import InputError

_PLAIN = str | int | float | list | Mapping | None


def separate(settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """The plain settings; and by dotted key, the objects and the nodes that describe them."""
    plain, objects = dict(settings), {}
    for group in (group for group in ENGINE if not isinstance(plain.get(group), str | Mapping | None)):
        objects[group] = part = plain.pop(group)
        if not isinstance(part, type):
            checked(group, part)
            if any(key.startswith(f"{group}.") for key in plain):
                raise InputError(f"A {group} object has its options already. Set them when you make it.")
    nodes = {key: describe(part) for key, part in objects.items()}

    if plain.get("logger") is False:
        plain["logger"] = None
    for block in ("callbacks", "logger"):
        given = plain.get(block)
        if isinstance(given, str | Mapping | None):
            continue
        plain.pop(block)
        for item in given if isinstance(given, list | tuple) else [given]:
            if isinstance(item, type | str):
                raise InputError(f"{block} must be a list of objects, but it holds {item!r}. Make an instance first.")
            key = f"{block}.{type(item).__name__}"
            objects[f"{key}_{len(objects)}" if key in objects else key] = item

    plain = flatten(plain)
    for key, value in list(plain.items()):
        if key == "trainer.max_time" and isinstance(value, timedelta):
            plain[key] = {"seconds": value.total_seconds()}
        elif key.startswith(("callbacks.", "trainer.")) and key.count(".") == 1 and not isinstance(value, _PLAIN):
            objects[key] = plain.pop(key)
    return plain, objects, {key: {"object": type(item).__name__} for key, item in objects.items()} | nodes
