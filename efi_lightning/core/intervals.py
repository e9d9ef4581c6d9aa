"""The ends of an interval as probabilities, and as named metrics."""

from collections.abc import Iterable

MOST_PARAMETERS = 20  # with a running interval or in a plot; the final table has them all


def interval_metrics(names: Iterable[str], intervals: Iterable[Iterable[float]]) -> dict[str, float]:
    """From each parameter's (estimate, lower, upper)."""
    return {
        f"{part}/{name}": float(value)
        for name, interval in zip(names, intervals, strict=True)
        for part, value in zip(("estimate", "lower", "upper"), interval, strict=True)
    }


def tail_probabilities(level: float) -> list[float]:
    """The probabilities of the estimate and of the lower and upper ends."""
    return [0.5, (1 - level) / 2, (1 + level) / 2]
