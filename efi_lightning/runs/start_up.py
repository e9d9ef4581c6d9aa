"""Quicker imports, which are most of the time that a small fit takes."""

import gc
import importlib
import sys
import types
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_MANY_MODULES = 50


def spare_imports_from_collection() -> None:
    """Keep the garbage collector off the million lasting objects that imports make. For a process of our own only."""
    modules = len(sys.modules)

    def freeze_after_imports(phase: str, _: dict[str, int]) -> None:
        nonlocal modules
        if phase == "start" and len(sys.modules) > modules + _MANY_MODULES:
            modules = len(sys.modules)
            gc.freeze()

    gc.set_threshold(100_000, 50, 100)
    gc.callbacks.append(freeze_after_imports)


def import_lightning() -> None:
    """Import Lightning without two large modules that it barely uses. Whoever imports them later gets the real ones.

    torchmetrics imports `scipy.signal`, and with it most of SciPy, only to give it an alias that one audio library
    needs. Lightning imports PyTorch's compiler only to ask whether a module has been compiled, and to exempt its
    logging from compilation.
    """
    if "lightning" in sys.modules:
        return
    compiler = _stand_in("torch._dynamo", OptimizedModule=_CompiledModule, disable=_disable_when_called)
    try:
        with _stand_in("scipy.signal", hamming=None), compiler:
            importlib.import_module("lightning")
    except (ImportError, AttributeError):  # These releases have a real use for one of them.
        for name in [name for name in sys.modules if name.partition(".")[0] in ("lightning", "torchmetrics")]:
            del sys.modules[name]
        importlib.import_module("lightning")


@contextmanager
def _stand_in(name: str, **contents: Any) -> Iterator[None]:
    importlib.import_module(name.partition(".")[0])
    module = types.ModuleType(name)
    vars(module).update(contents)
    sys.modules.setdefault(name, module)
    try:
        yield
    finally:
        if sys.modules.get(name) is module:
            del sys.modules[name]


def _disable_when_called(function: Any = None, recursive: bool = True, **_: Any) -> Any:
    """PyTorch's own lazy form of `torch._dynamo.disable`."""
    return sys.modules["torch"]._disable_dynamo(function, recursive)


class _AskTheCompiler(type):
    def __instancecheck__(cls, instance: object) -> bool:
        compiler = sys.modules.get("torch._dynamo")
        return compiler is not None and isinstance(instance, compiler.OptimizedModule)


class _CompiledModule(metaclass=_AskTheCompiler):
    """`isinstance` gives the answer of the real `OptimizedModule`. Nothing is compiled before that is imported."""
