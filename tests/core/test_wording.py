import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from efi_lightning.core.wording import p_value_text, printable, rounded, rounded_interval

quick = settings(derandomize=True, max_examples=200, deadline=None)


@pytest.mark.parametrize(
    ("value", "uncertainty", "text"),
    [
        (40.7054, 3.07, "40.7"),
        (-4031.48, 584.2, "-4030"),
        (0.0641212, 0.00828, "0.0641"),
        (1e9 + 0.12345, 0.02, "1000000000.123"),
        (-3.16082e-15, 4.9e-17, "-3.161e-15"),
        (-0.0004, 2.0, "-0.0004"),
        (2.5, 0.0, "2.5"),
        (float("nan"), 1.0, "-"),
    ],
)
def test_rounding(value, uncertainty, text):
    assert rounded(value, uncertainty) == text


@quick
@given(st.floats(-1e300, 1e300), st.floats(1e-300, 1e300))
def test_rounding_keeps_the_sign_and_loses_little(value, uncertainty):
    shown = float(rounded(value, uncertainty))
    assert abs(shown - value) <= 0.0501 * uncertainty + 1e-14 * abs(value)
    assert (shown > 0, shown < 0) == (value > 0, value < 0)


def test_a_long_tail_does_not_blur_the_short_arm():
    assert rounded_interval(1.234, 1.011, 5000.0) == ("1.23", "1.01", "5000")
    assert rounded_interval(183.4, 42.1, float("inf")) == ("183", "42", "inf")
    assert rounded_interval(3183.4, 47.1, float("inf"))[1] == "47"


@quick
@given(st.floats(0, 1), st.floats(1e-7, 1))
def test_a_p_value_is_never_printed_below_its_resolution(p_value, resolution):
    assert float(p_value_text(p_value, resolution).split()[-1]) >= resolution * (1 - 1e-11)


def test_p_value_text():
    assert [p_value_text(p, 0.00093) for p in (0.0314, 0.00093, 1.0)] == ["p = 0.031", "p < 0.001", "p = 1"]


def test_only_characters_that_act_are_spelled_out():
    assert printable("é 日本\u00a0[b]\x1b[0m\n\u202e") == "é 日本\u00a0[b]\\x1b[0m\\n\\u202e"
