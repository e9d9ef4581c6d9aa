"""The parts of the algorithm, built in or the user's own: what each must offer, and how a config describes one."""

import dataclasses
import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

from efi_lightning.config import targets
from efi_lightning.config.components import build, is_built_in
from efi_lightning.config.files import Config, default_of, defaults_for, is_shipped
from efi_lightning.core.errors import InputError

ENGINE = ("inverse", "prior", "energy", "sampler", "schedule")
# The base class, and the methods and then the attributes that the engine uses.
_INTERFACES = {
    "sampler": ("efi.Sampler", "kernel initial_memory largest_step relaxation", "step_size"),
    "schedule": (
        "efi_lightning.samplers.schedules.Schedule",
        "step temperature lam_share",
        "arrival burn_in thin latent_step weight_step later newton_steps batch_size clip clip_until",
    ),
    "prior": ("efi_lightning.inverse.prior.Prior", "precision sparsity", ""),
    "energy": ("efi_lightning.inverse.energy.Energy", "terms", "per_row"),
}


class WithObjects(dict[str, Any]):
    """A config whose call came with Python objects. Its nodes describe them, and `objects` has them by dotted key."""

    def __init__(self, config: Config, objects: Mapping[str, Any]) -> None:
        super().__init__(config)
        self.objects = objects


def objects_of(config: Mapping[str, Any]) -> Mapping[str, Any]:
    return getattr(config, "objects", {})


def with_objects(config: Config, objects: Mapping[str, Any]) -> Config:
    return WithObjects(config, objects) if objects else config


def make(group: str, node: Mapping[str, Any], given: Any = None) -> Any:
    """The part that a node describes, unless it is `given`. This imports, so the user must have named the node."""
    if given is not None and not isinstance(given, type):
        return given
    if given is None and is_built_in(node, group):
        return build(node, group)
    if given is None and "_target_" not in node:
        raise InputError(f"The {group} {node.get('object')} was a Python object. Give it again, with {group}=.")
    kind = given or targets.locate(f"{group}._target_", node["_target_"])
    # An experiment's settings for the class that this one replaces are nothing to it.
    node = {key: value for key, value in node.items() if targets.takes(kind, key) or not is_shipped(group, key, value)}
    if group == "inverse":
        from efi_lightning.inverse.network import Network
        from efi_lightning.inverse.own import OwnNetwork

        if not (isinstance(kind, type) and issubclass(kind, Network)):
            return OwnNetwork(partial(targets.instantiate, group, node, kind=kind), kind, node)
    return targets.instantiate(group, node, defaults=_inherited(group, kind), kind=kind)


def _inherited(group: str, kind: Any) -> Config:
    """The settings that the nearest built-in class among its bases has in conf/."""
    paths = (f"{base.__module__}.{base.__name__}" for base in getattr(kind, "__mro__", ()))
    found = next(filter(None, (defaults_for(group, path) for path in paths)), None)
    return found or {"sampler": {"step_size": default_of("sampler")["step_size"]}}.get(group, {})


def checked(group: str, part: Any) -> Any:
    """The part as the engine uses it. Refuses one with the wrong interface, and names what it lacks."""
    from efi_lightning.inverse.network import Network
    from efi_lightning.inverse.own import OwnNetwork
    from efi_lightning.samplers.base import Sampler

    if group == "inverse":
        return part if isinstance(part, Network | OwnNetwork) else OwnNetwork.of(part)
    base, methods, attributes = _INTERFACES[group]
    name = type(part).__name__
    for method in methods.split():
        if not callable(found := getattr(part, method, None)) or getattr(found, "__func__", None) is Sampler.kernel:
            cure = "Define it." if isinstance(part, Sampler) and group == "sampler" else f"Derive it from {base}."
            raise InputError(f"The {group} {name} has no method `{method}`. {cure}")
    for attribute in (attribute for attribute in attributes.split() if not hasattr(part, attribute)):
        raise InputError(
            f"The {group} {name} has no attribute `{attribute}`. Derive it from {base}, and if it has an __init__, "
            "call that of its base."
        )
    return part


def is_own(part: Any) -> bool:
    from efi_lightning.inverse.own import OwnNetwork

    return isinstance(part, OwnNetwork) or not type(part).__module__.startswith("efi_lightning.")


def describe(part: Any) -> Config:
    """The node for an object or a class: a `_target_` if that would make it again, or else only its name."""
    from efi_lightning.inverse.own import OwnNetwork

    if isinstance(part, OwnNetwork):
        return dict(part.node)
    kind = part if isinstance(part, type) else type(part)
    names = [] if part is kind else list(targets.parameters_of(kind) or ())
    values = {name: getattr(part, name, NotImplemented) for name in names}
    options = {name: _listed(value) for name, value in values.items() if _is_plain(value)}
    whole = part is kind or (dataclasses.is_dataclass(kind) and len(options) == len(names))
    home = kind.__module__
    if whole and home != "__main__" and getattr(sys.modules.get(home), kind.__name__, None) is kind:
        return {"_target_": f"{home}.{kind.__name__}", **options}
    return {"object": kind.__name__, **options}


def class_name(node: Mapping[str, Any]) -> str:
    """Of the class that a node names in any way."""
    name = str(node.get("file") or node.get("object") or node.get("_target_"))
    return name.replace(":", ".").rpartition(".")[2]


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    if isinstance(value, dict):
        return all(type(key) is str and _is_plain(item) for key, item in value.items())
    return value is None or isinstance(value, bool | int | float) or type(value) is str


def _listed(value: Any) -> Any:
    """YAML has neither tuples nor NumPy's floats."""
    if isinstance(value, dict):
        return {key: _listed(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_listed(item) for item in value]
    return float(value) if isinstance(value, float) else value
