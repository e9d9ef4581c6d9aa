"""Which of a mediation formula's terms are the treatment and the mediators, and the effects along their paths."""

import re
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Any

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError


@dataclass(frozen=True)
class Paths:
    """Columns by role.

    Attributes:
        causes: For each mediator, in an order in which causes come first, the treatment and the mediators that its
            equation holds.
    """

    outcome: str
    treatment: str
    causes: dict[str, tuple[str, ...]]

    @classmethod
    def of(cls, design: Design, treatment: str | None) -> "Paths":
        outcome, *mediating = design
        mediators = [data.responses[0] for data in mediating]
        for mediator in mediators:
            if mediator not in outcome.names or mediators.count(mediator) > 1:
                raise InputError(
                    f"The mediator '{mediator}' must be a term of the first equation, and have one equation of its "
                    "own. Put the outcome's equation first, as in y ~ t + m; m ~ t."
                )
        terms = {term: columns for term, columns in mediating[0].terms.items() if term not in ("Intercept", *mediators)}
        term = next(iter(terms), "") if treatment is None else str(treatment)
        columns = terms.get(term, ())
        if len(columns) != 1 or columns[0] not in outcome.names:
            raise InputError(
                f"The treatment '{term}' must be a number or a two-level category that is a term of the first two "
                "equations. Name it with model.treatment."
            )
        _refuse_nonlinear(design, (term, *mediators))
        roles = (columns[0], *mediators)
        causes = {data.responses[0]: tuple(name for name in data.names if name in roles) for data in mediating}
        try:
            order = [name for name in TopologicalSorter(causes).static_order() if name in causes]
        except CycleError:
            raise InputError(
                "The mediators cause each other in a circle. Remove one from another's equation."
            ) from None
        return cls(outcome.responses[0], columns[0], {name: causes[name] for name in order})

    def effects(self, theta: Any) -> dict[str, Any]:
        """From coefficients by name, as numbers or as draws. `indirect[m]` sums the paths that leave through m."""
        reach: dict[str, Any] = {self.treatment: 1.0}
        for mediator, causes in self.causes.items():
            reach[mediator] = sum(reach[cause] * theta[f"{mediator}:{cause}"] for cause in causes)
        through = {f"indirect[{name}]": reach[name] * theta[f"{self.outcome}:{name}"] for name in self.causes}
        direct, indirect = theta[f"{self.outcome}:{self.treatment}"], sum(through.values())
        return {
            "direct": direct,
            **(through if len(through) > 1 else {}),
            "indirect": indirect,
            "total": direct + indirect,
        }


def _refuse_nonlinear(design: Design, roles: tuple[str, ...]) -> None:
    for other in (term for data in design for term in data.terms if term not in roles):
        for role in roles:
            if re.search(rf"(?<![\w.]){re.escape(role)}(?![\w.(])", other):
                raise InputError(
                    f"The term '{other}' involves '{role}', so the effects are not products of coefficients. "
                    "mediation needs the treatment and the mediators to enter once each, linearly."
                )
