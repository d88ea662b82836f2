"""What a study will take, for a dry run."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np

from torchdisc._memory import memory_available
from torchdisc._text import duration
from torchdisc.study.file.loading import LoadedStudy
from torchdisc.study.file.schema import Study
from torchdisc.study.file.user_code import source_files
from torchdisc.study.folder.folder import StudyFolder
from torchdisc.study.folder.schedule import Shard, pending
from torchdisc.study.plan.resources import memory_needed, run_memory
from torchdisc.study.plan.work import Kind, Plan, Task, most_draws
from torchdisc.study.plan.worker import Worker

_SAMPLED_CANDIDATES = 5000
_SMALLEST_SAMPLE = 8
_SHARE = 1 / 16  # The share of the work beyond which no further sample is taken.
_LONG_ENOUGH = 0.1  # Seconds, for a sample of draws.
_TOO_LONG = 1.5  # Seconds, after which no larger size is tried.


def describe_imports(study: Study, folder: Path) -> list[tuple[str, str]]:
    """Describe a study that names code, without running any, in place of `describe_work`."""
    settings = study.study
    names = [model.name or model.factory or str(k) for k, model in enumerate(study.models)]
    lines = [
        ("models", ", ".join(names)),
        ("criteria", ", ".join(spec.title for spec in settings.criteria)),
        ("sizes", ", ".join(map(str, settings.sizes))),
    ]
    for target in study.imports:
        files = ", ".join(map(str, source_files(target, folder).values()))
        lines.append(("would import", f"{target}, from {files or 'torchdisc'}"))
    return [*lines, ("time and memory", "unknown, as a dry run runs none of this code")]


def describe_work(loaded: LoadedStudy, store: StudyFolder, shard: Shard | None) -> dict[str, str]:
    """Return the lines of a summary, by heading. Work that the folder holds is left out."""
    plan, settings = store.plan, loaded.settings
    tasks, finished = pending(store, shard, check=False)
    work = _at_most(plan, tasks) if plan.target else tasks
    amounts: Counter[str] = Counter()
    for task in work:
        if task.kind == "search":
            amounts["searches"] += 1
        else:
            noun = "sequential runs" if plan.cells[task.cell].sequential else "draws"
            if task.kind == "fitted":
                noun += ", refitted"
            amounts[noun] += len(plan.truths) * (task.stop - task.start)

    count, needed = len(loaded.candidates.values), memory_needed(loaded)
    fits = needed <= (memory_available(loaded.device) or math.inf)
    per_run = run_memory(loaded)
    bound = "at most " if plan.target else ""
    lines = {
        "models": ", ".join(loaded.study.names),
        "candidates": f"{count:,} in {len(loaded.layout.coordinates)} dimensions",
        "given": loaded.given and f"{len(loaded.given.y):,} rows of {loaded.given.label}",
        "criteria": ", ".join(spec.title for spec in settings.criteria),
        "sizes": ", ".join(map(str, settings.sizes)),
        "sweep": f"{len(loaded.variants):,} combinations, {settings.replicates:,} replicates",
        "rows": f"{sum(len(cell.sizes) for cell in plan.cells):,}",
        **{noun: f"{bound * (noun != 'searches')}{amount:,}" for noun, amount in amounts.items()},
        "work units": f"{len(tasks):,}" + (" to begin with" if plan.target else ""),
        "finished units": finished and f"{finished:,}",
        "memory": f"about {needed / 2**20:,.0f} MiB per rank, on {loaded.device}"
        + ("" if fits else ", which is more than there is here"),
        "each run": per_run and f"{per_run / 2**20:,.1f} MiB for its posterior",
        "time": f"{bound}{_time(loaded, plan, work)}",
    }
    return {heading: str(text) for heading, text in lines.items() if text}


def _at_most(plan: Plan, tasks: Sequence[Task]) -> list[Task]:
    """Return a task for each unfinished row, with the draws that a hit rate of one half needs."""
    shares = (plan.shares(cell, kind) for cell in plan.cells for kind in cell.simulations)
    most = max(most_draws(weights, plan.target) for weights in shares)
    firsts = {(task.cell, task.kind): task for task in sorted(tasks, reverse=True)}
    return [
        task if task.kind == "search" else task._replace(stop=max(task.stop, most))
        for task in firsts.values()
    ]


def _time(loaded: LoadedStudy, plan: Plan, tasks: Sequence[Task]) -> str:
    """Estimate the time from samples of each criterion's work, scaled to sizes and candidates."""
    sites = loaded.candidates.values
    stride = -(-len(sites) // _SAMPLED_CANDIDATES)
    if stride > 1:
        rows = np.sort(np.random.default_rng(0).choice(len(sites), len(sites) // stride, False))
        loaded = replace(loaded, candidates=replace(loaded.candidates, values=sites[rows]))
    worker, total = Worker(loaded, plan), 0.0
    least = len(loaded.start) + loaded.settings.random_start
    groups: dict[tuple[str, Kind], list[Task]] = {}
    for task in tasks:
        cell = plan.cells[task.cell]
        # The draws at a fixed design cost the same whatever criterion chose it.
        title = cell.criterion if task.kind == "search" or cell.sequential else ""
        groups.setdefault((title, task.kind), []).append(task)
    for (title, kind), group in groups.items():
        sizes = [max(task.sizes) for task in group]
        counts = [1 if kind == "search" else task.stop - task.start for task in group]
        try:
            seconds = partial(_seconds, worker, group[0], total=sum(counts))
            total += _extrapolated(seconds, sizes, counts, least) * (stride if title else 1)
        except ValueError as error:
            return f"unknown, as a sample fails with {error}".replace(":", ",")
    return f"about {duration(total)} for one rank like this"


def _extrapolated(
    seconds: Callable[[int], float], sizes: Sequence[int], counts: Sequence[int], least: int
) -> float:
    """Return the seconds for `counts` items of these sizes, given a way to time one of any size.

    The size doubles for as long as that is quick beside the whole, and a power law does the rest.
    """
    largest, wanted = max(sizes), np.log(sizes)
    started = time.perf_counter()
    tried, times = [min(largest, max(_SMALLEST_SAMPLE, least))], []
    while True:
        times.append(seconds(tried[-1]))
        known, log_times = np.log(tried), np.log(times)
        power = np.clip(np.diff(log_times[-2:]) / np.diff(known[-2:]), 1, 3).sum() or 1
        per_item = np.exp(
            np.interp(wanted, known, log_times) + power * (wanted - known[-1]).clip(0)
        )
        total, spent = float(per_item @ np.array(counts, float)), time.perf_counter() - started
        if tried[-1] == largest or spent > _SHARE * total or (len(tried) > 1 and spent > _TOO_LONG):
            return total
        tried.append(min(largest, 2 * tried[-1]))


def _seconds(worker: Worker, task: Task, size: int, total: float = math.inf) -> float:
    """Return the time of a search, or of one among a `total` of draws or runs."""
    if task.kind == "search":
        return timeit(partial(worker.compute, task._replace(sizes=(size,)), None), number=1)
    most = _SHARE * total
    count, previous = (4 if most >= 4 else 1), 0.0
    while True:
        sample = partial(worker.sample, task._replace(start=0, stop=count, sizes=(size,)))
        seconds = timeit(sample, number=1)
        usual = _LONG_ENOUGH + 8 * previous if previous else _TOO_LONG
        if seconds > usual and count <= most:  # Something may have been loaded or compiled.
            seconds = timeit(sample, number=1)
        if 4 * count > most or (previous and seconds >= _LONG_ENOUGH):
            # The last increase leaves out what a unit costs however few its draws.
            increase = max(seconds - previous, seconds / 4) / 0.75 if previous else seconds
            return increase / count
        count, previous = 4 * count, seconds
