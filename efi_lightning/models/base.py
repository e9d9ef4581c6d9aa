"""What a model is: its parameters, its noise law and the equation that turns them into a response."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from efi_lightning.core.design import FEATURES, Design, Reading
from efi_lightning.core.equation import Generate, GeneratingEquation, Named
from efi_lightning.core.errors import InputError
from efi_lightning.core.memory import refusing_when_full, reuse_freed_blocks
from efi_lightning.core.noise import Noise
from efi_lightning.core.per import groupings
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.core.progress import stage
from efi_lightning.core.residuals import Residuals
from efi_lightning.core.vector import elementwise
from efi_lightning.inference.equation.entry import problem_of
from efi_lightning.inference.search.checks import check_space
from efi_lightning.models.goodness import implied_scores, information, maximum_likelihood
from efi_lightning.models.hints import check_start, checked_bounds, expanded_start

QUADRATURE_NODES = 41
_EQUAL_ROWS = "If they count equal rows, use frequencies= in place of weights=."
# What to do in place of a feature that a model cannot take, by the feature and the model's kind of response.
_CURES = {
    ("trials", "any"): "For successes out of n trials, use model=logistic.",
    ("weights", "counts"): "For an exposure, add offset(log(exposure)). " + _EQUAL_ROWS,
    ("weights", "classes"): "For successes out of n, write trials(y, n) with model=logistic. " + _EQUAL_ROWS,
    ("weights", "ordered"): _EQUAL_ROWS,
    ("weights", "times"): _EQUAL_ROWS,
    ("weights", "shares"): "For rows of unequal precision, add '; precision ~ log(w)'. " + _EQUAL_ROWS,
    ("weights", "successes"): _EQUAL_ROWS,
}


class Model:
    """A data-generating equation `y = f(x, z, θ)`.

    A model of one's own sets `parameters` and `noise` and defines `generate`. Everything else is derived from
    those three. The built-in models override the other methods where they know a shorter way.
    """

    parameters: Mapping[str, constraints.Constraint]
    noise: Distribution

    # The optional parts of an equation, from `design.FEATURES`, that this model takes into account.
    handles: frozenset[str] = frozenset()
    # What `predict` can give, and what `predict_at` can.
    kinds: tuple[str, ...] = ("mean", "observation")
    kinds_at: tuple[str, ...] = ()
    # False where the middle of θ's draws is no value of θ, as for a network's weights. `residuals` then gets many.
    identified = True
    # False for a model that reads every part of its formula itself, so that no form is wrapped round it.
    adapts = True
    # Whether `_problem` and `statistics` take `frequencies` as they are. For any other model the rows are repeated.
    counts_rows = False

    @property
    def reading(self) -> Reading:
        """How the formula is to be read."""
        return Reading(right="columns", per=groupings(getattr(self, "noise", None)))

    def generate(self, x: Mapping[str, Tensor], z: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        """The response, element by element, from columns and parameters by name that broadcast against `z`."""
        raise InputError(f"The model {type(self).__name__} needs a method `generate(self, x, z, theta)`.")

    def bind(self, design: Design) -> "Model":
        """This model with its `parameters` and `generate` settled, for models whose formula decides them."""
        return elementwise(self)

    def for_design(self, design: Design) -> "Model":
        """The model that this one stands for under this formula, if that can be another."""
        return self

    def as_law(self) -> "Model | None":
        """The same model as a `LawModel`, if it is a law about a predictor. Every part of a formula then composes."""
        return None

    def names(self, design: Design) -> tuple[str, ...]:
        """The reported parameters."""
        space = getattr(self.bind(design), "parameters", None)
        check_space(space)
        return tuple(space or ())

    def ranges(self, design: Design) -> dict[str, tuple[float, float]]:
        """The least and the largest value of each parameter. One that is left out may be any real number."""
        return {name: ends_of(own) for name, own in getattr(self.bind(design), "parameters", {}).items()}

    def notices(self, design: Design) -> list[str]:
        """What the user should know about how the data were understood."""
        return []

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        """`besides` are the features that a model wrapped round this one takes care of."""
        for equation in design:
            for feature in sorted(equation.features - self.handles - besides):
                cure = _CURES.get((feature, self.reading.left)) or _CURES.get((feature, "any"), "")
                raise InputError(f"The model {type(self).__name__} cannot take {FEATURES[feature]}. {cure}".rstrip())

    def prepare(
        self,
        design: Design,
        start: Mapping[str, float] | None = None,
        bounds: Mapping[str, Sequence[float | None]] | None = None,
    ) -> Problem:
        """Check the model against the data and run the pilot fit."""
        self.refuse_unhandled(design)
        names = self.names(design)
        check_start(start := expanded_start(start or {}, names), names)
        limits = checked_bounds(bounds or {}, start, names)
        reuse_freed_blocks()
        with stage("Finding a first fit"), refusing_when_full(), torch.inference_mode(False), torch.no_grad():
            problem = self._problem(tuple(replace(data, bounds=limits) for data in design), start)
        problem.bounds = limits
        return problem

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        (data,), equation = design, self._equation(design)
        return problem_of(equation, data.x.T.contiguous(), data.y[:, 0], data.responses[0], start, data.bounds)

    def _equation(self, design: Design) -> GeneratingEquation:
        return GeneratingEquation(*self._free_part(design), self._noise(), design[0].names)

    def _free_part(self, design: Design) -> tuple[Generate, Mapping[str, constraints.Constraint]]:
        """`generate` and `parameters`, with the fixed values put in."""
        bound = self.bind(design)
        space = bound.parameters
        if not (held := {name: value for name, value in design[0].fixed.items() if name in space}):
            return bound.generate, space
        for name in (name for name in held if not space[name].check(torch.tensor(held[name]))):
            raise InputError(f"fixed gives {name} = {held[name]:g}, which is outside that parameter's range.")
        free = {name: constraint for name, constraint in space.items() if name not in held}

        def generate(x: Mapping[str, Tensor], z: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
            zero = 0 * theta[next(iter(free))]
            values = [zero + held[name] if name in held else theta[name] for name in space]
            return bound.generate(x, z, Named("the parameter", list(space), values))

        return generate, free

    def _noise(self) -> Noise:
        return Noise(getattr(self, "noise", None))  # type: ignore[arg-type]

    def _respond(self, design: Design, z: Tensor, theta: Mapping[str, Tensor]) -> Tensor:
        """`generate` on the design's rows, for parameters (draw,) and noise (draw, row)."""
        x = Named("the column", design[0].names, design[0].x.unbind(-1))
        values = Named("the parameter", list(theta), [value[:, None] for value in theta.values()])
        return self.bind(design).generate(x, z, values)

    def predict(self, design: Design, theta: Mapping[str, Tensor], kind: str, rng: np.random.Generator) -> Tensor:
        """For each draw of θ and each row, the mean response or a new observation: (draw, row)."""
        shape = (len(next(iter(theta.values()))), len(design[0].x))
        if kind == "observation":
            return self._respond(design, self._noise().sample(shape, rng), theta)
        return self._mean(design, theta, shape)

    def predict_at(self, design: Design, theta: Mapping[str, Tensor], kind: str, at: float) -> Tensor:
        """A prediction that needs one more number, such as the chance of surviving to a time: (draw, row)."""
        raise NotImplementedError

    def cautions(self, design: Design, theta: Mapping[str, Tensor], kind: str) -> list[str]:
        """What to warn of when these rows are predicted."""
        return []

    def _mean(self, design: Design, theta: Mapping[str, Tensor], shape: tuple[int, int]) -> Tensor:
        # The trapezoid rule in the normal score of z, which copes with any law and with heavy tails.
        scores = torch.linspace(-6, 6, QUADRATURE_NODES, dtype=torch.float64)
        nodes = self._noise().quantile(torch.special.ndtr(scores).numpy())
        mean = torch.zeros(shape, dtype=torch.float64)
        for node, weight in zip(nodes, torch.softmax(-scores.square() / 2, 0), strict=True):
            mean += weight * self._respond(design, node.expand(shape), theta)
        return mean

    def simulate(self, design: Design, theta: Mapping[str, float], rng: np.random.Generator) -> Design:
        """The design with fresh responses, generated at θ."""
        y = self.predict(design, single_draw(theta), "observation", rng)
        return (replace(design[0], y=y.T),)

    def tests(self, design: Design, theta: Mapping[str, np.ndarray]) -> dict[str, float]:
        """The p-values of tests that belong to this model, by name."""
        return {}

    def implied(self, design: Design, theta: Mapping[str, float]) -> dict[str, float]:
        """The reported quantities that follow from the others, such as a difference of means."""
        return {}

    def term_parameters(self, design: Design) -> dict[str, tuple[str, ...]]:
        """The parameters of each term, which are zero together if that term has no effect."""
        names = set(self.names(design))
        return {term: columns for term, columns in design[0].terms.items() if names.issuperset(columns)}

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        """Such as `{"odds ratio": {"dose": "exp(`dose`)"}}`: for each kind, an expression for each coefficient."""
        return {}

    def residuals(self, design: Design, theta: Mapping[str, Tensor], rng: np.random.Generator) -> Residuals | None:
        """At one typical draw of θ, given as for `predict`. None where rows have no single residual."""
        if not self._generates(design):
            return None
        y = design[0].y[:, 0]
        fitted = self._mean(design, theta, (1, len(y)))[0]
        return Residuals(fitted.numpy(), (y - fitted).numpy(), self._scores(design, theta).numpy())

    def _generates(self, design: Design) -> bool:
        """Whether `generate` gives one exactly observed number for each row."""
        return self.reading.left == "number" and type(self.bind(design)).generate is not Model.generate

    def _scores(self, design: Design, theta: Mapping[str, Tensor]) -> Tensor:
        return implied_scores(lambda z: self._respond(design, z, theta), self._noise(), design[0].y[:, 0])

    def statistics(self, design: Design, theta: Mapping[str, Tensor]) -> dict[str, float]:
        """Those of `r_squared`, `adjusted_r_squared`, `log_likelihood` (at its maximum) and `aic` that have a meaning.

        `theta` is one typical draw, from which to start.
        """
        if not self._generates(design):
            return {}
        best = maximum_likelihood(self._equation(design), design[0].x.T.contiguous(), design[0].y[:, 0], theta)
        return {} if best is None else self._goodness(design, *best)

    def _goodness(self, design: Design, best: Mapping[str, Tensor], log_likelihood: float) -> dict[str, float]:
        return information(log_likelihood, len(best))

    def pictures(self, design: Design, theta: Mapping[str, Tensor], level: float) -> list[Picture]:
        """The plots that belong to this model, from draws given as for `predict`."""
        return []


def ends_of(constraint: constraints.Constraint) -> tuple[float, float]:
    return float(getattr(constraint, "lower_bound", -np.inf)), float(getattr(constraint, "upper_bound", np.inf))


def single_draw(theta: Mapping[str, float]) -> dict[str, Tensor]:
    return {name: torch.tensor([value], dtype=torch.float64) for name, value in theta.items()}
