"""Mistakes in a model of one's own, found before any sampling."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.distributions import biject_to, constraints

from efi_lightning.core.equation import GeneratingEquation
from efi_lightning.core.errors import InputError, NoDensity
from efi_lightning.inference.search.subsample import spaced_rows

PROBE_ROWS = 200  # at which an equation is tried
SLOPE_STARTS, SLOPE_PARAMETERS = 8, 40  # at most, for the check of its slopes, which costs two passes for each


def check_space(space: object) -> None:
    example = '{"a": constraints.real, "scale": constraints.positive}'
    if not isinstance(space, Mapping) or not space:
        raise InputError(f"The model's `parameters` must map each name to its constraint, such as {example}.")
    for name, constraint in space.items():
        try:
            biject_to(constraint)
            scalar = isinstance(constraint, constraints.Constraint) and constraint.event_dim == 0
        except NotImplementedError:
            scalar = False
        if not scalar or not isinstance(name, str):
            raise InputError(f"The parameter {name!r} needs a constraint on one continuous number, as in {example}.")


def check_generate(equation: GeneratingEquation, x: Tensor, starts: Tensor, rows: int = PROBE_ROWS) -> Tensor:
    """Try `generate` at the pilot's starts, (start, parameter), in the shapes that the engine uses.

    Tells which parameters it uses with no slope, as it does a threshold.
    """
    whole = x
    x = x[:, spaced_rows(x, rows)]
    shape = (2, len(starts), x.shape[-1])
    latent = torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).requires_grad_()
    free = starts[None, :, None].repeat(2, 1, 1, 1).requires_grad_()
    with torch.enable_grad():
        try:
            value = equation(x[None, None].expand(2, 1, -1, -1), latent, free)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The model's `generate` failed with {type(error).__name__}: {error}. Its arguments are torch tensors "
                "that broadcast against z, so use torch functions that work element by element."
            ) from error
        if not isinstance(value, Tensor):
            raise InputError(f"The model's `generate` must return a torch tensor, not {type(value).__name__}.")
        to_latent, to_free = (
            torch.autograd.grad(value.sum(), (latent, free), allow_unused=True) if value.requires_grad else (None, None)
        )
    if to_latent is None or not to_latent.nan_to_num(1.0).any():
        raise NoDensity(
            "The model's `generate` does not depend on the noise z, or not smoothly. "
            "Write the response as a continuous function of z."
        )
    if value.shape != shape:
        raise InputError(
            f"The model's `generate` returned shape {tuple(value.shape)} for noise of shape {shape}. "
            "It must return one response for each value of z."
        )
    _check_elementwise(equation, x, latent.detach()[0], starts[:, None], value.detach()[0])
    sloping = torch.zeros_like(starts[0]).bool() if to_free is None else to_free.nan_to_num(1.0).flatten(0, 2).any(0)
    if not sloping.all() and x.shape != whole.shape:  # It may act on a few rows only.
        return check_generate(equation, whole, starts, whole.shape[-1])
    if unused := [equation.names[index] for index in (~sloping).nonzero() if not _matters(equation, x, starts, index)]:
        raise InputError(f"The model does not use the parameter {', '.join(map(repr, unused))}. Use it or remove it.")
    _check_slopes(equation, x, starts)
    return ~sloping


def _matters(equation: GeneratingEquation, x: Tensor, starts: Tensor, index: Tensor) -> bool:
    tried = torch.cat([starts[:, int(index)], x.mean(-1), starts.new_tensor([-1e15, 1e15])])
    points = starts[:8].repeat(len(tried), 1, 1)
    points[..., int(index)] = tried[:, None]
    value = equation(x, x.new_ones(*points.shape[:2], x.shape[-1]), points[:, :, None]).nan_to_num(0.0)
    return bool((value != value[:1]).any())


def _check_slopes(equation: GeneratingEquation, x: Tensor, starts: Tensor) -> None:
    """A call out of torch loses the gradient, which would pass for a change point or for data that bound nothing."""
    starts, latent = starts[:SLOPE_STARTS, None], x.new_full((min(len(starts), SLOPE_STARTS), x.shape[-1]), 0.7)
    value, jacobian, _ = equation.linearise(x, latent, starts)
    for index, name in enumerate(equation.names if len(equation.names) <= SLOPE_PARAMETERS else ()):
        step = 1e-5 * starts.abs() * (torch.arange(starts.shape[-1]) == index)
        ahead, behind = (
            (equation(x, latent, starts + way * step) - value) / (way * step[..., index]) for way in (1, -1)
        )
        # Only a change that is smooth, and well above the rounding, says what the slope is.
        smooth = ((ahead - behind).abs() < 0.01 * ahead.abs()) & ((ahead * step[..., index]).abs() > 1e-9 * value.abs())
        wrong = smooth & ((jacobian[:, index] - ahead).abs() > 0.1 * ahead.abs())
        if wrong.sum() > smooth.sum() / 4:
            raise NoDensity(
                f"The model's `generate` loses the gradient in '{name}', as a call to SciPy or NumPy, .detach() or "
                "float() does. Use torch's own functions, such as those of torch.special."
            )


def _check_elementwise(equation: GeneratingEquation, x: Tensor, latent: Tensor, free: Tensor, value: Tensor) -> None:
    half = max(1, x.shape[-1] // 2)
    try:
        alone = equation(x[:, half:], latent[1:, half:], free[1:])
        same = torch.allclose(alone, value[1:, half:], rtol=1e-6, atol=0, equal_nan=True)
    except RuntimeError:
        same = False
    if not same:
        raise NoDensity(
            "The model's `generate` gives a row a different value when other rows change. It must work element by "
            "element, with no mean, sum, sorting or random numbers of its own. Put such transforms in the formula."
        )


def check_monotone(equation: GeneratingEquation, x: Tensor, free: Tensor) -> bool:
    """Refuse an equation that several values of z solve. Tells whether it is affine in the latent variable."""
    x = x[:, spaced_rows(x, PROBE_ROWS)]
    latent = torch.as_tensor(np.linspace(-3.5, 3.5, 28))[:, None].expand(-1, x.shape[-1])
    value, slope = equation.slope(x, latent, free[None, None])
    if not value.isfinite().all():
        z = equation.noise.value(latent[~value.isfinite()][0])
        raise InputError(
            f"The model's `generate` is not finite at z = {float(z):.3g}, which its noise law can produce. "
            "Choose a noise law whose support suits the equation."
        )
    if ((slope > 0).any(0) & (slope < 0).any(0)).any():
        raise NoDensity(
            "The model's `generate` is not monotone in z, so a response does not determine its noise. "
            "Rewrite it with a noise law that enters monotonically, such as Chi2 in place of a squared Normal."
        )
    return torch.allclose(slope, slope[:1], rtol=1e-10, atol=0)
