"""Totals and exposures that are given in the wrong form."""

import ast

import numpy as np

from efi_lightning.core.design import Equation, Reading
from efi_lightning.core.suggest import quoted
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.formula import ParsedEquation
from efi_lightning.formulas.functions import function_name
from efi_lightning.formulas.slips.wording import named, words
from efi_lightning.formulas.syntax import show, typed

_TOTALS = ({"n"}, {"total"}, {"trials"}, {"size"}, {"n", "total"}, {"n", "trials"}, {"sample", "size"})
_EXPOSURES = "exposure pop population pyears pyrs years months days hours time duration area effort holders"


def mistaken_totals(parsed: ParsedEquation, equation: Equation, reading: Reading, columns: Columns) -> list[str]:
    """`cbind` takes the failures and not the total, and the offset of a count is a logarithm."""
    warnings = []
    match parsed.left.call:
        case ast.Call(args=[successes, ast.Name(name)]) as call if function_name(call) == "cbind":
            if words(name) in _TOTALS and np.all(equation.y[:, 0].numpy() <= columns.numbers(name)):
                warnings.append(
                    f"{quoted(name)} looks like the total, by its name, but cbind takes it as the failures. If it is "
                    f"the total, write trials({show(successes)}, {typed(name)})."
                )
    for node in parsed.terms.offsets if reading.left == "counts" and equation.mean is None else ():
        name = node.id if isinstance(node, ast.Name) else ""
        if named(name, _EXPOSURES) and not named(name, "log ln l offset") and columns.numbers(name).min() > 0:
            warnings.append(
                f"{quoted(name)} looks like an exposure, by its name, but an offset is added to the logarithm of the "
                f"mean. Unless it is a logarithm already, write offset(log({typed(name)}))."
            )
    return warnings
