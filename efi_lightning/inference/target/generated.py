"""Ranges of the response of any equation that is monotone in its noise, such as a user's own."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from efi_lightning.core.equation import LONGEST_STEP, ROOT_TOLERANCE, GeneratingEquation
from efi_lightning.core.newton import may_look
from efi_lightning.inference.laws.base import Kind
from efi_lightning.inference.laws.standard import NEGLIGIBLE, Tabulated, normal_score
from efi_lightning.inference.search.newton import Mode
from efi_lightning.inference.target.likelihood import Embedding, Likelihood, Table
from efi_lightning.inference.target.weight import half_log_det

ENGINE_STEPS = 5  # on a GPU the engine cannot ask whether a root has settled, but it starts near one


class Generated(Likelihood):
    """Each end of a row's range is carried back through the equation to an end of the range of its noise.

    Args:
        free: A first guess at the parameters.
        affine: Whether one Newton step finds the noise.
        two_sided: Whether a range can have two different finite ends.
    """

    def __init__(self, equation: GeneratingEquation, table: Table, free: Tensor, affine: bool, two_sided: bool) -> None:
        self.equation, self.standard = equation, Tabulated(equation.noise)
        self.affine, self.two_sided = affine, two_sided
        grid = torch.linspace(-14, 14, 561, dtype=torch.float64).sinh()
        usual = grid[torch.minimum(self.standard.log_below(grid), self.standard.log_above(grid)) > NEGLIGIBLE]
        self._reach = float(usual[0]), float(usual[-1])
        roots = [self._root(table, y, free[None, None], 0 * y)[0] for y in _ends(table)]
        super().__init__(equation.names, table._replace(guess=torch.cat(roots).nan_to_num(0.0)))
        self._slope = equation.slope(table.x, self.table.guess[0], free[None])[1].abs()

    def constrain(self, free: Tensor) -> Tensor:
        return self.equation.constrain(free)

    def unconstrain(self, values: Tensor) -> Tensor:
        return self.equation.unconstrain(values)

    @torch.no_grad()
    def _root(self, table: Table, y: Tensor, free: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """The noise that gives y, and which way y lies beyond all noise: −1, 1 or 0. There the root is the guess."""
        equation, x = self.equation, table.x
        latent = guess.expand(*free.shape[:-2], -1)
        least, most = (equation(x, torch.full_like(latent, end), free) for end in self._reach)
        way = (most - least).sign()
        beyond = ((y - most) * way >= 0).double() - ((y - least) * way <= 0).double()
        searches = x.dim() == 2 and not self.affine
        if searches and not beyond.any():
            return equation.invert(x, y, free, latent), beyond
        y = torch.where(beyond != 0, equation(x, latent, free), y)
        if equation.has_closed_root:
            return equation.invert(x, y, free, latent), beyond
        if searches:
            with_y = torch.cat([free.expand(-1, y.shape[-1], -1), y[..., None]], dim=-1)
            return _Gap(equation).invert(x, torch.zeros_like(y[0]), with_y, latent), beyond
        for _ in range(1 if self.affine else ENGINE_STEPS):
            value, slope = equation.slope(x, latent, free)
            step = (y - value) / slope
            latent = latent + (step if self.affine else step.clamp(-LONGEST_STEP, LONGEST_STEP))
            if may_look(step) and step.abs().max() < ROOT_TOLERANCE:
                break
        return latent, beyond

    def _noise(self, table: Table, free: Tensor, end: int) -> tuple[Tensor, Tensor, Tensor]:
        """At one end of each range: the noise and the equation's slope in it, both differentiable, and `beyond`."""
        equation, x = self.equation, table.x
        latent, beyond = self._root(table, _ends(table)[end], free, table.guess[..., end, :])
        _, slope = equation.slope(x, latent, free)
        if free.requires_grad:
            # One Newton step from the root leaves it in place and gives it its derivative in θ.
            value = equation(x, latent, free)
            latent = latent - (value - value.detach()) / slope
            _, slope = equation.slope(x, latent, free, differentiable=True)
        return latent, slope, beyond

    def _range(self, table: Table, free: Tensor, kind: Kind | None) -> tuple[Tensor, Tensor, Tensor]:
        """The range of each row's noise, and the log density of the range's first end."""
        latent, slope, beyond = self._noise(table, free, 0)
        density = (self.standard.log_pdf(latent) - slope.abs().log()).masked_fill(beyond != 0, -math.inf)
        first = second = torch.where(beyond != 0, beyond * math.inf, latent)
        if self.two_sided and kind in (None, "between"):
            latent, _, beyond = self._noise(table, free, 1)
            second = torch.where(beyond != 0, beyond * math.inf, latent)
        side = (table.seen.high.isinf().double() - table.seen.low.isinf().double()) * slope.detach().sign()
        second = torch.where(side != 0, side * math.inf, second)
        return torch.minimum(first, second), torch.maximum(first, second), density

    def _window(self, table: Table, free: Tensor, censoring: bool = False) -> tuple[Tensor, Tensor]:
        """The range of noise that lets each row into the table, or else lets it escape `censoring`."""
        seen, ends = table.seen, []
        for end, side in zip(
            (seen.floor, seen.ceiling) if censoring else (seen.entry, seen.exit), (-1, 1), strict=True
        ):
            assert end is not None
            y = end.where(end.isfinite(), seen.recorded())
            latent, slope, beyond = self._noise(table._replace(seen=seen.within(y, y)), free, 0)
            beyond = torch.where(end.isinf(), side * slope.detach().sign(), beyond)
            ends.append(torch.where(beyond != 0, beyond * math.inf, latent))
        return torch.minimum(*ends), torch.maximum(*ends)

    def terms(self, table: Table, free: Tensor, kind: Kind | None = None) -> Tensor:
        low, high, density = self._range(table, free, kind)
        log_inside: Tensor | float = 0.0
        if table.seen.entry is not None:
            first, last = self._window(table, free)
            low, high, log_inside = low.maximum(first), high.minimum(last), self.standard.log_between(first, last)
        if kind == "exact":
            return density - log_inside
        ranged = self.standard.log_between(low, high)
        return torch.where(table.seen.low == table.seen.high, density, ranged) - log_inside

    def scores(self, table: Table, free: Tensor) -> tuple[Tensor, Tensor]:
        low, high, _ = self._range(table, free[None], None)
        if table.seen.entry is None:
            return self.standard.normal_score(low[0]), self.standard.normal_score(high[0])
        first, last = self._window(table, free[None])
        whole, between = self.standard.log_between(first, last), self.standard.log_between
        low, high = (
            normal_score((between(first, end) - whole).exp(), (between(end, last) - whole).exp())
            for end in (low.clamp(first, last), high.clamp(first, last))
        )
        return low[0], high[0]

    def embedding(self, mode: Mode) -> Embedding:
        def embed(free: Tensor) -> tuple[Tensor, Tensor]:
            table = self.table
            latent, beyond = self._root(table, _ends(table)[0], free[:, None], table.guess[0])
            _, jacobian, slope = self.equation.linearise(table.x, latent, free[:, None])
            times = table.seen.counted(torch.ones_like(table.offset)).sqrt()
            return latent * times, jacobian * (times * (beyond == 0) / -slope)[:, None]

        return embed

    def log_weight(self, free: Tensor) -> Tensor:
        """The Jacobian of the equation, as if each row had been seen exactly at the end of its range."""
        latent, _, beyond = self._noise(self.table, free[:, None], 0)
        deep = free.requires_grad
        with torch.enable_grad():
            copies = (free if deep else free.detach().requires_grad_())[..., None].expand(-1, -1, self.rows)
            # The noise follows θ in the weight's own derivative, but is held still in the Jacobian.
            value = self.equation(self.table.x, latent, copies.unbind(1))
            (jacobian,) = torch.autograd.grad(value.sum(), copies, create_graph=deep)
        jacobian = self.smooth_part(jacobian) * ((beyond == 0) / self._slope)[:, None]
        if self.table.seen.entry is not None:  # As in `Truncated`.
            jacobian = jacobian / (1 - self.standard.log_between(*self._window(self.table, free[:, None])))[:, None]
        if self.table.seen.floor is not None:  # As in `weigh_rows`.
            log_chance = self.standard.log_between(*self._window(self.table, free[:, None], censoring=True))
            jacobian = jacobian * (log_chance / 2).exp()[:, None]
        return half_log_det(self.table.seen.counted(jacobian) @ jacobian.mT)


class _Gap(GeneratingEquation):
    """The equation less one more parameter, through which each point can have responses of its own."""

    def __init__(self, equation: GeneratingEquation) -> None:
        self.equation = equation

    def __call__(self, x: Tensor, latent: Tensor, free: Tensor | Sequence[Tensor]) -> Tensor:
        assert isinstance(free, Tensor)
        return self.equation(x, latent, free[..., :-1]) - free[..., -1]


def _ends(table: Table) -> tuple[Tensor, Tensor]:
    """Two finite ends. They are the same where the range has only one."""
    low, high = table.seen.low, table.seen.high
    return torch.where(low.isinf(), high, low), torch.where(high.isinf(), low, high)
