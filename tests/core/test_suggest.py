import subprocess
import sys

from efi_lightning.core.suggest import listing, nearest, other_model, quoted


def test_nearest():
    names = ["flipper_length_mm", "Species", "sex"]
    assert nearest("SPECEIS", names) == " Did you mean 'Species'?"
    assert nearest("flipper", names) == " Did you mean 'flipper_length_mm'?"
    assert nearest("weight", names) == ""
    assert nearest("sead", ["read", "seed"]) == " Did you mean 'seed'?"


def test_other_packages_names_for_a_model_get_the_right_cure():
    assert "model=logistic" in other_model("Binomial") and "model.link=probit" in other_model("probit")
    assert other_model("linaer") == ""


def test_values_in_messages_are_short_and_inert():
    assert quoted("\x1b[2J") == r"'\x1b[2J'"
    assert len(quoted("x" * 1000)) < 90
    assert listing("abc", most=2) == "'a', 'b' and 1 more"


def test_suggestions_import_nothing_heavy():
    code = "import sys, efi_lightning.core.suggest; print({'numpy', 'pandas', 'torch'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"


def test_only_what_is_close_is_suggested():
    functions = ["acos", "power", "exp", "log", "floor"]
    assert [nearest(word, functions) for word in ("factor", "where", "ns", "lag2")] == [""] * 4
    assert nearest("lgo", functions) == " Did you mean 'log'?"
    assert nearest("z", ["x", "y"]) == nearest("ab", ["ax"]) == nearest("weight", ["width"]) == ""
