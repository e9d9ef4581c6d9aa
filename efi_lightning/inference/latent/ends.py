"""Open ends with random effects, beyond those of the cone that the fixed terms have by themselves."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from efi_lightning.core.outcome import Outcome
from efi_lightning.inference.boundary.openings import Edge, open_ends
from efi_lightning.inference.boundary.profile import LEAST_SHARE, profile_edges
from efi_lightning.inference.latent.laplace import Laplace
from efi_lightning.inference.latent.rows import LawRows
from efi_lightning.inference.pipeline import law_edges
from efi_lightning.inference.predictors.mean import WHOLE

# How much longer than the other a tail of the draws must be, for its profile to be worth following. The faintest end
# that is ever opened has a tail three times as long.
SKEWED = 1.8
RUNNING_SPREAD = (
    "The data leave an end open along which a spread between groups runs off too, and no draw can follow that. Write "
    "the curve in terms that the data do bound, or give `bounds`."
)


def open_with_effects(laplace: Laplace, values: Tensor, edges: Sequence[Edge], outcome: Outcome) -> None:
    """Open `edges`, and those of a curve and of the law's own parameters. `values` are near the best fit.

    Each point of a profile is a Laplace fit, so they are followed only where the draws trail off.
    """
    assert isinstance(laplace.given, LawRows)
    regression, edges = laplace.given.regression, list(edges)
    trailing = [] if regression.mean.linear else _trailing(laplace, regression.columns, outcome)
    if laplace.affordable and (trailing or regression.law.limits):
        weak = [place for place, _ in _trailing(laplace, len(regression.names), outcome)]
        gaps = torch.zeros(len(regression.names)).index_fill(0, torch.tensor(weak, dtype=torch.long), torch.inf)
        with torch.inference_mode(False), torch.no_grad():
            mode = laplace.fit(values)
            found = [edge for place, way in trailing for edge in profile_edges(laplace, mode, [place], ways=[way])]
            outcome.reasons += [RUNNING_SPREAD] * any(max(edge.running) >= len(regression.names) for edge in found)
            edges += found
            edges += law_edges(regression, laplace, mode, lambda: gaps)
    open_ends(laplace, edges, outcome)


def _trailing(laplace: Laplace, columns: int, outcome: Outcome) -> list[tuple[int, int]]:
    """Those of the first parameters whose draws have one long tail, each with the side that it is on."""
    draws = outcome.draws[..., [outcome.names.index(name) for name in laplace.names]]
    free = laplace.unconstrain(torch.as_tensor(draws).flatten(0, 1))[:, :columns].numpy()
    below, above = np.diff(np.quantile(free, [LEAST_SHARE, 0.5, 1 - LEAST_SHARE], axis=0), axis=0)
    sides = (above > SKEWED * below).astype(int) - (below > SKEWED * above)
    return [(place, int(side)) for place, side in enumerate(sides) if side]


def separated_within_groups(rows: LawRows, free: Tensor) -> list[str]:
    """A doubt if these coefficients, with a level for each group, fit every row as well as one likes."""
    sides, layout = rows.law.sides(rows.seen), rows.layout
    if not (rows.linear and sides.all()):
        return []
    value = rows.parts(free[None], [0 * effect.x for effect in layout.effects])[0][0]
    for effect in layout.effects:
        if effect.basis is not None or effect.parameter != WHOLE or (effect.x != 1).any():
            continue
        ends = [
            value.new_full((effect.groups,), torch.inf).scatter_reduce(
                0, effect.index[sides == side], side * value[sides == side], "amin"
            )
            for side in (1, -1)
        ]
        if (ends[0] + ends[1] > 0).all():
            return [
                f"Within every group of '{effect.group.name}' the predictors separate the classes. So their effects "
                "and the spread between groups can grow together without end, and the far ends of the intervals mean "
                "nothing. Fit a simpler model, or hold that spread with `fixed`."
            ] * (effect.spread not in layout.known)
    return []
