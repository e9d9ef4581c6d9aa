"""`y ~ terms + net(...)`, for a number or for two classes, and `sigma ~ net(...)` beside it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import quoted
from efi_lightning.inference.networks.estimates import Linearised, Scale, partialled
from efi_lightning.inference.networks.inputs import Inputs
from efi_lightning.inference.networks.losses import Classes, Spread, Squares
from efi_lightning.inference.networks.pilot import CrossFit, Learner, Own, deal_folds
from efi_lightning.inference.networks.problem import NetworkProblem, Part
from efi_lightning.inference.networks.remainder import without_pattern

FEWEST_ROWS = 30  # this leaves five held-out rows in each fold
FEWEST_OF_A_KIND = 15  # rows of each class: this leaves two or three in each fold
_NOISE_ROUNDS = 3  # of fitting the noise's scale and the mean in turn, at two fits each
_LEAST_OWN_SHARE = 0.01  # of a column's variance
_MOST_ALLOWANCE = 2.0  # in standard errors


def listed(data: Equation) -> list[int]:
    """The columns that get a coefficient. The network holds the intercept."""
    return [place for place, name in enumerate(data.names) if name != "Intercept"]


def standardised(values: Tensor, name: str) -> tuple[Tensor, float, float]:
    """The values in float32, their centre and their scale."""
    if len(values) < FEWEST_ROWS:
        raise InputError(
            f"A network needs at least {FEWEST_ROWS} rows, and there are {len(values)}. Use ordinary terms."
        )
    if values.min() == values.max():
        raise InputError(f"{quoted(name)} has one value in all the rows that are used, so there is nothing to fit.")
    centre, scale = float(values.mean()), float(values.std())
    return ((values - centre) / scale).float(), centre, scale


def regression(names: Sequence[str], data: Equation, own: Own | None) -> NetworkProblem:
    assert data.net is not None
    inputs, response, columns = Inputs.of(data.net), data.responses[0], data.x[:, listed(data)].T
    y, binary = data.y[:, 0], bool(data.levels)
    folds, ones = deal_folds(y, *data.net.x.T, *columns), torch.ones(len(y))
    centred = columns - columns.mean(1, keepdim=True)
    coefficients = _first_guess(centred, inputs, y) / (y.var() if binary else 1)
    if binary:
        _require_both(y, data)
        centre, scale = float(y.mean().logit()), 1.0
        mean = Learner(
            quoted(response), inputs, folds, Classes(y.float(), (coefficients @ centred + centre).float()), ones, own
        )
    else:
        standardised(y, response)
        # The scale is that of what the terms leave, so that a strong term does not loosen the prior.
        _, centre, scale = standardised(y - coefficients @ centred, response)
        loss = Squares(((y - centre) / scale).float(), (coefficients @ centred / scale).float())
        mean = Learner(quoted(response), inputs, folds, loss, ones, own)
    fitted, parts, spread = mean.choose(), [], 1.0
    if noise := data.submodels.get("sigma"):
        assert noise.net is not None
        mean, fitted, part = _varying_noise(mean, fitted, Inputs.of(noise.net))
        parts, spread = [part], math.exp(-part.centre)

    linear, helpers = Linearised.mean(y) if binary else Linearised.none(len(y)), {}
    if len(columns):
        helpers = {name: _predicted(name, column, mean, fitted) for name, column in zip(names, centred, strict=False)}
        change = _orthogonal(centred, list(helpers.values()), mean, fitted, scale).estimate
        mean, fitted = mean.again(fitted, loss=_shifted(mean, change @ centred / scale))
        linear = _orthogonal(centred, list(helpers.values()), mean, fitted, scale)
        mean = replace(mean, loss=_shifted(mean, linear.estimate @ centred / scale))
        linear = replace(linear, estimate=coefficients + change + linear.estimate)

    residuals = mean.scores(fitted) / mean.row_weight.sqrt()
    used, blur = fitted.freedom + len(columns), mean.own_share(fitted)
    sigma = None if binary else Scale.of(scale * spread * fitted.noise**0.5, residuals, used, blur)
    parts.insert(0, Part("mean", mean, fitted, centre, scale, columns=columns if len(columns) else None))
    problem = NetworkProblem(names, parts, linear, sigma)
    advice = (
        "Give sigma ~ net(...) that column."
        if noise
        else "Let the noise vary, by adding ; sigma ~ net(...) to the formula."
    )
    problem.judge("mean", mean, fitted, None if binary else advice)
    for part in parts[1:]:
        problem.judge(part.name, part.learner, part.fitted)
    for (name, helper), allowance, sd in zip(
        helpers.items(), linear.allowance, linear.influence.norm(dim=1), strict=False
    ):
        problem.judge(f"column {name}", *helper)
        if helper[1].noise < _LEAST_OWN_SHARE or allowance > _MOST_ALLOWANCE * sd:
            problem.doubts.append(
                f"The columns in net(...) all but determine {quoted(name)}, so its coefficient cannot be told from the "
                "unknown function. Take it out of the formula, or take the columns that determine it out of net(...)."
            )
    return problem


def _require_both(y: Tensor, data: Equation) -> None:
    for value, level in enumerate(data.levels):
        if (count := int((y == value).sum())) < FEWEST_OF_A_KIND:
            raise InputError(
                f"A network needs at least {FEWEST_OF_A_KIND} rows of each class, and {quoted(level)} has {count}. Use "
                "ordinary terms."
            )


def _first_guess(columns: Tensor, inputs: Inputs, y: Tensor) -> Tensor:
    """The columns' coefficients if the unknown function were linear."""
    spread = columns.square().mean(1).sqrt()
    x = torch.cat([columns / spread[:, None], inputs.x.double()])
    return torch.linalg.solve(x @ x.T + 1e-3 * torch.eye(len(x)), x @ (y - y.mean()))[: len(columns)] / spread


