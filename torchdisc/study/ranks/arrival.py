"""Waiting for the other ranks of a job to start. Each wait says what it is for, and ends."""

import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from datetime import timedelta
from typing import TypeVar

import torch.distributed as dist

from torchdisc._text import duration, first_few
from torchdisc.study.launch import global_rank, meeting_address, meeting_place, world_size

# In seconds.
_LIMIT = 900.0
_FIRST_NOTE = 15.0
_POLL = 0.05

_T = TypeVar("_T")


class RankError(ValueError):
    """Another rank has ended the job, or has never joined it."""


class Arrival:
    """The start of a job of several ranks, as one of them sees it."""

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
