"""New rows to a design, as the training rows were encoded."""

import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.design import Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.factors import Factors, Learned
from efi_lightning.formulas.formula import ParsedEquation, parse_formula
from efi_lightning.formulas.matrix import right_side
from efi_lightning.tables.table import Source, read_table

_DAMAGE = (KeyError, TypeError, ValueError, AttributeError, IndexError)


@dataclass(frozen=True)
class Encoder:
    """What the first equation learned from its training rows. It holds only text and numbers.

    Attributes:
        formula: The formula as given. It is parsed and checked afresh wherever it is used.
        reading: How the model reads it.
        columns: The training table's columns, which fix what `.` and a bare name mean.
        responses: The names of the responses.
        levels: The response's classes.
        names: The design's columns.
        extras: The raw columns at the end of `names`.
        learned: Levels and the state of transforms.
        missing: The fit's read.missing, which also holds for new rows unless they have their own.
        text: Likewise read.text.
        case: Likewise read.case.
    """

    formula: str
    reading: Reading
    columns: list[str]
    responses: list[str]
    levels: list[str]
    names: list[str]
    extras: list[str]
    learned: Learned
    missing: list[str]
    text: list[str]
    case: str | None

    @property
    def predictors(self) -> tuple[str, ...]:
        """The columns that new rows must have."""
        return tuple(self._parsed().predictors)

    def to_json(self) -> dict[str, Any]:
        """Plain values for `json.dumps`."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Encoder":
        """Rebuild an encoder. Its formula passes the same checks as a typed one, so nothing in it can run."""
        try:
            fields = copy.deepcopy(dict(saved))
            fields.update(reading=Reading(**fields["reading"]), learned=Learned(**fields["learned"]))
            encoder = cls(**fields)
            lists = [encoder.columns, encoder.responses, encoder.levels, encoder.names, encoder.extras]
            for words in (*lists, encoder.missing, encoder.text, *encoder.learned.levels.values()):
                if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
                    raise TypeError("a list of names holds something else")
            encoder._parsed()
        except _DAMAGE as error:
            raise _damaged(error) from None
        return encoder

    def encode(
        self, source: Source, read_options: Mapping[str, Any] | None = None
    ) -> tuple[Design, np.ndarray, pd.Index]:
        """Return the design of the complete rows, which of the source's rows those are, and all the rows' labels."""
        parsed = self._parsed()
        inherited = {"missing": self.missing, "case": self.case}
        inherited["text"] = [name for name in self.text if name in parsed.predictors]
        given = {key: value for key, value in (read_options or {}).items() if value is not None}
        # The fit's own options may be passed again, although new rows need not have its response.
        if given.get("text") == self.text:
            del given["text"]
        table = read_table(source, True, **inherited | given)
        table.require(parsed.predictors)
        table.frame = table.frame[parsed.predictors]
        complete = table.frame.notna().all(axis=1).to_numpy(bool, copy=True)
        factors = Factors(Columns(table, complete), self.learned, training=False)
        try:
            equation = right_side(parsed, self.reading.right, factors, self.extras)
            if list(equation.names) != self.names:
                raise ValueError("its formula does not give the columns that it lists")
        except InputError:
            raise
        except _DAMAGE as error:
            raise _damaged(error) from None
        return (self._with_empty_response(equation),), complete, table.frame.index

    def _with_empty_response(self, equation: Equation) -> Equation:
        y = torch.full((len(equation.x), len(self.responses)), torch.nan, dtype=torch.float64)
        return replace(equation, responses=tuple(self.responses), y=y, levels=tuple(self.levels))

    def _parsed(self) -> ParsedEquation:
        return parse_formula(self.formula, self.reading, self.columns)[0]


def _damaged(error: Exception) -> InputError:
    return InputError(f"The saved formula is damaged and cannot be used ({type(error).__name__}: {error}).")
