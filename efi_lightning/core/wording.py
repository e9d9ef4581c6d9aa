"""Names and numbers as they are shown to people. Files keep the originals."""

import math
import unicodedata
from decimal import ROUND_CEILING, Decimal

MISSING = "-"
# Persian and Indic scripts, and emoji, are spelled with these two invisible characters.
_JOINERS = "\u200c\u200d"


def printable(text: object) -> str:
    """The text with control and direction-changing characters spelled out, so that they cannot act."""
    return "".join(
        character
        if character.isprintable() or character in _JOINERS or unicodedata.category(character) == "Zs"
        else character.encode("unicode_escape").decode()
        for character in str(text)
    )


def rounded(value: float, uncertainty: float) -> str:
    """The value, to the place of the second significant digit of its uncertainty."""
    if not math.isfinite(value):
        return MISSING if math.isnan(value) else str(float(value))
    if not (math.isfinite(uncertainty) and uncertainty > 0):
        return f"{value:.6g}"
    if value == 0:
        return "0"
    leading = math.floor(math.log10(abs(value)))
    place = max(math.floor(math.log10(uncertainty)) - 1, leading - 15)
    # An end that is close to zero keeps one digit, because its sign matters.
    if abs(value) <= 10.0**place / 2:
        place = leading
    if -7 <= place <= 4 and leading < 12:
        return f"{round(value, -place):.{max(0, -place)}f}"
    return f"{value:.{max(0, leading - place)}e}"


def rounded_interval(estimate: float, lower: float, upper: float) -> tuple[str, str, str]:
    """An estimate and its ends, rounded alike. The shorter arm sets the place, since an sd can be all tail."""
    values = float(estimate), float(lower), float(upper)
    arms = [arm for arm in (values[0] - values[1], values[2] - values[0]) if 0 < arm < math.inf]
    if not arms and math.inf in map(abs, values):
        arms = [abs(value) / 5 for value in values if math.isfinite(value)]
    is_open = math.inf in map(abs, values)

    def shown(value: float) -> str:
        # An end that lies many decades beyond the rest needs no more digits than they do.
        doubt = max(min(arms, default=0) / 2, abs(value - values[0]) / 200 if math.isfinite(values[0]) else 0)
        # Opposite an open end, the closed one is the whole answer, however far off the estimate lies.
        return rounded(value, min(doubt, abs(value)) if is_open and value else doubt)

    centre, low, high = map(shown, values)
    return centre, low, high


def fixed(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}" if math.isfinite(value) else MISSING


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


def p_value_text(p_value: float, resolution: float) -> str:
    """`p = 0.031`, or a bound such as `p < 0.001` when the draws cannot tell the value from zero."""
    if math.isnan(p_value):
        return "p is not available"
    if p_value > resolution or resolution >= 1:
        text = f"{p_value:.2g}"
        if float(text) >= min(resolution, 1):
            return f"p = {text}"
    bound = Decimal(f"{max(p_value, resolution):.12g}")
    return f"p < {bound.quantize(Decimal(1).scaleb(bound.adjusted()), ROUND_CEILING).normalize():f}"
