"""The limits of a response that is censored, limited, rounded or known to lie between two values."""

import ast
import operator
from dataclasses import dataclass, replace

import numpy as np
import torch

from efi_lightning.core.design import Limits, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.beyond import ABOVE, BELOW, UNDETECTED
from efi_lightning.formulas.calls import label, transformed
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.events import events
from efi_lightning.formulas.factors import Factors
from efi_lightning.formulas.functions import FUNCTIONS, function_name, operation, power
from efi_lightning.formulas.left import Left

_RISING = [
    FUNCTIONS[name]
    for name in ["log", "log2", "log10", "log1p", "sqrt", "cbrt", "exp", "expm1", "logit", "qnorm", "asinh", "asin"]
]
_LINEAR = (operator.add, operator.sub, operator.mul, operator.neg, operator.pos)


@dataclass
class _Ends:
    """As in `Limits`. Each is (row,)."""

    low: np.ndarray
    high: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray

    @classmethod
    def of(cls, low: np.ndarray, high: np.ndarray) -> "_Ends":
        return cls(low, high, np.full(len(low), -np.inf), np.full(len(low), np.inf))


def limits_of(left: Left, reading: Reading, factors: Factors) -> tuple[np.ndarray, Limits]:
    """A finite value of each row's range, and the ranges."""
    assert left.whole is not None and left.call is not None
    kind, step, name = left.kind, None, quoted(left.names[0])
    if kind == "censored":
        time = factors.numbers(left.given["time"])
        ends = _Ends.of(time, np.where(events(left.given["time"], left.given["event"], time, factors), time, np.inf))
    elif kind == "between":
        ends = _between(left, factors)
    elif kind == "limited":
        ends = _limited(left, factors)
    else:
        ends, step = _rounded(left, factors)
    if left.whole is not left.call:
        ends = _transform(left.whole, left.call, ends, factors)
        if kind == "rounded" or (kind == "censored" and np.isinf(ends.low).any()):
            kind, step = "between", None
    if reading.baseline:
        if kind != "censored":
            raise InputError("Cox's model needs the order of the events. For times in ranges, use model=survival.")
    elif reading.left == "times":
        known = np.where(np.isfinite(ends.high), ends.high, ends.low)
        possible = (known > 0) & (np.isinf(ends.low) | (ends.low >= 0) | (kind == "rounded"))
        cure = "Correct the row, or leave it out with subset. For a time below some limit, use between(low, high)."
        factors.columns.require(
            possible, np.where(known > 0, ends.low, known), f"The time {name} must be above 0", cure
        )
        ends.low = np.where(ends.low > 0, ends.low, -np.inf)
    elif reading.left in ("amounts", "shares"):
        top = 1.0 if reading.left == "shares" else np.inf
        exact = ends.low == ends.high
        ends.low = np.where(exact | (ends.low > 0), ends.low, -np.inf)
        ends.high = np.where(exact | (ends.high < top), ends.high, np.inf)
        rule = f"The range of {name} must hold some of the values above 0{' and below 1' * (top == 1)}, and not all"
        possible = exact | ((ends.high > 0) & (ends.low < top) & np.isfinite(_inside(ends)))
        factors.columns.require(possible, np.where(np.isinf(ends.high), ends.low, ends.high), rule)
    y = _inside(ends)
    if reading.left == "counts":
        y = _count_inside(ends, name, factors)
    if (np.isinf(ends.low).all() or np.isinf(ends.high).all()) and (reading.right == "columns" or reading.baseline):
        cure = " For a bound on the mean life, use model=survival model.law=exponential." * reading.baseline
        raise InputError(f"Every value of {name} is censored on the same side, and this model needs an event.{cure}")
    if kind == "between":
        factors.notices.append(_describe(ends, factors.columns))
    low, high, floor, ceiling = (torch.tensor(values) for values in vars(ends).values())
    limits = Limits(kind, low, high, step=step)  # type: ignore[arg-type]
    return y, replace(limits, floor=floor, ceiling=ceiling) if kind == "limited" else limits


def _inside(ends: _Ends) -> np.ndarray:
    low, high = np.where(np.isinf(ends.low), ends.high, ends.low), np.where(np.isinf(ends.high), ends.low, ends.high)
    with np.errstate(invalid="ignore"):
        return low + (high - low) / 2


def _count_inside(ends: _Ends, name: str, factors: Factors) -> np.ndarray:
    for values in (ends.low, ends.high):
        whole = np.isinf(values) | ((values >= 0) & (values == values.round()))
        rule = f"{name} and its limits must be counts, whole numbers from 0 up"
        factors.columns.require(whole, values, rule, "For a measured amount, use model=linear.")
    return np.floor(_inside(ends))


def _describe(ends: _Ends, columns: Columns) -> str:
    exact, below, above = map(columns.count, (ends.low == ends.high, np.isinf(ends.low), np.isinf(ends.high)))
    return (
        f"The response is exact in {counted(exact, 'row')}, open below in {below:,}, open above in {above:,}, and "
        f"between two values in {columns.count() - exact - below - above:,}."
    )


def _between(left: Left, factors: Factors) -> _Ends:
    low, high = (factors.numbers_where_present(left.given[name], endless=True) for name in ("low", "high"))
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    if (wrong := (low > high) | (np.isinf(low) & np.isinf(high))).any():
        raise InputError(
            f"In {quoted(left.names[0])}, {factors.columns.where(wrong)} runs from {low[wrong][0]:g} to "
            f"{high[wrong][0]:g}. The lower end comes first, and one end must be finite."
        )
    return _Ends.of(low, high)


