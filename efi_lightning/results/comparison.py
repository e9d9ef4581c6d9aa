"""Fits of the same rows side by side: their likelihoods, their information criteria, and tests of nested ones."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from scipy import special

from efi_lightning.core.design import Design, Equation, Grouping
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.columns import level_name
from efi_lightning.results.caution import warn
from efi_lightning.results.display import model_name
from efi_lightning.results.record import FitRecord
from efi_lightning.results.serving import prepared_again

# A model that is another with one parameter at a known value, by the class and the options that differ.
_SPECIAL_CASES = [
    (("Poisson", {}), ("NegativeBinomial", {})),
    (("Logistic", {"link": "logit"}), ("BetaBinomial", {})),
    (("Survival", {"law": "exponential"}), ("Survival", {"law": "weibull"})),
]
_ROUNDING = 1e-3  # of a log likelihood that was found by a search


def compare(*fits: FitRecord) -> pd.DataFrame:
    """A row for each fit, with its number of `parameters`, its `log_likelihood` at the maximum, `aic` and `bic`.

    Where one fit is a special case of its neighbour, the later row has the `p_value` of their likelihood ratio on `df`
    degrees of freedom. `test` says whether that is the `F` test of linear models or the `chi-squared` approximation.
    Fits of different rows or responses are refused.
    """
    if len(fits) < 2 or not all(isinstance(fit, FitRecord) for fit in fits):
        raise InputError("compare takes two fits or more, as in efi.compare(small, large).")
    entries = [_Entry(fit, place) for place, fit in enumerate(fits, 1)]
    if len({entry.risk_sets for entry in entries}) > 1:
        raise InputError(
            "Cox's model has a partial likelihood, which can be compared only with that of another Cox model with the "
            "same strata."
        )
    for entry in entries[1:]:
        _refuse_other_data(entries[0], entry)
    if len({entry.is_discrete for entry in entries}) > 1:
        warn("Some of these fits give the response a probability and some a density, so their AICs cannot be compared.")
    for entry in entries:
        if not entry.fit.trusted:
            warn(f"Fit {entry.place} is not trusted. {' '.join(entry.fit.reasons)}")
    tests = [(math.nan, None, math.nan), *map(_test, entries, entries[1:])]
    names = [entry.fit.settings.formula for entry in entries]
    names = [name if names.count(name) == 1 else f"{name} ({place})" for place, name in enumerate(names, 1)]
    rows = [
        (
            model_name(entry.fit),
            entry.size,
            *(entry.statistics[name] for name in ("log_likelihood", "aic", "bic")),
            *test,
        )
        for entry, test in zip(entries, tests, strict=True)
    ]
    columns = ["model", "parameters", "log_likelihood", "aic", "bic", "df", "test", "p_value"]
    return pd.DataFrame(rows, pd.Index(names, name="fit"), columns)


@dataclass
class _Entry:
    fit: FitRecord
    place: int

    def __post_init__(self) -> None:
        self.statistics = self.fit.statistics
        if "log_likelihood" not in self.statistics:
            raise InputError(
                f"Fit {self.place}, {quoted(self.fit.settings.formula)}, has no maximum likelihood to compare."
            )
        self.size = round(self.statistics["aic"] / 2 + self.statistics["log_likelihood"])
        prepared = prepared_again(self.fit, "Comparisons")
        self.design: Design = prepared.design
        self.rows = prepared.frame

    @cached_property
    def responses(self) -> pd.DataFrame:
        """What was observed in each row, whatever the formula calls it."""
        columns = []
        for data in self.design:
            codes = data.y.numpy()
            columns += [np.array([*data.levels, ""])[codes[:, 0].astype(int)]] if data.levels else list(codes.T)
            ends: tuple[torch.Tensor, ...] = () if data.limits is None else (data.limits.low, data.limits.high)
            ends += () if data.window is None else tuple(data.window.T)
            columns += [part.numpy() for part in (data.trials, data.frequencies, *ends) if part is not None]
        return pd.DataFrame(dict(enumerate(columns)))

    @property
    def risk_sets(self) -> frozenset[str] | None:
        """For a partial likelihood, the columns of its strata."""
        strata = self.design[0].strata
        return frozenset(strata.name.split(":") if strata else ()) if self.fit.encoder.reading.baseline else None

    @property
    def is_discrete(self) -> bool:
        data = self.design[0]
        return bool(data.levels) or data.trials is not None or self.fit.encoder.reading.left == "counts"

    @property
    def expression(self) -> str | None:
        tree = self.fit.encoder.parsed.expression
        return None if tree is None else syntax.show(tree)


def _refuse_other_data(first: _Entry, other: _Entry) -> None:
    """Also puts the other's rows in the first's order."""
    both = f"Fits {first.place} and {other.place}"
    if len(first.rows) != len(other.rows):
        raise InputError(
            f"{both} use different rows, {len(first.rows):,} and {len(other.rows):,}, so their likelihoods cannot be "
            "compared. If one left out rows with missing values, fit both to the rows that are complete."
        )
    shared = [name for name in first.rows if name in other.rows]
    rows, responses = (
        [_keys(table) for table in tables]
        for tables in ([first.rows[shared], other.rows[shared]], [first.responses, other.responses])
    )
    if not np.array_equal(np.sort(rows[0]), np.sort(rows[1])):
        raise InputError(f"{both} use different rows, so their likelihoods cannot be compared.")
    orders = [np.argsort(keys, kind="stable") for keys in rows]
    if not np.array_equal(responses[0][orders[0]], responses[1][orders[1]]):
        raise InputError(
            f"{both} have different responses, so their likelihoods cannot be compared. A transform such as log(y) "
            "makes another response."
        )
    moved = torch.from_numpy(orders[1][np.argsort(orders[0])])
    other.design = tuple(equation.take(moved) for equation in other.design)


def _keys(table: pd.DataFrame) -> np.ndarray:
    """A hash of each row, the same for a number however it is stored."""
    keys = np.zeros(len(table), dtype=np.uint64)
    for _, column in table.items():
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        keys = (
            keys * np.uint64(1_000_003)
            + pd.util.hash_array(np.array(list(map(level_name, distinct)), dtype=object))[codes]
        )
    return keys


def _test(earlier: _Entry, later: _Entry) -> tuple[float, str | None, float]:
    small, large = sorted([earlier, later], key=lambda entry: entry.size)
    df, gain = large.size - small.size, large.statistics["log_likelihood"] - small.statistics["log_likelihood"]
    if not df or gain < -_ROUNDING or not _is_nested(small, large):
        return math.nan, None, math.nan
    gain, forms = max(gain, 0.0), [entry.fit.law.closed_form for entry in (small, large)]
    if forms[0] is not None and forms[1] is not None and max(forms[0].freedom, forms[1].freedom) < math.inf:
        freedom = forms[1].freedom
        ratio = math.expm1(min(700, 2 * gain / (freedom + len(forms[1].names)))) * freedom / df
        return df, "F", float(special.fdtrc(df, freedom, ratio))
    return df, "chi-squared", float(special.chdtrc(df, 2 * gain))


def _is_nested(small: _Entry, large: _Entry) -> bool:
    """Whether the form of the two shows that one is a special case of the other. It may be so without showing it."""
    held = [entry.design[0].fixed for entry in (small, large)]
    return (
        _has_law_within(small.fit, large.fit)
        and small.expression == large.expression
        and held[1].items() <= held[0].items()
        and (small.fit.settings.bounds or {}) == (large.fit.settings.bounds or {})
        and len(small.design) == len(large.design)
        and all(map(_lies_within, small.design, large.design))
    )


def _has_law_within(small: FitRecord, large: FitRecord) -> bool:
    laws = [
        (model_name(fit), {key: value for key, value in fit.settings.model.items() if key != "_target_"})
        for fit in (small, large)
    ]
    # A law is its inflated form with no extra zeros, but no case of its hurdle form.
    zeros = [options.pop("zeros", None) for _, options in laws]
    if zeros[0] != zeros[1] and zeros != [None, "inflated"]:
        return False
    if laws[0][0] == laws[1][0] and {**laws[1][1], "sigma": laws[0][1].get("sigma")} == {"sigma": None, **laws[0][1]}:
        return laws[1][1].get("sigma") in (None, laws[0][1].get("sigma"))
    return any(
        (laws[0][0], laws[1][0]) == (inner, outer)
        and laws[0][1] | own == laws[0][1]
        and (laws[0][1] | other).items() >= laws[1][1].items()
        for (inner, own), (outer, other) in _SPECIAL_CASES
    )


def _lies_within(small: Equation, large: Equation) -> bool:
    ones, zeros = torch.ones(len(small.x), 1, dtype=torch.float64), torch.zeros(len(small.x), dtype=torch.float64)
    for one, other in ((small.weights, large.weights), (small.error, large.error)):
        if (one is None) != (other is None) or (
            one is not None and other is not None and not torch.allclose(one, other)
        ):
            return False
    shift = (zeros if small.offset is None else small.offset) - (zeros if large.offset is None else large.offset)
    if small.mean is None:
        mean = _spans(large.x, torch.column_stack([small.x, shift]))
    else:  # The same expression: each parameter's own formula must hold the other's.
        mean = not shift.any() and all(_spans(_columns(large, name), _columns(small, name)) for name in _owners(small))
    return (
        mean
        and _has_errors_within(small, large)
        and _smooths(small) <= _smooths(large)
        and small.errors.keys() == large.errors.keys()
        and all(
            name in large.submodels and _spans(large.submodels[name].x, own.x) for name, own in small.submodels.items()
        )
        and all(_spans(own.x, ones) for name, own in large.submodels.items() if name not in small.submodels)
        and all(any(_is_part(group, other) for other in large.groups) for group in small.groups)
    )


def _has_errors_within(small: Equation, large: Equation) -> bool:
    """A likelihood ratio has no χ² law beside a lag of the response, where the likelihood is biased."""
    if small.lagged or large.lagged:
        return False
    if small.correlation is None or small.timeline is None:
        return True
    if large.correlation is None or large.timeline is None:
        return False
    same = [
        np.array_equal(small.timeline.earlier(1), large.timeline.earlier(1)),
        small.timeline.name == large.timeline.name,
    ]
    series = torch.stack([small.timeline.index, large.timeline.index])
    if not series.unique(dim=1).shape[1] == len(series[0].unique()) == len(series[1].unique()):
        return False
    if large.correlation.kind == "unstructured":
        return same[1] and not small.submodels
    return all(same) and small.correlation.kind == "ar" and small.correlation.order <= large.correlation.order


def _smooths(data: Equation) -> set[tuple[str, str]]:
    return {(name, smooth.name) for name, own in (("", data), *data.submodels.items()) for smooth in own.smooths}


def _owners(data: Equation) -> set[str]:
    return {name.partition(":")[0] for name in data.unknowns}


def _columns(data: Equation, parameter: str) -> torch.Tensor:
    """Those of one parameter of an expression. With no formula of its own, it has a constant."""
    columns = dict(zip(data.names, data.x.T, strict=True))
    own = [name.partition(":")[2] for name in data.unknowns if name.partition(":")[0] == parameter]
    return torch.column_stack([columns.get(name, data.x.new_ones(len(data.x))) for name in own])


def _is_part(small: Grouping, large: Grouping) -> bool:
    pairs = torch.stack([small.index, large.index]).unique(dim=1).shape[1]
    return (
        small.parameter == large.parameter
        and pairs == len(small.levels) == len(large.levels)
        and _spans(large.x, small.x)
    )


def _spans(basis: torch.Tensor, columns: torch.Tensor) -> bool:
    orthonormal = torch.linalg.qr(basis).Q
    left = columns - orthonormal @ (orthonormal.T @ columns)
    return bool(
        (left.norm(dim=0) <= 1e-7 * (columns - columns.mean(0)).norm(dim=0) + 1e-11 * columns.norm(dim=0)).all()
    )
