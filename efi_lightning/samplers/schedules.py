"""How the step sizes, the temperature and λ change over a run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_number

Rate = float | Mapping[str, float]


def _check_rate(key: str, rate: object, optional: bool = False) -> None:
    if not isinstance(rate, Mapping):
        check_number(key, rate, above=0, optional=optional)
        return
    if set(rate) != {"scale", "offset", "power"}:
        raise InputError(f"{key} must be a number, or have exactly the keys scale, offset and power.")
    check_number(f"{key}.scale", rate["scale"], above=0)
    check_number(f"{key}.offset", rate["offset"], least=0)
    check_number(f"{key}.power", rate["power"], least=0, most=1)


@dataclass
class Schedule:
    """The fields are described in `conf/schedule/adaptive.yaml`. Iterations count from 0."""

    burn_in: int | None
    thin: int
    latent_step: Rate | None
    weight_step: Rate
    later: Mapping[str, Any] | None
    newton_steps: int | None
    batch_size: int | None
    start_temperature: float
    cooling: float
    start_lam: float
    lam_growth: float
    clip: float | None
    clip_until: int

    def __post_init__(self) -> None:
        check_number("schedule.burn_in", self.burn_in, least=0, whole=True, optional=True)
        check_number("schedule.thin", self.thin, least=1, whole=True)
        _check_rate("schedule.latent_step", self.latent_step, optional=True)
        _check_rate("schedule.weight_step", self.weight_step)
        check_number("schedule.newton_steps", self.newton_steps, least=1, whole=True, optional=True)
        check_number("schedule.batch_size", self.batch_size, least=2, whole=True, optional=True)
        check_number("schedule.start_temperature", self.start_temperature, least=1)
        check_number("schedule.cooling", self.cooling, above=0, below=1)
        check_number("schedule.start_lam", self.start_lam, above=0, most=1)
        check_number("schedule.lam_growth", self.lam_growth, above=1)
        check_number("schedule.clip", self.clip, above=0, optional=True)
        check_number("schedule.clip_until", self.clip_until, least=0, whole=True)
        if self.later is not None:
            if not isinstance(self.later, Mapping) or set(self.later) != {"after", "latent_step", "weight_step"}:
                raise InputError("schedule.later must have exactly the keys after, latent_step and weight_step.")
            check_number("schedule.later.after", self.later["after"], least=0, whole=True)
            _check_rate("schedule.later.latent_step", self.later["latent_step"])
            _check_rate("schedule.later.weight_step", self.later["weight_step"])

    def step(self, which: str, iteration: int) -> float | None:
        """`latent_step` or `weight_step` at an iteration."""
        rate = self.later[which] if self.later and iteration >= self.later["after"] else getattr(self, which)
        if isinstance(rate, Mapping):
            return rate["scale"] / (rate["offset"] + (iteration + 1) ** rate["power"])
        return rate

    def temperature(self, iteration: int) -> float:
        return max(1.0, self.start_temperature * self.cooling**iteration)

    def lam_share(self, iteration: int) -> float:
        return math.exp(min(0.0, math.log(self.start_lam) + iteration * math.log(self.lam_growth)))

    @property
    def arrival(self) -> int:
        """The first iteration at which both the temperature and λ are at their targets."""
        cooled = math.log(self.start_temperature) / -math.log(self.cooling)
        return math.ceil(max(cooled, -math.log(self.start_lam) / math.log(self.lam_growth)))
