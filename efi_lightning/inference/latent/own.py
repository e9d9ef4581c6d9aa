"""The rows of a model of one's own with several noises: one is solved for, and the others are effects."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from efi_lightning.core.design import Grouping
from efi_lightning.core.equation import GeneratingEquation, Named
from efi_lightning.core.errors import InputError
from efi_lightning.core.noise import Noise, bijection
from efi_lightning.inference.equation.pilot import run_pilot
from efi_lightning.inference.latent.rows import Rows
from efi_lightning.inference.laws.standard import LOG_ROOT_2PI
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.search.checks import check_monotone
from efi_lightning.inference.target.weight import half_log_det

Generate = Callable[[Mapping[str, Tensor], Any, Mapping[str, Tensor]], Tensor]  # its z maps names to noises
# A parameter as a function of the spread that it gives a noise: it may be that spread, its square or its log.
# Each has its inverse.
FORMS: dict[Callable, Callable] = {torch.clone: torch.clone, torch.square: torch.sqrt, torch.log: torch.exp}
SPREAD_PROBES = 6  # random points at which a parameter is tried as a spread


class OwnRows(Rows):
    """A parameter that only scales one noise is found by trial, and sampled as that effect's spread.

    That changes the coordinates and not the density. Any other parameter is among `free`.

    Args:
        noises: The law of each noise. The first is solved for, and each of the others has one of `groups`.
        x: (column, row).
    """

    affine = False

    def __init__(
        self,
        generate: Generate,
        space: Mapping[str, constraints.Constraint],
        noises: Mapping[str, Noise],
        groups: Sequence[Grouping],
        columns: Sequence[str],
        x: Tensor,
        y: Tensor,
    ) -> None:
        self.generate, self.space, self.columns, self.x, self.y = generate, space, columns, x, y
        self.noise_names, (self.noise, *self.others) = list(noises), noises.values()
        found = {at: match for at in range(len(groups)) if (match := self._spread_of(at)) is not None}
        # One parameter may scale two noises. It then fails the trial for each, so those that pass are distinct.
        self.spreads, self.layout = list(found.values()), Layout(groups, list(found))
        self.names = [name for name in space if name not in dict(self.spreads)]
        more = [*dict(self.spreads), *(f" {name}" for name in self.noise_names[1:])]
        whole = {**{name: space[name] for name in self.names}, **dict.fromkeys(more, constraints.real)}
        self.equation = GeneratingEquation(self._respond, whole, self.noise, columns)

    def _respond(self, x: Mapping[str, Tensor], z: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        """`generate`, with the latent value of each effect's noise given as one more parameter."""
        others = [law.value(values[f" {name}"]) for name, law in zip(self.noise_names[1:], self.others, strict=True)]
        theta = Named("the parameter", list(self.space), [values[name] for name in self.space])
        return self.generate(x, Named("the noise", self.noise_names, torch.broadcast_tensors(z, *others)), theta)

    def _spread_of(self, effect: int) -> tuple[str, Callable[[Tensor], Tensor]] | None:
        generator = torch.Generator().manual_seed(0)

        def some(*shape: int) -> Tensor:
            return torch.rand(SPREAD_PROBES, *shape, dtype=torch.float64, generator=generator) - 0.3

        x, z = Named("the column", self.columns, self.x.unbind()), self.noise.value(some(len(self.y)))
        values = {name: bijection(constraint)(some(1)) for name, constraint in self.space.items()}
        values |= {f" {name}": some(len(self.y)) for name in self.noise_names[1:]}
        own, scale = f" {self.noise_names[1 + effect]}", some(1).exp()
        for name, constraint in self.space.items():
            for form in FORMS:
                if constraint.check(form(scale.new_tensor([1e-12, 1e12]))).all():
                    one, other, third = (
                        self._respond(x, z, {**values, name: form(scale * wider), own: values[own] * further})
                        for wider, further in ((1.0, 1.0), (0.5, 2.0), (1.0, 2.0))
                    )
                    change = (one - third).nan_to_num(0.0, 0.0, 0.0).abs().max()
                    if (one - other).nan_to_num(0.0, 0.0, 0.0).abs().max() < 1e-7 * change:
                        return name, form
        return None

    def find_start(self, response: str, start: Mapping[str, float]) -> list[str]:
        """Fit the equation with every other noise at its median. Gives that fit's reasons for distrust."""
        one = self.y.new_ones(())
        held = {name: form(one) for name, form in self.spreads} | {f" {name}": 0 * one for name in self.noise_names[1:]}
        space = {name: self.space[name] for name in self.names}
        plain = GeneratingEquation(
            lambda x, z, theta: self._respond(x, z, {**theta, **held}), space, self.noise, self.columns
        )
        pilot = run_pilot(plain, self.x, self.y, response, {name: start[name] for name in start if name in space})
        self.start, self.affine = pilot.mode.free, pilot.affine
        check_monotone(plain, self.x, self.start)
        if len(self.spreads) < len(self.others):
            self.anchored = pilot.mode.flat.nonzero()[:, 0].tolist()
        self._scaling = 1 / plain.slope(self.x, torch.zeros_like(self.y), self.start)[1].abs()
        zero = [torch.zeros_like(self.y)[None]] * len(self.others)
        for name, column in zip(
            self.noise_names[1:], self.curvature(self.start[None], [one[None, None]] * len(zero), zero)[1], strict=True
        ):
            if not column.abs().max() > 0:
                raise InputError(f"The response does not depend on the noise '{name}'. Use z['{name}'] in `generate`.")
        return pilot.doubts

    def _values(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> list[Tensor]:
        """The equation's parameters, each of which broadcasts against the rows."""
        spreads = [form(scales[at]) for at, (_, form) in zip(self.layout.scaled, self.spreads, strict=True)]
        return [*free.split(1, dim=-1), *spreads, *map(torch.div, effects, scales)]

    def _solve(self, values: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """The latent values that give y, and the equation's slope there. Both can be differentiated."""
        equation, shape = self.equation, torch.broadcast_shapes(*(value.shape for value in values))
        zero = self.y.new_zeros(shape)
        if self.affine:
            middle = equation(self.x, zero, values)
            slope = equation(self.x, zero + 1, values) - middle
            return (self.y - middle) / slope, slope
        packed = torch.stack([value.expand(shape) for value in values], dim=-1)
        latent = equation.invert(self.x, self.y, packed.detach().flatten(0, -3), zero.flatten(0, -2)).view(shape)
        slope = equation.slope(self.x, latent, packed)[1]
        if not packed.requires_grad:
            return latent, slope
        latent = latent + (self.y - equation(self.x, latent, values)) / slope
        return latent, equation.slope(self.x, latent, packed, differentiable=True)[1]

    def log_prob(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        latent, slope = self._solve(self._values(free, scales, effects))
        return self.noise.log_prob(latent) - slope.abs().log() + self.noise.log_constant

    def _slopes(self, values: Sequence[Tensor], latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The equation's, in `free` and in each effect's noise, both (point, column, row), and in its own noise."""
        _, jacobian, slope = self.equation.linearise(self.x, latent, torch.stack(torch.broadcast_tensors(*values), -1))
        return jacobian[:, : len(self.names)], jacobian[:, -len(self.others) :], slope

    def log_jacobian(self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> Tensor:
        values = self._values(free, scales, effects)
        fixed, own, _ = self._slopes(values, self._solve(values)[0])
        spreads = [(own[:, at] * effects[at] / scales[at].square())[:, None] for at in self.layout.scaled]
        jacobian = torch.cat([fixed, *spreads], dim=1) * self._scaling
        return half_log_det(jacobian @ jacobian.mT)

    def curvature(
        self, free: Tensor, scales: Sequence[Tensor], effects: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The information of normal noise: one row for the response's location, and one for its scale."""
        ends = torch.stack([torch.ones_like(self.y), -torch.ones_like(self.y)])
        fixed, own, slope = self._slopes([value.expand(2, -1) for value in self._values(free, scales, effects)], ends)
        up, down = torch.cat([fixed, own / torch.cat(list(scales))], dim=1) / slope[:, None]
        rows = torch.cat([(up + down) / 2, (up - down) / 2**0.5], dim=-1)
        return rows[: len(self.names)].T, list(rows[len(self.names) :])

    def parameters(self, free: Tensor, scales: Sequence[Tensor]) -> Tensor:
        values = [
            transform(value) for transform, value in zip(self.equation.transforms, free.split(1, -1), strict=False)
        ]
        return torch.cat([*values, *(form(scale) for (_, form), scale in zip(self.spreads, scales, strict=True))], -1)

    def free(self, parameters: Tensor) -> Tensor:
        pairs = zip(self.equation.transforms, parameters[:, : len(self.names)].split(1, -1), strict=False)
        return torch.cat([transform.inv(value) for transform, value in pairs], -1)

    def scales(self, spreads: Tensor) -> Tensor:
        pairs = zip(self.spreads, spreads.T[..., None], strict=True)
        return torch.cat([spreads[:, :0], *(FORMS[form](value) for (_, form), value in pairs)], -1)

    def noise_log_prob(self, noise: Sequence[Tensor]) -> list[Tensor]:
        return [law.log_prob(w) + (law.log_constant + LOG_ROOT_2PI) for law, w in zip(self.others, noise, strict=True)]

    def reported(self, scales: Sequence[Tensor], effects: Sequence[Tensor]) -> list[Tensor]:
        """Each noise as `generate` gets it."""
        return [law.value(u / scale) for law, u, scale in zip(self.others, effects, scales, strict=True)]
