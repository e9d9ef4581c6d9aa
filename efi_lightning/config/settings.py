"""A checked config as typed records, so that each component gets its own settings and no others.

The fields have no defaults, because those are written once, in conf/.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, Literal, Self

from efi_lightning.config import parts
from efi_lightning.config.files import COMPONENTS, default_of, keys_of

if TYPE_CHECKING:
    from efi_lightning.inverse.energy import Energy
    from efi_lightning.inverse.network import Network
    from efi_lightning.inverse.own import OwnNetwork
    from efi_lightning.inverse.prior import Prior
    from efi_lightning.samplers.base import Sampler
    from efi_lightning.samplers.schedules import Schedule


@dataclass(frozen=True)
class Record:
    """Each field is a key of the config."""

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        return cls(**{each.name: config[each.name] for each in fields(cls)})


@dataclass(frozen=True)
class Question(Record):
    """What is fitted to what. `seed` is that of a simulated table."""

    data: str | None
    formula: str
    read: Mapping[str, Any]
    weights: str | None
    frequencies: str | None
    subset: str | None
    bounds: Mapping[str, Sequence[float | None]] | None
    fixed: Mapping[str, float] | None
    simulate: Mapping[str, Any] | None
    start: Mapping[str, float] | None
    seed: int


@dataclass(frozen=True)
class Sampling(Record):
    """Which method draws, and for how long."""

    method: Literal["auto", "efi", "exact", "simulation"]
    ess: float
    iterations: int | None
    max_iterations: int
    seed: int


@dataclass(frozen=True)
class Engine(Record):
    """The arguments of `EFIModule`."""

    inverse: "Network | OwnNetwork"
    prior: "Prior"
    energy: "Energy"
    sampler: "Sampler"
    schedule: "Schedule"
    eta: float | None
    lam: float | None
    chains: int | None
    seed: int
    precondition: bool
    compile: bool | None

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        given = parts.objects_of(config)
        made = {group: parts.make(group, config[group], given.get(group)) for group in parts.ENGINE}
        return super().of({"compile": None, **config, **{group: parts.checked(group, made[group]) for group in made}})


@dataclass(frozen=True)
class Placement(Record):
    """The `trainer` block: where the engine runs. `devices` counts those of one node."""

    accelerator: Literal["cpu", "cuda", "gpu"]
    devices: int
    num_nodes: int
    checkpoint_seconds: float

    @property
    def ranks(self) -> int:
        return self.devices * self.num_nodes


@dataclass(frozen=True)
class Reporting(Record):
    """What is made of the draws."""

    level: float
    derive: Mapping[str, str] | None
    test: Sequence[str | Sequence[str]] | None
    means: str | None


@dataclass(frozen=True)
class Wandb(Record):
    """Where a W&B run goes."""

    project: str | None
    entity: str | None
    group: str | None
    run_name: str | None
    offline: bool
    timeout: float


@dataclass(frozen=True)
class Logging:
    """The `logger` block.

    Attributes:
        others: By dotted key, the nodes of any of Lightning's loggers.
        objects: By the same keys, those that were given as objects.
    """

    every: int
    wandb: Wandb | None
    quiet: bool
    tensorboard: bool = False
    others: Mapping[str, Any] = field(default_factory=dict)
    objects: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> "Self | None":
        if not (block := config.get("logger")):
            return None
        ours = keys_of("logger/csv") | keys_of(f"logger/{block['backend']}")
        rest = {key: value for key, value in block.items() if key not in ours}
        others = {"logger": rest} if "_target_" in rest else {f"logger.{key}": node for key, node in rest.items()}
        wandb, tensorboard = Wandb.of(block) if block["backend"] == "wandb" else None, block["backend"] == "tensorboard"
        return cls(block["every"], wandb, config["quiet"], tensorboard, others, parts.objects_of(config))


@dataclass(frozen=True)
class Additions:
    """What the user adds to the Trainer. Each is by dotted key.

    Attributes:
        arguments: The `trainer` block's keys other than those of `Placement`.
        objects: The callbacks and arguments that were given as objects.
    """

    callbacks: Mapping[str, Any] = field(default_factory=dict)
    arguments: Mapping[str, Any] = field(default_factory=dict)
    objects: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        callbacks = {f"callbacks.{name}": node for name, node in (config.get("callbacks") or {}).items()}
        placing = {"strategy", *(each.name for each in fields(Placement))}
        arguments = {f"trainer.{key}": value for key, value in config["trainer"].items() if key not in placing}
        objects = {key: item for key, item in parts.objects_of(config).items() if key in callbacks | arguments}
        return cls(callbacks, arguments, objects)

    def __bool__(self) -> bool:
        return bool(self.callbacks or self.arguments)


@dataclass(frozen=True)
class Replication(Record):
    """The keys that only a study has."""

    run: str | None
    truth: Mapping[str, float] | None
    replicates: int
    baselines: Sequence[str] | None
    folds: int
    batch: int | None
    replicate_chains: int


@dataclass(frozen=True)
class Settings:
    """All the records of one run.

    Attributes:
        model: The `model` block, for `model_choice.from_config`.
        config: The plain config, to be stored, compared with a stored one, and shown. Nothing is looked up in it.
        objects: By dotted key, the parts that were given as Python objects.
    """

    question: Question
    sampling: Sampling
    placement: Placement
    reporting: Reporting
    logging: Logging | None
    quiet: bool
    model: dict[str, Any]
    config: dict[str, Any]
    additions: Additions = field(default_factory=Additions)
    objects: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, config: dict[str, Any]) -> Self:
        """From a checked config. A folder can be moved, so the stored one does not record its place."""
        records = Question.of(config), Sampling.of(config), Placement.of(config["trainer"]), Reporting.of(config)
        stored = config | {"output": None, "resume": None, "trust": False}
        own = Additions.of(config), parts.objects_of(config)
        return cls(*records, Logging.of(config), config["quiet"], config["model"], stored, *own)

    def engine(self) -> Engine:
        """Made on demand, because its parts import torch."""
        return Engine.of(parts.with_objects(self.config, self.objects))

    @property
    def tunes_engine(self) -> bool:
        """Whether the user has set anything that only the engine would use, or asked for its dashboard."""
        defaults = keys_of("config") | {group: default_of(group) for group in COMPONENTS}
        changed = any(self.config[key] != defaults[key] for key in {each.name for each in fields(Engine)} - {"seed"})
        elsewhere = self.placement.ranks > 1 or self.placement.accelerator != "cpu"
        watched = self.logging and (self.logging.wandb or self.logging.tensorboard or self.logging.others)
        return changed or elsewhere or bool(watched or self.additions)
