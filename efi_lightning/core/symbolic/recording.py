"""Watching one call of an equation, to learn its graph."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from efi_lightning.core.symbolic.calculus import BINARY, FLAT, UNARY, gradient, root
from efi_lightning.core.symbolic.graph import Graph, Node, Program, Value

Evaluate = Callable[[Sequence[Tensor], Tensor, Sequence[Tensor]], Tensor]

_KNOWN = {function.__name__: function for function in (*UNARY, *FLAT, *BINARY)}
_KNOWN |= {"true_divide": torch.div, "truediv": torch.div, "min": torch.minimum, "max": torch.maximum}
_REVERSED = ("radd", "rsub", "rmul", "rdiv", "rtruediv", "rpow")


class Recording:
    """Programs for `evaluate(columns, latent, parameters)`. Each takes the columns, one more value and the parameters.

    Attributes:
        value: From the latent value: the value alone.
        slopes: The slopes in the latent value and in each parameter.
        slope: The value and the first of those.
        linear: The value and all of them.
        bends: The slopes, and then the slopes of the first.
        root: From the response: the latent value that gives it. None if there is no closed form.
        solved: That, and then the slopes there, in it and in each parameter.
    """

    def __init__(self, evaluate: Evaluate, columns: int, parameters: int) -> None:
        self._graph = graph = Graph()
        self._columns = [graph.input(smooth=False, wide=True) for _ in range(columns)]
        self._latent, self._response = graph.input(smooth=True, wide=True), graph.input(smooth=False, wide=True)
        self._parameters = [graph.input(smooth=True, wide=False) for _ in range(parameters)]
        self._unknowns = [self._latent, *self._parameters]
        with torch.inference_mode(False), torch.enable_grad():
            inputs = [*self._columns, *self._unknowns]
            probes = [
                torch.full((2, 3), 0.5, dtype=torch.float64, device="cpu", requires_grad=n.smooth) for n in inputs
            ]
            with _Watcher(graph, probes, inputs) as watcher:
                result = evaluate(probes[:columns], probes[columns], probes[columns + 1 :])
            self._value = watcher.node_of(result)
        if watcher.lost or not isinstance(self._value, Node):
            raise _Unknown
        self._slopes = gradient(graph, self._value, self._unknowns)
        self._known = root(graph, self._value, self._latent, self._response)

    @classmethod
    def of(cls, evaluate: Evaluate, columns: int, parameters: int) -> "Recording | None":
        """None if the equation does anything that is not understood here, or fails. Autograd then has its turn."""
        try:
            return cls(evaluate, columns, parameters)
        except Exception:
            return None

    def _program(self, given: Node, outputs: Sequence[Value]) -> Program:
        return Program([*self._columns, given, *self._parameters], outputs)

    @cached_property
    def value(self) -> Program:
        return self._program(self._latent, [self._value])

    @cached_property
    def slopes(self) -> Program:
        return self._program(self._latent, self._slopes)

    @cached_property
    def slope(self) -> Program:
        return self._program(self._latent, [self._value, self._slopes[0]])

    @cached_property
    def linear(self) -> Program:
        return self._program(self._latent, [self._value, *self._slopes])

    @cached_property
    def bends(self) -> Program:
        return self._program(self._latent, [*self._slopes, *gradient(self._graph, self._slopes[0], self._unknowns)])

    @cached_property
    def root(self) -> Program | None:
        return None if self._known is None else self._program(self._response, [self._known[self._latent]])

    @cached_property
    def solved(self) -> Program | None:
        if self._known is None:
            return None
        return self._program(self._response, self._graph.substituted([self._latent, *self._slopes], self._known))


class _Unknown(Exception):
    """The equation did something that a graph cannot repeat, or cannot differentiate."""


class _Watcher(TorchFunctionMode):
    """Lets every call through, and notes those that involve the inputs. It is `lost` once it could not follow one."""

    def __init__(self, graph: Graph, probes: Sequence[Tensor], inputs: Sequence[Node]) -> None:
        super().__init__()
        self.graph, self.lost = graph, False
        # Each tensor is kept, so that its id cannot pass to another.
        self._seen: dict[int, tuple[Tensor, Value]] = {
            id(probe): (probe, node) for probe, node in zip(probes, inputs, strict=True)
        }

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        keywords = kwargs or {}
        result = func(*args, **keywords)
        try:
            if self._involved([*args, *keywords.values()]) and not isinstance(result, torch.dtype | torch.device):
                self._note(func, args, keywords, result)
        except (_Unknown, TypeError):
            self.lost = True
        return result

    def _involved(self, value: Any) -> bool:
        return any(map(self._involved, value)) if isinstance(value, list | tuple) else id(value) in self._seen

    def node_of(self, value: Any) -> Any:
        """The node of a tensor that was seen. Anything else must be a constant."""
        if id(value) in self._seen:
            kept, node = self._seen[id(value)]
            # A function with a backward pass of its own hides its work from autograd, and attaches it afterwards.
            if kept.requires_grad and not (isinstance(node, Node) and node.smooth):
                raise _Unknown
            return node
        if self._involved(value) or (isinstance(value, Tensor) and (value.dim() or value.requires_grad)):
            raise _Unknown
        return value

    def _note(self, function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any], result: Any) -> None:
        name = function.__name__
        changes = name.endswith("_") and not name.endswith("__") or name.startswith("__i") and name != "__invert__"
        if not isinstance(result, Tensor) or changes or "out" in keywords or keywords.get("inplace"):
            raise _Unknown
        if id(result) in self._seen:
            return
        if any(isinstance(one, torch.device) for one in (*arguments, *keywords.values())):
            raise _Unknown
        if result.requires_grad and result.dtype == torch.float64:
            node = self._smooth(name.strip("_"), arguments, keywords)
        elif result.requires_grad or self._involved(list(keywords.values())):
            raise _Unknown
        else:
            node = self.graph.replay(function, *map(self.node_of, arguments), **keywords)
        self._seen[id(result)] = result, node

    def _number(self, value: Any) -> Value:
        node = self.node_of(value)
        if not isinstance(node, Node):
            return float(node)
        return node if value.dtype == torch.float64 else self.graph.replay(Tensor.double, node)

    def _smooth(self, name: str, arguments: Sequence[Any], keywords: Mapping[str, Any]) -> Value:
        apply = self.graph.apply
        if name in ("clamp", "clip", "relu"):
            limits = (
                {"min": 0.0} if name == "relu" else dict(zip(("min", "max"), arguments[1:], strict=False), **keywords)
            )
            value = self._number(arguments[0])
            for side, keep in (("min", torch.maximum), ("max", torch.minimum)):
                value = value if limits.get(side) is None else apply(keep, value, self._number(limits[side]))
            return value
        if keywords or (name in ("min", "max") and not isinstance(arguments[-1], Tensor)):
            raise _Unknown
        if name == "where" and arguments[0].dtype == torch.bool and isinstance(self.node_of(arguments[0]), Node):
            return apply(torch.where, self.node_of(arguments[0]), *map(self._number, arguments[1:]))
        operands = [self._number(argument) for argument in arguments]
        if name in _REVERSED:
            name, operands = name[1:], operands[::-1]
        if name in ("square", "reciprocal"):
            return apply(torch.pow, *operands, 2.0) if name == "square" else apply(torch.div, 1.0, *operands)
        if name not in _KNOWN or len(operands) != 1 + (_KNOWN[name] in BINARY):
            raise _Unknown
        return apply(_KNOWN[name], *operands)  # type: ignore[arg-type]
