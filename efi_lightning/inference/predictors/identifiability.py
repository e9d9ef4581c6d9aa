"""Designs in which the data cannot tell one spread from another."""

from dataclasses import replace

import torch
from torch import Tensor

from efi_lightning.core.design import Grouping
from efi_lightning.core.errors import InputError
from efi_lightning.inference.predictors.layout import Effect, Layout

PROBES = 6
VANISHING = 1e-7


def refuse_unidentified(layout: Layout, x: Tensor, own_noise: bool) -> None:
    """Each spread and correlation adds one matrix to the covariance of the rows, and those must be independent.

    They are compared by what they do to a few random vectors, once the columns of `x` are projected out.

    Args:
        own_noise: Whether each row also has a noise of unknown size.
    """
    basis = torch.linalg.qr(x).Q

    def beyond(values: Tensor) -> Tensor:
        return values - basis @ (basis.T @ values)

    def through(first: Effect, second: Effect) -> Tensor:
        return (second.x * first.in_rows(first.in_groups(first.x * probes.T))).T

    probes = beyond(torch.randn(len(x), PROBES, dtype=x.dtype, generator=torch.Generator().manual_seed(0)))
    seen = [probes.flatten() / probes.norm()] if own_noise else []
    for term in sorted(
        layout.terms, key=lambda term: bool(term.name)
    ):  # a row's own spread first, so as not to blame it
        if own_noise and len(term.levels) == len(x) and not layout.known:
            raise InputError(
                f"Every group of '{term.name}' has one row, so the spread between groups cannot be told from sigma. "
                "Remove that term, or give each row's known error with measured(y, se)."
            )
        if term.parameter is not None or term.parameters:
            continue  # what it does to the rows depends on the curve or the law
        # A term's covariance is free, so any basis of its columns serves, and an orthonormal one is the fairest.
        columns, triangle = torch.linalg.qr(term.x)
        if len(x) < len(term.names) or (triangle.diagonal().abs() <= VANISHING * term.x.norm(dim=0)).any():
            raise InputError(f"The random effects of '{term.name}' repeat one another, or are zero. Remove one.")
        effects = [Effect(replace(term, x=columns), at) for at in range(len(term.names))]
        for at, effect in enumerate(effects):
            for other in effects[: at + 1]:
                action = beyond(through(effect, other) + through(other, effect)).flatten()
                size = float(action.norm())
                if size <= VANISHING * float(probes.norm()) / len(x):
                    if term.basis is not None:
                        raise InputError(
                            f"The other terms already give every curve that {effect.name} could. Keep one."
                        )
                    raise InputError(
                        f"The fixed terms already give each group of '{term.name}' its own {effect.name}, so "
                        f"nothing is left for {effect.spread}. Keep either the fixed term or the random effect."
                    )
                for earlier in seen:
                    action = action - (action @ earlier) * earlier
                if float(action.norm()) <= VANISHING * size:
                    raise InputError(
                        f"The data cannot tell {effect.spread} from the model's other spreads. That happens when two "
                        "groupings divide the rows alike, when a slope's column does not vary within groups, or when "
                        "groups have no more rows than effects. Remove that effect."
                    )
                seen.append(action / action.norm())


def varying(values: Tensor, group: Grouping) -> Tensor:
    """Which columns of `values` differ among the rows of some group."""
    least = values.new_zeros(len(group.levels), values.shape[1])
    least.scatter_reduce_(0, group.index[:, None].expand_as(values), values, "amin", include_self=False)
    return (values != least[group.index]).any(0)


def refuse_constant_groups(layout: Layout, y: Tensor, response: str) -> None:
    """For classes: if no group holds two of them, the larger the spread, the better the fit."""
    for term in layout.terms:
        if term.basis is None and not varying(y[:, None], term).any():
            raise InputError(
                f"'{response}' never varies within a group of '{term.name}', so the data put no bound on the spread "
                "between groups. Keep one row a group, and remove that term."
            )
