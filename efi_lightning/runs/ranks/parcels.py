"""Work and results as bytes, for another process of the same run."""

import pickle
import sys
from collections.abc import Callable
from dataclasses import dataclass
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


@dataclass
class Ending:
    """What became of some work: its result, or what it raised."""

    result: Any = None
    error: BaseException | None = None

    @classmethod
    def of(cls, work: Callable[[], Any]) -> "Ending":
        try:
            return cls(work())
        except BaseException as error:
            return cls(error=error)

    def packed(self) -> tuple[list[str], bytes]:
        try:
            parcel = pack(self)
            if self.error is not None:
                unpack(parcel)  # An error whose class has arguments of its own cannot be made again.
            return parcel
        except Exception as failure:
            cause = self.error or failure
            return pack(Ending(error=RuntimeError(f"{type(cause).__name__}: {cause}")))

    def get(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.result
