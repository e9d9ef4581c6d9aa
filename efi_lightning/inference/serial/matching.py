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
MOST_STEPS, LONGEST_STEP = 60, 4.0  # of the search for a match; and of one step, over the distance that is left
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
        """The miss need not rise everywhere with the sum of ρ, but it changes sign along it. So that sum is bracketed.

        Across it the miss is close to the distance itself, and each step there takes out what is left.
        """
        count, size = len(noise), len(self.estimate)
        along = self._from_units.sum(1) / np.linalg.norm(self._from_units.sum(1))
        place, across = np.zeros(count), np.zeros((count, size))
        low, high, slope = np.full(count, -np.inf), np.full(count, np.inf), np.ones(count)
        miss, gain = self._miss(across, noise), np.ones((count, 1))
        for turn in range(MOST_STEPS):
            if not len(at := np.flatnonzero(~(np.linalg.norm(miss, axis=1) <= MATCHED))):
                break
            # A table that overflows has gone too far.
            here, own = place[at], np.where(np.isfinite(miss[at]).all(1), miss[at] @ along, np.inf * place[at])
            aside = np.nan_to_num(miss[at] - own[:, None] * along, nan=0.0, posinf=0.0, neginf=0.0)
            settled = np.linalg.norm(aside, axis=1) <= np.abs(own) / 4
            low[at], high[at] = (
                np.where(settled & (own < 0), here, low[at]),
                np.where(settled & (own > 0), here, high[at]),
            )
            reach = LONGEST_STEP * np.maximum(np.abs(own), 0.05)
            there = here - np.sign(own) * np.where(slope[at] > 0, np.minimum(np.abs(own / slope[at]), reach), reach)
            middle = (low[at] + high[at]) / 2
            halve = np.isfinite(middle) & (~((low[at] < there) & (there < high[at])) | (turn > 4 and turn % 3 == 2))
            there = np.where(np.isinf(own), here / 2, there)
            place[at] = np.where(settled | (turn == 0), np.where(halve, middle, there), here)
            across[at] -= gain[at] * aside
            miss[at] = self._miss(place[at, None] * along + across[at], noise[at])
            secant = (miss[at] @ along - own) / (place[at] - here)
            slope[at] = np.where(np.isfinite(secant), secant, slope[at])
            # Near a cycle that does not die out, a step across must be longer or shorter than the miss.
            left = (miss[at] * aside).sum(1) / np.square(aside).sum(1)
            change = np.where(place[at] == here, np.where(left < 1, 1 / (1 - left), 2.0), 1.0)
            gain[at] = (gain[at] * np.nan_to_num(change, nan=1.0).clip(0.2, 2)[:, None]).clip(0.02, LONGEST_STEP)
            # A bracket that has closed on no match was made at another place across.
            stale = at[high[at] - low[at] < MATCHED / 10]
            low[stale], high[stale] = -np.inf, np.inf
        unmatched = ~(np.linalg.norm(miss, axis=1) < 10 * MATCHED)
        return self.estimate + (place[:, None] * along + across) @ self._from_units, int(unmatched.sum())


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
