"""A quicker import of Lightning, whose import is most of the time that a small fit takes."""

import importlib
import sys
import types


def import_lightning() -> None:
    """Import Lightning without `scipy.signal`, which brings most of SciPy with it.

    Lightning imports torchmetrics, which imports `scipy.signal` only to give it an alias that one audio library
    needs. It is shown a stand-in, and whoever imports `scipy.signal` afterwards gets the real one.
    """
    if "torchmetrics" not in sys.modules and "scipy.signal" not in sys.modules:
        stand_in = sys.modules["scipy.signal"] = types.ModuleType("scipy.signal")
        vars(stand_in)["hamming"] = None
        try:
            importlib.import_module("torchmetrics")
        except (ImportError, AttributeError):
            pass  # This release of torchmetrics has a real use for it, and the import below gives it that.
        finally:
            del sys.modules["scipy.signal"]
    importlib.import_module("lightning")
