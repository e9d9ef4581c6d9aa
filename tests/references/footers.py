"""Simulated tables with no footer, of the kinds on which a last row is most easily taken for a summary."""

import numpy as np
import pandas as pd

STATISTICS = {
    "sum": "sum",
    "mean": "mean",
    "sd": "std",
    "count": "count",
    "min": "min",
    "max": "max",
    "median": "median",
}


def measurements(rng, size):
    x = np.round(rng.normal(50, 10, size), rng.integers(3))
    return {"x": x, "y": np.round(2 * x + rng.normal(0, 5, size), rng.integers(3))}


def small_integers(rng, size):
    return {f"c{index}": rng.poisson(rng.choice([0.2, 1, 4]), size) for index in range(rng.integers(1, 5))}


def zeros_and_ones(rng, size):
    return {f"c{index}": rng.binomial(1, rng.uniform(0.05, 0.95), size) for index in range(rng.integers(2, 12))}


def questionnaire(rng, size):
    """People who give the same answer throughout have a row of minima, medians or maxima."""
    mood = rng.normal(3, 1.6, size)
    return {
        f"q{index}": np.clip(np.round(mood + rng.normal(0, 0.6, size)), 1, 5) for index in range(rng.integers(3, 12))
    }


def sorted_replicates(rng, size):
    dose = np.sort(rng.choice([0, 1, 2, 5, 10], size))
    return {"dose": dose, "y": np.sort(np.round(dose + rng.normal(0, 1, size), rng.integers(2)))}


def plateau(rng, size):
    time = np.arange(size)
    return {"time": time, "y": np.minimum(np.round(130 * time / size + rng.normal(0, 3, size)), 100)}


def dilutions(rng, size):
    dose = 2.0 ** (np.arange(size) % 12)
    return {"dose": dose, "y": np.round(dose * rng.lognormal(0, 0.05, size))}


def skewed(rng, size):
    size_of = np.sort(rng.lognormal(3, 2, size))
    return {"x": np.round(size_of), "y": np.round(size_of * rng.lognormal(0, 0.2, size))}


def centre_point(rng, size):
    """A factorial design that ends in its centre point, which is the mean of each factor."""
    corners = np.array(np.meshgrid(*[[100, 200]] * int(np.clip(np.log2(size), 2, 4)))).reshape(
        -1, 2 ** int(np.clip(np.log2(size), 2, 4))
    )
    factors = np.column_stack([corners, corners.mean(axis=1)])
    y = np.round(0.02 * factors.sum(axis=0) + rng.normal(0, 1, factors.shape[1]), 1)
    return {**{f"f{index}": values for index, values in enumerate(factors)}, "y": y}


def two_units(rng, size):
    celsius = np.round(rng.normal(20, 3, size))
    return {"celsius": celsius, "fahrenheit": 1.8 * celsius + 32, "kelvin": celsius + 273.15}


def gaps_and_names(rng, size):
    columns = measurements(rng, size) | small_integers(rng, size)
    columns = {name: np.where(rng.random(size) < 0.15, np.nan, values) for name, values in columns.items()}
    return {"name": ["".join(rng.choice(list("bcdfghk"), 6)) for _ in range(size)], **columns}


def labelled_mean(rng, size):
    return {"name": [f"S{index}" for index in range(size - 1)] + ["mean"], **measurements(rng, size)}


KINDS = [measurements, small_integers, zeros_and_ones, questionnaire, sorted_replicates, plateau, dilutions, skewed]
KINDS += [centre_point, two_units, gaps_and_names, labelled_mean]


def ordinary(kind, rng):
    return pd.DataFrame(kind(rng, int(rng.choice([5, 6, 8, 10, 12, 20, 40, 100]))))


def with_footer(frame, statistics, decimals, labels=None, blank=False):
    """The frame with pandas' summaries of its numbers under it, and any labels in its first column."""
    footer = frame.select_dtypes("number").agg([STATISTICS[name] for name in statistics]).round(decimals)
    if labels:
        footer[frame.columns[0]] = labels
    parts = [frame, pd.DataFrame(index=range(blank)), footer]
    return pd.concat([part.astype(object) for part in parts], ignore_index=True).infer_objects()
