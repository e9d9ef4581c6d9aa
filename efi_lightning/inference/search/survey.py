"""What is known of an equation before sampling: its best fit, the name for it, its profile and its rivals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Bounds
from efi_lightning.inference.regression.pilot import refuse_perfect_fit
from efi_lightning.inference.residuals import rank_positions
from efi_lightning.inference.search.checks import check_generate, check_monotone
from efi_lightning.inference.search.descent import descend
from efi_lightning.inference.search.edges import Piece, choose_pieces
from efi_lightning.inference.search.likelihood import NO_ROOT, RANK_TOLERANCE, EquationLikelihood
from efi_lightning.inference.search.modes import RIVAL_GAP, describe, second_mode
from efi_lightning.inference.search.objectives import Deviance, Squares
from efi_lightning.inference.search.profile import Profile, Surface, settled, trace
from efi_lightning.inference.search.region import Region
from efi_lightning.inference.search.screen import widen
from efi_lightning.inference.search.starts import Search, starting_points
from efi_lightning.inference.search.subsample import search_rows
from efi_lightning.inference.search.symmetry import Names
from efi_lightning.inference.search.thresholds import Threshold, find_thresholds

CANDIDATES = 6  # distinct ends of least squares that go on to the likelihood, at one climb each


@dataclass
class Survey:
    """What is known before any sampling.

    Attributes:
        pieces: The profile on the side of any edge that is to be reported, or on both.
        thresholds: The parameters at which the fit jumps or bends as they pass a row.
        flat: The parameters that no data like these could identify. With any, there is no profile.
        others: Other names of the best fit, and other fits that are about as good.
    """

    equation: GeneratingEquation
    pieces: list[Piece]
    thresholds: list[Threshold]
    flat: list[str]
    doubts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    others: list[Tensor] = field(default_factory=list)

    @property
    def profile(self) -> Profile:
        return self.pieces[0].profile


def run_survey(
    equation: GeneratingEquation, x: Tensor, y: Tensor, response: str, start: Mapping[str, float], bounds: Bounds
) -> Survey:
    """`x` is (column, row). The search is seeded by a constant, so the survey depends on the data alone."""
    names = equation.names
    if len(y) <= len(names):
        raise InputError(
            f"The model has {len(names)} parameters and the data {len(y)} rows. It needs more rows than that."
        )
    some = search_rows(x)
    wanted = Region.of(equation).within(names, bounds)
    search, deviance, modes = _find_modes(equation, x[:, some], y[some], response, start, wanted)
    known_scale = _scale_is_fixed(deviance, modes[0])
    surface = Surface(deviance, search.region, search.linear, search.unseen, search.jumping, known_scale)
    modes, losses = _rank(surface, modes, wanted)
    # Among equals the user's start decides, and it comes first.
    best = modes[int((losses < losses.min() + (0.01 if start else 1e-9)).nonzero()[0])]
    naming = Names(search, deviance, wanted, start).choose(settled(surface, best)[0], modes)
    thresholds = find_thresholds(equation, x, naming.point, search.jumping, search.curved)
    held = torch.zeros_like(search.jumping)
    held[[threshold.index for threshold in thresholds if threshold.jumps]] = True
    whole = deviance if len(some) == len(y) else Deviance(equation, x, y, deviance.affine)
    surface = replace(surface, deviance=whole, region=naming.region, held=held)
    point = _on_every_row(equation, surface, naming.point)
    if flat := _flat(equation, surface, point, start):
        return Survey(equation, [Piece(Profile(surface, point, math.nan, []), [])], [], flat)
    pieces, warnings = choose_pieces(Piece.of(trace(surface, point)), wanted, start)
    survey = Survey(equation, pieces, thresholds, [], warnings=warnings)
    survey.others += naming.others
    if len(naming.others):
        survey.notices.append(
            f"Other values give exactly the same fit, such as ({describe(names, naming.others[0])}). They are one "
            f"answer, reported near ({describe(names, naming.point)}). `start` or `bounds` can choose another form "
            "of it."
        )
    survey.warnings += [
        f"The interval of {names[index]} is longer than a whole cycle, because it is the phase at zero, far from the "
        "rows. To place the cycle, subtract a middle value from the column, as in (year - 2000)."
        for index in naming.winding
    ]
    if (rival := _rival(survey, modes[losses < losses.min() + RIVAL_GAP], wanted)) is not None:
        survey.doubts.append(second_mode(names, survey.profile.point, rival))
        survey.others.append(rival)
    return survey


def _find_modes(
    equation: GeneratingEquation, x: Tensor, y: Tensor, response: str, start: Mapping[str, float], wanted: Region
) -> tuple[Search, Deviance, Tensor]:
    """Least squares, and then points near the likelihood's maxima, (mode, parameter). The user's is the first."""
    free = starting_points(equation, x, y, start)
    jumping, starts, likelihood = (
        check_generate(equation, x, free),
        equation.constrain(free),
        EquationLikelihood(equation, x, y),
    )
    starts[1::2] = wanted.clamp(starts[1::2])
    search = Search(Squares(equation, x, y), Region.of(equation), starts, jumping)
    ends, losses = search.run(starts)
    first = describe(equation.names, starts[0])
    if not losses.isfinite().any():
        raise InputError(
            f"The model is not finite at its start ({first}), or at any of {len(starts) - 1} others. "
            "Check the equation for logs, roots and divisions that fail on these data, or give a better `start`."
        )
    ends, losses = widen(search, ends, losses, wanted)
    best, deviance = ends[int(losses.argmin())], Deviance(equation, x, y, affine=False)
    if not _scale_is_fixed(deviance, best):
        refuse_perfect_fit((losses.min() / len(y)).exp() * len(y) ** 0.5, y, response)
    value, slope = deviance.equation.slope(x, y.new_tensor([[0.0], [1.0], [-2.0]]).expand(-1, len(y)), best[None, None])
    additive = torch.allclose(slope, slope[0, 0], rtol=1e-10, atol=0)
    likelihood.affine = deviance.affine = additive
    candidates = _candidates(search, ends, losses, wanted)
    if additive and deviance.normal:
        # Least squares has then found all but the scale.
        axes = search.unseen.nonzero()[:, 0].tolist()
        modes = [likelihood.scan(point, axes) if axes else point for point in equation.unconstrain(candidates)]
    else:
        climbed = [likelihood.mode(likelihood.scan(point)) for point in equation.unconstrain(candidates)]
        if start and not any(mode and mode.converged for mode in climbed):
            climbed.insert(0, likelihood.mode(free[0]))
        possible = [mode for mode in climbed if mode is not None and mode.value > -NO_ROOT]
        if not additive:
            # Least squares on the median cannot see a shape, and the climb from its start may reach a poor mode. With
            # noise that follows its law exactly, in the order of the best fit so far, it sees every parameter.
            latent = max(possible, key=lambda mode: mode.value).latent if possible else (y - value[0]) * slope[0].sign()
            ranked = equation.noise.latent_quantile(rank_positions(latent).numpy())
            again = Search(Squares(equation, x, y, ranked), search.region, starts, jumping)
            more = equation.unconstrain(_candidates(again, *again.run(starts), wanted))
            climbed = [likelihood.mode(likelihood.scan(point)) for point in more]
            possible += [mode for mode in climbed if mode is not None and mode.value > -NO_ROOT]
        modes = [mode.free for mode in possible]
    points = search.region.clamp(equation.constrain(torch.stack(modes))) if modes else starts[:0]
    losses = deviance(points, torch.arange(len(points))).loss if modes else losses[:0]
    if not losses.isfinite().any():
        check_monotone(deviance.equation, x, best)
        raise InputError(
            f"No noise could have produced these data from the start ({first}), or from any other that was tried. "
            f"Check that every value of '{response}' is one that the model can generate, or give a better `start`."
        )
    deviance.affine = check_monotone(deviance.equation, x, points[int(losses.argmin())])
    return search, deviance, points[losses.isfinite()]


def _scale_is_fixed(deviance: Deviance, point: Tensor) -> bool:
    """Whether no parameter moves the noise's scale, in which case a perfect fit is still a fit."""
    points = point + torch.cat([0 * point[None], torch.diag(0.01 * point.abs() + 1e-9)])
    _, slope = deviance.equation.slope(deviance.x, deviance.y.new_zeros(len(points), len(deviance.y)), points[:, None])
    return bool((slope == slope[:1]).all())


