"""What all models with several noises do with a design's groups."""

from dataclasses import replace

import torch
from torch import Tensor

from efi_lightning.core.design import Design, Equation

FEW_GROUPS = 5


def bare(design: Design) -> Design:
    """The design with one noise."""
    return (replace(design[0], groups=(), error=None, errors={}, correlation=None),)


def in_rows(fitted: Tensor | None, index: Tensor, other: Tensor | float) -> Tensor:
    """(draw, row): each row's group's value from `fitted`, (draw, group), or `other` for a row of none of them."""
    if fitted is None:
        return other + torch.zeros(1, len(index), dtype=torch.float64)
    return torch.where(index >= 0, fitted[:, index.clamp(min=0)].double(), other)


def few_groups(data: Equation) -> list[str]:
    counts = {
        group.name: len(group.levels) for group in data.groups if group.basis is None and len(group.levels) < FEW_GROUPS
    }
    return [
        f"'{name}' has only {count} groups, which say little about their spread, so some intervals are very wide."
        for name, count in counts.items()
    ]
