"""Noise that the rows of a group share, for a model of one's own."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch.distributions import Distribution

from efi_lightning.core.errors import InputError


@dataclass(frozen=True)
class Shared:
    """One value of `law` for each level of `column`."""

    column: str
    law: Distribution


def per(column: str, law: Distribution) -> Shared:
    """A noise with one value for each group of `column`, such as `efi.per("Tree", Normal(0.0, 1.0))`."""
    if not isinstance(column, str) or not isinstance(law, Distribution):
        raise InputError('efi.per takes the name of a column and a torch distribution: efi.per("Tree", Normal(0, 1)).')
    return Shared(column, law)


def groupings(noise: object) -> tuple[str, ...]:
    """The columns whose groups share some part of a model's `noise`."""
    laws = noise.values() if isinstance(noise, Mapping) else ()
    return tuple(dict.fromkeys(law.column for law in laws if isinstance(law, Shared)))
