"""A binary treatment: a network for each arm's mean, and one for the chance of being treated."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.inference.networks.estimates import Scale, average_effect
from efi_lightning.inference.networks.inputs import Inputs
from efi_lightning.inference.networks.losses import Classes, Squares
from efi_lightning.inference.networks.pilot import Learner, deal_folds
from efi_lightning.inference.networks.problem import NetworkProblem, Part
from efi_lightning.inference.networks.regression import FEWEST_ROWS, standardised

ARMS = ("untreated", "treated")
RARE = 0.05  # a chance of either arm below which a row has few matches in it: the usual cut for trimming
MOST_RARE_SHARE = 0.05  # of such rows, above which the average effect rests too much on extrapolation


def treatment(names: Sequence[str], response: str, y: Tensor, given: Tensor, net: Equation) -> NetworkProblem:
    """`given`, (row,), has two values, of which the larger is the treatment."""
    inputs, treated = Inputs.of(net), (given == given.max()).double()
    folds, zeros, parts = deal_folds(treated, y, *net.x.T), torch.zeros(len(y)), []
    for name, rows in zip(ARMS, (treated == 0, treated == 1), strict=True):
        if rows.sum() < FEWEST_ROWS:
            raise InputError(
                f"model=treatment needs at least {FEWEST_ROWS} rows in each arm, and {int(rows.sum())} are {name}. Use "
                "model=linear, or model=two_sample."
            )
        _, centre, scale = standardised(y[rows], f"{response} of the {name}")
        loss = Squares(((y - centre) / scale).float(), zeros)
        learner = Learner(f"{quoted(response)} of the {name}", inputs, folds, loss, rows.float())
        parts.append(Part(name, learner, learner.choose(), centre, scale, arm=float(given[rows][0])))
    share = treated.mean()
    chooser = Learner(
        "the chance of treatment", inputs, folds, Classes(treated.float(), zeros + share.logit().float()), zeros + 1
    )
    choice = chooser.choose()
    chance = torch.sigmoid(choice.held.double() + share.logit())

    means = torch.stack([part.centre + part.scale * part.fitted.held.double() for part in parts])
    sds = torch.stack([part.scale * part.fitted.variance.double().sqrt() for part in parts])
    noises = [part.scale * part.fitted.noise**0.5 for part in parts]
    pooled = float((1 - share) * noises[0] ** 2 + share * noises[1] ** 2) ** 0.5
    residuals = torch.cat(
        [part.learner.scores(part.fitted) * (sd / pooled) for part, sd in zip(parts, noises, strict=True)]
    )
    blur = max(part.learner.own_share(part.fitted) for part in parts)
    sigma = Scale.of(pooled, residuals, sum(part.fitted.freedom for part in parts), blur)
    parts = [replace(part, noise=sd / pooled) for part, sd in zip(parts, noises, strict=True)]
    problem = NetworkProblem(names, parts, average_effect(y, treated, chance, means, sds), sigma)
    for part in parts:
        problem.judge(part.name, part.learner, part.fitted, "The interval of ate allows for that.")
    problem.judge("propensity", chooser, choice)
    problem.warnings += _overlap(chance, float(share))
    return problem


def _overlap(chance: Tensor, share: float) -> list[str]:
    # A treatment that is rare everywhere leaves no rows without a match.
    least = min(RARE, min(share, 1 - share) / 4)
    apart = float(((chance < least) | (chance > 1 - least)).double().mean())
    if apart <= MOST_RARE_SHARE:
        return []
    return [
        f"Treated and untreated rows do not overlap well: {apart:.0%} of the rows have a chance of treatment below "
        f"{least:.0%} or above {1 - least:.0%}. Their effects, and their part of ate, are extrapolated. Use subset= to "
        "keep the rows where both arms occur."
    ]
