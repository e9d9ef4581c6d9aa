"""The problems of this family. Either adds each group's effects to the draws."""

from collections.abc import Callable, Sequence

from efi_lightning.core.outcome import Outcome
from efi_lightning.core.problem import ExactOnly, Problem
from efi_lightning.inference.engine.imputation import Imputation, step_size
from efi_lightning.inference.latent.density import GroupDensity
from efi_lightning.inference.predictors.layout import Layout

FEW_GROUPS = 15  # with fewer, the law of their noise is a narrow cone, whose tip the engine's steps miss


class ExactGroups(ExactOnly):
    density: GroupDensity

    def conclude(self, outcome: Outcome) -> None:
        self.density.conclude(outcome)


class GroupProblem(Problem):
    """`engine` makes the engine's form from the names and the density, if that is ever asked for."""

    stackable = False
    density: GroupDensity

    def __init__(
        self,
        names: Sequence[str],
        density: GroupDensity,
        layout: Layout,
        engine: Callable[[Sequence[str], GroupDensity], Imputation],
    ) -> None:
        super().__init__(names, 0, len(layout.effects[0].index))
        self.density, self.step_size, self._engine = density, step_size(layout), engine
        self.exact_is_quicker = "With random effects the exact method is several times quicker than EFI."
        if min(layout.groups) < FEW_GROUPS:
            self.prefers_exact = "With so few groups, EFI may miss the far ends of their spread."

    def for_engine(self) -> Imputation:
        return self._engine(self.names, self.density)

    def conclude(self, outcome: Outcome) -> None:
        self.density.conclude(outcome)
