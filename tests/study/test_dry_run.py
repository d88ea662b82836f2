"""A dry run does a small part of the work that it estimates."""

from types import SimpleNamespace

import pytest

from tests.study.support import EVERY_KIND, command, write
from torchdisc.study.plan.work import Task
from torchdisc.study.plan.worker import Worker
from torchdisc.study.ranks import dry_run


@pytest.mark.parametrize("total", [1, 4, 20, 100, 1000, 10**9])
def test_samples_stay_a_small_share_of_the_draws(total, monkeypatch):
    counts = []
    monkeypatch.setattr(dry_run, "timeit", lambda work, number: work())
    worker = SimpleNamespace(sample=lambda task: counts.append(task.stop) or 1e-4 * task.stop)
    assert dry_run._seconds(worker, Task(0, "known", 0, 8, (8,)), 8, total) == pytest.approx(1e-4)
    assert sum(counts) <= max(1, total / 10)


@pytest.mark.parametrize(("count", "expected"), [(1, [8]), (1000, [8, 16, 30])])
def test_larger_sizes_are_tried_only_for_a_study_that_is_worth_it(count, expected, monkeypatch):
    tried = []
    monkeypatch.setattr(dry_run.time, "perf_counter", lambda: sum(1e-3 * n**2 for n in tried))
    total = dry_run._extrapolated(lambda n: tried.append(n) or 1e-3 * n**2, [30], [count], 0)
    assert tried == expected
    assert total == pytest.approx(900 if count > 1 else 0.064 * 30 / 8)


def test_a_small_study_is_sampled_once_for_each_kind_of_costly_work(tmp_path, monkeypatch):
    tasks, compute = [], Worker.compute
    monkeypatch.setattr(Worker, "compute", lambda *call: tasks.append(call[1]) or compute(*call))
    assert command("run", write(tmp_path, EVERY_KIND), "--dry-run", "--device=cpu") == 0
    # The study has 6 searches, 240 fitted draws and 2 refitted runs for each truth.
    assert sum(task.kind == "search" for task in tasks) == 3
    assert sorted(task.stop for task in tasks if task.kind == "fitted") == [1, 4]
