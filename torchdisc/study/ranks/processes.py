"""The processes of one job. They only coordinate, over gloo: nothing travels between GPUs."""

import itertools
import json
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
from torchdisc.study.launch import Stopped, global_rank, under_srun, world_size
from torchdisc.study.ranks.arrival import Arrival, RankError

_POLL_SECONDS = 0.005
_LONGEST_JOB = timedelta(days=24)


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
