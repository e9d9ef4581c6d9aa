"""Quicker imports, which are most of the time that a small fit takes."""

import gc
import sys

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
