"""Warm-up: choosing the latent step size from the forces that the chains meet."""

import torch
from torch import Tensor

# ε times the curvature along the tube. The step is unstable at 2. The normal linear model has curvature 4.
STIFFNESS = 1.1
NOISE = 0.1  # a smaller change of the step is not worth the jolt
MANY_DIRECTIONS = 32
SMALLEST_SHARE = 5e-3  # of the largest step: below it a run could not finish anyway


def adapt_step(
    step: Tensor, ceiling: Tensor, forces: Tensor | None, diverged: Tensor, largest: float
) -> tuple[Tensor, Tensor]:
    """The next step size and the ceiling that divergences have put on it, both (table,).

    At the target, the covariance of the force equals the mean curvature. Its fourth moment in the stiffest
    direction weights the stiff places more, which is where a step fails.

    Args:
        forces: (table, chain, iteration, direction): the forces along the tube in the last block.
        diverged: (table, chain): the chains that diverged in it.
    """
    share = diverged.double().mean(-1)
    ceiling = torch.where(share > 0, step * torch.where(share > 0.2, 0.5, 0.8), ceiling)
    wanted = ceiling
    if forces is not None:
        sound = forces.double().masked_fill(diverged[..., None, None], 0.0).flatten(1, 2).nan_to_num(0.0, 0.0, 0.0)
        squares = _along_stiffest(sound).square()
        curvature = squares.square().sum(-1) / (3 * squares.sum(-1)).clamp(min=1e-300)
        # One block gives a noisy curvature, so the step goes half way, on a log scale.
        factor = (STIFFNESS / curvature / step).sqrt().clamp(0.5, 1.5)
        wanted = torch.minimum(ceiling, step * factor.masked_fill((factor - 1).abs() < NOISE, 1.0))
    floor = SMALLEST_SHARE * largest
    return wanted.clamp(min=floor), ceiling.clamp(min=floor)


def _along_stiffest(forces: Tensor) -> Tensor:
    """Forces (table, sample, direction) along the direction in which they are largest.

    Among many directions one always looks stiff by chance. So there, each half of the samples picks it for the other.
    """
    if forces.shape[-1] <= MANY_DIRECTIONS:
        return (forces @ torch.linalg.eigh(forces.mT @ forces).eigenvectors[..., -1:])[..., 0]
    halves = forces.tensor_split(2, dim=1)
    picks = [torch.linalg.svd(half, full_matrices=False).Vh[:, :1].mT for half in reversed(halves)]
    return torch.cat([half @ pick for half, pick in zip(halves, picks, strict=True)], dim=1)[..., 0]
