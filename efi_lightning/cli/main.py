"""The console script: chooses a subcommand, and turns what happens into one message and an exit status."""

import gc
import importlib
import io
import os
import signal
import sys

from efi_lightning import __version__
from efi_lightning.cli.start_up import spare_imports_from_collection
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.core.suggest import nearest

COMMANDS = {
    "fit": "Fit a model to a table, or resume a run",
    "predict": "Predict new rows from a saved run",
    "study": "Measure how often the intervals cover, on simulated tables",
    "example": "List the small simulated tables to try, or write one",
}
FAILED, REFUSED, UNTRUSTED = 1, 2, 3

HELP = """\
Examples:
  efi example growth
  efi fit data=growth.csv formula="height ~ light + soil"
  efi fit data=trial.xlsx model=logistic formula="cured ~ dose + age" output=runs/trial
  efi predict run=runs/trial data=new_patients.csv output=predictions.csv

Extended fiducial inference: intervals and tests from a table and the equation that generated it.

Usage: efi COMMAND [key=value ...]

Commands:
{commands}

`efi COMMAND --help` lists a command's keys, and `efi --version` prints the version.
"""


def main() -> None:
    """Run the command line of this process, and end the process."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # A name with an accent must not fail in an ASCII locale.
    spare_imports_from_collection()
    status = execute(sys.argv[1:])
    gc.freeze()  # Or the collector would walk over everything once more at exit.
    sys.exit(status)


def execute(arguments: list[str]) -> int:
    """Run `efi` with these arguments, and return its exit status."""
    try:
        status = _dispatch(arguments)
        sys.stdout.flush()
        return status
    except InputError as error:
        say(f"Error: {error}")
        return REFUSED
    except SystemExit as stop:
        if not isinstance(stop.code, int):
            raise
        return stop.code
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:
        # The reader has gone, as in `efi predict ... | head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + 13
    except OSError as error:
        say(f"Error: {error.strerror or error}" + (f": {error.filename}" if error.filename else ""))
        for note in getattr(error, "__notes__", ()):
            say(note)
        return FAILED


def _dispatch(arguments: list[str]) -> int:
    name, *rest = arguments or ["--help"]
    if name == "help" and rest:
        name, rest = rest[0], ["--help"]
    if name in ("--help", "-h", "help"):
        print(HELP.format(commands="\n".join(f"  {name:<10}{job}" for name, job in COMMANDS.items())), end="")
        return 0
    if name in ("--version", "-V"):
        print(f"efi {__version__}")
        return 0
    if name not in COMMANDS:
        hint = " Put the command first, as in: efi fit data=..." if "=" in name else nearest(name, COMMANDS)
        raise InputError(f"There is no command {name!r}.{hint or ' The commands are ' + ', '.join(COMMANDS) + '.'}")
    command = importlib.import_module(f"efi_lightning.cli.{name}")
    if (not rest and name != "example") or {"--help", "-h"} & set(rest):
        print(command.help_text(), end="", file=sys.stdout if rest else sys.stderr)
        return 0 if rest else REFUSED
    return command.main(rest)
