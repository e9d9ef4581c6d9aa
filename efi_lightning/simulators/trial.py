"""Trying a simulator out, so that its mistakes are reported before any training."""

import numpy as np
from scipy import stats

from efi_lightning.core.errors import InputError
from efi_lightning.simulators.source import Source

_POINTS, _BATCHES, _BATCH = 7, 4, 17  # Odd sizes, so that a batch is seldom mistaken for the rows.
_CHANCE = 1e-9  # below which batches differ by more than chance, in any of up to thousands of rows


def try_out(source: Source, theta: np.ndarray, seed: int) -> list[str]:
    """Raises what is wrong, and gives the warnings. `theta` holds points of the first region."""

    def tables(points: np.ndarray, stream: int) -> np.ndarray:
        return source.tables(points, np.random.default_rng([seed, stream]))

    count, batch = (_POINTS, _BATCH) if source.batched else (2, 1)  # One that makes single tables may be slow.
    points = theta[: count + (len(source.design[0].y) == count)]
    first, again = tables(points, 0), tables(points, 0)
    repeats = np.array_equal(first, again, equal_nan=True)
    usable = np.isfinite(first).all((1, 2))
    if usable.any():
        source.summaries(first[usable])
        variety = [len(np.unique(table)) * finite for table, finite in zip(first, usable, strict=True)]
        copies = np.tile(points[np.argmax(variety)], (batch, 1))
        batches = np.stack([tables(copies, stream) for stream in range(1, _BATCHES + 1)])
        _require_fresh_noise(source.title, batches.reshape(_BATCHES, batch, -1), max(variety) > 2)
        if source.batched:
            farthest = theta[np.argmax((((theta - copies[0]) / theta.std(0)) ** 2).sum(1))]
            mixed = tables(np.repeat([copies[0], farthest], 2 * batch, 0), _BATCHES + 1)[: 2 * batch]
            _require_tables_apart(source.title, batches.reshape(_BATCHES * batch, -1), mixed.reshape(2 * batch, -1))
    if repeats:
        return []
    return [
        f"{source.title}.generate takes random numbers from somewhere other than its `rng`, so this run cannot be "
        "repeated or resumed exactly, whatever its seed. Draw everything from `rng`."
    ]


def probe(source: Source, theta: np.ndarray) -> np.ndarray:
    """One table, by which to recognise the simulator when it is named again."""
    return source.tables(theta[None], np.random.default_rng(0))[0]


def _require_fresh_noise(title: str, batches: np.ndarray, varied: bool) -> None:
    """Tables that share their noise would count as many in the check of the coverage, and be worth few.

    `batches` is (batch, table, value), all at one θ. Tables of few values may be alike by chance.
    """
    if varied and (batches == batches[0]).all():
        raise InputError(
            f"{title}.generate gives the same table whatever its `rng`. Draw the noise from `rng`, and set no seed."
        )
    with np.errstate(all="ignore"):
        varying = batches[..., np.ptp(batches, axis=(0, 1)) > 0]
        chances = stats.kruskal(*varying, axis=0).pvalue if varying.size else np.ones(1)
    if (chances < _CHANCE).any():
        raise InputError(
            f"{title}.generate gives the tables of a batch the same random numbers. Give each draw the batch as its "
            "first axis, as in rng.normal(size=(len(theta[name]), x.rows)), or set `batched = False`."
        )


def _require_tables_apart(title: str, alone: np.ndarray, mixed: np.ndarray) -> None:
    """Both are (table, value) at one θ, and `mixed` shared its batch with other θ. That must not change their law."""
    both = np.vstack([alone, mixed])
    with np.errstate(all="ignore"):
        sizes = np.abs(both - np.median(both, 0))
        both = np.column_stack([both, sizes, both.mean(1), sizes.mean(1)])
        varying = both[:, np.ptp(both, axis=0) > 0]
        chances = stats.kruskal(*np.split(varying, [len(alone)]), axis=0).pvalue if varying.size else np.ones(1)
    if (chances < _CHANCE).any():
        raise InputError(
            f"{title}.generate lets the tables of a batch affect each other. Keep each mean, sum or largest value to "
            "its own table, as in y.mean(axis=1, keepdims=True), or set `batched = False`."
        )
