"""The tensors that a table and a formula become: what `data` hands to `models`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from torch import Tensor


@dataclass(frozen=True)
class Reading:
    """How a model wants its formula read.

    Attributes:
        right: What the right side holds.
            `terms`: a design matrix of full column rank, with more rows than columns.
            `columns`: the same matrix with no rank check, followed by any numeric table column that the
            formula mentions only inside a transform.
            `expression`: arithmetic, in which names that are not columns are parameters.
            `groups`: one column, whose sorted levels each become an indicator column named by the level.
        left: `number` is one numeric response, `numbers` is several joined by `+`, and `classes` is one
            response of any type, coded by its levels.
        equations: How many formulas there are, separated by `;`. They share one set of rows.
        unlabelled: Keep the rows whose class is missing.
        last_level: The class to put last, which a binary model counts as success.
    """

    right: Literal["terms", "columns", "expression", "groups"] = "terms"
    left: Literal["number", "numbers", "classes"] = "number"
    equations: int = 1
    unlabelled: bool = False
    last_level: str | None = None


@dataclass(frozen=True)
class Equation:
    """One formula on the rows that are used. Tensors are float64, on the CPU, in the user's units.

    Attributes:
        responses: The names of the columns of `y`.
        y: (row, response). A class is its index in `levels`, or -1 when it is missing. Rows to predict
            have NaN here.
        names: The names of the columns of `x`.
        x: (row, column).
        levels: The response's classes in order, as text.
        terms: For each term of the right side, the names of its columns.
        unknowns: The parameters of an expression, in order of first appearance.
        mean: The expression as a differentiable function of `names` and `unknowns`, which broadcast.
    """

    responses: tuple[str, ...]
    y: Tensor
    names: tuple[str, ...]
    x: Tensor
    levels: tuple[str, ...] = ()
    terms: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    unknowns: tuple[str, ...] = ()
    mean: Callable[[Mapping[str, Tensor]], Tensor] | None = None


Design = tuple[Equation, ...]
