"""The `simulate` block of a config: how a table is made up, and from which true values."""

import math
from dataclasses import dataclass, field, fields
from typing import Any

from efi_lightning.config.check import refuse_unknown
from efi_lightning.config.files import options
from efi_lightning.config.text import parse_mapping
from efi_lightning.core.errors import InputError
from efi_lightning.core.validation import check_choice, check_number

COLUMN_KINDS = ("normal", "uniform", "binary", "index")
MOST_CELLS = 10**8


@dataclass
class Recipe:
    """Each field is a key of the block.

    Attributes:
        rows: The number of rows to make up, when there is no `data`.
        columns: Each predictor's kind, or a list of levels that divide the rows equally.
        truth: The true value of each parameter.
        given: Values for the other keys to interpolate, so that a sweep has a short name for them.
        model: The built-in model that generates the responses, if it is not the one that is fitted.
        outliers: `{rows, shift}`: add `shift` to the response in the last `rows` rows.
        unlabelled: The share of the labels to remove.
        source: Where to get the table that `data` must name.
        seed: The seed of the tables, if it is not the run's.
    """

    rows: int | None = None
    columns: dict[str, Any] = field(default_factory=dict)
    truth: dict[str, float] = field(default_factory=dict)
    given: dict[str, Any] = field(default_factory=dict)
    model: str | None = None
    outliers: dict[str, float] | None = None
    unlabelled: float = 0.0
    source: str | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        check_number("simulate.rows", self.rows, least=2, whole=True, optional=True)
        check_number("simulate.seed", self.seed, least=0, whole=True, optional=True)
        check_number("simulate.unlabelled", self.unlabelled, least=0, below=1)
        self.columns = _mapping("simulate.columns", self.columns)
        if (self.rows or 0) * (len(self.columns) + 1) > MOST_CELLS:
            raise InputError(f"simulate.rows is too large: a simulated table may have at most {MOST_CELLS:,} cells.")
        for name, kind in self.columns.items():
            if not (isinstance(kind, list) and kind):
                check_choice(f"simulate.columns.{name}", kind, COLUMN_KINDS)
        self.truth = true_values("simulate.truth", self.truth)
        if self.model is not None:
            check_choice("simulate.model", self.model, options("model"))
        if self.outliers is not None:
            if not isinstance(self.outliers, dict) or set(self.outliers) != {"rows", "shift"}:
                raise InputError("simulate.outliers must have exactly the keys rows and shift.")
            check_number("simulate.outliers.rows", self.outliers["rows"], least=0, whole=True)
            check_number("simulate.outliers.shift", self.outliers["shift"])

    @classmethod
    def of(cls, block: Any, seed: int) -> "Recipe":
        """The recipe of a `simulate` block, which takes the run's `seed` unless it has its own."""
        block = block or {}
        if not isinstance(block, dict):
            raise InputError(f"simulate must be a block of options, as in simulate.rows=100, not {block!r}.")
        refuse_unknown(block, [key.name for key in fields(cls)], "simulate.")
        given: dict[str, Any] = {key: value for key, value in block.items() if value is not None}
        return cls(**given | {"seed": given.get("seed", seed)})


def true_values(key: str, value: Any) -> dict[str, float]:
    return {name.strip("`"): _true_value(name, number) for name, number in _mapping(key, value).items()}


def _mapping(key: str, value: Any) -> dict[str, Any]:
    if isinstance(value, str):
        return parse_mapping(key, value)
    if not isinstance(value, dict):
        raise InputError(f'{key} must look like {key}="{{name: value}}", not {value!r}.')
    return {str(name): item for name, item in value.items()}


def _true_value(name: str, value: Any) -> float:
    try:
        if math.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise InputError(f"The true value of {name!r} must be a finite number, not {value!r}.")
