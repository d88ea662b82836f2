"""The processes of one job, as started by torchrun. Results travel through the folder."""

import itertools
import json
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from torchdisc._checks import CPU
from torchdisc.study.devices import choose_device
from torchdisc.study.stopping import Stopped

_POLL_SECONDS = 0.005
_ARRIVAL = timedelta(minutes=15)
_LONGEST_JOB = timedelta(days=24)


class RankError(ValueError):
    """Another rank has ended the job."""


def world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


def own_rank() -> int:
    return int(os.environ.get("RANK", "0")) if world_size() > 1 else 0


class Team:
    """A job of one process."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.is_leader = device, own_rank() == 0
        self._counters: Counter[str] = Counter()

    def add(self, counter: str, amount: int) -> int:
        """Add to a counter that all ranks share, and return its new value."""
        self._counters[counter] += amount
        return self._counters[counter]

    def gather(self, item: Any, meanwhile: Callable[[], None] = lambda: None) -> list[Any]:
        """Wait for every rank, and return what each has brought."""
        return [item]

    def claims(self, stage: str, count: int) -> Iterator[int]:
        """Indices below `count`, each of which goes to the first rank that is free for it."""
        return itertools.takewhile(count.__gt__, iter(lambda: self.add(stage, 1) - 1, None))


class _Distributed(Team):
    def __init__(self, device: torch.device, store: dist.Store) -> None:
        super().__init__(device)
        self._store = store
        self._tripwire: dist.Work | None = None
        # A rank that fails before this point must not leave the others in init_process_group.
        self.add("arrived", 1)
        deadline = time.monotonic() + _ARRIVAL.total_seconds()
        while self.add("arrived", 0) < world_size():
            if time.monotonic() > deadline:
                raise RankError(f"not all {world_size()} ranks had started after {_ARRIVAL}")
            time.sleep(_POLL_SECONDS)
        backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
        dist.init_process_group(
            backend, store=store, rank=own_rank(), world_size=world_size(), timeout=_LONGEST_JOB
        )
        # Two collectives, each left one party short until the end. Either can finish early only
        # by failing, which shows a rank that died without a word while the others are busy.
        self._groups = [dist.new_group(timeout=_LONGEST_JOB, backend="gloo") for _ in range(2)]
        self._tripwire = _arrive(self._groups[self.is_leader])
        kinds = self.gather(device.type)
        if len(set(kinds)) > 1:
            raise ValueError("some ranks have a GPU and others do not; set --device")
        # On GPUs this goes through NCCL, so a fault in the fabric shows before any work is done.
        dist.all_reduce(torch.ones(1, device=device))

    def add(self, counter: str, amount: int) -> int:
        _raise_if_ended(self._store)
        if self._tripwire and self._tripwire.is_completed():
            self._tripwire.wait()
        return self._store.add(counter, amount)

    def gather(self, item: Any, meanwhile: Callable[[], None] = lambda: None) -> list[Any]:
        # Polled, so that signals get through; on gloo, which notices a dead peer as NCCL does not.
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
        if self._tripwire:
            self._tripwire.wait()
        dist.destroy_process_group()


@contextmanager
def join_team(device_name: str) -> Iterator[Team]:
    """Join the job. Whatever ends this rank early is passed on, and ends the others too."""
    if world_size() == 1:
        yield Team(choose_device(device_name))
        return
    shared, _, _ = next(dist.rendezvous("env://", timeout=_ARRIVAL))
    store = dist.PrefixStore(f"torchdisc/{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}", shared)
    try:
        team = _Distributed(choose_device(device_name), store)
        yield team
        team.leave()
    except BaseException as error:
        ending = {
            "rank": own_rank(),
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


def _arrive(group: dist.ProcessGroup | None) -> dist.Work:
    """Enter a barrier on the CPU, without waiting for it."""
    return dist.all_reduce(torch.zeros(1, device=CPU), group=group, async_op=True)


def _raise_if_ended(store: dist.Store) -> None:
    if store.check(["ended"]) and (ending := json.loads(store.get("ended")))["rank"] != own_rank():
        if ending["signal"]:
            raise Stopped(ending["signal"])
        raise RankError(f"rank {ending['rank']} failed: {ending['cause']}")
