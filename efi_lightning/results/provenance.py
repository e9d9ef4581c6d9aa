"""Where a fit came from: its rows, its command and the software that made it."""

import platform
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from efi_lightning.formulas.prepare import Prepared

_PACKAGES = ("efi-lightning", "torch", "lightning", "numpy", "scipy", "pandas", "formulaic")


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions


@dataclass(frozen=True)
class Provenance:
    """Each field is a key of `run.json`. `gaps` counts the missing cells of each used column.

    `observations` is the sum of the rows' frequencies, where they have any.
    """

    rows_used: int
    rows_dropped: int
    gaps: dict[str, int]
    data_hash: str
    command: str | None
    created: str
    versions: dict[str, str]
    observations: int | None = None

    @classmethod
    def of(cls, prepared: "Prepared", command: str | None) -> "Provenance":
        frequencies = prepared.design[0].frequencies
        return cls(
            rows_used=prepared.rows_used,
            rows_dropped=prepared.rows_dropped,
            gaps=dict(prepared.gaps),
            data_hash=prepared.data_hash,
            command=command,
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            versions=dict(_versions()),
            observations=None if frequencies is None else int(frequencies.sum()),
        )