def _shifted(learner: Learner, change: Tensor) -> Squares | Classes:
    return replace(learner.loss, offset=learner.loss.offset + change.float())  # type: ignore[return-value]


def _varying_noise(mean: Learner, fitted: CrossFit, inputs: Inputs) -> tuple[Learner, CrossFit, Part]:
    """Fit the noise's scale to held-out residuals and the mean with the weights that it gives, in turn."""
    spread = None
    for _ in range(_NOISE_ROUNDS):
        squares = mean.scores(fitted).square() / mean.row_weight
        loss = Spread(squares / squares.mean(), torch.zeros_like(squares))
        learner = Learner("the noise's scale", inputs, mean.folds, loss, torch.ones_like(squares))
        spread = learner.fit(spread.architecture) if spread else learner.choose()
        mean, fitted = mean.again(fitted, row_weight=torch.exp(-2 * spread.pooled))
    assert spread is not None
    return mean, fitted, Part("sigma", learner, spread, centre=-math.log(float((1 / mean.row_weight).mean())) / 2)


def _predicted(name: str, column: Tensor, mean: Learner, fitted: CrossFit) -> tuple[Learner, CrossFit]:
    """A term's column from the network's inputs, weighting each row as the response does."""
    values, weight = standardised(column, name)[0], mean.loss.slopes(fitted.pooled)[1] * mean.row_weight
    loss = Squares(values, torch.zeros_like(values))
    learner = Learner(quoted(name), mean.inputs, mean.folds, loss, weight / weight.mean())
    return learner, learner.choose()


def _orthogonal(
    columns: Tensor, helpers: Sequence[tuple[Learner, CrossFit]], mean: Learner, fitted: CrossFit, scale: float
) -> Linearised:
    """The change in the coefficients, in the user's units."""
    left = torch.stack([learner.loss.y - helper.held for learner, helper in helpers])
    products = torch.stack([(helper.variance * fitted.variance).sqrt() for _, helper in helpers])
    score, information = (part * mean.row_weight for part in mean.loss.slopes(fitted.held))
    importance = torch.stack([learner.importance(fit) for learner, fit in (*helpers, (mean, fitted))]).amax(0)
    purged = without_pattern(left.double(), information.double(), mean.inputs.x, importance)
    found = partialled(left.double(), purged, score.double(), information.double(), products.double())
    unit = scale / columns.std(1)
    return Linearised(found.estimate * unit, found.influence * unit[:, None], found.allowance * unit)
