"""What is typed on the command line must reach the config as it was typed."""

import subprocess

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given, settings
from hypothesis import strategies as st
from omegaconf import OmegaConf

from efi_lightning import InputError
from efi_lightning.config.check import check
from efi_lightning.config.compose import compose
from efi_lightning.config.files import GROUPS, options
from efi_lightning.config.overrides import rewrite
from efi_lightning.config.text import parse_list, parse_mapping, shell_word, unquote

QUICK = settings(derandomize=True, max_examples=150, deadline=None, database=None)


def typed(*words):
    return check(compose(rewrite(list(words))))


@QUICK
@given(st.text(alphabet="ab é\\'\"${}:,=~()[]`#?\n", min_size=1))
@example("\\${oc.env:HOME}")
@example("ends with \\")
def test_any_text_survives_hydras_grammar_and_interpolation(text):
    (override,) = OverridesParser.create().parse_overrides(rewrite([f"formula={text}"]))
    assert OmegaConf.to_container(OmegaConf.create({"key": override.value()}), resolve=True)["key"] == unquote(text)


def test_formulas_paths_and_levels_stay_as_typed(tmp_path):
    formula = "`größe (cm)` ~ poly(x, 2) + C(g, levels=['a', 'b']) + `${oc.env:HOME}`; m ~ t"
    path = tmp_path / "données = 1,2 ${x} [é].csv"
    config = typed(f"formula={formula}", f"data={path}", "model=logistic", "model.success=yes", "read.decimal=,")
    assert (config["formula"], config["data"]) == (formula, str(path))
    assert (config["model"]["success"], config["read"]["decimal"]) == ("yes", ",")


def test_start_derive_and_lists():
    config = typed(
        "start={vmax: 200, é: 1e-3, a:b: -2, g[T.x, y]: 4}",
        "derive={ed50: -Intercept/dose, no: max(a, b) + a:b}",
        "read.names=[no, 007, 'a, b']",
        "read.missing=-999",
    )
    assert config["start"] == {"vmax": 200, "é": 0.001, "a:b": -2, "g[T.x, y]": 4}
    assert config["derive"] == {"ed50": "-Intercept/dose", "no": "max(a, b) + a:b"}
    assert (config["read"]["names"], config["read"]["missing"]) == (["no", "007", "a, b"], ["-999"])


NAMES = st.lists(st.text("abé", min_size=1), min_size=1, max_size=2).map(":".join)


@QUICK
@given(st.dictionaries(NAMES, st.sampled_from(["1", "f(a, b)", "a:b"])))
def test_a_mapping_reads_back(mapping):
    assert (
        parse_mapping("derive", "{" + ", ".join(f"{key}: {value}" for key, value in mapping.items()) + "}") == mapping
    )


@settings(QUICK, max_examples=20)
@given(st.lists(st.text(alphabet="a é\\'\"${}~*!`;#\n"), min_size=1))
def test_a_shell_reads_a_printed_command_back_as_it_was(texts):
    script = "printf '%s\\0' " + " ".join(map(shell_word, texts))
    assert subprocess.run(["sh", "-c", script], capture_output=True).stdout.decode().split("\0")[:-1] == texts


def test_an_apostrophe_in_a_name_is_not_a_quote():
    assert parse_list("mother's age, father's age") == ["mother's age", "father's age"]


def test_ordinary_hydra_overrides():
    config = typed(
        "inverse.widths=[8,4]", "+eta=2", "lam=${eta}", "++seed=3", "start.k=1", "+derive.r=a/(b)", "formula='y ~ x'"
    )
    assert (config["inverse"]["widths"], config["eta"], config["lam"], config["seed"]) == ([8, 4], 2, 2, 3)
    assert (config["start"], config["derive"], config["formula"]) == ({"k": 1}, {"r": "a/(b)"}, "y ~ x")


def test_a_model_file_replaces_the_built_in():
    assert typed("model=my models.py:Weibull")["model"] == {"file": "my models.py:Weibull"}


def test_a_sweep_splits_only_at_commas_outside_brackets():
    words = rewrite(["formula=y ~ poly(x, 2),y ~ x", "eta=2,4", "read.decimal=,", "start={a: 1, b: 2}"], sweep=True)
    formula, eta, decimal, start = OverridesParser.create().parse_overrides(words)
    assert list(formula.sweep_string_iterator()) == ["'y ~ poly(x, 2)'", "'y ~ x'"]
    assert (eta.is_sweep_override(), decimal.value(), start.value()) == (True, ",", "{a: 1, b: 2}")


@pytest.mark.parametrize("group", GROUPS)
def test_every_config_composes_and_passes_the_check(group):
    for option in options(group):
        model = typed(f"{group}={option}")["model"]
        assert "module" in model or model["_target_"].startswith("efi_lightning.models.")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["formla=y ~ x"], "Did you mean 'formula'"),
        (["+sed=1"], "Did you mean 'seed'"),
        (["lambda=30"], "Did you mean 'lam'"),
        (["sheet=2"], "Did you mean 'read.sheet'"),
        (["+sampler.stepsize=0.1"], "Did you mean 'sampler.step_size'"),
        (["trainer.device=1"], "Did you mean 'trainer.devices'"),
        (["model.df=5"], "no key 'model.df'"),
        (["model=logistc"], "Did you mean 'logistic'"),
        (["method=exat"], "Did you mean 'exact'"),
        (["model._target_=efi_lightning.models.linear.Lineer"], "not a model of this package"),
        (["level=95"], "between 0 and 1"),
        (["ess=0"], "ess must be"),
        (["lam=nan"], "lam must be"),
        (["chains=2.5"], "chains must be a whole number"),
        (["seed=-1"], "seed must be"),
        (["seed=null"], "seed must be"),
        (["~seed"], "needs 'seed'"),
        (["read.case=lower"], "merge or keep"),
        (["start={k: many}"], "finite number"),
        (["derive={a / b}"], "must look like"),
        (["eta=2,4"], "Add -m"),
        (["eta=(2"], "eta must be a number .* not '\\(2'"),
        (["sampler=(a"], "Cannot read 'sampler=\\(a'"),
        (["formula=y", "x"], "Put quotes round"),
    ],
)
def test_refusals_name_the_cause(words, message):
    with pytest.raises(InputError, match=message):
        typed(*words)
