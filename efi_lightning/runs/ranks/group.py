"""Rank 0 leads. The others serve: they wait for a task, do it, and wait again until they are told the ending."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

from lightning.fabric.plugins.environments import ClusterEnvironment
from torch import distributed

from efi_lightning.config.settings import Placement
from efi_lightning.core.environment import variables
from efi_lightning.core.errors import InputError
from efi_lightning.core.memory import return_freed_blocks
from efi_lightning.core.signals import SignalWatch
from efi_lightning.runs.ranks.cluster import Cluster, disconnect
from efi_lightning.runs.ranks.launch import Launch
from efi_lightning.runs.ranks.parcels import Ending, pack, unpack
from efi_lightning.runs.ranks.pulse import LOST, Lost, Pulse

Result = TypeVar("Result")

PATIENCE = timedelta(days=14)  # The others wait while rank 0 fits the pilot or runs the exact method.


@dataclass
class Seat:
    """What a task is told of the rank that it runs on."""

    environment: ClusterEnvironment
    watch: SignalWatch


class Group:
    """The ranks of one launch. After a failure within a task they are out of step, and the group is `broken`."""

    def __init__(self, placement: Placement, started: Launch | None) -> None:
        self.cluster, self.size = Cluster(placement, started), placement.ranks
        self._waiting = started is not None  # whether others are there, and need to be told even if there is no task
        self._channel: Any = None
        self._pulse_channel: Any = None
        self.broken = False

    def lead(self, work: Callable[[], Result], watch: SignalWatch) -> Result:
        def unless_signalled() -> Result:
            watch.stop_if_received()
            return work()

        if self._waiting:
            self._join()
        ending = Ending.of(unless_signalled)
        if self._channel is not None and not self.broken:
            # Ranks that were started for this work alone have no caller to hand its result to.
            parcel = (ending if self._waiting else Ending()).packed()
            with suppress(RuntimeError):  # A rank that has died by now has cost nothing.
                for rank in range(1, self.size):
                    distributed.send_object_list([parcel], rank, self._channel)
        return ending.get()

    def serve(self, watch: SignalWatch) -> Any:
        self._join()
        while True:
            with self._in_step():
                message = self._received()
                if isinstance(message, Ending):
                    break
                self._do(message, Seat(self.cluster.environment, watch))
        return message.get()

    def each(
        self, own: Callable[[Seat], Result], others: Iterable[Callable[[Seat], Any]], watch: SignalWatch
    ) -> tuple[Result, list[Any]]:
        """Do one task here while every other rank does one of `others`, and give all the results."""
        self._join()
        with self._in_step():
            self._hand_out(others)
            return_freed_blocks()
            return self._do(own, Seat(self.cluster.environment, watch))

    def _hand_out(self, tasks: Iterable[Callable[[Seat], Any]]) -> None:
        """None of them stays in this rank's memory."""
        for rank, task in zip(range(1, self.size), tasks, strict=True):
            distributed.send_object_list([pack(task)], rank, self._channel)

    def _received(self) -> Any:
        box: list[Any] = [None]
        distributed.recv_object_list(box, 0, self._channel)
        return unpack(box[0])

    def _do(self, task: Callable[[Seat], Result], seat: Seat) -> tuple[Result, list[Any]]:
        distributed.barrier(self._channel)
        with Pulse(self._pulse_channel), variables(**self.cluster.variables):
            result = task(seat)
        parcels: list[Any] = [] if self.cluster.rank else [None] * self.size
        distributed.gather_object(pack(result) if self.cluster.rank else None, parcels or None, 0, self._channel)
        return result, [unpack(parcel) for parcel in parcels[1:]]

    def _join(self) -> None:
        if self.broken:
            raise InputError("An earlier fit in this program lost its ranks. Start the program again.")
        if self._channel is None:
            with variables(**self.cluster.variables), self._in_step():
                self.cluster.connect()
                self._channel = distributed.new_group(timeout=PATIENCE, backend="gloo")
                self._pulse_channel = distributed.new_group(timeout=Pulse.SILENCE, backend="gloo")

    @contextmanager
    def _in_step(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.broken, self._channel, self._pulse_channel = True, None, None
            if self.cluster.placement.accelerator == "cpu":  # NCCL might wait here for the rank that is gone.
                disconnect()
            # All that one rank sees of another's failure is a broken connection.
            if isinstance(error, distributed.DistError) or (type(error) is RuntimeError and "gloo" in str(error)):
                raise Lost(LOST) from error
            raise
