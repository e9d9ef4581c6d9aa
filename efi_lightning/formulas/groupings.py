"""Group terms to each row's group and effects. A grouping never becomes indicator columns."""

from collections import Counter
from itertools import permutations

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.design import NEW_GROUP, NO_GROUP, Grouping
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import listing, quoted
from efi_lightning.formulas.calls import label
from efi_lightning.formulas.columns import is_plain_number, level_name
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.matrix import term_matrix
from efi_lightning.formulas.rank import check_rank
from efi_lightning.formulas.terms import GroupTerm, Term


def groupings(terms: list[GroupTerm], factors: Factors, parameter: str | None = None) -> list[Grouping]:
    found = []
    for term in terms:
        index = torch.tensor(_fitted(term, factors) if factors.training else _matched(term, factors))
        levels = tuple(":".join(parts) for parts in factors.learned.groups[term.name])
        effects = term_matrix(term.effects, factors)
        if factors.training and term.effects:
            check_rank(effects)
        names = tuple(name if parameter is None else f"{parameter}:{name}" for name in effects.names)
        blocks = [slice(None)] if term.correlated else [slice(column, column + 1) for column in range(len(names))]
        found += [
            Grouping(term.name, levels, index, names[block], effects.x[:, block].contiguous(), parameter)
            for block in blocks
        ]
    counts = Counter((frozenset(group.name.split(":")), name) for group in found for name in group.names)
    for group in found:
        for name in group.names:
            if counts[frozenset(group.name.split(":")), name] > 1:
                raise InputError(
                    f"The random effect {quoted(name)} of {quoted(group.name)} is in the formula twice. (x | g) has an "
                    "intercept already, and (0 + x | g) has none."
                )
    return found


def strata_of(parts: Term, factors: Factors) -> Grouping:
    term = GroupTerm([], parts)
    index = _fitted(term, factors, least=1) if factors.training else _matched(term, factors)
    levels = tuple(":".join(parts) for parts in factors.learned.groups[term.name])
    if (index == NEW_GROUP).any():
        raise InputError(
            f"{quoted(term.name)} has a stratum that was not fitted in {factors.columns.where(index == NEW_GROUP)}. "
            f"The strata are {listing(levels)}. Leave the cell empty for an average over them."
        )
    return Grouping(term.name, levels, torch.tensor(index), (), torch.empty(len(index), 0, dtype=torch.float64))


def _fitted(term: GroupTerm, factors: Factors, least: int = 2) -> np.ndarray:
    coded = [factors.columns.categories(label(part), factors.labels(part), limited=False) for part in term.grouping]
    index = np.zeros(len(factors.columns), dtype=np.int64)
    for part in coded:
        _, first, index = np.unique(index * len(part.categories) + part.codes, return_index=True, return_inverse=True)
    if len(first) < least:
        raise InputError(
            f"{quoted(term.name)} has only one group in the rows that are used, so its spread cannot be estimated. "
            "Remove that random effect."
        )
    factors.learned.groups[term.name] = [list(parts) for parts in zip(*(part[first] for part in coded), strict=True)]
    return index


def _matched(term: GroupTerm, factors: Factors) -> np.ndarray:
    index, given = np.full(len(factors.columns), NO_GROUP), factors.present(term.grouping)
    if not given.any():
        return index
    fitted, rows = factors.learned.groups[term.name], factors.on(given)
    any_case = factors.columns.table.options.case == "merge"

    def loosely(text: str) -> float | str:
        return float(text) if is_plain_number(text) else text.casefold() if any_case else text

    codes, distinct = pd.MultiIndex.from_arrays([rows.labels(part) for part in term.grouping]).factorize()
    exact = {tuple(parts): place for place, parts in enumerate(fitted)}
    loose = {tuple(map(loosely, parts)): place for place, parts in enumerate(fitted)}
    loose = loose if len(loose) == len(exact) else {}
    labels = [tuple(map(level_name, values)) for values in distinct]
    places = [exact[key] if key in exact else loose.get(tuple(map(loosely, key)), NEW_GROUP) for key in labels]
    index[given] = np.array(places)[codes]
    return index


def describe_groups(groups: tuple[Grouping, ...], factors: Factors) -> list[str]:
    """How many groups there are, and how labels that recur under different parents were taken."""
    named = {group.name: group for group in groups}
    if not named:
        return []
    sizes = ", ".join(f"{len(group.levels):,} of {quoted(name)}" for name, group in named.items())
    notices = [f"Groups: {sizes}."]
    labels = {name: factors.learned.groups[name] for name in named}
    for name, parts in labels.items():
        if len(parts[0]) > 1 and len({part[-1] for part in parts}) < len(parts):
            parent, _, child = name.rpartition(":")
            notices.append(
                f"The labels of {quoted(child)} are reused under different values of {quoted(parent)}. In "
                f"{quoted(name)} each combination is a group of its own."
            )
    plain = [group for name, group in named.items() if len(labels[name][0]) == 1]
    crossed = {
        (first.name, second.name)
        for first, second in permutations(plain, 2)
        if len((first.index * len(second.levels) + second.index).unique()) > len(second.levels)
    }
    return notices + [
        f"{quoted(first)} and {quoted(second)} are crossed: a label of one is the same group under every label of the "
        "other. If the labels are only reused for different groups, nest them, as in (1 | outer/inner)."
        for first, second in sorted(crossed)
        if first < second and (second, first) in crossed
    ]
