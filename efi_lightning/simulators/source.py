"""What the learnt inverse asks of a model: tables at given parameters, on one design."""

import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from efi_lightning.core.design import Design, Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import nearest
from efi_lightning.simulators.features import Layout

_PACKAGE = str(Path(__file__).parents[1])
# NumPy's generators raise these for a rate or a chance that has overflowed or is NaN.
_OVERFLOWS = ("lam value too large", "is NaN", "contains NaNs", "contain NaN", "Range exceeds valid bounds")


def responses(data: Equation) -> np.ndarray:
    """A table's responses as numbers, (row, response): an indicator for each class, and for each open side."""
    y = data.y.numpy()
    if len(data.levels) > 2:
        y = (y == np.arange(1, len(data.levels))).astype(float)
    if data.limits is not None:
        y = np.column_stack([y, data.limits.low.isinf().numpy(), data.limits.high.isinf().numpy()])
    return y


def layout_of(data: Equation) -> Layout:
    groups = {group.name: group.index.numpy() for group in data.groups}
    index = np.array(list(groups.values()), dtype=np.int64).reshape(len(groups), len(data.x))
    known = [part for part in (data.weights, data.offset, data.trials, data.error) if part is not None]
    x = np.column_stack([data.x, *(own.x for own in data.submodels.values()), *known])
    return Layout(responses(data), x, index)


class Source:
    """Attributes:
    names: The parameters that are simulated, in the order of θ's columns.
    limits: Their constraints' ends, which may be infinite.
    chunk: The tables that are made from one seed, saved together, and given to one worker.
    rough: (draw, parameter), from another method, round which to begin in place of a search.
    """

    names: tuple[str, ...]
    limits: dict[str, tuple[float, float]]
    batched = True
    chunk = 500
    rough: np.ndarray | None = None

    def __init__(self, title: str, design: Design) -> None:
        self.title, self.design = title, design

    def tables(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """(table, row, response) from (table, parameter). A table that overflows is NaN."""
        try:
            with np.errstate(all="ignore"):
                return self._tables(theta, rng)
        except Exception as error:
            if not _is_overflow(error):
                raise self.refusal("generate", error, theta) from error
        if len(theta) == 1:
            return np.full((1, *responses(self.design[0]).shape), np.nan)
        return np.concatenate([self.tables(half, rng) for half in np.array_split(theta, 2)])

    def _tables(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def summaries(self, y: np.ndarray) -> np.ndarray:
        """The user's own statistics, (table, statistic)."""
        return np.zeros((len(y), 0))

    def refusal(self, method: str, error: Exception, theta: np.ndarray | None = None) -> InputError:
        if isinstance(error, InputError):
            return error
        frames = traceback.extract_tb(error.__traceback__)
        own = [f for f in frames if not f.filename.startswith(_PACKAGE) and "site-packages" not in f.filename]
        lines = [f" at line {f.lineno} of {Path(f.filename).name}" for f in own if not f.filename.endswith(".pyx")]
        text = f"{self.title}.{method} failed{''.join(lines[-1:])}: {type(error).__name__}: {str(error).rstrip('.')}."
        if theta is not None and len(theta) == 1:
            text += f" It had {', '.join(f'{n} = {value:.4g}' for n, value in zip(self.names, theta[0], strict=True))}."
        return InputError(text + self._advice(error))

    def _advice(self, error: Exception) -> str:
        return ""

    @contextmanager
    def running(self, method: str) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            raise self.refusal(method, error) from error


class Known(dict[str, Any]):
    """Values by name, where a wrong name is the simulator's mistake and is reported as one."""

    def __init__(self, role: str, values: Mapping[str, Any]) -> None:
        super().__init__(values)
        self._role = role

    def __missing__(self, name: str) -> Any:
        hint = nearest(str(name), self) or f" It can use: {', '.join(self) or 'none'}."
        raise InputError(f"The simulator asks for {self._role} '{name}', which does not exist.{hint}")


def _is_overflow(error: Exception) -> bool:
    return isinstance(error, ArithmeticError) or (
        type(error) is ValueError and any(text in str(error) for text in _OVERFLOWS)
    )
