"""Interactions in which a cell has no rows: the coefficients that this leaves undefined, and the rows to predict.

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
from efi_lightning.formulas.rank import triangle
from efi_lightning.formulas.terms import Term
from efi_lightning.tables.limits import MAX_COLUMNS

_EXACT = 1e-10


def without_empty_cells(equation: Equation, terms: list[Term], factors: Factors, key: str) -> Equation:
    """`key` names this right side among those of the fit."""
    if factors.training:
        dropped: dict[str, dict[str, float]] = {}
        for place, term in enumerate(terms):
            if len(term) > 1 and (gaps := _Gaps(term, factors)).lacking:
                found = _undefined(equation, terms[: place + 1], factors, dropped)
                # More than the cells can explain is collinearity of another kind, which the rank check refuses.
                if found and len(found) <= gaps.lacking:
                    dropped |= found
                    factors.notices.append(gaps.notice(list(found)))
        if dropped:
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
            term = next(term for term in terms if name in equation.terms.get(term_name(term), ()))
            values = " and ".join(
                f"{column} is {quoted(level_name(factors.columns[column].iloc[unseen.argmax()]))}"
                for column in columns_of(term, factors.columns.table.frame.columns)
            )
            raise InputError(
                f"Cannot predict {factors.columns.where(unseen)}, where {values}: the fit had no rows like it, so the "
                f"interaction {quoted(term_name(term))} is not known there. Leave the row out, or fit without the "
                "interaction."
            )
