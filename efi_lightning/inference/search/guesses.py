"""Guesses for the parameters that do not enter linearly, on the scales of the columns."""

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.lu import solve
from efi_lightning.inference.search.region import Region
from efi_lightning.inference.search.starts import Search

# The guesses, rows and columns on which a parameter's role is judged. They are few, as the cost is their product.
ROLE_PROBES, ROLE_ROWS, ROLE_COLUMNS = 128, 100, 4
FINEST = 600  # the most widths in a column's range
KEEPING, AFRESH = -1, -2  # kinds of guess: negative, since the others are places of parameters


class Guesser:
    """Draws each parameter as a place, a width or a rate along a column, and mostly as what it is found to be.

    Attributes:
        x: (column, row), the columns that vary.
        column: (parameter,): the one whose units each parameter has, or −1.
        power: The power of those units. A width has 1 and a rate −1. A place has 0 here.
    """

    def __init__(self, search: Search, wanted: Region, point: Tensor) -> None:
        x, size = search.squares.x, len(point)
        varying = (x.std(-1) > 0).nonzero()[:, 0].tolist()
        self.x, self.curved, self.wanted = x[varying].numpy(), search.curved, wanted
        self.rng, self.column, self.power = np.random.default_rng(0), np.full(size, -1), np.zeros(size)
        if self.curved.sum() > 1:
            probes = self._drawn(point.masked_fill(search.linear, 1.0), self.curved.expand(ROLE_PROBES, -1))
            for place, column in enumerate(varying[:ROLE_COLUMNS]):
                self._find_roles(search, probes, place, column)

    def _find_roles(self, search: Search, probes: Tensor, place: int, column: int) -> None:
        """A place must follow a shift of its column to keep the fit, and a width or a rate must follow a stretch."""
        few = search.squares.some_rows(ROLE_ROWS)
        nudge = 1e-6 * few.x[column].std() * (torch.arange(len(few.x)) == column)[:, None]
        latent = few.latent.expand(len(probes), -1)
        ahead, behind = (few.equation(few.x + way * nudge, latent, probes[:, None]) for way in (1, -1))
        slope, jacobian = (ahead - behind) / (2 * nudge.sum()), few.linearise(probes)[1].nan_to_num(0.0, 0.0, 0.0)
        peak = jacobian.abs().amax(-1).clamp(min=1e-100)
        jacobian = jacobian / peak[..., None]
        gram = jacobian @ jacobian.mT + 1e-12 * torch.eye(probes.shape[-1])
        shift, stretch = (
            solve(gram, (jacobian @ -change[..., None])[..., 0]) / peak for change in (slope, slope * few.x[column])
        )
        for power, follows in ((0, shift), *((power, stretch / probes / power) for power in (1, -1, 2, -2))):
            found = (((follows - 1).abs() < 1e-3).sum(0) >= 4).numpy() & (self.column < 0)
            self.column[found], self.power[found] = place, power

    def around(self, best: Tensor, vague: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Copies of `best` with some parameters redrawn, and the kind of each. The best of every kind is worth a try.

        A guess is `AFRESH` in all of them, or is `KEEPING` those that are not vague or some at random. Or it redraws a
        run of them, whose start is its kind: neighbours in a formula tend to be one term, which then moves alone.
        """
        rng, curved = self.rng, self.curved
        chosen = torch.as_tensor(rng.random((count, len(curved))) < rng.uniform(0.2, 1.0, (count, 1)))
        chosen[::4] = vague & (chosen[::4] | torch.as_tensor(rng.random((len(chosen[::4]), 1)) < 0.5))
        kinds = torch.full((count,), KEEPING)
        chosen[1::4], kinds[1::4] = True, AFRESH
        if curved.sum() > 2:
            rank, first = curved.cumsum(0) - 1, torch.as_tensor(rng.integers(int(curved.sum()), size=(count, 1)))
            run = (rank >= first) & (rank <= first + torch.as_tensor(rng.integers(1, 3, size=(count, 1))))
            chosen[2::4], kinds[2::4] = run[2::4], first[2::4, 0] % 12
        guesses = self._drawn(best, chosen & curved)
        moved = (guesses != best).any(-1)
        moved[0] = True
        return guesses[moved], kinds[moved]

    def _drawn(self, best: Tensor, redrawn: Tensor) -> Tensor:
        x, rng, shape, wanted = self.x, self.rng, redrawn.shape, self.wanted
        known = (self.column >= 0) & (rng.random((shape[0], 1)) < 0.8)
        column = np.where(known, self.column, rng.integers(len(x), size=(shape[0], 1)))
        place, span = x[column, rng.integers(x.shape[-1], size=shape)], np.ptp(x, axis=-1)[column]
        width = 3 * span * min(1.5 * x.shape[-1], FINEST) ** -rng.random(shape)
        kinds = [place, width, 1 / width, -1 / width, np.exp(rng.standard_normal(shape))]
        values = np.choose(rng.choice(len(kinds), shape, p=[0.36, 0.3, 0.2, 0.06, 0.08]), kinds)
        # A length is often as long as a value in its column, as is the dose that gives half the effect.
        length = np.where((rng.random(shape) < 0.2) & (place != 0), np.abs(place), width)
        signs = np.where((self.power < 0) & (rng.random(shape) < 0.2), -1, 1)
        values = np.where(known, np.where(self.power == 0, place, signs * length**self.power), values)
        values = np.where(redrawn.numpy(), values, best.numpy())
        # Far from the origin, as in calendar years, one parameter must cancel another's product with the place.
        with np.errstate(all="ignore"):
            others = np.take_along_axis(values, rng.integers(shape[1], size=shape), 1)
            product = others * place * rng.choice([1, -1], shape)
            tied = np.where(rng.random(shape) < 0.5, product, np.exp(product))
        distant = np.abs(x.mean(-1))[column] > 3 * span
        guesses = torch.as_tensor(np.where(~known & (rng.random(shape) < 0.4 * distant + 0.02), tied, values))
        anywhere = wanted.low + (wanted.high - wanted.low) * torch.as_tensor(rng.random(shape))
        guesses = torch.where((guesses >= wanted.low) & (guesses <= wanted.high), guesses, anywhere)
        return torch.where(redrawn & guesses.isfinite(), guesses, best)
