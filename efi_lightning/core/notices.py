"""Lines for the person at the keyboard. They go to standard error, so that results can be piped."""

import sys

from efi_lightning.core.wording import printable


def say(text: str) -> None:
    """Print a message, which may quote users' data, so that none of it can act on the terminal."""
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)
