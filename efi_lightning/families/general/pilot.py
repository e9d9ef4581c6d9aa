"""The pilot for a general equation: many starts, the best mode, and what the other starts found."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.errors import InputError
from efi_lightning.families.general.checks import check_generate, check_monotone
from efi_lightning.families.general.likelihood import NO_ROOT, Likelihood, Mode
from efi_lightning.families.general.screen import widen
from efi_lightning.families.general.search import levenberg_marquardt, starting_points
from efi_lightning.families.modes import RIVAL_GAP, describe, mirror_mode, second_mode
from efi_lightning.families.regression.pilot import refuse_perfect_fit
from efi_lightning.families.residuals import rank_positions

SEARCH_ROWS = 2000  # the search for modes needs no more; the best is then refined on every row
CANDIDATES = 4


@dataclass
class Pilot:
    mode: Mode
    likelihood: Likelihood
    affine: bool
    doubts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def run_pilot(equation: GeneratingEquation, x: Tensor, y: Tensor, response: str, start: Mapping[str, float]) -> Pilot:
    """`x` is (column, row). The search is seeded by a constant, so the pilot depends on the data alone."""
    names = equation.names
    if len(y) <= len(names):
        raise InputError(
            f"The model has {len(names)} parameters and the data {len(y)} rows. It needs more rows than that."
        )
    some = torch.randperm(len(y), generator=torch.Generator().manual_seed(0))[:SEARCH_ROWS].sort().values
    search = Likelihood(equation, x[:, some], y[some])
    starts = starting_points(equation, search.x, search.y, start)
    check_generate(equation, search.x, starts)
    ends, losses = levenberg_marquardt(equation, search.x, search.y, starts)
    first = describe(names, equation.constrain(starts[0]))
    if not losses.isfinite().any():
        raise InputError(
            f"The model is not finite at its start ({first}), or at any of {len(starts) - 1} others. "
            "Check the equation for logs, roots and divisions that fail on these data, or give a better `start`."
        )
    ends, losses = widen(equation, search.x, search.y, ends, losses)
    best = ends[int(losses.argmin())]
    if not _scale_is_fixed(search, best):
        refuse_perfect_fit(losses.min().sqrt(), search.y, response)

    modes = _climb(search, ends, losses, torch.zeros_like(search.y))
    if start and not any(mode.converged for mode in modes):
        modes = _possible([search.climb(starts[0])]) + modes
    if (ranked := _ranked_noise(search, best, modes)) is not None:
        modes += _climb(search, *levenberg_marquardt(equation, search.x, search.y, starts, ranked), ranked)
    if not modes:
        check_monotone(equation, search.x, best)
        raise InputError(
            f"No noise could have produced these data from the start ({first}), or from any other that was tried. "
            f"Check that every value of '{response}' is one that the model can generate, or give a better `start`."
        )
    top = max(modes, key=lambda mode: mode.height)
    # Among equals the user's start decides, and it comes first.
    chosen = next(mode for mode in modes if mode.height > top.height - 0.01)
    chosen = _positive_twin(search, chosen, start) or chosen
    whole = Likelihood(equation, x, y)
    refined = chosen if len(some) == len(y) else whole.climb(chosen.free) or whole.climb(whole.scan(chosen.free))
    if refined is None:
        raise InputError(
            f"The model is not finite on some rows at ({describe(names, equation.constrain(chosen.free))})."
        )
    pilot = Pilot(refined, whole, check_monotone(equation, x, refined.free))
    _compare(pilot, chosen, modes, bool(start))
    return pilot


def _scale_is_fixed(search: Likelihood, free: Tensor) -> bool:
    """With a known noise scale, a perfect fit is still a fit."""
    points = free + torch.cat([0 * free[None], 0.1 * torch.eye(len(free))])
    _, slope = search.equation.slope(search.x, search.y.new_zeros(len(points), len(search.y)), points[:, None])
    return bool((slope == slope[:1]).all())


def _ranked_noise(search: Likelihood, best: Tensor, modes: list[Mode]) -> Tensor | None:
    """Latent values that follow the noise law exactly, in the order of the best fit so far. None for additive noise.

    Least squares on the median cannot see a shape parameter, and leaves it at its start, from which the climb may
    reach only a poor local mode. With these values in place of zeros, it sees every parameter.
    """
    equation, rows = search.equation, len(search.y)
    value, slope = equation.slope(search.x, search.y.new_tensor([[0.0], [1.0]]).expand(-1, rows), best[None, None])
    if torch.allclose(slope, slope[0, 0], rtol=1e-10, atol=0):
        return None
    latent = max(modes, key=lambda mode: mode.height).latent if modes else (search.y - value[0]) * slope[0].sign()
    return equation.noise.latent_quantile(rank_positions(latent).numpy())


def _possible(modes: list[Mode | None]) -> list[Mode]:
    return [mode for mode in modes if mode is not None and mode.height > -NO_ROOT]


def _climb(search: Likelihood, ends: Tensor, losses: Tensor, latent: Tensor) -> list[Mode]:
    """Climb from the user's start and from the best of the others that differ in their fit at `latent`."""
    equation = search.equation
    order = [int(index) for index in losses.argsort(stable=True)]
    limit = float(losses.min()) * (1 + 10 * RIVAL_GAP / len(search.y))
    queue = [0] * bool(losses[0].isfinite()) + [index for index in order if index and losses[index] <= limit]
    _, jacobians, _ = equation.linearise(search.x, latent.expand(len(ends), -1), ends[:, None])
    reach = jacobians.norm(dim=-1)
    tried: list[int] = []
    modes = []
    for index in queue:
        spread = float(losses[index] / len(search.y)) ** 0.5
        # Measured from both ends: seen from one where a term has vanished, every other end is near.
        distances = ((ends[index] - ends[tried]) * torch.maximum(reach[index], reach[tried])).norm(dim=-1)
        if len(tried) < CANDIDATES and not (distances < spread).any():
            tried.append(index)
            modes.append(search.climb(search.scan(ends[index])))
    return _possible(modes)


