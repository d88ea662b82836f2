"""Models and sites of every kind that the compiled functions serve."""

from unittest import mock

import gpytorch
import pytest
import torch

import torchdisc as td
from tests import interpreter
from tests.stand_in import StandIn
from torchdisc.compiled.gpu import trials

SITES = td.grid([(0, 3), (0, 3)], 7)
ALL_FOUR = ["lengthscale", "variance", "noise", "mean"]


def uniform(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def with_triton():
    """A context in which Triton serves `cuda:0` for the first time: a real GPU, or the stand-in."""
    pytest.importorskip("triton")
    if interpreter.IS_WANTED:
        return StandIn(triton=True)
    return mock.patch.multiple(trials, passed={}, faults={})


def refusal(kind, call):
    with pytest.raises(kind) as caught:
        call()
    return str(caught.value)


def with_columns(sites):
    """A covariate, a factor and an error bar."""
    extra = uniform(*sites.shape[:-1], 3, seed=9)
    return torch.cat([sites, extra[..., :1], extra[..., 1:2] > 0.5, 0.05 + extra[..., 2:] / 9], -1)


def rivals(kind, **options):
    """Two of each kind: those whose covariances are compiled, and those left to torch."""
    terms = [td.Covariate(2, coefficient=0.0), td.Covariate(3, levels=[0, 1], coefficient=0.0)]
    rbf, trend = gpytorch.kernels.RBFKernel(), {"covariates": terms}
    kernels, layout = {
        "closed": ([td.matern(0.5, 1.2, 2.0), td.matern(2.5)], {"coordinates": 2}),
        "rbf": ([td.matern(1.5), gpytorch.kernels.ScaleKernel(rbf)], {"coordinates": 2, **trend}),
        "globe": ([td.matern(0.5, 90), td.matern(1.5, 90)], {"lonlat": True, "coordinates": 2}),
        "dense": (
            [td.matern(0.8), gpytorch.kernels.ScaleKernel(td.SphericalKernel())],
            {"coordinates": 2, **trend},
        ),
        "errors": ([td.matern(1.5), td.matern(2.5, [1, 2])], {"coordinates": 2, "errors": 4}),
    }[kind]
    return [td.Model(kernel, **layout, **options) for kernel in kernels]
