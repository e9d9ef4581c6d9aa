"""Composes the config with a Hydra of our own, so that one that the user is running is left alone."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from typing import Any

from hydra import initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import ConfigSearchPath, SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from efi_lightning.config.files import COMPONENTS, CONF, Config, default_of, default_option
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import unknown_option

_folders: ContextVar[Sequence[Path]] = ContextVar("folders", default=())


def compose(overrides: Sequence[str] = (), name: str = "config", folders: Sequence[Path] = ()) -> Config:
    """The plain config that Hydra overrides give. It is not yet checked."""
    with hydra_errors(), own_hydra(folders) as loader:
        return plain(retargeted(partial(loader.load_configuration, name, run_mode=RunMode.RUN), overrides))


def retargeted(load: Callable[[list[str]], DictConfig], overrides: Sequence[str]) -> DictConfig:
    """Compose, given Hydra's function that does so.

    Hydra merges `sampler._target_=mine.Mine` into the default sampler's keys, which that class would then be handed
    in place of its own defaults. So a group whose default has been given another class is composed without it.
    """
    composed = load(list(overrides))
    dropped = [
        group
        for group in COMPONENTS
        if composed.hydra.runtime.choices.get(group) == default_option(group)
        and isinstance(node := composed.get(group), DictConfig)
        and node.get("_target_") not in (None, default_of(group)["_target_"])
    ]
    gone = {f"~{group}.{key}" for group in dropped for key in default_of(group)}
    kept = [override for override in overrides if override not in gone]
    return load([*kept, *(f"~{group}" for group in dropped)]) if dropped else composed


@contextmanager
def own_hydra(folders: Sequence[Path]) -> Iterator[ConfigLoader]:
    """A Hydra that looks for configs in the user's folders, and then in ours."""
    with set_aside(), searching(folders):
        initialize_config_dir(str(CONF), job_name="efi", version_base="1.3")
        yield GlobalHydra.instance().config_loader()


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
        if error.missing_cfg_file == "hydra/sweeper/optuna":
            raise InputError('A search needs Optuna. Install it with pip install "efi-lightning[optuna]".') from None
        if not error.options:
            raise InputError(f"There is no config called {error.missing_cfg_file!r}.") from None
        raise InputError(unknown_option(group, option, error.options)) from None
    except OverrideParseException as error:
        raise InputError(f"Cannot read {error.override.lstrip('+')!r}: it is not a valid value.") from None
    except (HydraException, OmegaConfBaseException) as error:
        message = str(error) or str(error.__cause__)
        if swept := re.match(r"(?:Ambiguous value for argument|Sweep parameters) '\+*(.*)'", message):
            raise InputError(f"{swept[1]} gives several values. Add -m to sweep over them.") from None
        raise InputError(message.strip().splitlines()[0].replace("++", "")) from None


@contextmanager
def set_aside() -> Iterator[None]:
    """Hydra keeps one app's state for the whole process, so that of a user's app is put away, and back afterwards.

    That includes their structured configs, which Hydra would merge into any of ours that has the same name.
    """
    Plugins.instance()  # The first call stores the launchers' and the sweepers' configs.
    app, store, version, job = GlobalHydra.instance(), ConfigStore.instance(), VersionBase.instance(), JobRuntime()
    theirs = app.hydra, store.repo, version.version_base, job.conf.copy()
    app.clear()
    store.repo = {key: node for key, node in store.repo.items() if key in ("hydra", "_dummy_empty_config_.yaml")}
    try:
        yield
    finally:
        app.hydra, store.repo, version.version_base, job.conf = theirs
        GlobalHydra.set_instance(app)


@contextmanager
def searching(folders: Sequence[Path]) -> Iterator[None]:
    """A Hydra that starts within this block looks in these folders first."""
    if folders:
        Plugins.instance().register(_UsersFolders)
    token = _folders.set(folders)
    try:
        yield
    finally:
        _folders.reset(token)


class _UsersFolders(SearchPathPlugin):
    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in _folders.get():
            search_path.prepend("user", f"file://{folder.resolve()}", SearchPathQuery(provider="main"))
