"""Each right side of terms on the rows of a fit, with the columns that empty cells removed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from efi_lightning.core.design import Equation
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.encoder import Encoder
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.formula import only_categories, parse_formula
from efi_lightning.formulas.matrix import term_matrix
from efi_lightning.formulas.terms import Term
from efi_lightning.tables.table import read_table


class Side(NamedTuple):
    """The terms of an equation, or of a parameter's own formula.

    Attributes:
        owner: That equation's response, or that parameter.
        of_mean: Whether it is the first equation's own right side.
        dropped: The columns that empty cells removed.
    """

    owner: str
    of_mean: bool
    terms: list[Term]
    dropped: frozenset[str]


def sides(encoder: Encoder) -> Iterator[Side]:
    undefined = encoder.learned.undefined
    for place, parsed in enumerate(
        parse_formula(encoder.formula, encoder.reading, encoder.columns, encoder.weights, encoder.frequencies)
    ):
        response = parsed.left.names[0]
        yield Side(response, not place, parsed.terms.fixed, frozenset(undefined.get(f"{response} ~", ())))
        for name, terms in parsed.parameters.items():
            yield Side(name, False, terms.fixed, frozenset(undefined.get(name, ())))


def whole_matrix(side: Side, encoder: Encoder, rows: pd.DataFrame, sum_to_zero: bool = False) -> Equation:
    """Every column of the side's terms. With `sum_to_zero`, each factor has that coding in place of its own."""
    text = [name for name in encoder.text if name in rows]
    table = read_table(rows, True, missing=encoder.missing, case=encoder.case, dates=encoder.dates, text=text)
    equations = parse_formula(encoder.formula, encoder.reading, encoder.columns, encoder.weights, encoder.frequencies)
    table.keep_as_written(only_categories(equations, encoder.reading))
    table.require([name for parsed in equations for name in parsed.predictors])
    factors = Factors(Columns(table, np.ones(len(rows), dtype=bool)), encoder.learned, training=False)
    return term_matrix(side.terms, factors, sum_to_zero)
