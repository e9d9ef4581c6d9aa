"""What became of some work, as bytes for another process of the same run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from efi_lightning.config.parcels import pack, unpack

__all__ = ["Ending", "pack", "unpack"]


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