def _positive_twin(search: Likelihood, mode: Mode, start: Mapping[str, float]) -> Mode | None:
    """The same fit with a positive value for each parameter whose sign does not matter, such as a squared width."""
    equation = search.equation
    flipped = mode.free * (1 - 2 * torch.eye(len(mode.free)))
    values = equation(
        search.x, mode.latent.expand(len(flipped) + 1, -1), torch.cat([mode.free[None], flipped])[:, None]
    )
    unstated = torch.tensor([name not in start for name in equation.names])
    idle = (values[1:] == values[:1]).all(-1) & (equation.constrain(mode.free) < 0) & unstated & ~mode.flat
    return search.climb(torch.where(idle, -mode.free, mode.free)) if idle.any() else None


def _compare(pilot: Pilot, chosen: Mode, modes: list[Mode], started: bool) -> None:
    equation = pilot.likelihood.equation
    here = equation.constrain(chosen.free)
    spread = ((chosen.covariance @ chosen.whitening) * chosen.whitening).sum(0).sqrt()
    mirrors: list[Tensor] = []
    rivals: list[Tensor] = []
    for mode in modes:
        apart = bool(((mode.free - chosen.free).abs() > spread).any())
        if apart and mode.converged and not mode.flat.any() and mode.height > chosen.height - RIVAL_GAP:
            same_fit = float((mode.latent.abs() - chosen.latent.abs()).norm()) < 0.05
            (mirrors if same_fit else rivals).append(equation.constrain(mode.free))
    if rivals:
        pilot.doubts.append(second_mode(equation.names, here, rivals[0]))
    elif mirrors and started:
        pilot.warnings.append(mirror_mode(equation.names, here, mirrors[0]) + " The intervals are for the first.")
    elif mirrors:
        pilot.doubts.append(mirror_mode(equation.names, here, mirrors[0]) + " Give `start` to choose one.")
