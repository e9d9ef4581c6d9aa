"""A noise law, seen through a latent variable that is unconstrained and of unit scale."""

import copy
import math
import weakref
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    ExpTransform,
    Normal,
    StudentT,
    Transform,
    biject_to,
    constraints,
)

from efi_lightning.core.errors import InputError, NoDensity
from efi_lightning.core.symbolic.recording import Recording

NORMAL_QUARTILE = 0.6744897501960817


def bijection(constraint: constraints.Constraint) -> Transform:
    """From the whole line to a constraint's range. torch's own adds two idle passes over every positive value."""
    if constraint is constraints.positive or constraint is constraints.nonnegative:
        return ExpTransform()
    return biject_to(constraint)


def _lenient_double(law: Distribution) -> Distribution:
    """A copy that gives NaN, and no exception, for a diverged chain, and does not round its argument to float32."""
    law = copy.copy(law)
    for name, value in list(vars(law).items()):
        if isinstance(value, Distribution):
            vars(law)[name] = _lenient_double(value)
        elif isinstance(value, Tensor) and value.is_floating_point():
            vars(law)[name] = value.double()
    Distribution.__init__(law, law.batch_shape, law.event_shape, validate_args=False)
    return law


def _moved(part: Any, device: torch.device, copies: dict[int, Any]) -> Any:
    """A copy of a law or a transform, with every tensor on `device`. Neither has a `to` of its own."""
    if isinstance(part, Tensor):
        return part.to(device)
    if type(part) in (list, tuple):
        return type(part)(_moved(item, device, copies) for item in part)
    if not isinstance(part, Distribution | Transform):
        return None if isinstance(part, weakref.ref) else part  # A transform's note of its inverse is made anew.
    if id(part) not in copies:
        copies[id(part)] = object.__new__(type(part))  # `copy` would make an inverse forget what it inverts.
        vars(copies[id(part)]).update({name: _moved(value, device, copies) for name, value in vars(part).items()})
    return copies[id(part)]


class Noise:
    """The law π₀ of z, with `z = value(latent)`.

    The latent variable ranges over the whole line, with median 0 and the quartile range of a standard normal,
    so one step size suits every law and a bounded support needs no special care.
    """

    def __init__(self, law: Distribution) -> None:
        if not isinstance(law, Distribution):
            raise InputError("The model's `noise` must be a torch distribution, such as Normal(0.0, 1.0).")
        if law.batch_shape or law.event_shape:
            raise NoDensity(
                "The model's `noise` must be the law of one number, "
                f"but it has shape {tuple(law.batch_shape + law.event_shape)}."
            )
        if law.support is None or law.support.is_discrete:
            raise NoDensity(f"The model's `noise` must be continuous, and {type(law).__name__} is not.")
        self.law = _lenient_double(law)
        # A mixture wraps its components' support in a constraint of its own, which has no bijection.
        self._transform = bijection(getattr(law.support, "base_constraint", law.support))
        self._plain = isinstance(law, Normal | StudentT) and float(law.loc) == 0 and float(law.scale) == 1
        self._gaussian = self._plain and isinstance(law, Normal)
        self._centre, self._spread = 0.0, 1.0
        self._copies: dict[torch.device, tuple[Distribution, Transform]] = {}
        if not self._plain:
            low, middle, high = self._transform.inv(self.quantile(np.array([0.25, 0.5, 0.75]))).tolist()
            self._centre, self._spread = middle, abs(high - low) / (2 * NORMAL_QUARTILE)

    def value(self, latent: Tensor) -> Tensor:
        return latent if self._plain else self._on(latent.device)[1](self._centre + self._spread * latent)

    @cached_property
    def log_constant(self) -> float:
        """What `log_prob` leaves out."""
        with torch.inference_mode(False), torch.enable_grad():
            latent = torch.zeros(1, dtype=torch.float64, requires_grad=True)
            z = self.value(latent)
            (slope,) = torch.autograd.grad(z.sum(), latent)
        return float(self.law.log_prob(z.detach()) + slope.abs().log() - self.log_prob(latent.detach()))

    def _on(self, device: torch.device) -> tuple[Distribution, Transform]:
        """The law and its transform where the latent values are: on the engine's device, or on the CPU for a check."""
        if device.type == "cpu":
            return self.law, self._transform
        if device not in self._copies:
            self._copies[device] = _moved((self.law, self._transform), device, {})
        return self._copies[device]

    def log_prob(self, latent: Tensor) -> Tensor:
        """The log density of the latent variable, up to a constant."""
        if self._gaussian:
            return -0.5 * latent.square()
        if self._plain:
            return -0.5 * (self._df + 1) * torch.log1p(latent.square() / self._df)
        if self._recording is not None and not latent.requires_grad:
            return self._recording.value(latent)[0]
        return self._log_prob(latent)

    def _log_prob(self, latent: Tensor) -> Tensor:
        free = self._centre + self._spread * latent
        law, transform = self._on(latent.device)
        z = transform(free)
        return law.log_prob(z) + transform.log_abs_det_jacobian(free, z)

    def add_score(self, force: Tensor, latent: Tensor) -> Tensor:
        """Add the gradient of `log_prob` to `force`, in place."""
        if self._gaussian:
            return force.sub_(latent)
        if self._plain:
            return force.addcdiv_(latent, latent.square().add_(self._df), value=-(self._df + 1))
        if self._recording is not None:
            return force.add_(self._recording.slopes(latent.detach())[0])
        with torch.enable_grad():
            leaf = latent.detach().requires_grad_()
            return force.add_(torch.autograd.grad(self.log_prob(leaf).sum(), leaf)[0])

    def quantile(self, probability: np.ndarray) -> Tensor:
        try:
            return self.law.icdf(torch.as_tensor(probability, dtype=torch.float64)).double()
        except NotImplementedError:
            values, probabilities = self._table
            return torch.as_tensor(np.interp(probability, probabilities, values))

    def latent_quantile(self, probability: np.ndarray) -> Tensor:
        return (self._transform.inv(self.quantile(probability)) - self._centre) / self._spread

    def probability(self, z: Tensor) -> np.ndarray:
        try:
            return self.law.cdf(z).numpy()
        except NotImplementedError:
            return np.interp(z.numpy(), *self._table)

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Tensor:
        """Draws of z that leave torch's global random state alone."""
        return self.quantile(rng.uniform(math.ulp(1.0), 1.0, shape))

    @cached_property
    def kinked(self) -> bool:
        """Whether the score jumps, as Laplace's does, so that the curvature at one point means nothing."""
        grid = torch.linspace(-2, 2, 4000, dtype=torch.float64)
        changes = self.add_score(torch.zeros_like(grid), grid).diff().abs()
        return bool(changes.max() > 0.05 * changes.sum())

    @cached_property
    def _recording(self) -> Recording | None:
        return Recording.of(lambda columns, latent, parameters: self._log_prob(latent), 0, 0)

    @cached_property
    def _df(self) -> float:
        assert isinstance(self.law, StudentT)
        return float(self.law.df)

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function by quadrature, for laws to which torch gives none."""
        grid = torch.linspace(-25, 25, 200_001, dtype=torch.float64)
        free = grid.sinh()
        z = self._transform(free)
        log_mass = self.law.log_prob(z) + self._transform.log_abs_det_jacobian(free, z) + grid.cosh().log()
        mass = log_mass.exp().nan_to_num(0.0, 0.0)
        kept = (mass > 0) & z.isfinite()
        mass = mass[kept] / mass[kept].sum()
        return z[kept].numpy(), (mass.cumsum(0) - mass / 2).numpy()
