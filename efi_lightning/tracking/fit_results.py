"""What is logged of a fit's draws, while it runs and when it ends."""

from functools import partial
from typing import TYPE_CHECKING

from efi_lightning.core.intervals import MOST_PARAMETERS, interval_metrics
from efi_lightning.tracking.tracker import Tracker

if TYPE_CHECKING:
    from efi_lightning.results.fit import Fit


def log_fit(tracker: Tracker, fit: "Fit") -> None:
    """Log the final intervals and diagnostics, the verdict, the table and the plots."""
    if not tracker.active:
        return
    from efi_lightning.results import plots

    table = fit.description
    shown, own = table.head(MOST_PARAMETERS), table.loc[list(fit.parameters)]
    # After a fall-back the row still belongs at the end of the chains that were logged.
    work = fit.details.get("efi", fit.details)
    tracker.log(
        {
            "iteration": max(tracker.position, work.get("burn_in", 0) + work.get("iterations", 0)),
            "r_hat": float(own["r_hat"].max()),
            "ess/bulk": float(own["ess_bulk"].min()),
            "ess/tail": float(own["ess_tail"].min()),
            **interval_metrics(shown.index, shown[["estimate", "lower", "upper"]].to_numpy()),
        }
    )
    verdict = {"trusted": fit.trusted, "reasons": " ".join(fit.reasons), "method": fit.method}
    # What a search should make large. The draws of a fall-back say nothing for the settings that were tried.
    earned = fit.trusted and "efi" not in fit.details and fit.sampling_seconds > 0
    speed = float(own["ess"].min()) / fit.sampling_seconds if earned else 0.0
    tracker.summary(verdict | {"sampling_seconds": fit.sampling_seconds, "trusted_ess_per_second": speed})
    tracker.table("summary", table[["estimate", "sd", "lower", "upper", "ess", "r_hat"]].reset_index())
    names = plots.drawable(fit, list(shown.index))
    for kind in [*(("intervals", "confidence", "traces") if names else ()), *plots.kinds(fit)]:
        tracker.figure(f"plots/{kind}", partial(plots.plot, fit, kind, names))
