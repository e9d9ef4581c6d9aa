"""`efi study`: how often the intervals cover, on simulated tables."""

import sys
from functools import partial

from efi_lightning.config.files import Config, keys_of, options
from efi_lightning.config.saved import saved_config
from efi_lightning.core.notices import say

HELP = """\
Examples:
  efi study experiment=linear replicates=1000
  efi study run=runs/trial
  efi study data=doses.csv model=my_models.py:Weibull formula="time ~ dose" truth="{a: 1, b: -0.5, shape: 2}"
  efi study -m experiment=behrens_fisher simulate.rows=100,1000
  efi study resume=studies/linear replicates=2000

Usage: efi study [key=value ...] [flags]

Keys:
  experiment      One of the examples below
  run             A finished fit: simulate from its estimates, on its rows
  data, formula   Your own design: its predictors are kept and its responses are simulated
  truth           True values by parameter name, over those of the experiment or the run
  replicates      The number of simulated tables
  baselines       Classical methods to run on the same tables, as in baselines=[ols]; all that suit unless you set it
  output          The study's folder; a new one under outputs/ unless you set it
  resume          A study's folder to continue, or to extend with more replicates
  The keys, groups and flags of `efi fit` work too, and apply to each replicate.

Experiments:
EXPERIMENTS

Exit status: 0 finished, whatever it found, 2 refused input, 1 a failure, 128 + N stopped by signal N.
"""


def help_text() -> str:
    import textwrap

    names = textwrap.fill(", ".join(options("experiment")), 110, initial_indent="  ", subsequent_indent="  ")
    return HELP.replace("EXPERIMENTS", names)


def main(words: list[str]) -> int:
    from efi_lightning.cli.arguments import parse, show_config, show_hydra
    from efi_lightning.cli.fit import once, typed_command
    from efi_lightning.config.resume import with_changes
    from efi_lightning.studies.request import checked, configure

    arguments = parse(words, "study")
    if show_hydra(arguments):
        return 0
    if arguments.multirun:
        from efi_lightning.cli.sweep import Kind, sweep
        from efi_lightning.studies.run import run_study
        from efi_lightning.sweeps.findings import of_study

        return sweep(arguments, Kind("efi study", configure, run_study, "study.csv", of_study))
    config = arguments.compose()
    if arguments.saved and not config.get("resume"):
        config = checked(with_changes(keys_of("study") | saved_config(arguments.saved), config, arguments.keys))
    else:
        config = configure(config, arguments.keys)
    if arguments.cfg:
        show_config(config, arguments.package)
        return 0
    return once(config, partial(_study, config, typed_command(arguments, "efi study")), needs_ranks=True)


def _study(config: Config, command: str | None) -> int:
    from efi_lightning.runs.folder import folder_of
    from efi_lightning.runs.requeue import default_folder, requeueing
    from efi_lightning.studies.run import run_study

    folder = folder_of(config) or default_folder(config)
    with requeueing():
        study = run_study(config, folder, resume=config["resume"] is not None, command=command)

    from efi_lightning.studies.display import print_study

    print_study(study, sys.stdout)
    sys.stdout.flush()
    if not config["quiet"]:
        say(f"The study is saved in {folder}. Open report.html there for its page.")
    return 0
