"""Diagnostics during a run, and the decision to stop it."""

import math
from typing import Any

import numpy as np
from lightning import Callback, Trainer

from efi_lightning.callbacks.draws import DrawCollector
from efi_lightning.chains.epochs import FIRST_CHECK, next_check
from efi_lightning.core.diagnostics import Diagnostics, diagnose
from efi_lightning.core.mixing import mixing_reasons, shortfall
from efi_lightning.core.outcome import Outcome, Unlisted
from efi_lightning.module import EFIModule
from efi_lightning.samplers.warm_up import BLOCK

DIAGNOSTICS = ("r_hat", "ess/bulk", "ess/tail")
PATIENCE = 1000  # iterations before a run may be given up as hopeless
DIVERGENT_SHARE = 0.01  # of the chains' blocks: more would cut the tails of the draws
CRAWLING = 0.1  # a step that warm-up has cut to this share of the usual one makes a long run
SLUGGISH = 40  # and so do this many times the usual iterations per effective draw
FINISHED_TABLES = 0.98  # in a batch, the last few tables may keep the others running only so long


class Convergence(Callback):
    """Stops the run when every parameter has the bulk and tail `ess` and a split R-hat of at most 1.01.

    With `iterations`, it stops after that many instead. It also stops at `max_iterations`, as soon as that cap is
    plainly out of reach, and when the chains keep diverging. All of these count iterations after burn-in.

    Args:
        impatient: Give up as soon as the chains prove very slow, because another method is waiting.

    Attributes:
        latest: The most recent diagnostics, each (table, parameter). While the parameter whose chains differ most
            falls short, a check looks at that one alone.
        fraction_done: An estimate of how much of the sampling is done.
    """

    def __init__(
        self, collector: DrawCollector, ess: float, iterations: int | None, max_iterations: int, impatient: bool = False
    ) -> None:
        self.impatient = impatient
        self.collector, self.ess, self.iterations, self.max_iterations = collector, ess, iterations, max_iterations
        self.latest: Diagnostics | None = None
        self.fraction_done = 0.0
        self._next_check = FIRST_CHECK
        self._checked = 0
        self._needed = math.inf
        self._of_all: Diagnostics | None = None

    def on_train_batch_end(self, trainer: Trainer, pl_module: EFIModule, *_: Any) -> None:  # type: ignore[override]
        if pl_module.sampled >= self._next_check:
            self._checked = pl_module.sampled
            self._next_check = next_check(self._checked)
            self._check(len(pl_module.problem.names))
            self._of_all = None
            if pl_module.logs and self.latest is not None and not self._covers_all(pl_module):
                # A callback that acts on a metric must see that of the worst parameter.
                draws = self.collector.values(parameters=slice(len(pl_module.problem.names)))
                self._of_all = diagnose(draws.numpy().transpose(0, 3, 1, 2))
        if pl_module.logs:
            pl_module.log_dict(self.metrics(), logger=None if pl_module.feeds_loggers else False, batch_size=1)
        if self.finished(pl_module):
            trainer.should_stop = True
        elif self.iterations:
            pl_module.expect(self.iterations - pl_module.sampled)
        elif self.latest is not None:
            # Early on R-hat falls short by more than the effective size does, and it soon catches up.
            reached = max(1.0, float(np.nan_to_num(np.minimum(self.latest.ess_bulk, self.latest.ess_tail)).min()))
            pl_module.expect(min(self._checked * self.ess / reached, self.max_iterations) - pl_module.sampled)

    def metrics(self) -> dict[str, float]:
        """The `DIAGNOSTICS` of the worst parameter at the latest check, if there has been one."""
        if (latest := self._of_all or self.latest) is None:
            return {}
        worst = (latest.r_hat.max(), latest.ess_bulk.min(), latest.ess_tail.min())
        return dict(zip(DIAGNOSTICS, map(float, worst), strict=True))

    def finished(self, module: EFIModule) -> bool:
        """Whether a run in this state has nothing left to do."""
        sampled = module.sampled
        goal = self.iterations or min(self._needed * self._checked or math.inf, self.max_iterations)
        self.fraction_done = min(1.0, sampled / max(goal, 1))
        diverging = sampled >= FIRST_CHECK and self._divergent_shares(module).min() > 4 * DIVERGENT_SHARE
        if diverging or self.iterations:
            return bool(diverging or sampled >= (self.iterations or 0))
        if self._crawling(module):
            return True
        hopeless = self._checked >= PATIENCE and self._needed * self._checked > 2 * self.max_iterations
        reached = self._covers_all(module) and self._needed <= 1
        return sampled >= self.max_iterations or (sampled == self._checked and (reached or hopeless))

    def _covers_all(self, module: EFIModule) -> bool:
        return self.latest is not None and self.latest.r_hat.shape[1] == len(module.problem.names)

    def _crawling(self, module: EFIModule) -> bool:
        if not self.impatient or self.iterations or module.warming_up or not module.adapts:
            return False
        if self.latest is not None and self._checked >= PATIENCE and self._needed > 2:
            usual = module.sampler.relaxation(module.largest_step, 1.0)
            if self._checked * module.chains > SLUGGISH * usual * self.latest.ess_bulk.min():
                return True
        return float(module.step_size.max()) < CRAWLING * module.largest_step

    def _check(self, listed: int) -> None:
        if not self.collector.blocks:
            return
        draws = self.collector.values(parameters=slice(listed)).numpy()
        worst = _least_mixed(draws)
        for some in (draws[..., worst : worst + 1], draws):
            self.latest = diagnose(some.transpose(0, 3, 1, 2))
            self._needed = self._shortfall()
            if self._needed > 1:
                return

    def _shortfall(self) -> float:
        assert self.latest is not None
        needed = shortfall(self.latest, self.ess).max(1)
        most = float(np.quantile(needed, FINISHED_TABLES, method="higher"))
        return float(needed.max()) if needed.max() < 3 else most

    def _divergent_shares(self, module: EFIModule) -> np.ndarray:
        blocks = max(1, math.ceil(module.sampled / BLOCK))
        return module.divergences.cpu().numpy() / (module.chains * blocks)

    def outcomes(self, module: EFIModule) -> list[Outcome]:
        """Each table's draws, with any reason for distrust that the chains themselves show."""
        names, metrics = module.problem.names, module.metrics()
        length = min(module.sampled, self.iterations or module.sampled)
        draws = self.collector.values(until=length).numpy()
        if not draws.size:
            draws = np.zeros((module.problem.tables, module.chains, 0, len(names)))
        # A problem may report more than its parameters, such as a network's weights. Those are never diagnosed.
        draws, carried = draws[..., : len(names)], draws[..., len(names) :]
        current = self.latest if self._checked == length and self._covers_all(module) else None
        diagnostics = current or diagnose(draws.transpose(0, 3, 1, 2))
        advice = (
            "Raise iterations, or leave it unset."
            if self.iterations
            else (
                f"Sampling stopped after {length} iterations, with a cap of {self.max_iterations} (max_iterations). "
                "Use the default settings if you changed any, raise the cap, or try method=exact."
            )
        )
        notices = module.fusion.notices()
        if not self.finished(module):
            notices.append(f"A callback or a limit of the Trainer stopped sampling after {length:,} iterations.")
            advice = "A callback or a limit of the Trainer stopped the run early. Let it run for longer."
        outcomes = []
        for table, share in enumerate(self._divergent_shares(module)):
            if share > DIVERGENT_SHARE:
                reasons = [
                    f"The chains diverged, or stopped being finite, in {share:.1%} of their blocks of {BLOCK} "
                    "iterations. Try a smaller sampler.step_size or lam, or method=exact."
                ]
            elif self._crawling(module):
                reasons = ["The chains move very slowly on these data. Set method=efi to wait for them."]
            else:
                own = Diagnostics(*(statistic[table] for statistic in diagnostics))
                reasons = mixing_reasons(names, own, self.ess, bool(self.iterations), advice)
            details = {
                "eta": module.eta,
                "lam": module.lam,
                "step_size": float(module.step_size[table]),
                "chains": module.chains,
                "burn_in": module.iteration - module.sampled,
                "iterations": length,
                "thin": module.schedule.thin * self.collector.stride,
                "divergences": int(module.divergences[table]),
                "sparsity": metrics.get("sparsity"),
                "compiled": module.fusion.active,
            }
            outcomes.append(Outcome(names, draws[table], "efi", reasons, [], [], module.sampling_seconds, details))
            outcomes[-1].notices += notices
            if carried.size:
                outcomes[-1].unlisted["carried"] = Unlisted(carried[table].astype(np.float32))
        return outcomes

    def state_dict(self) -> dict[str, Any]:
        latest = None if self.latest is None else [statistic.tolist() for statistic in self.latest]
        return {"latest": latest, "next_check": self._next_check, "checked": self._checked}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._next_check, self._checked = state_dict["next_check"], state_dict["checked"]
        if state_dict["latest"] is not None:
            self.latest = Diagnostics(*(np.array(statistic) for statistic in state_dict["latest"]))
            self._needed = self._shortfall()


def _least_mixed(draws: np.ndarray) -> int:
    """The parameter whose half chains differ most, from (table, chain, draw, parameter). It needs no sorting."""
    half = draws.shape[2] // 2
    sums = np.concatenate([draws[:, :, :half].sum(2), draws[:, :, half : 2 * half].sum(2)], axis=1)
    with np.errstate(all="ignore"):
        return int((sums.var(1) / draws[:, :, :: half // 16 + 1].var((1, 2))).mean(0).argmax())