def _rounded(left: Left, factors: Factors) -> tuple[_Ends, float]:
    node = left.given["step"]
    y, steps = factors.numbers(left.given["y"]), factors.numbers(node)
    if np.ptp(steps) or steps[0] <= 0:
        raise InputError(
            f"The step {quoted(label(node))} of rounded(y, step) must be one number above 0, such as 0.1 for one "
            "decimal place. If it differs between rows, use between(y - step/2, y + step/2)."
        )
    # Any origin will do, as with the midpoints of classes. A third passes when written as 0.33.
    places = (y - y[0]) / steps[0]
    if (off := np.abs(places - places.round()) > 0.05).any():
        raise InputError(
            f"{quoted(left.names[0])} is not rounded to steps of {steps[0]:g}: it has {y[0]:g}, and "
            f"{factors.columns.where(off)} has {y[off][0]:g}. The step is a size, such as 0.1 for one decimal place. "
            "If it differs between rows, use between(low, high)."
        )
    return _Ends.of(y - steps / 2, y + steps / 2), float(steps[0])


def _limited(left: Left, factors: Factors) -> _Ends:
    node, name, columns = left.given["y"], quoted(label(left.given["y"])), factors.columns
    marked = [part for part in ast.walk(node) if isinstance(part, ast.Name) and part.id in columns.sides]
    lower, upper = (
        factors.numbers(left.given[end]) if end in left.given else np.full(len(columns), default)
        for end, default in (("lower", -np.inf), ("upper", np.inf))
    )
    columns.require(lower < upper, lower, f"The lower limit of {name} must be below its upper limit")
    if marked:
        sides = columns.sides[marked[0].id][columns.positions]
        if (undetected := sides == UNDETECTED).any() and (node is not marked[0] or "lower" not in left.given):
            raise InputError(
                f"{quoted(marked[0].id)} is below a limit that the cell does not give in {columns.where(undetected)}. "
                "Give it, as in limited(y, lower=0.5) or log(limited(y, lower=0.5))."
            )
        values = np.where(undetected, lower, factors.numbers(marked[0]))
        ends = _transform(node, marked[0], _from_cells(values, sides), factors)
    elif len(left.given) == 1:
        raise InputError(
            f"{name} has no cells such as '<0.5', so give its limits, as in limited(y, lower=0, upper=100)."
        )
    else:
        values = factors.numbers(node, passes=lambda values: np.isfinite(values.clip(lower, upper)))
        ends = _Ends.of(values, values)
    below, above = ends.high <= lower, ends.low >= upper
    ends = _Ends(
        np.where(below, -np.inf, np.where(above, upper, ends.low)),
        np.where(above, np.inf, np.where(below, lower, ends.high)),
        np.maximum(ends.floor, lower),
        np.minimum(ends.ceiling, upper),
    )
    counts = [
        (columns.count(np.isinf(end)), side)
        for end, side in ((ends.low, "below a lower"), (ends.high, "above an upper"))
    ]
    found = " and ".join(f"{count:,} at or {side} limit" for count, side in counts if count) or "none at a limit"
    factors.notices.append(f"{name} has {counted(columns.count(), 'value')}, with {found}.")
    return ends


def _from_cells(values: np.ndarray, sides: np.ndarray) -> _Ends:
    """A row that was measured is taken to have had the nearest limits that the other rows show."""
    floors = np.r_[-np.inf, np.unique(values[sides == BELOW])]
    ceilings = np.r_[np.unique(values[sides == ABOVE]), np.inf]
    return _Ends(
        np.where(sides == BELOW, -np.inf, values),
        np.where(sides == ABOVE, np.inf, values),
        floors[np.searchsorted(floors, values, side="right") - 1],
        ceilings[np.searchsorted(ceilings, values)],
    )


def _transform(node: ast.expr, hole: ast.expr, ends: _Ends, factors: Factors) -> _Ends:
    """Carry the ranges of `hole` through the monotone operations around it."""
    if node is hole:
        return ends
    if function_name(node) == "I":
        return _transform(transformed(node), hole, ends, factors)
    refusal = InputError(
        f"{quoted(label(node))} cannot be applied to a response with limits. Use a transform that only rises or only "
        "falls, such as log, and name the response once."
    )
    if function_name(node) in ("center", "scale", "standardize"):
        raise refusal
    function, operands = operation(node)
    place = next(index for index, part in enumerate(operands) if hole in ast.walk(part))
    others = [part for index, part in enumerate(operands) if index != place]
    of_positives = (function is power and place == 0) or (function is operator.truediv and place == 1)
    if function not in (*_RISING, *_LINEAR, operator.truediv, power) or any(
        label(hole) in syntax.names_in(part) for part in others
    ):
        raise refusal
    ends = _transform(operands[place], hole, ends, factors)
    fixed = [torch.tensor(factors.numbers(part)) for part in others]

    def apply(values: np.ndarray) -> np.ndarray:
        values = np.where(values < 0, np.nan, values) if of_positives else values
        return function(*fixed[:place], torch.tensor(values), *fixed[place:]).numpy()

    rises = apply(np.full(len(ends.low), 0.5)) > apply(np.full(len(ends.low), 0.25))

    def carried(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # An open end stays open, and so becomes one that lies outside the transform's domain.
        low, high = (np.where(np.isinf(end), np.nan, apply(end)) for end in (low, high))
        low, high = np.where(rises, low, high), np.where(rises, high, low)
        return np.where(np.isfinite(low), low, -np.inf), np.where(np.isfinite(high), high, np.inf)

    result = _Ends(*carried(ends.low, ends.high), *carried(ends.floor, ends.ceiling))
    if (lost := np.isinf(result.low) & np.isinf(result.high)).any():
        raise InputError(
            f"{quoted(label(node))} is not finite in {factors.columns.where(lost)}, where "
            f"{quoted(label(operands[place]))} is {_inside(ends)[lost][0]:g}."
        )
    return result
