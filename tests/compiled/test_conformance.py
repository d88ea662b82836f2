"""Every entry of `compiled.OPERATIONS`, against the plain torch path."""

import importlib
from contextlib import nullcontext

import pytest
import torch

import torchdisc as td
from tests.compiled.support import SITES, uniform, with_triton
from tests.support import THREE, UNKNOWN, close
from torchdisc import compiled
from torchdisc.compiled.gpu import trials

DESIGNS = 3 * uniform(3, 12, 2)
Y = (3 * DESIGNS).sin().sum(-1)
RUNS = {"runs": 3, "seed": 0, "keep": True}


def scores(device):
    return td.score(THREE, DESIGNS.to(device))


def evidences_of_many_designs(device):
    return td.Posterior(UNKNOWN, DESIGNS.to(device), Y.to(device)).log_evidence


def rates_on_one_design(device):
    return td.simulate(UNKNOWN, DESIGNS[0].to(device), draws=40, seed=0).confusion


def sampled_evidences(device):
    unknown = {"lengthscale": (0.3, 3), "noise": (0.01, 1), "mean": "any"}
    models = [td.Model(td.matern(1.5, [1, 1]), unknown=unknown)] * 2
    return td.Posterior(models, DESIGNS[0].to(device), Y[0].to(device), tolerance=0.1).log_evidence


def fitted_series(device):
    times = 9 * uniform(25, 1).to(device)
    model = td.Model(td.matern(0.5) + td.oscillator(2.0, 3.0), noise=0.1)
    found = td.estimate(model, times, (3 * times[:, 0]).sin(), {"mean": None})
    return torch.stack([found.log_likelihood, found.hyperparameters["mean"]])


def runs_with_unknowns(device):
    sites = SITES.to(device)
    runs = td.simulate_sequential(UNKNOWN, sites, [8], start=sites[[0, 6, 24]], **RUNS)
    return torch.cat([runs.paths, runs.observations.unsqueeze(-1)], dim=-1)


def known_runs(device):
    sites = SITES.to(device)
    runs = td.simulate_sequential(THREE, sites, [8], start=sites[[0, 6, 24]], **RUNS)
    return torch.cat([runs.paths, runs.observations.unsqueeze(-1)], dim=-1)


CASES = {
    "complete_row": runs_with_unknowns,
    "diagonalised": evidences_of_many_designs,
    "divergences": scores,
    "filtered": fitted_series,
    "information": runs_with_unknowns,
    "kriged": runs_with_unknowns,
    "misfits": sampled_evidences,
    "pivots": runs_with_unknowns,
    "projected": rates_on_one_design,
    "realisations": rates_on_one_design,
    "rough_information": runs_with_unknowns,
    "summed": evidences_of_many_designs,
    "tabulated": evidences_of_many_designs,
    "whole_runs": known_runs,
}
"""A public call that needs each operation, as a function of the device."""
DEVICES = {"cpu": "numba", "cuda": "triton"}
"""The compiler that serves each kind of device."""
ENTRIES = [(name, kind) for name, modules in compiled.OPERATIONS.items() for kind in modules]


def test_every_operation_has_a_case_and_every_device_can_be_tested():
    assert CASES.keys() == compiled.OPERATIONS.keys()
    assert {kind for _, kind in ENTRIES} <= DEVICES.keys()
    assert {name for name, kind in ENTRIES if kind == "cuda"} == compiled.BLOCKS.keys()


@pytest.mark.slow
@pytest.mark.parametrize(("operation", "kind"), ENTRIES)
def test_a_compiled_function_is_called_and_gives_what_torch_does(operation, kind, monkeypatch):
    pytest.importorskip(DEVICES[kind])
    module, calls = importlib.import_module(compiled.OPERATIONS[operation][kind]), []
    function = getattr(module, operation)

    def counted(*arguments, **options):
        if not trials._is_on_trial.get():
            calls.append(operation)
        return function(*arguments, **options)

    monkeypatch.setattr(module, operation, counted)
    if kind == "cuda":  # The interpreter is slow, and the others have their own turns.
        for other in compiled.BLOCKS.keys() - {operation}:
            monkeypatch.setitem(compiled.OPERATIONS, other, {})
    with with_triton() if kind == "cuda" else nullcontext():
        with compiled.backend("torch"):
            expected = CASES[operation](torch.device(kind)).cpu()
        assert not calls
        with compiled.backend(compiled.ANY_SIZE):
            found = CASES[operation](torch.device(kind)).cpu()
    assert calls
    close(found, expected, 1e-7, 1e-7)