def _candidates(search: Search, ends: Tensor, losses: Tensor, wanted: Region) -> Tensor:
    """The end of the user's start, and the best of the others that differ in their fitted values."""
    rows, order = len(search.squares.y), losses.argsort(stable=True)
    queue = [0] * bool(losses[0].isfinite()) + order[losses[order] <= losses.min() + 2 * RIVAL_GAP].tolist()
    if not wanted.holds(ends[order[0]]):
        queue = queue[:2] + order[wanted.holds(ends[order]) & losses[order].isfinite()][:2].tolist() + queue[2:]
    values, kept = search.squares.linearise(ends[queue])[0], [0]
    for place in range(1, len(queue)):
        near = (values[kept] - values[place]).norm(dim=-1) < 0.1 * (losses[queue[place]] / rows).exp()
        new_side = wanted.holds(ends[queue[place]]) & ~wanted.holds(ends[queue][kept])
        if len(kept) < CANDIDATES and not (near & ~new_side).any():
            kept.append(place)
    return ends[queue][kept]


def _rank(surface: Surface, modes: Tensor, wanted: Region) -> tuple[Tensor, Tensor]:
    """The maxima, and the loss of the best point within the bounds that each has near it."""
    modes, losses = surface.polish(modes)
    outside = ~wanted.holds(modes)
    if outside.any():
        within = descend(surface.deviance, wanted.clamp(modes), wanted, surface.linear, surface.held)
        if within.local.loss.isfinite().any():
            freed, theirs = surface.minimise(within.points)
            # A search that ends at the bounds, and goes back when freed, has found the same mode.
            modes = torch.where((outside & theirs.loss.isfinite())[:, None], freed, modes)
            losses = within.local.loss
    return modes, losses


