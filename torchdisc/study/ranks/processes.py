"""The processes of one job. They only coordinate, over gloo: nothing travels between GPUs."""

import itertools
import json
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from torchdisc._checks import CPU
from torchdisc._text import duration, first_few
from torchdisc.study.devices import choose_device
from torchdisc.study.launch import (
    Stopped,
    global_rank,
    meeting_address,
    meeting_place,
    under_srun,
    world_size,
)

_LONGEST_JOB = timedelta(days=24)
_POLL_SECONDS = 0.005
# The waits at the start of a job, in seconds.
_LIMIT = 900.0
_FIRST_NOTE = 15.0
_POLL = 0.05

_T = TypeVar("_T")


class Team:
    """A job of one process."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.is_leader = device, True
        self._counters: Counter[str] = Counter()

    def add(self, counter: str, amount: int) -> int:
        """Add to a counter that all ranks share, and return its new value."""
        self._counters[counter] += amount
        return self._counters[counter]

    def gather(self, item: Any, meanwhile: Callable[[], None] = lambda: None) -> list[Any]:
        """Wait for every rank, and return what each has brought."""
        return [item]

    def claims(self, stage: str, count: int) -> Iterator[int]:
        """Yield indices below `count`, each of which goes to the first rank that is free."""
        return itertools.takewhile(count.__gt__, iter(lambda: self.add(stage, 1) - 1, None))


class _Distributed(Team):
    def __init__(
        self, device_name: str, store: dist.Store, groups: list[dist.ProcessGroup]
    ) -> None:
        super().__init__(CPU)
        self._store, self.is_leader = store, global_rank() == 0
        # Two collectives, each left one party short until the end. Either can finish early only
        # by failing, which shows a rank that died without a word while the others are busy.
        self._groups = groups
        self._tripwire = _arrive(self._groups[self.is_leader])
        # Only now, since a rank that failed earlier would leave the others in init_process_group.
        self.device = choose_device(device_name)
        kinds = self.gather(self.device.type)
        if len(set(kinds)) > 1:
            raise ValueError("some ranks have a GPU and others do not; set --device")

    def add(self, counter: str, amount: int) -> int:
        _raise_if_ended(self._store)
        if self._tripwire.is_completed():
            self._tripwire.wait()
        return self._store.add(counter, amount)

    def gather(self, item: Any, meanwhile: Callable[[], None] = lambda: None) -> list[Any]:
        # Polled, so that signals get through.
        arrival = _arrive(None)
        while not arrival.is_completed():
            _raise_if_ended(self._store)
            meanwhile()
            time.sleep(_POLL_SECONDS)
        arrival.wait()
        items: list[Any] = [None] * world_size()
        dist.all_gather_object(items, item)
        return items

    def leave(self) -> None:
        _arrive(self._groups[not self.is_leader]).wait()
        self._tripwire.wait()
        dist.destroy_process_group()


@contextmanager
def join_team(device_name: str, errand: object, note: Callable[[str], None]) -> Iterator[Team]:
    """Join the job. Whatever ends this rank early is passed on, and ends the others too.

    Tasks of one srun that were given different errands, such as a shard each, work alone.
    `note` hears what this rank waits for, if the others are slow to come.
    """
    if world_size() == 1:
        yield Team(choose_device(device_name))
        return
    arrival = Arrival(note)
    store, is_joined = arrival.store(), True
    # A failure here is not passed on, since the call that still waits holds the store's lock.
    groups = arrival.connected(lambda: _connect(store))
    try:
        team = _Distributed(device_name, store, groups)
        if under_srun() and len(set(team.gather(errand))) > 1:
            team.leave()
            is_joined = False
            yield Team(team.device)
            return
        yield team
        team.leave()
    except BaseException as error:
        if not is_joined:
            raise
        ending = {
            "rank": global_rank(),
            "cause": str(error) or repr(error),
            "signal": getattr(error, "number", None),
        }
        with suppress(dist.DistError):
            store.compare_set("ended", "", json.dumps(ending))
            # A broken connection is only the echo of the rank that failed first.
            if isinstance(error, RuntimeError):
                _raise_if_ended(store)
        if isinstance(error, dist.DistError) or (
            isinstance(error, RuntimeError) and "gloo" in str(error)
        ):
            raise RankError(f"lost contact with the other ranks: {error}") from error
        raise


def _connect(store: dist.Store) -> list[dist.ProcessGroup]:
    """Connect every rank to every other, and return two further groups of them all."""
    dist.init_process_group(
        "gloo", store=store, rank=global_rank(), world_size=world_size(), timeout=_LONGEST_JOB
    )
    return [dist.new_group(timeout=_LONGEST_JOB, backend="gloo") for _ in range(2)]


def _arrive(group: dist.ProcessGroup | None) -> dist.Work:
    """Enter a barrier on the CPU, without waiting for it."""
    return dist.all_reduce(torch.zeros(1, device=CPU), group=group, async_op=True)


def _raise_if_ended(store: dist.Store) -> None:
    if (
        store.check(["ended"])
        and (ending := json.loads(store.get("ended")))["rank"] != global_rank()
    ):
        if ending["signal"]:
            raise Stopped(ending["signal"])
        raise RankError(f"rank {ending['rank']} failed: {ending['cause']}")


class RankError(ValueError):
    """Another rank has ended the job, or has never joined it."""


class Arrival:
    """The start of a job of several ranks, in which each wait says what it is for, and ends."""

    def __init__(self, note: Callable[[str], None]) -> None:
        self._note, self._started = note, time.monotonic()
        self._missing = list(range(1, world_size()))
        self._given_up = threading.Event()

    def store(self) -> dist.Store:
        """Wait until all ranks have called in, and return a store that only they share."""

        def awaited() -> str:
            (host, port), ranks = meeting_address(), first_few(self._missing, 8)
            if global_rank():
                return f"rank 0 to gather all {world_size()} ranks at {host}:{port}"
            return f"rank(s) {ranks} of {world_size()} to call in at {host}:{port}"

        remedy = "set MASTER_ADDR if that host cannot be reached, or WORLD_SIZE=1 to run alone"
        return self._await(self._meet, awaited, remedy)

    def connected(self, connect: Callable[[], _T]) -> _T:
        """Return the result of `connect`, which links the ranks to each other over gloo."""
        remedy = "on nodes with several network interfaces, set GLOO_SOCKET_IFNAME"
        return self._await(connect, lambda: f"all {world_size()} ranks to connect", remedy)

    def _await(self, call: Callable[[], _T], awaited: Callable[[], str], remedy: str) -> _T:
        """Make a blocking call in a thread, since torch would neither speak nor take signals."""
        future: Future[_T] = Future()

        def work() -> None:
            try:
                future.set_result(call())
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=work, name="arrival", daemon=True).start()
        next_note = time.monotonic() - self._started + _FIRST_NOTE
        while not wait([future], _POLL).done:
            waited = time.monotonic() - self._started
            if waited > _LIMIT:
                self._given_up.set()
                raise RankError(f"waited {duration(waited)} in vain for {awaited()}; {remedy}")
            if waited > next_note:
                left, next_note = duration(_LIMIT - waited), 4 * waited
                self._note(
                    f"rank {global_rank()} waits up to {left} more for {awaited()}; {remedy}"
                )
        try:
            return future.result()
        except RuntimeError as error:
            raise RankError(f"failed while waiting for {awaited()}: {error}; {remedy}") from error

    def _meet(self) -> dist.Store:
        """Agree on a prefix that only the processes now alive share.

        The store outlives a restart, and each node counts restarts for itself. So every rank calls
        in under a fresh name, and the leader answers whatever names it finds until all have heard.
        """
        store, fresh = meeting_place(timedelta(seconds=2 * _LIMIT)), secrets.token_hex(8)
        if global_rank():
            store.set(f"torchdisc/call/{global_rank()}", fresh)
        while not self._given_up.wait(_POLL):
            if not global_rank():
                self._missing = [
                    rank for rank in self._missing if not store.check([f"torchdisc/{fresh}/{rank}"])
                ]
                if not self._missing:
                    return dist.PrefixStore(f"torchdisc/{fresh}", store)
                for key in (f"torchdisc/call/{rank}" for rank in self._missing):
                    if store.check([key]):
                        store.set(f"torchdisc/answer/{store.get(key).decode()}", fresh)
            elif store.check([f"torchdisc/answer/{fresh}"]):
                attempt = store.get(f"torchdisc/answer/{fresh}").decode()
                store.set(f"torchdisc/{attempt}/{global_rank()}", "heard")
                return dist.PrefixStore(f"torchdisc/{attempt}", store)
        raise TimeoutError
