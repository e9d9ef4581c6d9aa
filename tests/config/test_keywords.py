from pathlib import Path

import numpy as np
import pytest
import yaml

from efi_lightning import InputError
from efi_lightning.config.check import check
from efi_lightning.config.compose import compose
from efi_lightning.config.files import GROUPS, keys_of, options
from efi_lightning.config.keywords import from_keywords
from efi_lightning.config.overrides import rewrite


def test_dicts_dotted_keys_and_the_command_line_agree():
    typed = check(compose(rewrite(["model=robust", "model.df=5", "sampler.step_size=0.1", "start={a.b: 1}"])))
    dicts = {"model": {"name": "robust", "df": 5}, "sampler": {"step_size": 0.1}, "start": {"a.b": 1}}
    dotted = {"model.df": 5, "model": "robust", "sampler.step_size": 0.1, "start.a.b": 1}
    assert check(from_keywords(dicts)) == check(from_keywords(dotted)) == typed


def test_one_call_does_not_change_the_defaults_of_the_next():
    from_keywords({"model.sigma": 3.0, "read": {"sheet": "a"}})
    config = from_keywords({})
    assert config["model"]["sigma"] is None and config["read"]["sheet"] is None


def test_values_become_plain():
    config = check(from_keywords({"seed": np.int64(3), "output": Path("a"), "inverse.widths": (np.int32(4), 2)}))
    assert yaml.safe_load(yaml.safe_dump(config)) == config
    assert config["inverse"]["widths"] == [4, 2]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"sead": 1}, "Did you mean 'seed'"),
        ({"sampler": "sghmcc"}, "Did you mean 'sghmc'"),
        ({"model": {"name": "robust", "dof": 3}}, "Did you mean 'model.df'"),
        ({"start": [1, 2]}, "must map names"),
        ({"model": "glmer"}, "Add a random effect"),
        ({"family": "poisson"}, "Did you mean 'model'"),
        ({"exposure": "t"}, r"offset\(log\(t\)\)"),
        ({"weights": np.ones(500)}, "^weights must name a column.{,99}$"),
        ({"precondition": "no"}, "true or false"),
    ],
)
def test_refusals(keywords, message):
    with pytest.raises(InputError, match=message):
        check(from_keywords(keywords))


def test_the_reference_names_every_key():
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text(encoding="utf-8")
    files = [(group, option) for group in GROUPS if group != "experiment" for option in options(group)]
    keys = {f"{group}.{key}" for group, option in files for key in keys_of(f"{group}/{option}") if key != "_target_"}
    keys |= {*keys_of("config"), *keys_of("predict"), *(option for _, option in files if "/" not in option)}
    assert [key for key in sorted(keys) if f"`{key}`" not in page and f"`{key}.*`" not in page] == []
