"""A pretend GPU: its tensors compute on the CPU, report another device, and follow CUDA's rules on mixing devices.

Within `pretend_gpu()`, `trainer="gpu"` runs on it. An operation that CUDA would refuse raises `DeviceFault`, and so
does one that makes the host wait for the device inside a block of iterations.
"""

import sys
from contextlib import contextmanager
from functools import wraps

import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from efi_lightning.module import EFIModule
from efi_lightning.runs import training

DEVICE = torch.device("meta")  # the one other device that every build of PyTorch knows
CPU = torch.device("cpu")
BLOCK = 2  # every operation passes through Python here, so blocks are short
_Generator = torch.Generator

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# The host needs a value, or the size of a result that depends on values.
_READS = {"_local_scalar_dense", "equal", "allclose", "is_nonzero", "nonzero", "masked_select", "bincount", "_unique2"}
_READS |= {"unique_dim", "unique_consecutive", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_lstsq"}


class DeviceFault(Exception):
    pass


class OnDevice(torch.Tensor):
    in_block = False
    operations = 0
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


def _mapped(change, value):
    if isinstance(value, torch.Tensor):
        return change(value)
    return type(value)(_mapped(change, item) for item in value) if type(value) in (list, tuple) else value


def _run(function, args, kwargs):
    name, wrappers, strays = function.overloadpacket.__name__, {}, []

    def unwrap(tensor):
        if not isinstance(tensor, OnDevice):
            strays.append(tensor)
            return tensor
        wrappers[id(tensor.held)] = tensor
        return tensor.held

    plain, options = _mapped(unwrap, args), {key: _mapped(unwrap, value) for key, value in kwargs.items()}
    target = args[0].device if name == "copy_" else kwargs.get("device") or (DEVICE if wrappers else CPU)
    if not wrappers and target.type == "cpu":
        return function(*args, **kwargs)
    OnDevice.operations += 1
    indices = [index for index in args[1] if index is not None] if name in _INDEXING else []
    masks = [index for index in indices if index.dtype == torch.bool and isinstance(index, OnDevice)]
    fills = name != "index" and len(indices) == 1 and args[2].numel() == 1  # CUDA makes this a masked_fill
    if OnDevice.in_block and (name in _READS or target.type == "cpu" or (masks and not fills)):
        raise DeviceFault(f"{name} reads a value back to the host inside a block")
    for stray in strays if name not in ("copy_", "_to_copy") else []:
        changed = stray is args[0] and (name.endswith("_") or name in _INDEXING)
        if changed or (stray.dim() and not any(stray is index for index in indices)):
            raise DeviceFault(f"{name} mixes the device's tensors with one of shape {tuple(stray.shape)} on the CPU")
    result = function(*plain, **options | ({"device": CPU} if "device" in options else {}))
    if target.type == "cpu":
        return result

    def wrap(tensor):
        same = wrappers.get(id(tensor))
        return OnDevice(tensor) if same is None else same

    return _mapped(wrap, result)


class _Operations(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _run(function, args, kwargs or {})


class _Calls(TorchFunctionMode):
    """What never reaches the dispatcher as it was called: tensors from Python's numbers, and a generator's device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function is torch.Tensor.new_tensor:
            function, args, kwargs = torch.tensor, args[1:], {"dtype": args[0].dtype, "device": args[0].device} | kwargs
        literal = function in (torch.tensor, torch.as_tensor) and not isinstance(args[0], torch.Tensor)
        if literal and kwargs.get("device") == DEVICE:
            return function(*args, **kwargs | {"device": CPU}).to(DEVICE)
        if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__) and isinstance(args[0], OnDevice):
            parts = args[1] if isinstance(args[1], tuple) else (args[1],)
            parts = tuple(torch.tensor(part) if isinstance(part, list) else part for part in parts)
            values = (args[0].new_full((), value) if isinstance(value, int | float) else value for value in args[2:])
            args = (args[0], parts, *values)
        result = function(*args, **kwargs)
        if (generator := kwargs.get("generator")) is not None and generator.device != result.device:
            raise DeviceFault(f"a generator on {generator.device} fills a tensor on {result.device}")
        return result


class _DeviceGenerator(_Generator):
    device = DEVICE


class _Generators(type):
    def __call__(cls, device="cpu"):
        return _DeviceGenerator() if torch.device(device) == DEVICE else _Generator(device)

    def __instancecheck__(cls, instance):
        return isinstance(instance, _Generator)


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def _in_block(step):
    @wraps(step)
    def watched(*args, **kwargs):
        before, OnDevice.in_block = OnDevice.in_block, True
        try:
            return step(*args, **kwargs)
        finally:
            OnDevice.in_block = before

    return watched


@contextmanager
def device_rules():
    """Lets tensors be moved to `DEVICE`, and made there."""
    with _Calls(), _Operations():
        yield


@contextmanager
def pretend_gpu():
    fit, swapping = training.Trainer.fit, torch.__future__.get_swap_module_params_on_conversion()

    def place(*_, **__):
        return {"accelerator": _Accelerator(), "strategy": SingleDeviceStrategy(DEVICE)}

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "is_available", lambda: sys._getframe(1).f_globals["__name__"].startswith("efi_"))
        patch.setattr(torch, "Generator", _Generators("Generator", (), {}))
        patch.setattr(training, "one_device", place)
        patch.setattr(training.Trainer, "fit", device_rules()(fit))
        for step in ("impute", "update", "collect"):
            patch.setattr(EFIModule, step, _in_block(getattr(EFIModule, step)))
        for name, module in list(sys.modules.items()):
            if name.startswith("efi_lightning.") and vars(module).get("BLOCK") == 25:
                patch.setattr(module, "BLOCK", BLOCK)
        # As on a real GPU, a parameter stays the same object when it moves.
        torch.__future__.set_swap_module_params_on_conversion(True)
        try:
            yield
        finally:
            torch.__future__.set_swap_module_params_on_conversion(swapping)
