"""What the steps of sequential runs, and climbs, ask of a GPU. The counts are exact."""

import warnings
from typing import NamedTuple

import pytest
import torch

import torchdisc as td
from tests import rate_laws
from tests.stand_in import GPU, StandIn
from tests.support import CORNERS, EXAMPLE, UNKNOWN, close, unknown
from torchdisc import compiled
from torchdisc.inference.posterior.stack import Stack

GRID = td.grid([(0, 10), (0, 10)], 25)
PAIR = [td.Model(td.matern(nu), unknown=unknown()) for nu in (1.5, 2.5)]


class Counts(NamedTuple):
    bytes: int
    launches: int
    waits: int
    uploads: int

    def __sub__(self, other):
        return Counts(*(ours - theirs for ours, theirs in zip(self, other, strict=True)))


def counted(call, triton=False):
    if triton:
        pytest.importorskip("triton")
    with (
        warnings.catch_warnings(action="ignore"),
        StandIn(triton=triton and "counted") as gpu,
        compiled.backend(compiled.ANY_SIZE),
    ):
        call()
    return Counts(gpu.bytes, gpu.launches, gpu.waits, gpu.uploads)


def counted_runs(models, size, runs=2, triton=False, **options):
    def call():
        sites = GRID.to(GPU)
        shared = {"start": sites[CORNERS], "truth": models[0], "seed": 0}
        td.simulate_sequential(models, sites, [size], runs=runs, **shared, **options)

    return counted(call, triton)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("models", "triton", "megabytes", "launches", "waits"),
    [(EXAMPLE, False, 25, 1800, 20), (PAIR, False, 690, 25_500, 62), (PAIR, True, 151, 9300, 62)],
)
def test_the_counts_of_a_run_to_fifty_sites(models, triton, megabytes, launches, waits):
    few, many = (counted_runs(models, 50, runs, triton) for runs in (2, 4))
    assert (many - few).bytes / 2 <= megabytes * 1e6
    assert few.launches <= many.launches <= launches
    assert many.waits <= waits


@pytest.mark.parametrize(("models", "triton"), [(EXAMPLE, False), (PAIR, False), (PAIR, True)])
def test_later_steps_launch_no_more_and_never_wait_or_upload(models, triton):
    short, middling, long = (counted_runs(models, size, triton=triton) for size in (8, 16, 24))
    assert (long - middling).launches <= (middling - short).launches
    assert (long - short)[2:] == (0, 0)


def test_launches_do_not_grow_with_the_values_or_the_rivals():
    def steps(models):
        return (counted_runs(models, 10) - counted_runs(models, 6)).launches

    wide = [td.Model(td.matern(nu), unknown=unknown((0.1, 10), (1e-6, 1))) for nu in (1.5, 2.5)]
    assert steps(wide) == steps([*PAIR, UNKNOWN[0]]) == steps(PAIR)


@pytest.mark.slow
def test_rounds_launch_less_than_q_times_as_much_and_never_wait():
    def steps(q):
        return counted_runs(PAIR, 20, q=q) - counted_runs(PAIR, 12, q=q)

    single, round_ = steps(1), steps(4)
    assert round_.launches <= 3 * single.launches
    assert (round_.waits, round_.uploads) == (0, 0)


@pytest.mark.slow
def test_the_counts_of_runs_among_the_rate_laws():
    options = {"start": 5, "truth": rate_laws.KNOWN, "runs": 4, "seed": 0}
    sites = rate_laws.SITES
    found = counted(lambda: td.simulate_sequential(rate_laws.LAWS, sites.to(GPU), [8], **options))
    assert found.launches <= 37_000
    assert found.waits <= 320


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sources", "forgetting", "discounting"])
def test_runs_of_responses_keep_within_the_counts_of_the_rate_laws(name):
    problem = getattr(td.problems, name)()
    models, sites = problem.models, problem.candidates[::10]
    options = {"runs": 4, "truth": models[0], **problem.settings}
    found = counted(lambda: td.simulate_sequential(models, sites.to(GPU), [8], **options))
    assert found.launches <= 37_000
    assert found.waits <= 320


@pytest.mark.slow
def test_the_counts_of_climbed_fits():
    models = [td.Model(td.matern(nu, [1, 1]), noise=0.05) for nu in (1.5, 2.5)]
    options = {
        "draws": 64,
        "seed": 0,
        "truth": models[0],
        "fit": ["lengthscale", "variance", "noise"],
    }
    found = counted(
        lambda: td.simulate(models, GRID[[0, 1, 2, 3, 25, 27, 50, 53, 76, 78]].to(GPU), **options)
    )
    assert found.launches <= 58_000
    assert found.waits <= 95


@pytest.mark.parametrize(
    "options", [{}, {"q": 2}, {"threshold": 0.6}, {"criterion": "predictive_kl"}]
)
def test_rivals_in_one_batch_go_the_way_that_they_go_apart(options, monkeypatch):
    def runs():
        sites = td.grid([(0, 3), (0, 3)], 7)
        shared = {"start": sites[[0, 6, 24]], "runs": 5, "seed": 1, "keep": True}
        return td.simulate_sequential([*PAIR, UNKNOWN[0]], sites, [9], **shared, **options)

    real, stacks = Stack.of, []
    monkeypatch.setattr(Stack, "of", lambda *given: stacks.append(real(*given)) or stacks[-1])
    together = runs()
    monkeypatch.setattr(Stack, "of", lambda *_: None)
    apart = runs()
    assert stacks and all(stacks)
    assert torch.equal(together.paths.nan_to_num(), apart.paths.nan_to_num())
    close(together.log_posterior, apart.log_posterior, 1e-9, 1e-12)
