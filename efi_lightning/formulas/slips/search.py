"""The whole search for slips, in the two places where it is made."""

from efi_lightning.core.design import Equation, Reading
from efi_lightning.formulas.calls import label
from efi_lightning.formulas.columns import Columns
from efi_lightning.formulas.formula import ParsedEquation, only_categories
from efi_lightning.formulas.letter_case import typed_names
from efi_lightning.formulas.slips.codes import missing_codes
from efi_lightning.formulas.slips.errors import mistaken_errors
from efi_lightning.formulas.slips.restarts import restarting_labels
from efi_lightning.formulas.slips.serials import dates_as_numbers
from efi_lightning.formulas.slips.shifted import lags_across_series, shifted_responses
from efi_lightning.formulas.slips.tallies import counts_as_weights
from efi_lightning.formulas.slips.totals import mistaken_totals


def in_columns(
    equations: list[ParsedEquation], reading: Reading, subset: str | None, names: list[str], columns: Columns
) -> list[str]:
    """Before the design is built, since these may be why it is refused. `names` are the used columns."""
    groupings = [node for parsed in equations for side in parsed.sides for node in side.groupings]
    labels = {label(node) for node in (*groupings, equations[0].frequencies) if node}
    numeric = (set(names) - only_categories(equations, reading)) | set(typed_names(subset or ""))
    return [
        *missing_codes(columns, names, labels),
        *dates_as_numbers(columns.table, [name for name in columns.table.frame if name in numeric]),
    ]


def in_design(parsed: ParsedEquation, equation: Equation, reading: Reading, columns: Columns) -> list[str]:
    return [
        *restarting_labels(equation, parsed.predictors, columns),
        *mistaken_totals(parsed, equation, reading, columns),
        *counts_as_weights(parsed, equation, columns),
        *mistaken_errors(parsed, columns),
        *lags_across_series(parsed, columns),
        *shifted_responses(parsed, reading, columns),
    ]
