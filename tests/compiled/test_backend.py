"""Which path is taken, and what the compiled one does to threads, processes and the disk."""

import os
import subprocess
import sys
import threading

import pytest
import torch

import torchdisc as td
from tests.study.support import command
from tests.support import EXAMPLE, close
from torchdisc import compiled
from torchdisc.compiled import threads

DESIGNS = 9 * torch.rand(300, 6, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_the_variable_chooses_and_small_work_stays_in_torch(monkeypatch, capsys):
    pytest.importorskip("numba")
    for setting, name, small, large in [
        ("torch", "torch", False, False),
        ("auto", "numba", False, True),
        ("numba", "numba", True, True),
    ]:
        monkeypatch.setenv("TORCHDISC_BACKEND", setting)
        assert td.cpu_backend() == name
        assert [bool(compiled.function_for("divergences", work, DESIGNS)) for work in (1, 1e9)] == [
            small,
            large,
        ]
        with compiled.expecting(1e9):
            assert bool(compiled.function_for("divergences", 1, DESIGNS)) == large
    monkeypatch.setenv("TORCHDISC_BACKEND", "nubma")
    for call in (td.score, td.exact_hit_rate):  # The second has no use for a backend.
        with pytest.raises(ValueError, match="did you mean 'numba'"):
            call(EXAMPLE, DESIGNS)
    assert command("run", "no such study") == 1
    assert "did you mean 'numba'" in capsys.readouterr().err


def test_without_numba_torch_does_the_work_unless_numba_is_demanded(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr(compiled, "_has_numba", compiled._has_numba.__wrapped__)
    with compiled.backend("auto"):
        assert (td.cpu_backend(), compiled.function_for("divergences", 1e9, DESIGNS)) == (
            "torch",
            None,
        )
    with compiled.backend("numba"), pytest.raises(ValueError, match="cannot be imported"):
        td.score(EXAMPLE, DESIGNS)


@pytest.mark.parametrize("has_openmp", [True, False])
def test_parts_are_done_once_each_on_no_more_threads_than_torchs(
    has_openmp, two_threads, monkeypatch
):
    if not has_openmp:
        monkeypatch.setattr(threads, "_openmp", lambda: None)
    done = []
    meeting = threading.Barrier(2, timeout=30)  # Which only two threads at once can pass.

    def work(part):
        if part < 2:
            meeting.wait()
        done.append((part, threading.get_ident()))

    threads.share_out(work, 9)
    assert sorted(part for part, _ in done) == list(range(9))
    assert len({thread for _, thread in done}) == torch.get_num_threads() == 2

    def interrupted(part):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.share_out(interrupted, 9)


@pytest.mark.slow
def test_the_number_of_threads_changes_no_bit(both, two_threads):
    threaded = both(lambda: td.score(EXAMPLE, DESIGNS), "divergences")[0]
    torch.set_num_threads(1)
    close(threaded, both(lambda: td.score(EXAMPLE, DESIGNS), "divergences")[0], 0)


PROGRAM = """
import os, torch, torchdisc as td
def call():
    return td.score([td.matern(0.5), td.matern(1.5)], td.grid([(0, 1)], 4).expand(99, 4, 1))
torch.set_num_threads(3)
before = call()
from torchdisc.compiled.leaves import factors
assert factors.divergences._compiled.stats.cache_hits, "compiled again"
assert torch.get_num_threads() == 3
if hasattr(os, "fork"):
    if not (child := os.fork()):
        torch.set_num_threads(1)
        os._exit(0 if torch.equal(call(), before) else 1)
    assert os.waitpid(child, 0)[1] == 0
"""


@pytest.mark.slow
def test_another_process_finds_the_function_on_disk_and_may_fork(both):
    both(lambda: td.score(EXAMPLE, DESIGNS), "divergences")
    environment = os.environ | {"TORCHDISC_BACKEND": "numba"}
    subprocess.run([sys.executable, "-c", PROGRAM], env=environment, check=True, timeout=120)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_cached_code_that_was_cut_short_is_rebuilt(ending, tmp_path, monkeypatch):
    jit = pytest.importorskip("torchdisc.compiled.jit")
    monkeypatch.setattr(jit.numba.config, "CACHE_DIR", str(tmp_path))

    def double(start: int, stop: int, values: jit.Real1):
        for index in range(start, stop):
            values[index] *= 2

    def is_loaded():
        function, values = jit.Compiled(double), torch.ones(3, dtype=torch.float64)
        function(3, values)
        close(values, [2, 2, 2])
        return bool(function._compiled.stats.cache_hits)

    assert not is_loaded()
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:40])
    assert [is_loaded(), is_loaded()] == [False, True]


def test_normals_are_the_same_on_any_number_of_threads_and_in_inference_mode(two_threads):
    with torch.inference_mode():
        threaded = td.sample(EXAMPLE[0], DESIGNS[0], 20_000, seed=0)
    torch.set_num_threads(1)
    close(threaded, td.sample(EXAMPLE[0], DESIGNS[0], 20_000, seed=0), 0, 1e-14)


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_the_parts_of_a_functions_work_cover_it_once(threads):
    jit = pytest.importorskip("torchdisc.compiled.jit")
    for items in (0, 1, 5, 33, 1000):
        parts = jit._parts(items, threads)
        assert [item for part in parts for item in range(*part)] == list(range(items))
        assert len(parts) >= min(items, threads)
