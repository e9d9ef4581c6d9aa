"""A model of the form `y = mean + σz`, as a law about a predictor."""

from torch.distributions import Normal

from efi_lightning.core.design import Design, Reading
from efi_lightning.inference.laws.location_scale import LocationScale
from efi_lightning.inference.laws.standard import Gaussian, Tabulated
from efi_lightning.models.base import Model
from efi_lightning.models.law_model import LawModel


class MeanLaw(LawModel):
    """Predictions are of y itself, beyond the limits too."""

    handles = frozenset({"limits", "window", "offset", "weights", "submodels"})

    def __init__(self, model: Model) -> None:
        self.model = model
        standard = Gaussian() if isinstance(model.noise, Normal) else Tabulated(model._noise())
        self._law = LocationScale(standard, getattr(model, "sigma", None))

    @property
    def reading(self) -> Reading:
        return self.model.reading

    def refuse_unhandled(self, design: Design, besides: frozenset[str] = frozenset()) -> None:
        self.model.refuse_unhandled(design, self.handles | besides)

    def response_law(self, design: Design) -> LocationScale:
        return self._law

    def mean_names(self, design: Design) -> tuple[str, ...]:
        self.model.bind(design)  # It refuses a formula that does not suit it.
        return super().mean_names(design)

    def notices(self, design: Design) -> list[str]:
        (data,), notices = design, [*self.model.notices(design), *super().notices(design)]
        if data.limits is not None and data.limits.kind == "censored" and data.mean is None:
            notices = [
                *notices,
                f"This is a regression on {data.responses[0]} itself. For lifetimes, use model=survival.",
            ]
        return notices
