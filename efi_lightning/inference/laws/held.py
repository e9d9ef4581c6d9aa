"""Any law with some of its extras known."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from efi_lightning.core.errors import InputError
from efi_lightning.inference.laws.base import Information, Law, Observed
from efi_lightning.inference.laws.wrapper import Wrapper

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Held(Wrapper):
    """Each extra of `law` must have a link of its own."""

    def __init__(self, law: Law, values: Mapping[str, float]) -> None:
        super().__init__(law)
        self.kept = [at for at, name in enumerate(law.names) if name not in values]
        self.names = tuple(law.names[at] for at in self.kept)
        usual = law.constrain(torch.zeros(len(law.names), dtype=torch.float64))
        given = usual.new_tensor([values.get(name, float(value)) for name, value in zip(law.names, usual, strict=True)])
        self.known: list[float] = law.unconstrain(given).tolist()
        for name, value in zip(law.names, self.known, strict=True):
            if not abs(value) < torch.inf:
                raise InputError(f"fixed gives {name} = {values[name]:g}, which is outside that parameter's range.")

    def _whole(self, own: Tensor) -> Tensor:
        """(..., extra), with the known ones in their places."""
        values = dict(zip(self.kept, own.unbind(-1), strict=True))
        parts = [values[at] if at in values else own.new_full(own.shape[:-1], v) for at, v in enumerate(self.known)]
        return torch.stack(parts, dim=-1)

    def inner(self, extras: Tensor) -> Tensor:
        return self._whole(extras.mT).mT

    def outer(self, information: Information) -> Information:
        (predictor, cross, extras, total), kept = information, self.kept
        if not kept:
            return Information(predictor)
        return Information(
            predictor,
            None if cross is None else cross[..., kept, :],
            None if extras is None else extras[..., kept, :, :][..., kept, :],
            None if total is None else total[..., kept, :][..., kept],
        )

    def start(self, seen: Observed, predictor: Tensor) -> Tensor:
        return self.law.start(seen, predictor)[self.kept]

    def constrain(self, extras: Tensor) -> Tensor:
        return self.law.constrain(self._whole(extras))[..., self.kept]

    def unconstrain(self, values: Tensor) -> Tensor:
        return self.law.unconstrain(self._whole(values))[..., self.kept]

    def margins(self, seen: Observed) -> Sequence["sparray"]:
        first, *others = self.law.margins(seen)
        return [first, *(matrix for at, matrix in enumerate(others) if at in self.kept)]
