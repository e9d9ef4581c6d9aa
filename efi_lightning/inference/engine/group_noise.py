"""The law of the groups' noise and of its correlations, with gradients in closed form."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from efi_lightning.inference.latent import blocks
from efi_lightning.inference.predictors.layout import Layout


def noise_energy(layout: Layout, noise: Sequence[Tensor], points: Tensor) -> tuple[Tensor, list[Tensor], list[Tensor]]:
    """Minus the log density, (chain,), and its slopes in each effect's w and in each correlation's coordinate.

    Args:
        noise: Each effect's w, (chain, group).
        points: (chain, correlation), as `Layout.roots` takes them.
    """
    if not layout.correlations:
        return torch.cat(list(noise), dim=-1).square().sum(-1) / 2, list(noise), []
    roots, log_weight = layout.roots(points)
    partial = torch.erf(points / math.sqrt(2))
    slope = torch.exp(points.square() / -2) * math.sqrt(2 / math.pi)
    pairs = zip(*(part.split(1, dim=-1) for part in (points, slope, partial / (1 - partial.square()))), strict=True)
    values, energy, to_noise, to_points = iter(noise), -log_weight, [], []
    for term, root in zip(layout.terms, roots, strict=True):
        groups, free = len(term.levels), blocks.forward(root, [next(values) for _ in root])
        pulls = blocks.backward(root, free)
        energy = energy + torch.cat(free, dim=-1).square().sum(-1) / 2 + groups * blocks.log_root(root)[:, 0]
        to_noise += pulls
        for at, (row, pull) in enumerate(zip(root[1:], pulls[1:], strict=True), 1):
            # A partial correlation sets one entry of its row, and shrinks all those after it.
            pushes = [(pull * part).sum(-1, keepdim=True) for part in free[: at + 1]]
            later, left, found = groups - pushes[-1] * row[-1], row[-1].square(), []
            for first, (point, rate, shrinking) in reversed([(place, next(pairs)) for place in range(at)]):
                left = left.addcmul(row[first], row[first])
                found.append(
                    point - rate * (pushes[first] * left.sqrt() + shrinking * (later - (len(root) - first - 2)))
                )
                later = later - pushes[first] * row[first]
            to_points += reversed(found)
    return energy, to_noise, to_points
