"""The settings that say what a fit reports."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from efi_lightning.config.components import is_built_in
from efi_lightning.config.settings import Reporting


@dataclass(frozen=True)
class FitSettings(Reporting):
    """`model` is the config's node, which names a built-in class or the user's own."""

    formula: str
    model: Mapping[str, Any]
    read: Mapping[str, Any] | None
    weights: str | None
    frequencies: str | None
    fixed: Mapping[str, float] | None
    subset: str | None
    quiet: bool | None
    bounds: Mapping[str, Sequence[float | None]] | None

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        """A run that was saved before a key existed did not use it."""
        return super().of(dict.fromkeys(field.name for field in fields(cls)) | dict(config))

    @property
    def own_model(self) -> bool:
        return not is_built_in(self.model, "model")
