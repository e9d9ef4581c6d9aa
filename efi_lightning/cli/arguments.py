"""Separates Hydra's flags from `key=value` arguments, and serves the flags that only print."""

import argparse
import re
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import yaml

from efi_lightning.config.compose import compose, searching, set_aside
from efi_lightning.config.files import CONF, Config
from efi_lightning.config.overrides import key_of, rewrite
from efi_lightning.config.saved import is_run_folder
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest

_INFO = ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]


@dataclass
class Arguments:
    """A parsed command line.

    Attributes:
        typed: The `key=value` arguments as they were typed.
        multirun: Whether -m was given.
        name: The primary config.
        folders: The user's folders of configs.
        cfg, package, info, hydra_help: Hydra's flags of those names.
        saved: A run folder that was named as a folder of configs. It is data from elsewhere, so Hydra never sees it.
    """

    typed: list[str]
    multirun: bool
    name: str
    folders: list[Path]
    cfg: str | None
    package: str | None
    info: str | None
    hydra_help: bool
    saved: Path | None = None

    @property
    def overrides(self) -> list[str]:
        """The arguments in Hydra's grammar."""
        return rewrite(self.typed, sweep=self.multirun)

    @property
    def keys(self) -> list[str]:
        """The config keys that were set, other than Hydra's own."""
        return [key for key in map(key_of, self.typed) if not key.startswith(("hydra.", "hydra/"))]

    def compose(self) -> Config:
        return compose(self.overrides, self.name, self.folders)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}.")


def parse(arguments: list[str], name: str) -> Arguments:
    """Parse the arguments of a subcommand whose primary config is `name`."""
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
    parser.add_argument("--package", "-p")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--info", "-i", nargs="?", const="all", choices=_INFO)
    parser.add_argument("--hydra-help", action="store_true")
    parser.add_argument("--config-name", "-cn", default=name)
    parser.add_argument("--config-path", "-cp", "--config-dir", "-cd", dest="folders", type=Path, action="append")
    flags, typed = parser.parse_known_args(arguments)
    for flag in (argument.partition("=")[0] for argument in typed if argument.startswith("-")):
        hint = nearest(flag, re.findall(r"(?<![\w-])--?[a-z][\w-]*", parser.format_help()))
        raise InputError(f"There is no flag {flag}." + (hint or f" Settings are written as {flag.lstrip('-')}=VALUE."))
    for folder in flags.folders or []:
        if not folder.is_dir():
            raise InputError(f"There is no folder of configs called {folder}.")
    multirun = flags.multirun or "hydra.mode=MULTIRUN" in typed
    name = flags.config_name.removesuffix(".yaml")
    folders = [folder for folder in flags.folders or [] if not is_run_folder(folder)]
    saved = next(filter(is_run_folder, flags.folders or []), None)
    return Arguments(typed, multirun, name, folders, flags.cfg, flags.package, flags.info, flags.hydra_help, saved)


def show_config(config: Config, package: str | None) -> None:
    """Serve `--cfg job`: print the config as a run would save it."""
    node = config
    for key in package.split(".") if package else []:
        if not isinstance(node, dict) or key not in node:
            raise InputError(f"The config has no {package!r}.")
        node = node[key]
    print(yaml.safe_dump(node, sort_keys=False, allow_unicode=True).removesuffix("...\n"), end="")


def show_hydra(arguments: Arguments) -> bool:
    """Serve the flags that ask about Hydra itself. Returns whether there was one."""
    if not (arguments.info or arguments.hydra_help or arguments.cfg in ("hydra", "all")):
        return False
    import hydra

    if not arguments.multirun:
        arguments.compose()  # Hydra's own report of a mistake is a traceback.
    flags = ["--info", arguments.info] if arguments.info else ["--cfg", arguments.cfg] if arguments.cfg else []
    flags += ["--package", arguments.package] if arguments.cfg and arguments.package else []
    command, sys.argv = sys.argv, ["efi", *arguments.overrides, *(flags or ["--hydra-help"])]
    try:
        with set_aside(), searching(arguments.folders):
            # A Hydra app reads its flags from nowhere but the command line.
            hydra.main(str(CONF), arguments.name, version_base="1.3")(lambda _: None)()
    finally:
        sys.argv = command
    return True
