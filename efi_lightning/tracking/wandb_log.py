"""One W&B run for one job, continued when the job is resumed."""

import json
import os
import re
import shlex
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from efi_lightning.config.files import Config
from efi_lightning.config.settings import Wandb
from efi_lightning.core.notices import say
from efi_lightning.tracking.backend import Backend, picture
from efi_lightning.tracking.wandb_start import agents_id, agents_open_run, reset_client, start

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class WandbLog(Backend):
    """W&B drops a step that goes backwards, as the iteration does after a kill. So the iteration is a metric, and
    the step only counts rows.

    The run's id and that count are in the checkpoint. They are also in `wandb/position.json`, which is ahead of the
    checkpoint after a kill, and serves the runs that have none.
    """

    name = "W&B"

    def __init__(self, options: Wandb, quiet: bool, folder: Path | None, config: Config, job: str, axis: str) -> None:
        self._options, self._quiet = options, quiet
        self._config, self._folder, self._job, self._axis = config, folder, job, axis
        self._file = folder and folder / "wandb" / "position.json"
        self._id, self._step = agents_id() or uuid.uuid4().hex[:12], 0
        self._run: Any = None
        self._borrowed = False
        if self._file is not None:
            with suppress(OSError, ValueError, LookupError, TypeError):
                self.load_state_dict(json.loads(self._file.read_text(encoding="utf-8")))

    def log(self, metrics: Mapping[str, Any]) -> None:
        run = self._started()
        self._step += 1
        self._remember()
        run.log(dict(metrics), step=self._step - 1, commit=True)

    def summary(self, values: Mapping[str, Any]) -> None:
        self._started().summary.update(dict(values))

    def table(self, name: str, frame: "pd.DataFrame") -> None:
        self._started()
        import wandb

        self.log({name: wandb.Table(dataframe=frame, allow_mixed_types=True)})

    def figure(self, name: str, draw: Callable[[], "Figure"]) -> None:
        self._started()
        import wandb

        self.log({name: wandb.Image(picture(draw()))})

    def state_dict(self) -> dict[str, Any]:
        return {"wandb_id": self._id, "wandb_step": self._step}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        # The id becomes part of a path, and a run folder may come from anywhere.
        if re.fullmatch(r"\w+", str(state.get("wandb_id", ""))):
            self._id, self._step = agents_id() or state["wandb_id"], max(self._step, int(state["wandb_step"]))

    def close(self, error: BaseException | None) -> None:
        run, self._run = self._run, None
        if run is None or self._borrowed:
            return
        if isinstance(error, SystemExit):  # A signal: the run is saved, and will be back.
            run.mark_preempting()
        run.finish(exit_code=int(error is not None))

    def abandon(self, error: BaseException) -> None:
        super().abandon(error)
        with suppress(Exception):  # If the service has died, the later jobs of a sweep need a new one.
            reset_client(self._id)

    def _started(self) -> Any:
        if self._run is None and agents_id() and (run := agents_open_run()):
            self._run, self._borrowed, self._step = run, True, max(self._step, run.step)
        if self._run is None:
            options = self._options
            project = _text(options.project) or os.environ.get("WANDB_PROJECT", "efi-lightning")
            place = {} if agents_id() else {"project": project, "entity": _text(options.entity)}
            self._run, obstacle = start(
                options.offline,
                options.timeout,
                id=self._id,
                dir=self._folder,
                config=self._config,
                job_type=self._job,
                **place,
                group=_text(options.group),
                name=_text(options.run_name) or (self._folder and self._folder.name),
            )
            self._step = max(self._step, self._run.step)
            self._run.define_metric("*", step_metric=self._axis)
            if obstacle or not (self._quiet or self._run.disabled):
                say(self._whereabouts(obstacle))
        return self._run

    def _whereabouts(self, obstacle: str | None) -> str:
        if not self._run.offline:
            return f"Logging to {self._run.url}"
        cause = f", because {obstacle}" if obstacle else ""
        # A resumed run has a folder for each of its parts, and they must go up in order.
        parts = sorted(Path(self._run.dir).parents[1].glob(f"offline-run-*-{self._run.id}*"))
        return f"W&B is offline{cause}. Upload later with: wandb sync {shlex.join(map(str, parts))}"

    def _remember(self) -> None:
        if self._file is not None:
            self._file.parent.mkdir(exist_ok=True)
            draft = self._file.with_suffix(".new")
            draft.write_text(json.dumps(self.state_dict()), encoding="utf-8")
            draft.replace(self._file)


def _text(value: object) -> str | None:
    return None if value is None else str(value)
