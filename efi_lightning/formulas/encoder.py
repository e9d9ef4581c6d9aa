"""New rows to a design, as the training rows were encoded."""

import ast
import copy
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.design import Design, Limits, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.calls import category, columns_of, label
from efi_lightning.formulas.clock import Clock
from efi_lightning.formulas.columns import Columns, level_name
from efi_lightning.formulas.factors import Factors, Learned
from efi_lightning.formulas.formula import ParsedEquation, only_categories, parse_formula
from efi_lightning.formulas.lags import add_later_lags, drop_unfounded, stored_timeline
from efi_lightning.formulas.matrix import term_name
from efi_lightning.formulas.responses import frequencies_of
from efi_lightning.formulas.right import right_side
from efi_lightning.formulas.series import lagged_responses
from efi_lightning.formulas.syntax import parse, unique
from efi_lightning.formulas.terms import Term
from efi_lightning.tables.columns import other_spellings
from efi_lightning.tables.table import Source, Table, read_table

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
        dates: Likewise read.dates, or the order that the fit's dates proved.
        weights: The fit's weights.
        limits: What `remembered_limits` keeps of the response's limits.
        fixed: The parameters that the fit held at known values.
        frequencies: The fit's frequencies.
        absorbed: The groupings whose random intercept was left out, because it is sigma.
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
    dates: str | None = None
    weights: str | None = None
    limits: dict[str, Any] | None = None
    fixed: dict[str, float] | None = None
    frequencies: str | None = None
    absorbed: list[str] = field(default_factory=list)

    @property
    def predictors(self) -> tuple[str, ...]:
        """The columns that new rows must have."""
        return tuple(self.parsed.predictors)

    @property
    def optional(self) -> tuple[str, ...]:
        """The columns that new rows may have: groups, trials, weights, frequencies and known errors."""
        return tuple(self.parsed.optional)

    @property
    def offsets(self) -> tuple[str, ...]:
        """The predictors that stand only inside offset(...)."""
        parsed = self.parsed
        others = [factor for side in parsed.sides for factor in side.factors if factor not in parsed.terms.offsets]
        elsewhere = columns_of([*others, *filter(None, [parsed.expression])], self.columns)
        return tuple(name for name in columns_of(parsed.terms.offsets, self.columns) if name not in elsewhere)

    @property
    def factors(self) -> dict[str, list[str]]:
        """The levels, in order, of each predictor that is used as a category."""
        nodes = {
            name: category(ast.Name(name) if name in self.columns else parse(name)) for name in self.learned.levels
        }
        found = {label(nodes[name].inner): levels for name, levels in reversed(self.learned.levels.items())}
        return {name: found[name] for name in self.predictors if name in found}

    @property
    def references(self) -> dict[str, str]:
        """The level with which the others are compared, by the label of each factor that has one."""
        found = {}
        for side in self.parsed.sides:
            for node in (factor for term in side.fixed for factor in term if label(factor) in self.learned.levels):
                name, levels = label(node), self.learned.levels[label(node)]
                absent = [level for level in levels if not any(f"{name}[T.{level}]" in column for column in self.names)]
                if len(absent) == 1 and len(levels) > 1:
                    found[name] = absent[0]
        return found

    def to_json(self) -> dict[str, Any]:
        """Plain values for `json.dumps`."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Encoder":
        """Rebuild an encoder. Its formula passes the same checks as a typed one, so nothing in it can run."""
        try:
            fields = copy.deepcopy(dict(saved))
            fields["reading"] = {key: _tupled(value) for key, value in fields["reading"].items()}
            fields.update(reading=Reading(**fields["reading"]), learned=Learned(**fields["learned"]))
            encoder = cls(**fields)
            lists = [encoder.columns, encoder.responses, encoder.levels, encoder.names, encoder.extras]
            for words in (*lists, encoder.missing, encoder.text, *encoder.learned.levels.values()):
                if not isinstance(words, list) or not all(isinstance(word, str) for word in words):
                    raise TypeError("a list of names holds something else")
            if not set(encoder.extras) <= set(encoder.names):
                raise ValueError("its raw columns are not among its columns")
            _ = encoder.parsed
        except _DAMAGE as error:
            raise _damaged(error) from None
        return encoder

    def encode(
        self, source: Source, read_options: Mapping[str, Any] | None = None, past: pd.DataFrame | None = None
    ) -> tuple[Design, np.ndarray, pd.Index]:
        """Return the design of the complete rows, which of the source's rows those are, and all the rows' labels.

        `past` are the fitted rows, on which lags may look back.
        """
        parsed = self.parsed
        inherited = {"missing": self.missing, "case": self.case, "dates": self.dates}
        inherited["text"] = [name for name in self.text if name in parsed.predictors]
        given = {key: value for key, value in (read_options or {}).items() if value is not None}
        # The fit's own options may be passed again, although new rows need not have its response.
        if given.get("text") == self.text:
            del given["text"]
        table = read_table(source, True, **inherited | given)
        table.rename(other_spellings([*parsed.predictors, *parsed.optional, *self.columns], table.frame.columns))
        table.keep_as_written(only_categories([parsed], self.reading))
        serial, clock, pending = parsed.serial, Clock(**self.learned.clock), {}
        if serial.lags:
            pending = add_later_lags(serial, clock, table, past, list(lagged_responses(parsed)), parsed.outcomes)
        treatment = next((term for term in parsed.terms.fixed if term), ()) if self.reading.treatment else ()
        untreated = self._stand_in(treatment, table)
        optional = [*parsed.optional, *(parsed.outcomes if treatment else [])]
        names = [*parsed.predictors, *(name for name in optional if name in table.frame)]
        table.require(names)
        table.frame = table.frame[unique(names)]
        complete = table.frame[parsed.predictors].notna().all(axis=1).to_numpy(bool, copy=True)
        if pending:
            drop_unfounded(stored_timeline(serial, clock, Columns(table, complete | True)), serial, pending, complete)
        factors = Factors(Columns(table, complete), self.learned, training=False)
        try:
            equation = right_side(parsed, self.reading, factors, self.extras)
            y = torch.full((len(equation.x), len(self.responses)), torch.nan, dtype=torch.float64)
            equation = replace(
                equation, responses=tuple(self.responses), y=y, levels=tuple(self.levels), limits=self._limits(y[:, 0])
            )
            equation = replace(equation, fixed={name: float(value) for name, value in (self.fixed or {}).items()})
            equation = replace(equation, pending={name: torch.tensor(rows[complete]) for name, rows in pending.items()})
            if parsed.frequencies is not None:
                counts = frequencies_of(parsed.frequencies, factors).clip(min=1)
                equation = replace(equation, frequencies=torch.tensor(counts))
            if treatment:
                y[:, 0] = torch.tensor(factors.numbers_where_present(parsed.left.responses[0]))
                for name in equation.terms[term_name(treatment)]:
                    equation.x[torch.tensor(untreated[complete]), equation.names.index(name)] = torch.nan
            if list(equation.names) != self.names:
                raise ValueError("its formula does not give the columns that it lists")
        except InputError:
            raise
        except _DAMAGE as error:
            raise _damaged(error) from None
        return (equation,), complete, table.frame.index

    def _stand_in(self, treatment: Term, table: Table) -> np.ndarray:
        """Fill the gaps of the treatment with any valid value, and return the rows that had one."""
        unknown = np.zeros(len(table.frame), dtype=bool)
        for name in columns_of(treatment, self.columns):
            given = table.frame[name] if name in table.frame else pd.Series(np.nan, table.frame.index)
            unknown |= given.isna().to_numpy()
            if name in self.factors:
                given = given.astype(object).map(level_name, na_action="ignore").astype(object)
            filler = self.factors[name][0] if name in self.factors else True if given.dtype.kind == "b" else 1
            table.frame = table.frame.assign(**{name: given.fillna(filler)})
        return unknown

    def _limits(self, unknown: torch.Tensor) -> Limits | None:
        if self.limits is None:
            return None
        limits = Limits(self.limits["kind"], unknown, unknown, step=self.limits["step"])
        if limits.kind != "limited":
            return limits
        floor, ceiling = self.limits.get("floor", -torch.inf), self.limits.get("ceiling", torch.inf)
        return replace(limits, floor=torch.full_like(unknown, floor), ceiling=torch.full_like(unknown, ceiling))

    @cached_property
    def parsed(self) -> ParsedEquation:
        """The first equation, as it was fitted."""
        parsed = parse_formula(self.formula, self.reading, self.columns, self.weights, self.frequencies)[0]
        return parsed.without_groups(self.absorbed)


def remembered_limits(limits: Limits | None) -> dict[str, Any] | None:
    """What holds for new rows too: the kind, the step, and a finite floor or ceiling that every row shares."""
    if limits is None:
        return None
    ends = {"floor": limits.floor, "ceiling": limits.ceiling}
    shared = {name: end[0].item() for name, end in ends.items() if end is not None and (end - end[0] == 0).all()}
    return {"kind": limits.kind, "step": limits.step, **shared}


def _tupled(value: Any) -> Any:
    return tuple(value) if isinstance(value, list) else value


def _damaged(error: Exception) -> InputError:
    return InputError(f"The saved formula is damaged and cannot be used ({type(error).__name__}: {error}).")
