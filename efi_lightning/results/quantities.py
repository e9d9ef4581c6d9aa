"""Parameters and functions of them: their draws, their summary, and whether the draws support it."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch

from efi_lightning.core.diagnostics import diagnose
from efi_lightning.core.errors import InputError
from efi_lightning.core.intervals import tail_probabilities
from efi_lightning.core.mixing import FIXED_ESS, FIXED_R_HAT
from efi_lightning.core.wording import percent

if TYPE_CHECKING:
    from efi_lightning.formulas.expression import Expression

Draws = Mapping[str, np.ndarray]
"""The draws of each quantity by name, as (chain, draw)."""

_FEWEST_IN_A_TAIL = 4


def check_derive(derive: Mapping[str, str] | None, names: Iterable[str]) -> None:
    """Refuse, before any sampling, a `derive` setting that could not be evaluated on parameters with these names."""
    _parse_derive(derive, names)


def derived_draws(derive: Mapping[str, str] | None, draws: Draws) -> dict[str, np.ndarray]:
    """The draws of each derived quantity. A later one may use an earlier one."""
    derived: dict[str, np.ndarray] = {}
    for name, expression in _parse_derive(derive, draws).items():
        derived[name] = _evaluate(expression, {**draws, **derived})
    return derived


def expression_draws(text: str, draws: Draws) -> np.ndarray:
    """The (chain, draw) values of a name or of an expression."""
    if not isinstance(text, str):
        raise InputError(f"An expression of the parameters is text, such as 'a / b', not {text!r}.")
    return draws[text] if text in draws else _evaluate(_parse(text, draws), draws)


def check_level(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def describe(draws: Draws, level: float) -> pd.DataFrame:
    """The summary's columns and both effective sizes. A quantity with any draw that is not finite gets only NaN."""
    values = np.stack(list(draws.values()))
    diagnostics = diagnose(values)
    flat = values.reshape(len(values), values[0].size)
    estimate, lower, upper, sd = moments = np.full((4, len(values)), np.nan)
    if flat.shape[1] > 1:
        finite = np.isfinite(flat).all(axis=1)
        with np.errstate(all="ignore"):
            moments[:3, finite] = np.quantile(flat[finite], tail_probabilities(level), axis=1)
            sd[finite] = flat[finite].std(axis=1, ddof=1)
    ess = np.minimum(diagnostics.ess_bulk, diagnostics.ess_tail)
    columns = {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper, "ess": ess, **diagnostics._asdict()}
    return pd.DataFrame(columns, index=pd.Index(list(draws), name="parameter"))


def undefined(name: str, values: np.ndarray) -> str | None:
    """Why a quantity has no interval, if it has none. Dropping the bad draws would give a wrong one."""
    count = int((~np.isfinite(values)).sum())
    if not count:
        return None
    return (
        f"'{name}' is not a finite number in {count:,} of {values.size:,} draws, so it has no interval. "
        "Look for a logarithm or root of a value that can be negative, a division by zero, or an overflow."
    )


def poorly_mixed(name: str, description: pd.Series, parameters_ess: float) -> str | None:
    """Why the draws are too few for one row of `describe`, if they are.

    Sampling stops on the parameters alone, so a function of them is checked afterwards. It may have half the size
    that they were held to, because an estimate of that size is itself noisy.
    """
    if description["ess"] < min(FIXED_ESS, parameters_ess) / 2 or description["r_hat"] > FIXED_R_HAT:
        return (
            f"The chains have not mixed for '{name}' (effective sample size {description['ess']:.0f}, "
            f"R-hat {description['r_hat']:.3f}), so its interval is unreliable. Fit again with a larger ess."
        )
    return None


def thin_tails(level: float, ess: float) -> str | None:
    """Why the draws cannot place the ends at this level, if they cannot. Such intervals come out too short."""
    tail = (1 - level) / 2
    if ess * tail < _FEWEST_IN_A_TAIL:
        return (
            f"An effective sample size of {ess:.0f} is too small to place the ends of a {percent(level)} interval, "
            f"which may be too short. Fit again with ess={10 / tail:.0f}, or lower the level."
        )
    return None


def _parse_derive(derive: Mapping[str, str] | None, names: Iterable[str]) -> dict[str, "Expression"]:
    if derive is not None and not isinstance(derive, Mapping):
        raise InputError('derive needs a name for each expression, such as derive="{ratio: a / b}".')
    known, expressions = list(names), {}
    for name, text in (derive or {}).items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"derive: the name {name!r} must be text. Put it in quotes, or choose another.")
        if name in known:
            raise InputError(f"derive: '{name}' is already the name of a parameter. Choose another name.")
        if not isinstance(text, str):
            raise InputError(f"derive: '{name}' must be an expression of the parameters, not {text!r}.")
        try:
            expressions[name] = _parse(text, known)
        except InputError as error:
            raise InputError(f"derive '{name}': {error}") from None
        known.append(name)
    return expressions


def _parse(text: str, names: Iterable[str]) -> "Expression":
    from efi_lightning.formulas.expression import Expression

    expression = Expression(text, list(names))
    if not expression.names:
        raise InputError(f"The expression '{text}' uses no parameter.")
    return expression


def _evaluate(expression: "Expression", draws: Draws) -> np.ndarray:
    values = {name: torch.tensor(draws[name], device="cpu") for name in expression.names}
    return expression.evaluate(values).to(torch.float64).numpy()
