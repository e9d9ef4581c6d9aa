"""The fiducial law as draws, and the draws of any function of the parameters. Every answer of a fit starts here."""

import ast
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from efi_lightning.core.errors import InputError
from efi_lightning.core.outcome import Outcome, Unlisted
from efi_lightning.formulas.expression import Expression
from efi_lightning.results import edge
from efi_lightning.results.closed_form import ClosedForm
from efi_lightning.results.fieller import Fraction, fraction

Draws = Mapping[str, np.ndarray]
"""The draws of each quantity by name, as (chain, draw)."""

Theta = dict[str, torch.Tensor]
"""What a model's hooks take: (draw,) for a parameter, and (draw, element) for an unlisted vector."""

LARGEST = 1e300  # only a diverged chain goes beyond
_UNLISTED_VALUES = 10_000_000
_FEWEST_SAMPLED = 2000


class Quantity(NamedTuple):
    """A function of the parameters.

    Attributes:
        draws: (chain, draw). They are infinite where the data set no bound, and NaN where the function is undefined.
        crossing: The share of draws in which a denominator has its other sign.
    """

    draws: np.ndarray
    crossing: float = 0.0


@dataclass(frozen=True)
class Sample:
    """Some of the draws, for a model to work on: one θ, or three along the way out if any is at the edge."""

    stages: list[Theta]
    at_edge: np.ndarray

    @property
    def theta(self) -> Theta:
        return self.stages[0]

    def __len__(self) -> int:
        return len(self.at_edge)

    def map(self, function: Callable[[Theta], np.ndarray]) -> np.ndarray:
        """A function's (draw, ...) values, with its limits at the edge."""
        return edge.limit([function(theta) for theta in self.stages], self.at_edge)

    def near(self) -> "Sample":
        """Without the limits, for a function whose values at two stages cannot be compared."""
        return Sample(self.stages[:1], self.at_edge)

    def take(self, draws: np.ndarray) -> "Sample":
        stages = [{name: values[draws] for name, values in theta.items()} for theta in self.stages]
        return Sample(stages if self.at_edge[draws].any() else stages[:1], self.at_edge[draws])


