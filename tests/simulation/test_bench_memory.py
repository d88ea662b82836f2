"""Runs that the device cannot hold are refused, with the need and the remedy."""

import re

import pytest
import torch

import torchdisc as td
from tests import rate_laws
from tests.stand_in import GPU, StandIn
from tests.support import EXAMPLE, UNKNOWN

SITES = td.grid([(0, 5), (0, 5)], 11)


@pytest.mark.parametrize(
    ("models", "sites", "runs"),
    [(UNKNOWN, SITES, 10_000), (EXAMPLE, SITES, 10**6), (rate_laws.LAWS, rate_laws.SITES, 10**12)],
)
def test_too_many_runs_are_refused_before_any_work(models, sites, runs):
    message = rf"{runs:,} runs of 50 .* need about .* GiB .* has 32.0\. .* simulate_sequential"
    with StandIn() as gpu, pytest.raises(ValueError, match=message):
        td.Runs(models, sites.to(GPU), runs=runs, seed=0, size=50)
    assert gpu.largest_bytes < 2**24


def test_the_advised_number_of_runs_fits_and_the_need_covers_the_tensors(monkeypatch):
    monkeypatch.setattr("torchdisc.simulation.requests.memory_available", lambda _: 2**26)
    with pytest.raises(ValueError, match="on cpu"):
        td.Runs(UNKNOWN, SITES, runs=10_000, seed=0, size=50)
    with StandIn(), pytest.raises(ValueError, match="on cuda:0") as refusal:
        td.Runs(UNKNOWN, SITES.to(GPU), runs=10_000, seed=0, size=50)
    advised = int(re.search(r"Take about (\d+) runs", str(refusal.value))[1])
    with StandIn() as gpu:
        td.Runs(UNKNOWN, SITES.to(GPU), runs=advised, seed=0, size=50)
    assert 2**22 < gpu.largest_bytes < 2**25


def test_runs_that_would_outgrow_the_memory_stay_as_they_are(monkeypatch):
    monkeypatch.setattr("torchdisc.simulation.requests.memory_available", lambda _: 2**21)
    runs = td.Runs(EXAMPLE, SITES, runs=20, seed=0, size=2)
    first = runs.observe([0, 7, 60])
    with pytest.raises(ValueError, match="20 runs of 33 observations"):
        runs.observe(torch.arange(10, 40))
    assert torch.equal(runs.y, first)
