"""Two normal samples with unequal variances: the Behrens–Fisher problem."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.distributions import constraints

from efi_lightning.core.design import Design, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.problem import Problem
from efi_lightning.inference.regression.pilot import LinearModel, least_squares
from efi_lightning.inference.regression.problem import RegressionProblem
from efi_lightning.models.additive import AdditiveModel
from efi_lightning.models.goodness import information, regression_log_likelihood


@dataclass
class TwoSample(AdditiveModel):
    """`y = mean[g] + sigma[g] z` in each of two groups. `difference` is the later group's mean less the earlier's."""

    handles = frozenset({"weights"})
    counts_rows = True

    @property
    def reading(self) -> Reading:
        return Reading(right="groups")

    def generate(self, x: Mapping[str, Tensor], z: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        first, second = (member * (theta[f"mean[{g}]"] + theta[f"sigma[{g}]"] * z) for g, member in x.items())
        return first + second

    def bind(self, design: Design) -> "TwoSample":
        groups = design[0].names
        if len(groups) != 2:
            raise InputError(
                f"two_sample compares two groups, and the right side has {len(groups)}: {', '.join(groups[:8])}. "
                f'Use model=linear, or keep two, as by subset="{next(iter(design[0].terms), "g")} in {[*groups[:2]]}".'
            )
        bound = TwoSample()
        bound.parameters = {f"mean[{g}]": constraints.real for g in groups} | {
            f"sigma[{g}]": constraints.positive for g in groups
        }
        return bound

    def names(self, design: Design) -> tuple[str, ...]:
        return (*super().names(design), "difference")

    def notices(self, design: Design) -> list[str]:
        return [f"difference is mean[{design[0].names[-1]}] - mean[{design[0].names[0]}]."]

    def implied(self, design: Design, theta: Mapping[str, float]) -> dict[str, float]:
        first, second = design[0].names
        return {"difference": theta[f"mean[{second}]"] - theta[f"mean[{first}]"]}

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        fits = [least_squares(regression) for regression in _by_group(design)]
        return RegressionProblem(self.names(design), fits, self._noise(), _with_difference)

    def _respond(self, design: Design, z: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        return super()._respond(design, z if design[0].weights is None else z / design[0].weights.sqrt(), theta)

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        return dict.fromkeys(design[0].terms, ("difference",))

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        return information(sum(map(regression_log_likelihood, _by_group(design))), 4)


def _by_group(design: Design) -> list[LinearModel]:
    (data,) = design
    return [
        LinearModel(
            part.x[:, [place]], part.y[:, 0], f"{data.responses[0]} in group {group}", part.weights, part.frequencies
        )
        for place, group in enumerate(data.names)
        for part in [data.take(data.x[:, place] > 0)]
    ]


def _with_difference(theta: Tensor) -> Tensor:
    return torch.cat([theta, theta[..., 1:2] - theta[..., :1]], dim=-1)
