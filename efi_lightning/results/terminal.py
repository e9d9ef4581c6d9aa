"""A fit as text: the table of estimates and the verdict."""

import io
import sys
from collections.abc import Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from efi_lightning.core.wording import printable
from efi_lightning.results import display
from efi_lightning.results.record import FitRecord

_NARROWEST_NAMES = 16
_COLUMN_GAP = 3
_STYLES = {"good": "green", "doubt": "bold yellow", "bad": "bold red"}


def print_fit(fit: FitRecord) -> None:
    """Print the table and the verdict on standard output. Notices belong on standard error, and are left out."""
    _show(fit, Console(file=sys.stdout, force_jupyter=False))


def fit_text(fit: FitRecord) -> str:
    """What `print_fit` prints, without colour."""
    buffer = io.StringIO()
    _show(fit, Console(file=buffer, force_terminal=False, force_jupyter=False))
    return buffer.getvalue().rstrip()


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], console: Console) -> None:
    """Print names in the first column and numbers in the rest. Nothing is cut short or read as markup.

    Names fold on a narrow terminal. In a file or a pipe, each row stays on one line.
    """
    cells = [[_text(cell, console) for cell in row] for row in [header, *rows]]
    names, *numbers = (max(cell_len(cell.plain) for cell in column) for column in zip(*cells, strict=True))
    tight = console.is_terminal and names + sum(numbers) + _COLUMN_GAP * len(numbers) > console.width
    rest = sum(numbers) + (_COLUMN_GAP - tight) * len(numbers)
    if console.is_terminal:
        names = min(names, max(_NARROWEST_NAMES, console.width - rest))
    table = Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1 - tight, 0, 1), width=names + rest
    )
    table.add_column(cells[0][0], overflow="fold", width=names)
    for title, width in zip(cells[0][1:], numbers, strict=True):
        table.add_column(title, justify="right", width=width)
    for row in cells[1:]:
        table.add_row(*row)
    console.print(table, crop=False)


def _show(fit: FitRecord, console: Console) -> None:
    def say(text: str, style: str = "") -> None:
        console.print(_text(text, console, style), soft_wrap=True)

    say(fit.settings.formula, "bold")
    say(display.facts(fit))
    say("")
    tables = [display.summary_cells(fit), *display.ratio_cells(fit), display.term_cells(fit), *display.mean_cells(fit)]
    for cells in filter(None, [*tables, display.coverage_cells(fit)]):
        print_table(*cells, console)
        say("")
    for line in filter(None, [*display.extra_results(fit), display.tail_note(tables)]):
        say(line)
    for warning in fit.warnings:
        say(f"Warning: {warning}", "yellow")
    tone, heading, sentence = display.verdict(fit)
    say(f"{heading}. {sentence}", _STYLES[tone])
    for reason in fit.reasons:
        say(f"- {reason}")


def _text(text: str, console: Console, style: str = "") -> Text:
    return Text(printable(text).encode(console.encoding, "backslashreplace").decode(console.encoding), style)
