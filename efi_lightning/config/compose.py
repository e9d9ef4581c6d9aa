"""Composes the config with a Hydra of our own, so that one that the user is running is left alone."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra.core.config_store import ConfigStore
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from packaging.version import Version

from efi_lightning.config.files import CONF, Config
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest


def search_path(folders: Sequence[Path] = ()) -> ConfigSearchPathImpl:
    """Where Hydra looks for configs: in the user's folders, then in ours."""
    Plugins.instance()  # The first call registers the readers of files and the launchers' configs.
    path = ConfigSearchPathImpl()
    path.append("hydra", "pkg://hydra.conf")
    for folder in (*folders, CONF):
        path.append("main", f"file://{folder.resolve()}")
    path.append("schema", "structured://")
    return path


def compose(overrides: Sequence[str] = (), name: str = "config", folders: Sequence[Path] = ()) -> Config:
    """The plain config that Hydra overrides give. It is not yet checked."""
    with hydra_errors(), _own_hydra():
        loader = ConfigLoaderImpl(search_path(folders))
        return plain(loader.load_configuration(name, list(overrides), RunMode.RUN))


def plain(composed: DictConfig) -> Config:
    """A composed config as plain containers, with interpolations resolved and without Hydra's own node."""
    with hydra_errors():
        return {str(key): _resolved(composed, str(key)) for key in composed if key != "hydra"}


def _resolved(composed: DictConfig, key: str) -> Any:
    if OmegaConf.is_missing(composed, key):
        return "???"
    value = composed[key]
    return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value


@contextmanager
def hydra_errors() -> Iterator[None]:
    """Turn Hydra's and OmegaConf's complaints into one short message."""
    try:
        yield
    except MissingConfigException as error:
        group, _, option = (error.missing_cfg_file or "").rpartition("/")
        if not error.options:
            raise InputError(f"There is no config called {error.missing_cfg_file!r}.") from None
        raise InputError(
            f"There is no {group} called {option!r}.{nearest(option, error.options)} "
            f"The choices are {', '.join(error.options)}."
        ) from None
    except OverrideParseException as error:
        raise InputError(f"Cannot read {error.override.lstrip('+')!r}: it is not a valid value.") from None
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error) or str(error.__cause__)
        if swept := re.match(r"(?:Ambiguous value for argument|Sweep parameters) '\+*(.*)'", message):
            raise InputError(f"{swept[1]} gives several values. Add -m to sweep over them.") from None
        raise InputError(message.strip().splitlines()[0].replace("++", "")) from None


@contextmanager
def _own_hydra() -> Iterator[None]:
    """Hide a user's structured configs, which Hydra would merge into any of ours that has the same name."""
    Plugins.instance()
    store, version = ConfigStore.instance(), VersionBase.instance()
    stored, base = store.repo, version.version_base
    store.repo = {key: node for key, node in stored.items() if key in ("hydra", "_dummy_empty_config_.yaml")}
    version.version_base = cast(Any, Version("1.3"))
    try:
        yield
    finally:
        store.repo, version.version_base = stored, base
