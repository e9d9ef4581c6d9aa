"""From the ways of naming a model to the model: a built-in's config, a class in a file, or a Python object."""

import dataclasses
import hashlib
import sys
import traceback
import types
from pathlib import Path
from typing import Any

from torch import nn

from efi_lightning.config import parts, targets
from efi_lightning.config.check import absolute
from efi_lightning.config.files import Config
from efi_lightning.config.overrides import names_a_file
from efi_lightning.config.trust import refuse_unnamed
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest
from efi_lightning.models.base import Model

_KINDS = (Model, nn.Module)


def from_config(node: Config) -> Model:
    """The model of a config's `model` block. This runs a user's file, so the block must come from the user."""
    if "file" in node:
        return from_file(node["file"])
    if "module" in node and "_target_" not in node:
        if not isinstance(node["module"], dict) or "_target_" not in node["module"]:
            raise InputError("model=network needs the class of your network, as in model.module._target_=my_nets.Net.")
        return from_object(targets.instantiate("model.module", node["module"]))
    if "object" in node:
        raise InputError(f"The model {node['object']} was a Python object. Name it again, with model=.")
    model = parts.make("model", node)
    if not isinstance(model, _KINDS):
        lacks = "" if hasattr(model, "generate") else ", and define the method `generate`"
        raise InputError(f"The model {parts.class_name(node)} must derive from efi.Model{lacks}.")
    return from_object(model)


def named_again(name: str, saved: Config, trust: bool = False) -> Model:
    """The model that `FILE.py:Class` or `my_package.Class` names. The second gets a saved run's options for it."""
    if names_a_file(name):
        return from_file(name)
    node = saved["module"] if isinstance(saved.get("module"), dict) else saved
    same = "_target_" in node and parts.class_name(node) == parts.class_name({"_target_": name})
    node = {**(node if same else {}), "_target_": name}
    refuse_unnamed({"model": node}, {"model": {"_target_": name}, "trust": trust})
    return from_config(node)


def from_object(model: Any) -> Model:
    """A model, or a network for the mean, given as an instance or as a class."""
    if isinstance(model, type) and issubclass(model, _KINDS):
        try:
            model = model()
        except TypeError as error:
            raise InputError(f"Cannot make a {model.__name__} without arguments: {error}.") from error
    if isinstance(model, nn.Module) and not isinstance(model, Model):
        from efi_lightning.models.own_network import Network

        return Network(model)
    if not isinstance(model, Model):
        raise InputError(
            f"model must be a name, FILE.py:Class, a subclass of efi.Model or a torch.nn.Module, not {model!r}."
        )
    return model


def describe(model: Model) -> Config:
    """The `model` block that stands for a Python object in a config."""
    kind = type(model)
    if kind.__module__.startswith("efi_lightning.") and dataclasses.is_dataclass(model):
        options = {field.name: getattr(model, field.name) for field in dataclasses.fields(model) if field.init}
        return {"_target_": f"{kind.__module__}.{kind.__name__}", **options}
    return {"object": kind.__name__}


def from_file(name: str) -> Model:
    """Run a file and make its class, given `FILE.py:Class`. The name may also be that of an instance."""
    path, class_name = _split(name)
    module = types.ModuleType(f"_efi_model_{file_hash(name)[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module  # Dataclasses look their module up by name.
    sys.path.insert(0, str(path.parent))  # As for a script, so that the file can import its neighbours.
    try:
        exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f" at line {lines[-1]}" if lines else ""
        raise InputError(f"The model file {path} failed{where}: {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(str(path.parent))
    models = {
        key: value
        for key, value in vars(module).items()
        if issubclass(value if isinstance(value, type) else type(value), _KINDS) and value not in _KINDS
    }
    if class_name not in models:
        hint = nearest(class_name, models) or (f" It has {', '.join(models)}." if models else "")
        raise InputError(f"{path} has no subclass of efi.Model or of torch.nn.Module called {class_name!r}.{hint}")
    return from_object(models[class_name])


def file_hash(name: str) -> str:
    """A hash of the code that `FILE.py:Class` names."""
    return hashlib.sha256(_split(name)[0].read_bytes()).hexdigest()


def _split(name: str) -> tuple[Path, str]:
    file, colon, class_name = str(name).rpartition(":")
    if not colon or not class_name.isidentifier():
        raise InputError(f"Name the class as well as the file, as in model={name.rstrip(':')}:MyModel.")
    path = Path(absolute(file))
    if not path.is_file():
        raise InputError(f"There is no model file {path}.")
    return path, class_name