@dataclass(eq=False)
class Law:
    """The fields are those of an `Outcome`, by name, the `derive` setting, and the law's formula where it has one."""

    near: Draws
    far: Draws | None = None
    unlisted: Mapping[str, Unlisted] = field(default_factory=dict)
    derive: Mapping[str, str] | None = None
    closed_form: ClosedForm | None = None

    def __post_init__(self) -> None:
        self.derived = parse_derive(self.derive, self.near)

    @classmethod
    def of(cls, outcome: Outcome, derive: Mapping[str, str] | None = None) -> "Law":
        def named(draws: np.ndarray) -> Draws:
            stacked = np.array(np.moveaxis(draws, -1, 0), dtype=np.float64, order="C")
            return dict(zip(outcome.names, stacked, strict=True))

        far = None if outcome.farther is None else named(outcome.farther)
        return cls(named(outcome.draws), far, dict(outcome.unlisted), derive)

    @property
    def names(self) -> list[str]:
        return [*self.near, *self.derived]

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.near.values())).shape

    @property
    def size(self) -> int:
        return next(iter(self.near.values())).size

    @cached_property
    def usable(self) -> bool:
        """False after a divergence, which leaves no draws or some that are not finite."""
        return self.size > 1 and all((np.abs(draws) < LARGEST).all() for draws in self.near.values())

    @cached_property
    def at_edge(self) -> np.ndarray:
        """(draw,), over all the chains."""
        if self.far is None or not self.usable:
            return np.zeros(self.size, dtype=bool)
        return np.any([self.far[name] != draws for name, draws in self.near.items()], axis=0).ravel()

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        """Each parameter, and then each derived quantity."""
        own = {
            name: Quantity(edge.limit([stage[name] for stage in self._stages], self.at_edge).reshape(self.shape))
            for name in self.near
        }
        return own | {name: self.evaluate(expression.tree) for name, expression in self.derived.items()}

    def quantity(self, text: str) -> Quantity:
        """A name or an expression."""
        if isinstance(text, str) and text in self.quantities:
            return self.quantities[text]
        return self.evaluate(parse_quantity(text, self.names).tree)

    def contrast(self, tree: ast.expr, value: float) -> Quantity:
        """An expression less a value, cleared of the denominators that change sign, for a test against zero."""
        draws, crossing = self.evaluate(ast.BinOp(tree, ast.Sub(), ast.Constant(value)), Fraction.numerator)
        if self.at_edge.any() and not crossing:  # A large value would hide that the expression runs off.
            own = self.evaluate(tree).draws
            draws = np.where(np.isinf(own), own, draws)
        return Quantity(draws, crossing)

    def against_zero(self, name: str) -> np.ndarray:
        """The draws by which a parameter or a derived quantity is tested against zero."""
        if name in self.derived:
            return self.contrast(self.derived[name].tree, 0.0).draws
        return self.quantities[name].draws

    def sample(self, count: int) -> Sample:
        """`count` draws at even steps through all the chains. They repeat when there are fewer than that."""
        elements = sum(vector.draws.shape[-1] for vector in self.unlisted.values())
        count = min(count, max(_FEWEST_SAMPLED, _UNLISTED_VALUES // max(1, elements))) if elements else count
        return self._chosen(np.arange(count) * self.size // count, self.unlisted)

    def whole(self, groups: bool = True) -> Sample:
        """All the draws, so that a quantity has one value whichever question gives it.

        Args:
            groups: Whether the fitted groups' own effects are needed. Of very many, only some draws are taken.
        """
        if groups and any(vector.labels for vector in self.unlisted.values()):
            return self.sample(self.size)
        return self._chosen(
            np.arange(self.size), {name: each for name, each in self.unlisted.items() if not each.labels}
        )

    def _chosen(self, chosen: np.ndarray, unlisted: Mapping[str, Unlisted]) -> Sample:
        vectors = {
            name: torch.from_numpy(vector.draws[np.unravel_index(chosen, self.shape)]).double()
            for name, vector in unlisted.items()
        }
        stages = self._stages if self.at_edge[chosen].any() else self._stages[:1]
        named = [{name: torch.from_numpy(draws[chosen]) for name, draws in stage.items()} for stage in stages]
        return Sample([theta | vectors for theta in named], self.at_edge[chosen])

    @cached_property
    def _stages(self) -> list[Draws]:
        near = {name: draws.ravel() for name, draws in self.near.items()}
        if self.far is None or not self.at_edge.any():
            return [near]
        far = {name: draws.ravel() for name, draws in self.far.items()}
        return [near, {name: edge.midway(near[name], far[name]) for name in near}, far]

    def evaluate(self, tree: ast.expr, read: Callable[[Fraction], np.ndarray] = Fraction.piece) -> Quantity:
        """The tree of a checked expression."""
        if not self.size:
            return Quantity(np.zeros(self.shape))
        derived = {name: expression.tree for name, expression in self.derived.items()}
        with np.errstate(all="ignore"):
            fractions = [fraction(tree, stage, derived) for stage in self._stages]
            draws = edge.limit([read(each) for each in fractions], self.at_edge)
        crossing = fractions[0].crossing
        if not (crossing or self.at_edge.any()):
            draws = np.where(np.isinf(draws), np.nan, draws)  # an overflow is no open end
        return Quantity(draws.reshape(self.shape), crossing)


def parse_derive(derive: Mapping[str, str] | None, names: Iterable[str]) -> dict[str, Expression]:
    """The expression of each derived quantity. A later one may use an earlier one."""
    if derive is not None and not isinstance(derive, Mapping):
        raise InputError('derive needs a name for each expression, such as derive="{ratio: a / b}".')
    known, expressions = list(names), {}
    for name, text in (derive or {}).items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"derive: the name {name!r} must be text. Put it in quotes, or choose another.")
        if name in known:
            raise InputError(f"derive: '{name}' is already the name of a parameter. Choose another name.")
        if not isinstance(text, str):
            raise InputError(f"derive: '{name}' must be an expression of the parameters, not {text!r}.")
        try:
            expressions[name] = parse_quantity(text, known)
        except InputError as error:
            raise InputError(f"derive '{name}': {error}") from None
        known.append(name)
    return expressions


def parse_quantity(text: str, names: Iterable[str]) -> Expression:
    if not isinstance(text, str):
        raise InputError(f"An expression of the parameters is text, such as 'a / b', not {text!r}.")
    expression = Expression(text, list(names))
    if not expression.names:
        raise InputError(f"The expression '{text}' uses no parameter.")
    return expression
