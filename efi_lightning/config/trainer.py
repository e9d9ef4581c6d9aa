"""Which of Lightning's arguments and callbacks would break the sampler, and why."""

from collections.abc import Iterable
from typing import Any

from efi_lightning.core.errors import InputError

_CLIP = "The weight step is not Lightning's. schedule.clip limits its gradient under precondition=false."
_EVERY_STEP = "The weights must follow Z at every iteration, or the intervals come out short."
_EPOCH = "A batch is a block of 25 iterations on every row. Set iterations, or trainer.max_steps."
# The values that are harmless, and what is wrong with any other.
_ARGUMENTS: dict[str, tuple[tuple[Any, ...], str]] = {
    "precision": (
        (32, "32", "32-true"),
        "The engine chooses float32 or float64 for each step. Another biases the draws.",
    ),
    "gradient_clip_val": ((0,), _CLIP),
    "gradient_clip_algorithm": ((), _CLIP),
    "accumulate_grad_batches": ((1,), _EVERY_STEP),
    "limit_train_batches": ((), _EPOCH),
    "overfit_batches": ((0,), _EPOCH),
    "strategy": (
        ("auto", "ddp"),
        "The ranks divide the rows among them, under DDP. Use trainer=ddp and trainer.devices.",
    ),
    "plugins": ((), "The run has its own cluster environment, precision and way of saving, on which resuming relies."),
    "callbacks": ((), "Use +callbacks.NAME._target_=..., or in Python callbacks=[...]."),
    "logger": ((), "Use logger=, or logger._target_=... for any of Lightning's."),
}
_OTHER_WEIGHTS = "It changes the network's weights, which are part of the chains' state."
_CALLBACKS = {
    "StochasticWeightAveraging": _OTHER_WEIGHTS,
    "WeightAveraging": _OTHER_WEIGHTS,
    "ModelPruning": _OTHER_WEIGHTS,
    "BaseFinetuning": _OTHER_WEIGHTS,
    "GradientAccumulationScheduler": _EVERY_STEP,
    "BatchSizeFinder": "There are no batches of rows to size. schedule.batch_size sets the weight step's.",
    "LearningRateFinder": "Warm-up and the schedule set the step sizes.",
}


def refuse_argument(name: str, value: Any) -> None:
    if name in _ARGUMENTS and value is not None and value not in _ARGUMENTS[name][0]:
        raise InputError(f"The Trainer cannot take {name}={value} here. {_ARGUMENTS[name][1]}")


def refuse_callbacks(callbacks: Iterable[object]) -> None:
    for kind in map(type, callbacks):
        for base in kind.__mro__:
            if base.__name__ in _CALLBACKS and base.__module__.startswith("lightning."):
                raise InputError(f"The callback {kind.__name__} would break the sampler. {_CALLBACKS[base.__name__]}")


def lightning_arguments() -> list[str]:
    """This imports Lightning, which takes seconds."""
    import inspect

    from lightning import Trainer

    return list(inspect.signature(Trainer).parameters)
