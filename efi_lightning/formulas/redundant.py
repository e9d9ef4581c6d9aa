"""Group terms that say again what another part of the model says."""

import numpy as np

from efi_lightning.core.design import Equation, Grouping
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas import syntax
from efi_lightning.formulas.formula import ParsedEquation
from efi_lightning.formulas.terms import GroupTerm, Term

_TRIAL_ROWS = 2_000


def terms_that_are_sigma(parsed: ParsedEquation, equation: Equation) -> list[str]:
    """With known errors, sigma is the spread between rows. So is an intercept for groups of one row each."""
    if equation.error is None or equation.weights is not None or "sigma" in equation.fixed:
        return []
    rows = len(equation.x) if equation.frequencies is None else int(equation.frequencies.sum())
    single = {group.name for group in equation.groups if group.parameter is None and len(group.levels) == rows}
    return [term.name for term in parsed.terms.groups if term.name in single and term.effects == [()]]


def refuse_fixed_groups(parsed: ParsedEquation, equation: Equation) -> None:
    """Refuse a random intercept for groups that the fixed terms already tell apart."""
    if equation.mean is not None:
        return
    for group in equation.groups:
        if group.parameter is None and "Intercept" in group.names and _is_spanned(group, equation.x.numpy()):
            term = next(term for term in parsed.terms.groups if term.name == group.name and () in term.effects)
            raise InputError(
                f"The fixed terms already give each group of {quoted(group.name)} its own Intercept, so nothing is "
                f"left for a random one. {_cure(term, parsed.terms.groups)}"
            )


def _is_spanned(group: Grouping, x: np.ndarray) -> bool:
    """Whether a random value for each group is a combination of the columns, first on a few rows and then on all."""
    if len(group.levels) > x.shape[1]:
        return False
    values = np.random.default_rng(0).normal(size=len(group.levels))[group.index.numpy()]
    for step in (1 + len(x) // _TRIAL_ROWS, 1):
        columns, wanted = x[::step] / np.maximum(np.abs(x[::step]).max(axis=0), 1e-300), values[::step]
        if np.abs(columns @ np.linalg.lstsq(columns, wanted)[0] - wanted).max() > 1e-7:
            return False
    return True


def _cure(term: GroupTerm, terms: list[GroupTerm]) -> str:
    kept = [
        (other.effects if other is not term else [effect for effect in term.effects if effect], other)
        for other in terms
    ]
    written = " + ".join(_written(effects, other) for effects, other in kept if effects)
    if not written:
        return "Keep either the fixed term or the random effect."
    return f"Write the random effects as {written}."


def _written(effects: list[Term], term: GroupTerm) -> str:
    parts = [":".join(map(syntax.show, effect)) for effect in effects if effect]
    left = " + ".join(parts if () in effects else ["0", *parts]) or "1"
    return f"({left} {'|' if term.correlated else '||'} {':'.join(map(syntax.show, term.grouping))})"
