"""A run folder is data: the outside code that it names runs only if the user names it too, or says `trust=true`."""

from collections.abc import Mapping
from typing import Any

from efi_lightning.config.files import COMPONENTS, Config
from efi_lightning.config.targets import outside
from efi_lightning.config.text import shell_word
from efi_lightning.core.errors import InputError
from efi_lightning.core.wording import printable


def refuse_unnamed(config: Config, given: Config) -> None:
    """Refuse a config, made from a saved one, that would import anything which the user's own settings do not."""
    named = outside(given)
    unnamed = {key: target for key, target in outside(config).items() if named.get(key) != target}
    if unnamed and given.get("trust") is not True:
        raise InputError(refusal(unnamed))


def refusal(unnamed: Mapping[str, str]) -> str:
    return printable(
        "This run names code from outside EFI Lightning, which runs only when you name it again. It would import: "
        f"{' '.join(_words(unnamed))}. If you trust that code, add those settings, or add trust=true."
    )


def objects_in(config: Config) -> dict[str, Any]:
    """By group, the names of the parts that were Python objects, which no config can make again."""
    nodes = {group: config.get(group) for group in COMPONENTS}
    return {
        group: node["object"]
        for group, node in nodes.items()
        if isinstance(node, dict) and "object" in node and "module" not in node
    }


def naming_words(config: Config) -> list[str]:
    """What to add to `resume=` on a command line, so that this config's own code is named again."""
    objects = {
        "model" if group == "model" else f"{group}._target_": f"{'FILE.py:' if group == 'model' else 'MODULE.'}{name}"
        for group, name in objects_in(config).items()
    }
    return _words(objects | outside(config))


def _words(settings: Mapping[str, str]) -> list[str]:
    return [f"{shell_word(key)}={shell_word(value)}" for key, value in settings.items()]
