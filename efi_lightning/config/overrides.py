"""Rewrites `key=value` arguments so that Hydra's grammar accepts formulas and paths as they are typed."""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException

from efi_lightning.config.files import GROUPS
from efi_lightning.config.text import split, unquote
from efi_lightning.core.errors import InputError

PATHS = ("data", "output", "resume", "run")
# Under -m a comma in these is still a comma, since nobody sweeps over them and their values often hold one.
_NEVER_SWEPT = re.compile(r"output|resume|test|subset|read\.(separator|decimal|thousands|names|missing|text|fill)")
_NAMES = r"model\.(file|success|treatment)|read\.(sheet|encoding)|logger\.(project|entity|group|run_name)"
_TEXT = re.compile(
    rf"{'|'.join(PATHS)}|formula|weights|frequencies|subset|test|means|bounds|fixed|start|truth|derive(\..+)?|{_NAMES}"
)
_ARGUMENT = re.compile(r"(?P<prefix>\+{0,2}|~)(?P<key>[\w.@/-]+)(=(?P<value>.*))?", re.DOTALL)


def key_of(argument: str) -> str:
    """The key that an argument sets."""
    return argument.lstrip("+~").partition("=")[0]


def names_a_file(model: str) -> bool:
    """Whether `model=` names a class in a file of the user's, and not a built-in model."""
    return ".py:" in model or model.endswith(".py")


def rewrite(arguments: list[str], sweep: bool = False) -> list[str]:
    """Turn a command line's `key=value` arguments into Hydra overrides.

    Args:
        arguments: As the shell passed them.
        sweep: Whether commas separate the values of a sweep.
    """
    return [override for argument in arguments for override in _rewrite(argument, sweep)]


def _rewrite(argument: str, sweep: bool) -> list[str]:
    match = _ARGUMENT.fullmatch(argument)
    if match and (match["prefix"] == "~" or match["key"].startswith(("hydra.", "hydra/"))):
        return [argument]
    if match is None or match["value"] is None:
        raise InputError(
            f"Expected key=value, but got {argument!r}. Put quotes round a value that holds spaces, "
            'as in data="my table.csv" formula="y ~ x".'
        )
    key, value = match["key"], match["value"]
    if key == "model" and names_a_file(value):
        if sweep and _lists_values("model.file", value) and not all(map(names_a_file, split(value))):
            raise InputError("One sweep cannot mix built-in models with models from a file.")
        return ["~model", *_rewrite(f"model.file={value}", sweep)]
    if key in GROUPS:
        return [f"~{key}" if value == "null" else f"{key}={value}"]
    if value != "null" and (_TEXT.fullmatch(key) or _NEVER_SWEPT.fullmatch(key)):
        swept = sweep and not _NEVER_SWEPT.fullmatch(key) and _lists_values(key, value)
        value = ",".join(_quote(unquote(part)) for part in (split(value) if swept else [value]))
    elif not _in_grammar(value):
        value = _quote(value)  # The key may be a mistyped `formula`, which the check will say.
    # Hydra is told to add any key, so that one later check can judge them all and suggest the nearest.
    return [f"++{key}={value}"]


def _in_grammar(value: str) -> bool:
    try:
        OverridesParser.create().parse_override(f"key={value}")
    except HydraException:
        return False
    return True


def _lists_values(key: str, value: str) -> bool:
    """Whether the commas in a text clearly separate the values of a sweep, and are not part of one value."""
    parts = [unquote(part) for part in split(value)]
    if key in (*PATHS, "model.file"):
        paths = [text.rpartition(":")[0] if key == "model.file" else text for text in (value, *parts)]
        whole, *each = (os.path.lexists(os.path.expanduser(path)) for path in paths)  # noqa: PTH111
        return not whole and any(each)
    if key == "formula":
        return all("~" in part for part in parts)
    return key not in ("start", "derive", "truth", "bounds") or all(part.strip().startswith("{") for part in parts)


def _quote(text: str) -> str:
    """Protect text from Hydra's grammar, and from OmegaConf's interpolation after it."""
    literal = re.sub(r"(\\*)\$\{", lambda match: match[1] * 2 + r"\${", text)
    return QuotedString(literal, Quote.single).with_quotes()
