"""`net(...)` in the formula of a linear or a logistic model."""

from collections.abc import Mapping

import numpy as np
import torch
from scipy import special
from torch import Tensor

from efi_lightning.core.design import FEATURES, Design, Equation, Reading
from efi_lightning.core.errors import InputError
from efi_lightning.core.pictures import Picture
from efi_lightning.core.problem import Problem
from efi_lightning.core.residuals import Residuals
from efi_lightning.core.suggest import quoted
from efi_lightning.inference.networks.drawn import Drawn
from efi_lightning.inference.networks.pictures import along_each
from efi_lightning.inference.networks.pilot import Own
from efi_lightning.inference.networks.regression import listed, regression
from efi_lightning.models.base import Model
from efi_lightning.models.linear import Linear
from efi_lightning.models.logistic import Logistic
from efi_lightning.models.unknown import Theta, UnknownFunction, for_all_rows

ORDER = 0


def adapt(model: Model, design: Design) -> Model | None:
    if isinstance(model, UnknownFunction):
        return model
    if not any(part.net for data in design for part in (data, *data.submodels.values())):
        return None
    if type(model) is Linear and model == Linear():
        return Networked()
    if type(model) is Logistic and model == Logistic(success=model.success):
        return NetworkedClasses(model)
    raise InputError("net(...) works with model=linear, model=logistic and model=treatment, at their default options.")


class Networked(UnknownFunction):
    """`y = xᵀβ + net(inputs) + σz`, where log σ may be a network too."""

    handles = frozenset({"net", "submodels"})

    @property
    def reading(self) -> Reading:
        return Reading()

    @property
    def _own(self) -> Own | None:
        return None

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        (data,) = design
        for feature in sorted(data.features - self.handles):
            raise InputError(f"net(...) cannot be combined with {FEATURES[feature]}.")
        if data.net is None:
            raise InputError("The mean needs a network here, as in y ~ net(x), or y ~ net(x); sigma ~ net(x).")
        for name, own in data.submodels.items():
            if name != "sigma" or own.net is None or listed(own) or own.features != {"net"}:
                raise InputError("Beside a network, the only formula that a parameter can have is sigma ~ net(...).")
        for name in sorted(data.terms.keys() & data.net.terms.keys()):
            raise InputError(
                f"{quoted(name)} is both a term and an input of net(...), which would absorb it. Keep one."
            )
        # Without an intercept a factor gets a column for every level, and these add up to the network's own.
        if "Intercept" not in data.names and listed(data):
            raise InputError("A network has an intercept of its own. Take the 0 or the -1 out of the formula.")

    def names(self, design: Design) -> tuple[str, ...]:
        if "sigma" in (coefficients := _coefficients(design[0])):
            raise InputError("A column named 'sigma' would clash with the noise's scale. Rename it.")
        return (*coefficients, "sigma")

    def notices(self, design: Design) -> list[str]:
        return ["As the noise varies, sigma is its root mean square over the rows."] * bool(design[0].submodels)

    def _problem(self, design: Design, start: Mapping[str, float]) -> Problem:
        return regression(self.names(design), design[0], self._own)

    def _functions(self, data: Equation, theta: Theta) -> list[tuple[Drawn, Equation]]:
        nets = [("mean", self._own, data.net), *((name, None, own.net) for name, own in data.submodels.items())]
        return [(Drawn(theta, name, own), net) for name, own, net in nets if net is not None]

    def _predictor(self, data: Equation, theta: Theta) -> Tensor:
        drawn, net = self._functions(data, theta)[0]
        return drawn(net) + _terms(data, data.x, theta)

    def _law(self, data: Equation, theta: Theta) -> tuple[Tensor, Tensor]:
        sd = theta["sigma"][:, None]
        for drawn, net in self._functions(data, theta)[1:]:
            sd = sd * drawn(net).exp()
        return self._predictor(data, theta), sd

    def _shown(self, data: Equation, predictor: Tensor) -> tuple[str, Tensor]:
        return f"mean {data.responses[0]}", predictor

    def pictures(self, design: Design, theta: Theta, level: float) -> list[Picture]:
        (data,) = design
        (mean, net), *others = self._functions(data, theta)
        terms = _terms(data, data.x.mean(0, keepdim=True), theta)
        label = self._shown(data, torch.zeros(0))[0]
        pictures = along_each("mean", label, net, lambda rows: self._shown(data, mean(rows) + terms)[1], level)
        for noise, net in others:
            sd = lambda rows, noise=noise: theta["sigma"][:, None] * noise(rows).exp()  # noqa: E731
            pictures += along_each("sigma", "the noise's standard deviation", net, sd, level)
        return pictures


class NetworkedClasses(Networked):
    """The log odds are `xᵀβ + net(inputs)`."""

    handles = frozenset({"net"})

    def __init__(self, model: Logistic) -> None:
        self.model = model

    @property
    def reading(self) -> Reading:
        return self.model.reading

    def names(self, design: Design) -> tuple[str, ...]:
        return _coefficients(design[0]) or ("mean",)

    def notices(self, design: Design) -> list[str]:
        return self.model.notices(design) + ["mean is that probability, averaged over the rows."] * (
            not listed(design[0])
        )

    def ratios(self, design: Design) -> dict[str, dict[str, str]]:
        names = _coefficients(design[0])
        ratios = {
            kind: {name: text for name, text in each.items() if name in names}
            for kind, each in self.model.ratios(design).items()
        }
        return ratios if names else {}

    def predict(self, design: Design, theta: Theta, kind: str, rng: np.random.Generator) -> Tensor:
        chance = self._predictor(design[0], theta).sigmoid_()
        return torch.stack([1 - chance, chance], -1)

    def residuals(self, design: Design, theta: Theta, rng: np.random.Generator) -> Residuals | None:
        (data,) = design
        chance, y = self._predictor(data, for_all_rows(theta, data)).sigmoid_().mean(0).numpy(), data.y[:, 0].numpy()
        within = rng.random(len(y))
        return Residuals(
            chance, y - chance, np.where(y == 1, -special.ndtri(within * chance), special.ndtri(within * (1 - chance)))
        )

    def _shown(self, data: Equation, predictor: Tensor) -> tuple[str, Tensor]:
        return f"probability that {data.responses[0]} is {data.levels[-1]}", predictor.sigmoid()


def _coefficients(data: Equation) -> tuple[str, ...]:
    return tuple(data.names[place] for place in listed(data))


def _terms(data: Equation, x: Tensor, theta: Theta) -> Tensor | int:
    """`xᵀβ`, as (draw, row)."""
    return sum(theta[data.names[place]][:, None] * x[:, place] for place in listed(data))
