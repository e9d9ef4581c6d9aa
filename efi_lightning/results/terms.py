"""Tests of whole terms: of type II, of type III, or of their coefficients as they are coded."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.formulas.calls import label
from efi_lightning.formulas.matrix import term_name
from efi_lightning.results import significance, smooths
from efi_lightning.results.closed_form import weighted_triangle
from efi_lightning.results.p_values import is_symmetric, resolution
from efi_lightning.results.record import FitRecord
from efi_lightning.results.serving import rows_of, tester_of
from efi_lightning.results.sides import Side, sides, whole_matrix
from efi_lightning.results.significance import PValue

_TYPES = {2: "II", "II": "II", "2": "II", 3: "III", "III": "III", "3": "III", "coefficients": "coefficients"}
_DEPENDENT = 1e-10
_BY_CHANCE = 1e-3
_QUICK_WORK = 1e8  # multiplications


def table(fit: FitRecord, kind: Any = 2) -> pd.DataFrame:
    """What `Fit.terms` gives."""
    if not isinstance(kind, int | str) or kind not in _TYPES:
        raise InputError(f"type must be 2, 3 or 'coefficients', not {kind!r}.")
    kind, found = _TYPES[kind], fit.found
    if kind == "II" and found.term_tests is not None:
        return _framed(found.term_tests, kind)
    rows: dict[str, Sequence[Any]] = {}
    if kind != "coefficients" and fit.law.usable:
        for block in _blocks(fit):
            rows |= dict(block.second() if kind == "II" else block.third())
    for term, curves in found.curves.items() if fit.law.usable else ():
        if term in found.terms:
            values = smooths.tested(fit.law, found.terms[term], curves)
            rows[term] = len(values), *_of_smooth(fit, values, found.terms[term])
    answers = {
        term: rows.get(term) or (len(names), *against_zero(fit, *names))
        for term, names in found.terms.items()
        if kind != "II" or term.rpartition(":")[2] != "Intercept"
    }
    if kind == "II":
        found.term_tests = answers
    return _framed(answers, kind)


def shown(fit: FitRecord) -> pd.DataFrame:
    """The table of type II, or that of the coefficients for a run that no longer has what the first needs."""
    try:
        return table(fit)
    except InputError:
        return table(fit, "coefficients")


def against_zero(fit: FitRecord, *names: str) -> PValue:
    """The p-value for all of these parameters or derived quantities being zero."""
    if names not in fit.known_p_values:
        law, ess = fit.law, float(fit.description["ess"][list(names)].min())
        if not law.usable or any(name in fit.found.untested for name in names):
            return PValue(math.nan, resolution(ess, law.size))
        fit.known_p_values[names] = tester_of(fit).test(
            np.stack([law.against_zero(name).ravel() for name in names]), ess=ess
        )
    return fit.known_p_values[names]


def _of_smooth(fit: FitRecord, values: np.ndarray, lines: Sequence[str]) -> PValue:
    """The wiggles' long tails can hide how far from zero a line lies. Then Bonferroni's bound on the lines says so."""
    joint = tester_of(fit).test(values)
    if not (lines and joint.p_value < significance.ENOUGH_BEYOND * joint.resolution):
        return joint
    bound = len(values) * min(against_zero(fit, name).p_value for name in lines)
    return PValue(bound, joint.resolution, True) if bound < min(joint.p_value, joint.resolution) else joint


def _framed(rows: Mapping[str, Sequence[Any]], kind: str) -> pd.DataFrame:
    index = pd.Index(list(rows), name="term")
    return pd.DataFrame(list(rows.values()), index, ["df", *significance.COLUMNS]).assign(type=kind)


def _blocks(fit: FitRecord) -> Iterator["_Block"]:
    """The sides whose terms are the model's. An expression or a treatment may name terms that are not."""
    for side in sides(fit.encoder):
        for prefix in ("", f"{side.owner}:")[not side.of_mean :]:
            if any(prefix + term_name(term) in fit.found.terms for term in side.terms):
                yield _Block(fit, side, prefix)
                break


