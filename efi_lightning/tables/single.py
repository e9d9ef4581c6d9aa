"""Numbers stored in single precision, as the decimals that were typed: 0.3 and not 0.30000001192."""

import numpy as np
import pyarrow as pa

_BLOCK = 16_384  # small enough to stay in the cache
_EXACT_POWERS = 22  # of ten, in float64


def _scales() -> np.ndarray:
    """By sign and exponent, the largest power of ten whose steps are wider than the floats'. NaN if it is inexact."""
    places = np.ceil((150 - np.arange(256)) * np.log10(2)) - 1
    return np.tile(np.where((places >= 0) & (places < _EXACT_POWERS), 10.0**places, np.nan), 2)


_SCALES = _scales()


def shortest_decimals(values: np.ndarray) -> np.ndarray:
    """As float64, the decimal of fewest digits that rounds to each value. It equals `float(str(value))`."""
    if values.dtype != np.float32:
        return values.astype(str).astype(np.float64)
    decimals = np.empty(len(values))
    with np.errstate(all="ignore"):
        for start in range(0, len(values), _BLOCK):
            block = np.ascontiguousarray(values[start : start + _BLOCK])
            scale, wide = _SCALES.take(block.view(np.uint32) >> 23), block.astype(np.float64)
            # At most one of those wider steps rounds to the float. Failing that, the nearest of the next finer does.
            short = np.rint(wide * scale) / scale
            if (longer := short.astype(np.float32) != block).any():
                scale *= 1 + 9 * longer
                short = np.rint(wide * scale) / scale
                np.copyto(short, wide, where=(wide == 0) | np.isnan(wide))
            decimals[start : start + _BLOCK] = short
        rest = np.flatnonzero(decimals.astype(np.float32) != values)
    rest = rest[~np.isnan(values[rest])]
    decimals[rest] = pa.array(values[rest]).cast(pa.string()).cast(pa.float64()).to_numpy()
    return decimals
