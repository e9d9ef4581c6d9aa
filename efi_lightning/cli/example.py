"""`efi example`: small simulated tables to try the package on. scripts/make_examples.py makes them."""

from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path

from efi_lightning.config.text import shell_word
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say
from efi_lightning.core.suggest import nearest, quoted

HELP = """\
Examples:
  efi example
  efi example growth
  efi example dose_response output=assay.csv

Usage: efi example [NAME] [output=FILE]

With no name, lists the simulated tables that come with the package. With one, writes NAME.csv in this folder, or the
file that output names, and prints the command that fits it. No file is overwritten.
"""


@dataclass(frozen=True)
class Example:
    """What a table shows, and the settings that fit it."""

    subject: str
    formula: str
    model: str | None = None
    simulator: str | None = None  # the class in the example's own Python file, which is written beside the table

    def command(self, path: str) -> str:
        own = self.simulator and shell_word(f"{Path(path).with_suffix('.py')}:{self.simulator}")
        model = f" model={own or self.model}" if own or self.model else ""
        return f'efi fit data={shell_word(path)}{model} formula="{self.formula}"'


EXAMPLES = {
    "growth": Example("Linear regression with a factor: seedlings' height by light and soil", "height ~ light + soil"),
    "dose_response": Example(
        "A dose-response curve and its EC50: cell viability",
        "viability ~ bottom + (top - bottom)/(1 + (dose/ec50)^hill)",
        "nonlinear",
    ),
    "trial": Example("Logistic regression and odds ratios: cure by arm and age", "cured ~ arm + age", "logistic"),
    "counts": Example(
        "Poisson regression with an exposure: moths in traps",
        "moths ~ habitat + temperature + offset(log(nights))",
        "poisson",
    ),
    "survival": Example(
        "Censored survival times: bearings under load", "censored(hours, failed) ~ load + grease", "survival"
    ),
    "repeated": Example(
        "A random effect for repeated measurements: patients' strength", "strength ~ week + (1 | patient)"
    ),
    "outbreak": Example(
        "A simulator with no likelihood: an epidemic's reported cases", "cases ~ day", None, "Outbreak"
    ),
}


def help_text() -> str:
    return HELP


def main(words: list[str]) -> int:
    if not words:
        print("\n".join(f"{name:<15}{example.subject}" for name, example in EXAMPLES.items()))
        say("All are simulated. To write one and see the command that fits it: efi example growth")
        return 0
    outputs = [word.removeprefix("output=") for word in words if word.startswith("output=")]
    names = [word.removesuffix(".csv") for word in words if not word.startswith("output=")]
    if len(names) != 1 or len(outputs) > 1 or "" in outputs:
        raise InputError("efi example takes one name, and output=FILE if you like, as in: efi example growth")
    if (name := names[0]) not in EXAMPLES:
        hint = nearest(name, EXAMPLES)
        raise InputError(f"There is no example {quoted(name)}.{hint} The examples are {', '.join(EXAMPLES)}.")
    path = Path(outputs[0] if outputs else f"{name}.csv")
    path = path.expanduser() if path.parts[:1] == ("~",) else path
    folder = files("efi_lightning.cli").joinpath("examples")
    if EXAMPLES[name].simulator:
        if path.suffix == ".py":
            raise InputError("output names the table. The simulator is written beside it, with the ending .py.")
        _write(folder.joinpath(f"{name}.py").read_bytes(), path.with_suffix(".py"), "simulator", "")
    _write(folder.joinpath(f"{name}.csv").read_bytes(), path)
    print(EXAMPLES[name].command(str(path)))
    return 0


def _write(content: bytes, path: Path, what: str = "simulated table", then: str = " Fit it with:") -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with path.open("xb") as file:
            file.write(content)
    except FileExistsError:
        if not path.is_file() or path.stat().st_size != len(content) or path.read_bytes() != content:
            raise InputError(f"{path} exists already, and is left as it is. Name another with output=FILE.") from None
        say(f"{path} holds this example already.{then}")
    else:
        say(f"Wrote the {what} {path}.{then}")