@dataclass
class _Block:
    """The coefficients of one side. `prefix` starts the names of its terms."""

    fit: FitRecord
    side: Side
    prefix: str

    def __post_init__(self) -> None:
        self.factors = {term_name(term): set(map(label, term)) for term in self.side.terms}

    def second(self) -> Iterator[tuple[str, Sequence[Any]]]:
        """Each term after all the others but those that contain it, where its coefficients cannot stand for that."""
        products = [factors for factors in self.factors.values() if len(factors) > 1]
        # `0 + g` is one more coding of g: its levels are tested against each other, and not against 0.
        levelled = "Intercept" not in self.factors and any(
            factors <= set(self.fit.encoder.learned.levels) for factors in self.factors.values()
        )
        terms = [term for term in self._tested() if term != "Intercept"]
        if not (self.side.dropped or levelled):
            terms = [t for t in terms if any(self.factors[t] < other for other in products) or self._may_be_skewed(t)]
        if not terms:
            return
        whole, upper, draws = self._fitted()
        if draws is None:
            return
        # In these coordinates the rows' own inner product is the plain one.
        basis, root = np.linalg.qr(upper[:, self._kept(whole)])
        columns, draws = basis.T @ upper, root @ draws
        spans = {term: columns[:, [whole.names.index(name) for name in names]] for term, names in whole.terms.items()}
        spans = {
            term: _unit(span[:, [name not in self._held for name in whole.terms[term]]]) for term, span in spans.items()
        }
        constant = [_unit(columns[:, -1:])] * levelled
        for term in terms:
            others = [
                spans[other] for other in spans if other != term and not self._contains(other, term, spans, constant)
            ]
            without = _complement([*constant, *others], len(root))
            beyond = _complement([*constant, *others, spans[term]], len(root))
            own = np.linalg.svd(without - beyond @ (beyond.T @ without), full_matrices=False)[0]
            own = own[:, : without.shape[1] - beyond.shape[1]]
            yield self.prefix + term, self._test(_principal(self._adjusted(_of(own.T, draws), _of(beyond.T, draws))))

    def third(self) -> Iterator[tuple[str, Sequence[Any]]]:
        """Each term's coefficients under sum-to-zero coding."""
        if self.side.dropped:
            raise InputError("Tests of type III are not defined where cells are empty or factors nested. Use type=2.")
        if all(len(each) < 2 and each.isdisjoint(self.fit.encoder.learned.levels) for each in self.factors.values()):
            return
        summed = whole_matrix(self.side, self.fit.encoder, rows_of(self.fit, "Tests of type III"), sum_to_zero=True)
        whole, upper, draws = self._fitted(summed)
        if draws is None:
            return
        size, held = len(summed.names), np.array([self._held.get(name, 0.0) for name in whole.names])
        recoding = linalg.solve_triangular(upper[:size, :size], upper[:size, size:-1])
        draws = recoding[:, self._kept(whole)] @ draws + (recoding @ held)[:, None]
        for term in self._tested():
            yield self.prefix + term, self._test(np.vstack(draws[:, list(map(summed.names.index, summed.terms[term]))]))

    @property
    def _held(self) -> dict[str, float]:
        """The columns whose coefficients the user fixed."""
        held = self.fit.encoder.fixed or {}
        return {name.removeprefix(self.prefix): value for name, value in held.items() if name.startswith(self.prefix)}

    def _may_be_skewed(self, term: str) -> bool:
        """The joint test of skewed draws depends on their axes. In a large design, only plain skewness counts."""
        fit, names = self.fit, self.fit.found.terms[self.prefix + term]
        if len(names) < 2 or fit.law.closed_form is not None or fit.frame is None:
            return False
        small = (len(fit.frame) + len(fit.parameters) * len(self.factors)) * len(fit.parameters) ** 2 < _QUICK_WORK
        return small or not is_symmetric(np.stack([fit.values[name].ravel() for name in names]))

    def _kept(self, whole: Equation) -> list[int]:
        return [at for at, name in enumerate(whole.names) if name not in self.side.dropped and name not in self._held]

    def _tested(self) -> list[str]:
        terms, untested = self.fit.found.terms, set(self.fit.found.untested)
        return [
            term
            for term in self.factors
            if self.prefix + term in terms and untested.isdisjoint(terms[self.prefix + term])
        ]

    def _fitted(self, before: Equation | None = None) -> tuple[Equation, np.ndarray, np.ndarray | None]:
        """All the side's columns; the triangle of any `before` them, of those and of a constant; and the coefficients.

        These are (class, column, draw). An intercept that cut points replace is 0, as no test of a term involves it.
        """
        fit, rows = self.fit, rows_of(self.fit, "These tests of terms")
        whole = whole_matrix(self.side, fit.encoder, rows)
        blocks = [each.x.numpy() for each in (before, whole) if each is not None]
        upper = weighted_triangle([*blocks, np.ones((len(rows), 1))], fit.encoder.encode(rows)[0][0])
        names, near = [whole.names[at] for at in self._kept(whole)], fit.law.near
        for prefixes in ([self.prefix], [f"{level}:" for level in fit.encoder.levels[1:]]):
            if prefixes and all(one + name in near or name == "Intercept" for one in prefixes for name in names):
                zero = np.zeros(fit.law.shape)
                draws = [[near.get(one + name, zero).ravel() for name in names] for one in prefixes]
                return whole, upper, np.array(draws)
        return whole, upper, None

    def _contains(self, outer: str, inner: str, spans: Mapping[str, np.ndarray], constant: list[np.ndarray]) -> bool:
        """By its factors, or because the rows make it so, as when one factor is nested in another."""
        if self.factors[inner] < self.factors[outer] or not self.side.dropped:
            return self.factors[inner] < self.factors[outer]
        if self.factors[outer] < self.factors[inner]:
            return False
        within = constant + [span for term, span in spans.items() if self.factors[term] <= self.factors[outer]]
        return bool(np.abs(_complement(within, len(spans[inner])).T @ spans[inner]).max(initial=0) < 1e-7)

    def _adjusted(self, own: np.ndarray, beyond: np.ndarray) -> np.ndarray:
        """The term's draws, less their regression on those of the terms that contain it.

        In a linear or a balanced model the two are uncorrelated already. A regression would then add only its Monte
        Carlo error, times the size of the interaction, so it is made only where the draws show a correlation.
        """
        if not (len(own) and len(beyond)) or self.fit.law.closed_form is not None:
            return own
        # Draws at an open end would settle the regression by themselves, and could cancel a plain effect.
        inside = ~self.fit.law.at_edge
        if inside.sum() < 10 * (len(own) + len(beyond)):
            return own
        first, second = (each[:, inside] - each[:, inside].mean(axis=1, keepdims=True) for each in (own, beyond))
        correlations = np.linalg.qr(first.T)[0].T @ np.linalg.qr(second.T)[0]
        ess = tester_of(self.fit).ess(np.vstack([own, beyond])) * inside.mean()
        if special.chdtrc(correlations.size, ess * np.square(correlations).sum()) > _BY_CHANCE:
            return own
        return own - np.linalg.lstsq(second.T, first.T)[0].T @ beyond

    def _test(self, values: np.ndarray) -> Sequence[Any]:
        if not len(values):
            return 0, *PValue(math.nan, self.fit.resolution)
        return len(values), *tester_of(self.fit).test(values)


def _of(weights: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """(class × combination, draw), from (combination, column) and (class, column, draw)."""
    return (weights @ draws).reshape(-1, draws.shape[-1])


def _principal(values: np.ndarray) -> np.ndarray:
    """Along axes that no coding changes. They also set apart a level with few events, which is the skewed one."""
    return np.linalg.eigh(np.cov(values))[1].T @ values if len(values) > 1 else values


def _unit(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=0)
    return columns[:, lengths > 0] / lengths[lengths > 0]


def _complement(spans: list[np.ndarray], size: int) -> np.ndarray:
    """An orthonormal basis of what these columns leave out."""
    columns = np.hstack([np.zeros((size, 1)), *spans])
    return linalg.null_space(columns.T, rcond=_DEPENDENT)