def _on_every_row(equation: GeneratingEquation, surface: Surface, point: Tensor) -> Tensor:
    deviance = surface.deviance
    if not deviance(point[None], torch.arange(1)).loss.isfinite():
        point = equation.constrain(
            EquationLikelihood(equation, deviance.x, deviance.y).scan(equation.unconstrain(point))
        )
        if not deviance(point[None], torch.arange(1)).loss.isfinite():
            raise InputError(f"The model is not finite on some rows at ({describe(equation.names, point)}).")
    return point


def _flat(equation: GeneratingEquation, surface: Surface, point: Tensor, start: Mapping[str, float]) -> list[str]:
    """The parameters that can move without changing the fit, here and everywhere else. At an edge it is only here."""
    deviance, moving = surface.deviance, ~surface.held
    latent = deviance.root(point[None])

    def lost(points: Tensor) -> Tensor:
        jacobian = deviance.equation.linearise(deviance.x, latent.expand(len(points), -1), points[:, None])[1]
        jacobian = jacobian[:, moving].nan_to_num(0.0, 0.0, 0.0)
        left, values, _ = torch.linalg.svd(jacobian / jacobian.abs().amax(-1, keepdim=True).clamp(min=1e-300), False)
        return (left * (values <= RANK_TOLERANCE * values[:, :1])[:, None]).norm(dim=-1) > 0.05

    here = lost(point[None])[0]
    if not here.any():
        return []
    others = torch.where(moving, equation.constrain(starting_points(equation, deviance.x, deviance.y, start)), point)
    if not all(lost(part).any(-1).all() for part in others.split(8)):
        return []
    return [equation.names[index] for index in moving.nonzero()[here, 0]]


def _rival(survey: Survey, modes: Tensor, wanted: Region) -> Tensor | None:
    """Another fit that is about as good, and that no path of the profile leads to."""
    profile, surface = survey.profile, survey.profile.surface
    if surface.held.any():
        return None
    modes, losses = replace(surface, region=Region.of(survey.equation)).polish(modes, sweeps=10)
    for mode, embedding, loss in zip(modes, surface.deviance.embedding(modes), losses.tolist(), strict=True):
        drop = loss - profile.loss
        known = surface.region.shuts(mode) or any(piece.profile.reaches(embedding, drop) for piece in survey.pieces)
        if drop < RIVAL_GAP and wanted.holds(mode) and not known:
            return mode
    return None
