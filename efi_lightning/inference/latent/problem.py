"""The problem of random effects that the EFI engine can run on."""

from collections.abc import Callable, Sequence

from efi_lightning.inference.engine.imputation import step_size
from efi_lightning.inference.engine.surface import STEP
from efi_lightning.inference.latent.density import GroupDensity
from efi_lightning.inference.predictors.layout import Layout
from efi_lightning.inference.problems import Concluding

FEW_GROUPS = 15  # with fewer, the law of their noise is a narrow cone, whose tip the engine's steps miss


class GroupProblem(Concluding):
    """`engine` makes the engine's form from the names and the density, if that is ever asked for."""

    stackable = False
    density: GroupDensity

    def __init__(
        self,
        names: Sequence[str],
        density: GroupDensity,
        layout: Layout,
        rows: int,
        engine: Callable[[Sequence[str], GroupDensity], Concluding],
    ) -> None:
        super().__init__(names, 0, rows)
        self.density, self.step_size, self._engine = density, step_size(layout) if layout.lead else STEP, engine
        terms = "random effects" if layout.lead else "smooths or correlated errors"
        self.exact_is_quicker = f"With {terms} the exact method is several times quicker than EFI."
        if layout.lead and min(layout.groups) < FEW_GROUPS:
            self.prefers_exact = "With so few groups, EFI may miss the far ends of their spread."

    def for_engine(self) -> Concluding:
        built = self._engine(self.names, self.density)
        built.last_words = self.last_words
        return built
