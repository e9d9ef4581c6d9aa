"""Columns whose header is in another letter case than the name that is typed for them."""

import re
from collections.abc import Collection, Iterator, Sequence

from efi_lightning.core.design import Reading
from efi_lightning.core.errors import InputError
from efi_lightning.formulas import syntax
from efi_lightning.formulas.calls import TRUTHS
from efi_lightning.formulas.functions import CONSTANTS
from efi_lightning.formulas.which_side import is_symbol, reads_as_terms
from efi_lightning.tables.columns import other_spellings
from efi_lightning.tables.options import clean_name

_RESERVED = {*CONSTANTS, *TRUTHS, "and", "or", "not", "in", "Inf", "inf", "None", "NULL"}
_CONTRAST = re.compile(r",\s*(contrasts\s*=\s*)?(?i:treatment|sum|helmert|diff|poly)\s*(?=[,)])")


def respelled(formula: str, others: Sequence[str | None], reading: Reading, columns: Sequence[str]) -> dict[str, str]:
    """The name that is typed for each such column, by its header. A name that may be a parameter stays one.

    Args:
        others: The weights, the subset and the like, in which every name is a column.
    """
    if not isinstance(formula, str):
        return {}
    typed = [name for text in others if isinstance(text, str) for name in (clean_name(text), *typed_names(text))]
    parameters: set[str] = set()
    try:
        sides = [syntax.split(part, "~") for part in syntax.split(formula, ";") if part.strip()]
    except InputError:
        return {}
    for place, (left, *right) in enumerate(sides):
        is_equation = place < reading.equations or reading.more_equations
        if is_equation:
            typed += typed_names(left)
        else:
            parameters.update(typed_names(left))
        for text in right:
            if is_equation and _may_have_parameters(text, reading, columns):
                parameters.update(name for name in typed_names(text) if name not in columns)
            typed += typed_names(text)
    return other_spellings([name for name in typed if name not in parameters], columns)


def typed_names(text: str) -> Iterator[str]:
    """The names that stand for values, and not for functions, keywords or contrasts."""
    text = _CONTRAST.sub("", text) if re.search(r"\bC\(", text) else text
    depth = 0
    for token in syntax.TOKEN.finditer(text):
        depth += (token[0] == "(") - (token[0] == ")")
        after, name = text[token.end() : token.end() + 20].lstrip(), token["name"]
        if token["ticked"] or (token["string"] and text[: token.start()].endswith("Q(")):
            yield clean_name(token[0][1:-1])
        elif name and name not in _RESERVED and after[:1] != "(" and not (depth and re.match("=[^=]", after)):
            yield name


def _may_have_parameters(text: str, reading: Reading, columns: Collection[str]) -> bool:
    if reading.right != "either":
        return reading.right == "expression"
    unknown = [name for name in typed_names(text) if name not in columns]
    matched = other_spellings(list(typed_names(text)), columns).values()
    if not set(unknown) <= set(matched):
        return True
    multiplied = any(is_symbol(name) for name in unknown) and any(sign in text for sign in "*/^")
    return bool(unknown) and (multiplied or not reads_as_terms(text, [*columns, *matched]))
