"""Labels that start again in each arm, so that one label stands for several units."""

import numpy as np
import pandas as pd

from efi_lightning.core.design import Equation, Grouping
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.slips.wording import named, words
from efi_lightning.formulas.syntax import typed

_UNITS = "id subject subj patient participant person animal mouse rat plant individual child pupil student"
_NO_UNITS = "site centre center clinic hospital school block batch family litter pair study trial country"
# What one unit has only one of. Any other factor may vary within it, and is left to the residuals.
_TRAITS = "arm group sex gender genotype strain species breed cohort diagnosis"


def restarting_labels(equation: Equation, predictors: list[str], columns: Columns) -> list[str]:
    """Where the names say that a unit belongs to one arm, and the table gives each arm's units the same labels."""
    groups = {group.name: group for group in equation.groups}
    units = [group for name, group in groups.items() if name in columns.table.frame and named(name, _UNITS)]
    traits = [name for name in predictors if words(name) - {"treatment", "trt", "study"} <= set(_TRAITS.split())]
    return [
        f"The same labels of {quoted(group.name)} occur under different values of {quoted(name)}, and each label is "
        f"taken as one unit. If they start again in each, {regrouped(group, name)}."
        for group in units
        for name in traits
        if named(name, _TRAITS) and not named(group.name, _NO_UNITS)
        if not {f"{name}:{group.name}", f"{group.name}:{name}"} & set(groups) and _restarts(group, columns[name])
    ]


def regrouped(group: Grouping, parent: str) -> str:
    """How to make each label of a grouping a group of its own under each value of `parent`."""
    old, new = typed(group.name), f"{typed(parent)}:{typed(group.name)}"
    if group.names == ("Intercept",):
        return f"write (1 | {new}) in place of (1 | {old})"
    return f"write {new} in place of {old} after the bar"


def _restarts(group: Grouping, parent: pd.Series) -> bool:
    codes, distinct = pd.factorize(parent)
    # A factor that changes from row to row within a unit is one that was varied there.
    if np.count_nonzero(np.diff(codes)) >= len(distinct):
        return False
    cells = pd.unique(group.index.numpy() * len(distinct) + codes)
    return bool(np.mean(np.bincount(cells // len(distinct)) > 1) >= 0.5)
