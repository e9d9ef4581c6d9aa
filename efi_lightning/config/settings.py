"""A checked config as typed records, so that each component gets its own settings and no others.

The fields have no defaults, because those are written once, in conf/.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Literal, Self

from efi_lightning.config.components import build

if TYPE_CHECKING:
    from efi_lightning.inverse.energy import Energy
    from efi_lightning.inverse.network import Network
    from efi_lightning.inverse.prior import Prior
    from efi_lightning.samplers.base import Sampler
    from efi_lightning.samplers.schedules import Schedule


@dataclass(frozen=True)
class Record:
    """Each field is a key of the config."""

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        return cls(**{field.name: config[field.name] for field in fields(cls)})


@dataclass(frozen=True)
class Question(Record):
    """What is fitted to what. `seed` is that of a simulated table."""

    data: str | None
    formula: str
    read: Mapping[str, Any]
    weights: str | None
    subset: str | None
    bounds: Mapping[str, Sequence[float | None]] | None
    simulate: Mapping[str, Any] | None
    start: Mapping[str, float] | None
    seed: int


@dataclass(frozen=True)
class Sampling(Record):
    """Which method draws, and for how long."""

    method: Literal["auto", "efi", "exact"]
    ess: float
    iterations: int | None
    max_iterations: int
    seed: int


@dataclass(frozen=True)
class Engine(Record):
    """The arguments of `EFIModule`."""

    inverse: "Network"
    prior: "Prior"
    energy: "Energy"
    sampler: "Sampler"
    schedule: "Schedule"
    eta: float | None
    lam: float | None
    chains: int | None
    seed: int
    precondition: bool

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        groups = ("inverse", "prior", "energy", "sampler", "schedule")
        return super().of({**config, **{group: build(config[group], group) for group in groups}})
