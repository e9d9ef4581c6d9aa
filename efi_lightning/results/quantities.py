"""The summary of a quantity's draws, and whether the draws support it."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Real

import numpy as np
import pandas as pd

from efi_lightning.core.diagnostics import diagnose
from efi_lightning.core.errors import InputError
from efi_lightning.core.intervals import tail_probabilities
from efi_lightning.core.mixing import FIXED_ESS, FIXED_R_HAT
from efi_lightning.core.outcome import Outcome
from efi_lightning.core.suggest import listing
from efi_lightning.core.wording import percent
from efi_lightning.results.law import LARGEST, Draws, Law, parse_derive

FEWEST_IN_A_TAIL = 4


def check_derive(derive: Mapping[str, str] | None, names: Iterable[str]) -> None:
    """Refuse, before any sampling, a `derive` setting that could not be evaluated on parameters with these names."""
    parse_derive(derive, names)


def reported_draws(outcome: Outcome, derive: Mapping[str, str] | None = None) -> dict[str, np.ndarray]:
    """The draws of each parameter and derived quantity as a fit reports them: `inf` where the data set no bound."""
    return {name: quantity.draws for name, quantity in Law.of(outcome, derive).quantities.items()}


def derived_draws(derive: Mapping[str, str] | None, draws: Draws) -> dict[str, np.ndarray]:
    """The draws of each derived quantity. A later one may use an earlier one."""
    law = Law(draws, derive=derive)
    return {name: law.quantities[name].draws for name in law.derived}


def expression_draws(text: str, draws: Draws) -> np.ndarray:
    """The values of a name or of an expression, in the shape of the draws."""
    return Law(draws).quantity(text).draws


def check_level(level: float) -> float:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def quantiles(values: np.ndarray, probabilities: Sequence[float] | np.ndarray) -> np.ndarray:
    """NumPy's default quantiles along the last axis, (probability, ...), for draws that may be infinite.

    They are NaN where any draw is. One sort is also faster than NumPy's partitions.
    """
    ordered = np.sort(values, axis=-1)
    positions = (np.asarray(probabilities) * (ordered.shape[-1] - 1)).round(9)
    below, above = (ordered[..., rounding(positions).astype(int)] for rounding in (np.floor, np.ceil))
    with np.errstate(all="ignore"):
        between = below + (positions % 1) * (above - below)
    between = np.select([np.isinf(below), np.isinf(above)], [below, above], between)
    return np.moveaxis(np.where(np.isnan(ordered[..., -1:]), np.nan, between), -1, 0)


def spread(values: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The estimate, sd, lower and upper of (quantity, draw).

    The sd is infinite with an open end. With both ends closed, it leaves out any draws at infinity.
    """
    estimate, lower, upper, sd = moments = np.full((4, len(values)), np.nan)
    if values.shape[1] > 1:
        moments[:3] = quantiles(values, tail_probabilities(level))
        finite = np.isfinite(values)
        closed = np.isfinite(lower) & np.isfinite(upper) & (finite.sum(axis=1) > 1)
        # Scaled first, because the square of a parameter such as 1e-200 is out of range.
        scale = np.exp2(np.frexp(np.abs(values).max(axis=1, where=finite, initial=0))[1] - 1.0)[closed]
        sd[closed] = scale * (values[closed] / scale[:, None]).std(axis=1, ddof=1, where=finite[closed])
        sd[np.isinf(lower) | np.isinf(upper)] = np.inf
    return {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}


def describe(draws: Draws, level: float, diverged: bool = False) -> pd.DataFrame:
    """The summary's columns and both effective sizes. A quantity that is undefined in any draw gets only NaN.

    Args:
        diverged: An infinite draw is a failure, and no open end.
    """
    values = np.stack(list(draws.values()))
    if diverged:
        values[~(np.abs(values) < LARGEST)] = np.nan
    # The diagnostics use only ranks, so any large number can stand for infinity.
    diagnostics = diagnose(values.clip(-LARGEST, LARGEST))
    ess = np.minimum(diagnostics.ess_bulk, diagnostics.ess_tail)
    columns = spread(values.reshape(len(values), values[0].size), level) | {"ess": ess, **diagnostics._asdict()}
    return pd.DataFrame(columns, index=pd.Index(list(draws), name="parameter"))


def open_ends(table: pd.DataFrame, level: float) -> str | None:
    """What the infinite ends in a table of `describe` mean, if it has any."""
    low, high = np.isneginf(table["lower"]), np.isposinf(table["upper"])
    sides = {"from above": high & ~low, "from below": low & ~high, "on either side": low & high}
    found = [f"{listing(list(table.index[chosen]))} {side}" for side, chosen in sides.items() if chosen.any()]
    if not found:
        return None
    return (
        f"The data do not bound {', nor '.join(found)}: values without limit fit well enough, so the "
        f"{percent(level)} interval has an open end, shown as inf or -inf. Any finite end can be relied on. To close "
        "the interval, add rows where the data say least, such as in an empty cell or farther along a curve, or fit "
        "a simpler equation."
    )


def open_ratio(name: str, crossing: float, level: float) -> str | None:
    """What it means that a denominator's interval holds 0, if one does."""
    if crossing <= (1 - level) / 2:
        return None
    return (
        f"'{name}' divides by a quantity whose {percent(level)} interval holds 0, so the data do not bound the ratio. "
        "Its interval is the piece of Fieller's set that holds the estimate, and values far out on the other side "
        "may fit too. Report the numerator and the denominator as well."
    )


def undefined(name: str, values: np.ndarray) -> str | None:
    """Why a quantity has no interval, if it has none. Dropping the bad draws would give a wrong one."""
    count = int(np.isnan(values).sum())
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
    if ess * tail < FEWEST_IN_A_TAIL:
        return (
            f"An effective sample size of {ess:.0f} is too small to place the ends of a {percent(level)} interval, "
            f"which may be too short. Fit again with ess={10 / tail:.0f}, or lower the level."
        )
    return None
