"""A plot as plain numbers, which a model supplies and a saved run can draw without it."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass
class Series:
    """One line of a plot with its band, and the data that belong to it.

    Attributes:
        points: (x, y) pairs, drawn as dots.
        steps: (x, y) pairs, drawn as a staircase.
    """

    label: str
    x: list[float]
    estimate: list[float]
    lower: list[float]
    upper: list[float]
    points: list[list[float]] = field(default_factory=list)
    steps: list[list[float]] = field(default_factory=list)


@dataclass
class Picture:
    """A plot that belongs to one kind of model.

    Attributes:
        name: What `Fit.plot` calls it.
        kind: `curves` draws each series along x. `intervals` draws one horizontal interval for each of `rows`: a
            series' `x` then holds places in `rows`, and its `label` goes in the legend.
        reference: For `intervals`, where to draw a vertical line.
    """

    name: str
    title: str
    caption: str
    kind: Literal["curves", "intervals"]
    x_label: str
    y_label: str
    series: list[Series]
    rows: list[str] = field(default_factory=list)
    reference: float | None = None
