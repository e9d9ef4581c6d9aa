"""`efi fit`: one run, new or resumed."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from efi_lightning.cli.main import FAILED, REFUSED, UNTRUSTED
from efi_lightning.config.files import GROUPS, Config, options
from efi_lightning.config.saved import saved_config
from efi_lightning.config.text import shell_word
from efi_lightning.core.errors import InputError
from efi_lightning.core.notices import say

if TYPE_CHECKING:
    from efi_lightning.cli.arguments import Arguments

HELP = """\
Examples:
  efi fit data=penguins.csv formula="body_mass_g ~ flipper_length_mm + species"
  efi fit data=trial.xlsx model=logistic formula="cured ~ dose + age" output=runs/trial
  efi fit data=assay.csv model=nonlinear formula="rate ~ vmax*conc/(k + conc)" start="{vmax: 200, k: 0.1}"
  efi fit data=study.csv model=mediation formula="y ~ t + m + age; m ~ t + age"
  efi fit data=times.csv model=my_models.py:Weibull formula="time ~ dose"
  efi fit -m experiment=linear eta=2,4 lam=30,50
  efi fit resume=runs/trial

Usage: efi fit [key=value ...] [flags]

Keys:
  data, formula   The table (text, a workbook, Parquet, JSON, Stata, SPSS; - for standard input) and the formula
  model           One of the models below, or FILE.py:Class; options are written as model.df=5
  start           Starting values, by parameter name
  derive          Named functions of the parameters, as in derive="{ed50: -Intercept/dose}"
  means           Marginal means and their contrasts, as in means="diet | day" or means="Diet | Time=[10, 21]"
  level           The level of the intervals
  method          efi, exact, or auto: efi, then exact if that cannot be trusted
  ess             Sample until every parameter has this effective sample size, up to max_iterations
  iterations      Run exactly this many iterations after burn-in instead
  eta, lam        The weights in the energy; chosen from the data unless you set them
  chains, seed    The number of chains, and the random seed
  read.OPTION     How to read the table, as in read.sheet=Results or read.decimal=,
  output          The run folder; a new one under outputs/ unless you set it
  resume          A run folder to continue, or to extend with a larger ess or iterations
  trust           true lets a resumed run import the outside code that its config names
  quiet           true hides progress and notices

Groups:
GROUPS
  Your own classes: sampler._target_=my_parts.Mine, +callbacks.NAME._target_=..., logger._target_=...
  Other arguments of Lightning's Trainer: +trainer.profiler=simple

Flags:
  --cfg job       Print every key with its value, and stop
  -m              Sweep over comma-separated values
  Hydra's --config-dir, --config-path, --config-name, --package, --info and --hydra-help work too.

Exit status: 0 trusted, 3 finished but not trusted, 2 refused input, 1 a failure, 128 + N stopped by signal N.
"""


def help_text() -> str:
    import textwrap

    rows = [
        textwrap.fill(", ".join(options(group)), 110, initial_indent=f"  {group:<16}", subsequent_indent=" " * 18)
        for group in GROUPS
    ]
    return HELP.replace("GROUPS", "\n".join(filter(None, rows)))


def main(words: list[str]) -> int:
    from efi_lightning.cli.arguments import parse, show_config, show_hydra

    arguments = parse(words, "config")
    if show_hydra(arguments):
        return 0
    if arguments.multirun:
        from efi_lightning.cli.sweep import Kind, sweep
        from efi_lightning.config.check import check
        from efi_lightning.runs.run import run

        return sweep(arguments, Kind("efi fit", lambda config, _: check(config), partial(run, scored=True)))
    config = configure(arguments)
    if arguments.cfg:
        show_config(config, arguments.package)
        return 0
    return once(config, partial(_fit, config, typed_command(arguments, "efi fit")), config["method"] != "exact")


def once(config: Config, work: Callable[[], int], needs_ranks: bool) -> int:
    """Do a command's work on rank 0. Every rank gets its exit status, and only rank 0 prints."""
    from efi_lightning.config.settings import Placement
    from efi_lightning.runs.ranks.entry import ended_by_rank_zero, on_ranks

    try:
        return on_ranks(Placement.of(config["trainer"]), work, needs_ranks)
    except Exception as error:
        if not ended_by_rank_zero():
            raise
        return REFUSED if isinstance(error, InputError) else FAILED


def configure(arguments: "Arguments") -> Config:
    """The checked config of a command line, which starts from a saved config when it names one."""
    from efi_lightning.config import resume
    from efi_lightning.config.check import absolute, check
    from efi_lightning.config.compose import compose

    config = arguments.compose()
    if saved := config.get("resume") or arguments.saved:
        before = saved_config(Path(absolute(str(saved))))
        config = resume.with_changes(before, config, arguments.keys)
    for argument in arguments.typed:
        if argument.startswith("hydra.run.dir=") and not config.get("output"):
            config["output"] = compose([f"++output={argument.partition('=')[2]}"])["output"]
    return check(config)


def _fit(config: Config, command: str | None) -> int:
    """Run a checked config, print its results, and return the exit status."""
    from efi_lightning.runs.folder import folder_of
    from efi_lightning.runs.requeue import default_folder, requeueing
    from efi_lightning.runs.run import run

    folder = folder_of(config) or default_folder(config)
    with requeueing():
        fit = run(config, folder, resume=config["resume"] is not None, command=command)

    from efi_lightning.results.terminal import print_fit

    print_fit(fit)
    sys.stdout.flush()  # A launcher may end this process as soon as another rank has ended.
    if not config["quiet"]:
        shown = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
        say(f"The run is saved in {shown}. Open {shown / 'report.html'} for the report.")
    return 0 if fit.trusted else UNTRUSTED


def typed_command(arguments: "Arguments", name: str) -> str | None:
    """What to type to get the same draws again; None when that takes more than this command line."""
    if "resume" in arguments.keys or arguments.folders or arguments.saved:
        return None
    pairs = (argument.partition("=") for argument in arguments.typed if not argument.startswith("output="))
    return " ".join(
        [name, *(f"{key}={shell_word(text)}" if is_set else shell_word(key) for key, is_set, text in pairs)]
    )
