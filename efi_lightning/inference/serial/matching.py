"""The fiducial law of `y = Xβ + Σ ρ_k lag(y, k) + σz`, by matching.

The likelihood is a poor guide here: least squares is biased near a unit root, and badly so with a level for each short
series. But given ρ the model is a linear regression, and given its sufficient statistics too, the residuals point in a
uniformly random direction. So for a fresh direction, a draw of ρ is the value under which the table that the recursion
makes has the least-squares estimate that was seen. With one lag its intervals are exact. β and σ then follow as in any
regression.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy import linalg
from torch import Tensor

from efi_lightning.core.density import Chains, Density
from efi_lightning.core.errors import InputError
from efi_lightning.inference.regression.pilot import refuse_perfect_fit
from efi_lightning.inference.serial.levels import Conditional
from efi_lightning.inference.serial.windows import recur

CHAINS, CELLS = 4, 2**17
MOST_STEPS, LONGEST_STEP = 30, 8.0  # of the search for a match; and of one step, over the distance that is left
MATCHED = 0.01  # of a standard error
MOST_UNMATCHED = 0.01  # of the draws: less than half of a tail of a 95% interval
NEGLIGIBLE = 0.05  # of a standard error: a bias that moves a coverage by less than a tenth of a point


class Matching(Density):
    """All arrays list the rows series by series, in time. Its parameters are ρ, and then those of `rest`.

    Args:
        y: The response less its offset.
        lags: (lag, row).
        sources: Likewise, the row that each lag is the response of, or −1 if that is not among these.
        steps: How far back each lag looks.
        order: The place of each reported parameter.
    """

    def __init__(
        self,
        y: np.ndarray,
        lags: np.ndarray,
        sources: np.ndarray,
        steps: Sequence[int],
        rest: Conditional,
        order: Sequence[int],
        response: str,
    ) -> None:
        self.rest, self.sources, self.order, self.rows = rest, sources, list(order), len(y)
        whole = np.vstack([lags, y]) * rest.root
        left = rest.residuals(whole)
        triangle = np.linalg.qr(left.T)[1]
        if (
            rest.freedom < len(lags) + 2
            or (np.abs(triangle.diagonal()[:-1]) <= 1e-9 * np.linalg.norm(whole[:-1], axis=1)).any()
        ):
            raise InputError(
                "The other terms leave too few rows to estimate the response's lag. With a level for each series, the "
                "series need at least two rows more than the lag."
            )
        refuse_perfect_fit(torch.tensor(triangle[-1, -1]), torch.from_numpy(whole), response)
        self._left, self._triangle, self._summaries = left, triangle, rest.summaries(whole)
        self.estimate = linalg.solve_triangular(triangle[:-1, :-1], triangle[:-1, -1])
        self._sigma = rest.sigma or abs(triangle[-1, -1]) / np.sqrt(rest.freedom - len(lags))
        self._to_units = triangle[:-1, :-1].T / self._sigma
        self._from_units = np.linalg.inv(self._to_units)
        self._back = np.where(sources >= 0, np.arange(len(y)) - sources, 0)
        self.unbiased = self._bias(steps) < NEGLIGIBLE

    def _bias(self, steps: Sequence[int]) -> float:
        """A bound on least squares' own, in standard errors, from the response to one shock."""
        band = np.zeros((self.rows, max(steps) + 1))
        band[:, 0] = 1
        for step, value in zip(steps, self.estimate, strict=True):
            band[step:, step] = -value
        with np.errstate(all="ignore"):
            echo = recur(band, np.eye(1, self.rows))
            columns = self.rows - self.rest.freedom + 2 * len(steps)
            return (
                float(columns * np.abs(echo).sum() / np.sqrt(self.rows * np.square(echo).sum()))
                if abs(echo[0, -1]) < 1e-9
                else np.inf
            )

    def samplers(self, rng: np.random.Generator) -> Iterator[tuple[str, Chains]]:
        yield "matching", MatchingSampler(self, rng)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, int]:
        """The reported parameters, any groups' effects, and how many of the draws found no match."""
        rest, size = self.rest, len(self.estimate)
        if self.unbiased:
            scale = (
                1.0 if rest.sigma else np.sqrt(rng.chisquare(rest.freedom - size, (count, 1)) / (rest.freedom - size))
            )
            rho, unmatched = self.estimate + rng.standard_normal((count, size)) @ self._from_units / scale, 0
        else:
            parts = np.array_split(
                np.arange(count), min(count, 1 + count * self.rows * self._back.max(initial=1) // CELLS)
            )
            found = [self._match(rest.residuals(rng.standard_normal((len(part), self.rows)))) for part in parts]
            rho, unmatched = np.concatenate([one[0] for one in found]), sum(one[1] for one in found)
        weights = np.column_stack([-rho, np.ones(count)])
        values, effects = rest.draw(weights @ self._summaries, np.square(weights @ self._triangle.T).sum(1), rng)
        return np.column_stack([rho, values])[:, self.order], effects, unmatched

    def _miss(self, units: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The estimate from the table that ρ makes, less the one that was seen. That and ρ are in its own units."""
        rho, rest, rows = self.estimate + units @ self._from_units, self.rest, np.arange(self.rows)
        seen = self._left[-1] - rho @ self._left[:-1]
        errors = noise * (rest.sigma or (np.linalg.norm(seen, axis=1) / np.linalg.norm(noise, axis=1))[:, None])
        band = np.zeros((len(rho), self.rows, self._back.max() + 1))
        for back, value in zip(self._back, rho.T, strict=True):
            band[:, rows, back] = -value[:, None]
        band[..., 0] = 1
        change = recur(band, (errors - seen) / rest.root)
        lags = self._left[:-1] + rest.residuals(change[:, self.sources] * (self.sources >= 0) * rest.root)
        gram, failed = torch.linalg.cholesky_ex(torch.from_numpy(lags @ lags.swapaxes(1, 2)))
        shift = torch.cholesky_solve(torch.from_numpy(lags @ errors[..., None]), gram)[..., 0].numpy()
        return np.where(failed.numpy()[:, None] > 0, np.nan, units + shift @ self._to_units)

    @np.errstate(all="ignore")
    def _match(self, noise: np.ndarray) -> tuple[np.ndarray, int]:
        """Broyden's method. Where the estimate does not rise with ρ, it falls back on stepping by the miss itself."""
        count, size = len(noise), len(self.estimate)
        units, eye = np.zeros((count, size)), np.eye(size)
        miss, inverse, reach = self._miss(units, noise), np.tile(eye, (count, 1, 1)), np.full(count, np.inf)
        for _ in range(MOST_STEPS):
            distance = np.linalg.norm(miss, axis=1)
            if not len(at := np.flatnonzero(distance > MATCHED)):
                break
            step = -(inverse[at] @ miss[at, :, None])[..., 0]
            wrong = ~((step * miss[at]).sum(1) < 0)
            step[wrong], inverse[at[wrong]] = -LONGEST_STEP * miss[at[wrong]], eye
            length = np.linalg.norm(step, axis=1)
            allowed = np.minimum(length, np.minimum(reach[at], LONGEST_STEP * np.maximum(distance[at], 0.1)))
            step *= (allowed / length)[:, None]
            new = self._miss(units[at] + step, noise[at])
            change, sound = new - miss[at], np.isfinite(new).all(1)
            turned = (inverse[at] @ change[..., None])[..., 0]
            update = (step - turned)[:, :, None] * change[:, None] / np.square(change).sum(1)[:, None, None]
            inverse[at] += np.nan_to_num(update, nan=0.0, posinf=0.0, neginf=0.0)
            # A step that crosses the match bounds the later ones, so that they cannot go round in a circle.
            crossed = ~((new * miss[at]).sum(1) > 0)
            reach[at] = np.where(
                crossed, allowed * np.where(sound, 0.9, 0.25), reach[at] if size == 1 else 2 * reach[at]
            )
            units[at[sound]] += step[sound]
            miss[at[sound]] = new[sound]
        return self.estimate + units @ self._from_units, int((~(np.linalg.norm(miss, axis=1) < 10 * MATCHED)).sum())


class MatchingSampler:
    """Its draws are independent, and are split into chains only so that the diagnostics apply."""

    suitable = True

    def __init__(self, density: Matching, rng: np.random.Generator) -> None:
        self.density, self.rng, self.slow = density, rng, not density.unbiased and density.rows > 500
        self.carried: list[Tensor] = []
        self._drawn = self._unmatched = 0

    def run(self, length: int) -> Tensor:
        values, effects, unmatched = self.density.sample(CHAINS * length, self.rng)
        self._drawn, self._unmatched = self._drawn + len(values), self._unmatched + unmatched
        self.carried += [torch.from_numpy(effects).float().view(CHAINS, length, -1)] if effects.size else []
        return torch.from_numpy(values).reshape(CHAINS, length, -1)

    def doubts(self) -> list[str]:
        share = self._unmatched / self._drawn
        return [
            f"In {share:.0%} of the draws, no value of the lags' coefficients reproduces their estimate. The series "
            "are too short for so many lags: use fewer."
        ] * (share > MOST_UNMATCHED)
