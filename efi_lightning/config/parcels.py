"""Objects as bytes for another process of the same run, with the user's code that they need."""

import pickle
import sys
from pathlib import Path
from typing import Any

import cloudpickle

from efi_lightning.config import targets
from efi_lightning.core.errors import InputError


def pack(content: Any) -> tuple[list[str], bytes]:
    """No other process can import a user's model file, so its code goes along, with the folder of its neighbours."""
    files = [module for name, module in list(sys.modules.items()) if name.startswith("_efi_model_")]
    for module in files:
        cloudpickle.register_pickle_by_value(module)
    try:
        folders = [str(Path(str(module.__file__)).parent) for module in files]
        return [*folders, *targets.folders], cloudpickle.dumps(content)
    except Exception as error:  # An object may refuse to be copied with any error.
        raise InputError(
            f"Your model or another of your objects cannot be copied to the other devices' processes: {error}"
        ) from error
    finally:
        for module in files:
            cloudpickle.unregister_pickle_by_value(module)


def unpack(parcel: tuple[list[str], bytes]) -> Any:
    folders, content = parcel
    sys.path += [folder for folder in folders if folder not in sys.path]
    return pickle.loads(content)
