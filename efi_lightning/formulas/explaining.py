"""A refusal, together with what was done to the table before it."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from efi_lightning.core.errors import InputError

# No other rows would mend a wrong cell, a wrong setting or a part of the formula that the model cannot take.
_OF_A_CELL = re.compile(r"""\brow [\d'"]""")
_OF_THE_REQUEST = re.compile(r"(start|bounds|fixed|model\.\w+) |The model \w+ cannot take|.* cannot be combined with")


@contextmanager
def explaining(losses: Sequence[str], warnings: Sequence[str]) -> Iterator[None]:
    """Put the rows that were dropped before a refusal, and the signs of a misread column after it.

    Both are read when the refusal comes, so they may still grow.
    """
    try:
        yield
    except InputError as error:
        message = str(error)
        if _OF_THE_REQUEST.match(message):
            raise
        told = [] if _OF_A_CELL.search(message) else losses
        # A warning about the gaps begins with the count of the dropped rows.
        before = [next((warning for warning in warnings if warning.startswith(loss)), loss) for loss in told]
        after = [warning for warning in warnings if not warning.startswith(tuple(losses))]
        error.args = (" ".join([*before, *["In the rows that are left:"] * bool(before), message, *after]),)
        raise
