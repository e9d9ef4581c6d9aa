"""Code outside this package that a config names: finding the names, importing them and calling them.

Hydra's `instantiate` is not used, because it would resolve a `${...}` in a saved run's text, and because it cannot say
which setting a class lacks.
"""

import hashlib
import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from efi_lightning.config.components import is_built_in
from efi_lightning.config.files import COMPONENTS, Config
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest

# The blocks in which a `_target_` is ever called. Elsewhere it could be the name of a parameter.
BLOCKS = (*COMPONENTS, "callbacks", "logger", "trainer")
_SPECIAL = ("_target_", "_args_", "_partial_", "_convert_", "object")
_LIBRARIES = ("torch", "lightning", "efi_lightning")  # whose upgrade must not end a run

# The working folders that modules were imported from, which another process of this run must search too.
folders: set[str] = set()


def outside(config: Config, blocks: tuple[str, ...] = BLOCKS) -> dict[str, str]:
    """What running this config would import from outside the package, by dotted key."""
    found = {key: target for block in blocks for key, target in _targets(config.get(block), block)}
    for group in COMPONENTS:
        if isinstance(node := config.get(group), Mapping) and is_built_in(node, group):
            found.pop(f"{group}._target_", None)
    if "model" in blocks and isinstance(model := config.get("model"), Mapping) and "file" in model:
        found["model"] = str(model["file"])
    return found


def _targets(node: Any, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(node, Mapping) and "_target_" in node:
        yield f"{key}._target_", str(node["_target_"])
    if isinstance(node, Mapping | list):
        for name, item in node.items() if isinstance(node, Mapping) else enumerate(node):
            # A name with a dot in it must not pass for a key that the user has named.
            yield from _targets(item, f"{key}.{name!r}" if "." in str(name) else f"{key}.{name}")


def check_name(key: str, target: Any) -> None:
    if not (isinstance(target, str) and "." in target and all(map(str.isidentifier, target.split(".")))):
        raise InputError(
            f"{key} must be a module and a class, such as my_parts.Mine for my_parts.py in this folder, not {target!r}."
        )


def locate(key: str, target: Any) -> Any:
    """Import what a `_target_` names, from Python's path or else from the working folder."""
    from hydra.utils import get_object

    check_name(key, target)
    top = target.partition(".")[0]
    importlib.invalidate_caches()
    with _working_folder(needed=not _importable(top)):
        if not _importable(top):
            raise InputError(
                f"{key} is {target}, but there is no module {top}. Put {top}.py in the working folder or on PYTHONPATH."
            )
        try:
            return get_object(target)
        except Exception as error:  # A module can raise anything while it is imported.
            raise InputError(f"{key} is {target}, {_why_not(target, error)}") from error


def _importable(module: str) -> bool:
    return module in sys.modules or importlib.util.find_spec(module) is not None


@contextmanager
def _working_folder(needed: bool) -> Iterator[None]:
    """It comes last, so that no file in it can take the place of a library."""
    folder = str(Path.cwd())
    if needed:
        folders.add(folder)
        sys.path.append(folder)
    try:
        yield
    finally:
        if needed:
            sys.path.remove(folder)


def _why_not(target: str, error: Exception) -> str:
    module, _, name = target.rpartition(".")
    if module in sys.modules:
        names = [name for name in dir(sys.modules[module]) if not name.startswith("_")]
        return f"but {module} has no {name}.{nearest(name, names)}"
    return f"which cannot be imported. {failure(error.__cause__ or error)}"


def failure(error: BaseException) -> str:
    """An error in the user's code, with the last line of theirs that it passed through."""
    ours = str(Path(__file__).parents[1])
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(("<", ours, sys.prefix, sys.base_prefix))
    ]
    where = f" at line {frames[-1].lineno} of {Path(frames[-1].filename).name}" if frames else ""
    return f"{type(error).__name__}{where}: {error}"


def instantiate(
    key: str,
    node: Mapping[str, Any],
    offered: Mapping[str, Any] | None = None,
    defaults: Mapping[str, Any] | None = None,
    kind: Callable[..., Any] | None = None,
) -> Any:
    """Call a node's `_target_` with its other keys, as Hydra does. The user must have named every target in it.

    Args:
        offered: Arguments for a class that takes them, unless the node sets them.
        defaults: The same, but only for arguments that the class has no default for.
        kind: The class, if it has been given as an object.
    """
    kind = kind or locate(f"{key}._target_", node["_target_"])
    name = getattr(kind, "__name__", node.get("_target_"))
    if not callable(kind):
        raise InputError(f"{key}._target_ is {node['_target_']}, which is not a class or a function.")
    options = {option: _made(f"{key}.{option}", value) for option, value in node.items() if option not in _SPECIAL}
    positional = _made(f"{key}._args_", node.get("_args_", []))
    parameters = parameters_of(kind) or {}
    for option in (option for option in options if not takes(kind, option)):
        hint = nearest(str(option), parameters) or f" If another config set it, remove it with '~{key}.{option}'."
        raise InputError(f"{key}.{option} is not a setting of {name}.{hint}")
    if node.get("_partial_"):
        return partial(kind, *positional, **options)
    for option, parameter in list(parameters.items())[len(positional) :]:
        required = parameter.default is parameter.empty and parameter.kind is parameter.POSITIONAL_OR_KEYWORD
        known = {**((defaults or {}) if required else {}), **(offered or {})}
        if option in known:
            options.setdefault(option, known[option])
        elif required and option not in options:
            raise InputError(f"{name} needs a value for {key}.{option}.")
    try:
        return kind(*positional, **options)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Cannot make {name} for {key}. {failure(error)}") from error


def parameters_of(kind: Callable[..., Any]) -> Mapping[str, inspect.Parameter] | None:
    try:
        return inspect.signature(kind).parameters
    except (TypeError, ValueError):
        return None


def takes(kind: Callable[..., Any], key: str) -> bool:
    parameters = parameters_of(kind)
    if parameters is None or key in (*_SPECIAL, *parameters):
        return True
    return any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def _made(key: str, value: Any) -> Any:
    if isinstance(value, Mapping):
        if "_target_" in value:
            return instantiate(key, value)
        return {name: _made(f"{key}.{name}", item) for name, item in value.items()}
    return [_made(f"{key}.{place}", item) for place, item in enumerate(value)] if isinstance(value, list) else value


def code_digests(config: Config) -> dict[str, str]:
    """By dotted key, a hash of the file that defines each outside class on which the draws depend. It imports them."""
    digests = {}
    for key, target in outside(config, COMPONENTS).items():
        if key != "model" and target.partition(".")[0] not in _LIBRARIES:
            kind = locate(key, target)
            with suppress(TypeError, OSError):  # It was not written in a file.
                digests[key] = hashlib.sha256(Path(inspect.getfile(kind)).read_bytes()).hexdigest()
    return digests


def refuse_changed_code(saved: Mapping[str, str], now: Mapping[str, str]) -> None:
    for key in (key for key, digest in saved.items() if now.get(key, digest) != digest):
        raise InputError(
            f"The file that defines this run's {key.removesuffix('._target_')} has changed since the run began. "
            "Restore it, or start a new run with another output."
        )
