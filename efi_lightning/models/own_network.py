"""A user's own network as the mean."""

from functools import partial

from torch import nn

from efi_lightning.core.design import Design
from efi_lightning.core.errors import InputError
from efi_lightning.inference.networks.own import OwnLayers
from efi_lightning.inference.networks.pilot import Own
from efi_lightning.models.forms.networked import Networked


class Network(Networked):
    """`y = xᵀβ + module(inputs) + σz`, where the inputs are the standardised columns of `net(...)`.

    It is no dataclass, so that a saved run holds only its name and can never make it again by itself.
    """

    def __init__(self, module: nn.Module) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"The network must be a torch.nn.Module, not {type(module).__name__}.")
        self.module = module

    @property
    def _own(self) -> Own:
        return partial(OwnLayers, self.module)

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        if (net := design[0].net) is None:
            raise InputError("Name the inputs of your network in the formula, as in y ~ net(a, b) or y ~ net(.).")
        if "width" in net.options:
            raise InputError("Your own network has its own width. Take width= out of net(...).")
        super().refuse_unhandled(design, besides)
