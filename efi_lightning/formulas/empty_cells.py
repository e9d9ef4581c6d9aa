"""Combinations of levels that have no rows: the coefficients that this leaves undefined, and the rows to predict.

They are the empty cells of an interaction, or those between tied factors, such as strains within genotypes.

A dropped column is a combination of the kept ones in every row of the fit. A new row can be predicted just when the
same holds for it, since otherwise its mean would depend on which column had been dropped.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, listing, quoted
from efi_lightning.formulas.calls import columns_of, label
from efi_lightning.formulas.columns import level_name
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.matrix import term_name
from efi_lightning.formulas.rank import Tie, ties, triangle
from efi_lightning.formulas.terms import Term
from efi_lightning.tables.limits import MAX_COLUMNS

_EXACT = 1e-10


class Unseen(InputError):
    """A row to predict has a combination of values about which the fit knows nothing."""


def without_empty_cells(equation: Equation, terms: list[Term], factors: Factors, key: str) -> Equation:
    """`key` names this right side among those of the fit."""
    if factors.training and (dropped := _find_undefined(equation, terms, factors)):
        factors.learned.undefined[key] = dropped
    dropped = factors.learned.undefined.get(key, {})
    if not dropped:
        return equation
    if not factors.training:
        _refuse_unseen(equation, terms, dropped, factors)
    kept = [index for index, name in enumerate(equation.names) if name not in dropped]
    members = {term: tuple(name for name in names if name not in dropped) for term, names in equation.terms.items()}
    return replace(
        equation,
        names=tuple(equation.names[index] for index in kept),
        x=equation.x[:, kept].contiguous(),
        terms={term: names for term, names in members.items() if names},
    )


def _find_undefined(equation: Equation, terms: list[Term], factors: Factors) -> dict[str, dict[str, float]]:
    nodes = {label(node): node for term in terms for node in term if factors.is_categorical(node)}
    tied = list(ties({name: factors.categories(node).codes for name, node in nodes.items()})) if len(nodes) > 1 else []
    if tied:  # The finer factor gives up the columns, wherever the formula has it.
        depths = {name: len(factors.learned.levels[name]) for name in nodes}
        terms = sorted(terms, key=lambda term: (len(term), sum(depths.get(label(node), 0) for node in term)))
    dropped: dict[str, dict[str, float]] = {}
    for place, term in enumerate(terms):
        own = [tie for tie in tied if tie.fine in map(label, term)]
        gaps = _Gaps(term, factors) if len(term) > 1 else None
        if not own and not (gaps and gaps.lacking):
            continue
        found = _undefined(equation, terms[: place + 1], factors, dropped)
        # More than the cells can explain is collinearity of another kind, which the rank check refuses. So is a factor
        # that only repeats another.
        if gaps and 0 < len(found) <= gaps.lacking:
            dropped |= found
            nested = [tie for tie in own if tie.nested and tie.coarse in map(label, term)]
            factors.notices.append(_tie_notice(nested[0], list(found)) if nested else gaps.notice(list(found)))
        elif own and 0 < len(found) < len(equation.terms[term_name(term)]):
            dropped |= found
            factors.notices.append(_tie_notice(own[-1], list(found)))
    return dropped


def _tie_notice(tie: Tie, dropped: list[str]) -> str:
    fine, coarse = quoted(tie.fine), quoted(tie.coarse)
    if tie.nested:
        cause = f"{fine} is nested in {coarse}. If its levels are a sample of many, make it a random effect instead."
    else:
        cause = f"Some levels of {fine} and {coarse} occur only with each other, as a control's do."
    return (
        f"{cause} Dropped {listing(dropped, 4)}, which the data cannot tell from the other coefficients. Those of "
        f"{coarse} then compare single cells, so read the tests of terms and the marginal means."
    )


class _Gaps:
    """The cells of an interaction. A number with two values, such as a flag, divides the rows as a category does.

    Attributes:
        lacking: The most coefficients that the cells can leave undefined.
    """

    def __init__(self, term: Term, factors: Factors) -> None:
        self.name, self.lacking = term_name(term), 0
        self.sides: dict[str, pd.Categorical] = {}
        numbers = []
        for node in term:
            if factors.is_categorical(node):
                self.sides[label(node)] = factors.categories(node)
                continue
            values = factors.columns_of(node)
            if (
                values.shape[1] == 1
                and values.min() < values.max()
                and np.isin(values, [values.min(), values.max()]).all()
            ):
                self.sides[label(node)] = pd.Categorical(values[:, 0])
            else:
                numbers.append(values)
        self.shape = [len(side.categories) for side in self.sides.values()]
        if not self.sides or math.prod([*self.shape, *(1 + values.shape[1] for values in numbers)]) > 2 * MAX_COLUMNS:
            return
        slopes = np.ones((len(factors.columns), 1))
        for values in numbers:
            slopes = np.hstack([slopes, *(slopes * column[:, None] for column in values.T)])
        cells = np.ravel_multi_index([side.codes for side in self.sides.values()], self.shape)
        sizes = np.bincount(cells, minlength=math.prod(self.shape))
        ranks = np.minimum(sizes, 1)
        if slopes.shape[1] > 1:
            blocks = np.split(slopes[np.argsort(cells, kind="stable")], sizes.cumsum()[:-1])
            ranks = np.array([_rank(block) for block in blocks])
        self.empty, self.flat = np.flatnonzero(sizes == 0), np.flatnonzero((sizes > 0) & (ranks < slopes.shape[1]))
        if ranks.max() == slopes.shape[1]:
            self.lacking = int((slopes.shape[1] - ranks).sum())

    def notice(self, dropped: list[str]) -> str:
        causes = [
            f"{cause} where {self._cell(cells[0])}"
            + f" (and in {counted(len(cells) - 1, 'more cell')})" * (len(cells) > 1)
            for cause, cells in (("no rows", self.empty), ("too few distinct values for a slope", self.flat))
            if len(cells)
        ]
        return (
            f"The interaction {quoted(self.name)} has {' and '.join(causes)}. Dropped {listing(dropped)}, which the "
            "data cannot tell from the other coefficients. The fit does not predict what it has not seen there."
        )

    def _cell(self, cell: int) -> str:
        places = np.unravel_index(cell, self.shape)
        return " and ".join(
            f"{name} is {quoted(level_name(side.categories[place]))}"
            for (name, side), place in zip(self.sides.items(), places, strict=True)
        )


def _rank(block: np.ndarray) -> int:
    """Of a block whose first column is constant."""
    if not len(block):
        return 0
    differences = block[:, 1:] - block[0, 1:]
    return 1 + int(np.linalg.matrix_rank(differences / np.abs(differences).max(axis=0).clip(1e-300)))


def _undefined(
    equation: Equation, terms: list[Term], factors: Factors, gone: dict[str, dict[str, float]]
) -> dict[str, dict[str, float]]:
    """The columns of the last term that earlier columns determine, each as a combination of those.

    A term with a number that the last one lacks is not counted, since no empty cell can tie the two together.
    """
    inside = set(map(label, terms[-1]))
    related = [term for term in terms if all(label(node) in inside or factors.is_categorical(node) for node in term)]
    names = [name for term in related for name in equation.terms.get(term_name(term), ()) if name not in gone]
    last = set(equation.terms.get(term_name(terms[-1]), ()))
    places = {name: index for index, name in enumerate(equation.names)}
    x, chosen = equation.x.numpy(), np.array([places[name] for name in names])
    columns = triangle(x, chosen, np.zeros(len(chosen)), np.ones(len(chosen)))
    basis, upper = np.zeros((len(columns), len(names))), np.zeros((len(names), len(names)))
    kept: list[int] = []
    found = {}
    for index, column in enumerate(columns.T):
        rank, rest = len(kept), column
        along = np.zeros(rank)
        for _ in range(2):  # Gram-Schmidt is accurate when done twice
            step = basis[:, :rank].T @ rest
            along, rest = along + step, rest - basis[:, :rank] @ step
        size, left = np.linalg.norm(column), np.linalg.norm(rest)
        if left > _EXACT * size:
            basis[:, rank], upper[:rank, rank], upper[rank, rank] = rest / left, along, left
            kept.append(index)
        elif names[index] in last:
            weights = solve_triangular(upper[:rank, :rank], along) if rank else along
            matters = np.abs(weights) * np.linalg.norm(upper[:rank, :rank], axis=0) > _EXACT * size
            found[names[index]] = {names[kept[i]]: float(weights[i]) for i in np.flatnonzero(matters)}
    return found


def _refuse_unseen(
    equation: Equation, terms: list[Term], dropped: dict[str, dict[str, float]], factors: Factors
) -> None:
    columns = dict(zip(equation.names, equation.x.numpy().T, strict=True))
    for name, weights in dropped.items():
        parts = np.array([columns[name], *(-weight * columns[other] for other, weight in weights.items())])
        if (unseen := np.abs(parts.sum(axis=0)) > 1e-7 * np.abs(parts).sum(axis=0)).any():
            owners = {column: term for term in terms for column in equation.terms.get(term_name(term), ())}
            term = owners[name]
            involved = term if len(term) > 1 else [node for column in (name, *weights) for node in owners[column]]
            values = " and ".join(
                f"{column} is {quoted(level_name(factors.columns[column].iloc[unseen.argmax()]))}"
                for column in columns_of(involved, factors.columns.table.frame.columns)
            )
            cure = (
                f", so the interaction {quoted(term_name(term))} is not known there. Leave the row out, or fit without "
                "the interaction."
            )
            raise Unseen(
                f"Cannot predict {factors.columns.where(unseen)}, where {values}: the fit had no rows like it"
                + (cure if len(term) > 1 else ". Leave the row out.")
            )
