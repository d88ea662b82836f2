"""How much work each operation of a GPU-sized unit holds, counted on the tests' stand-in device."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch

import torchdisc as td
from benchmarks.harness import CORNERS, GRID, MODELS, PRIORS, THREE, UNKNOWN, block
from tests.stand_in import GPU, StandIn
from torchdisc.study.plan import unit_sizes as sizes

_SITES = 10  # Few, which is the hard case: the operations are as many, and smaller.
_SURFACE = ["lengthscale", "variance", "noise"]
_PER_AXIS = [td.Model(td.matern(nu, [1, 1]), noise=0.05) for nu in (1.5, 2.5)]
_SAMPLED = [td.Model(td.matern(nu, [1, 1]), unknown=PRIORS) for nu in (1.5, 2.5)]


def _draws(models: list[td.Model], count: int, fit: object = None) -> None:
    points = GRID[block(_SITES)].to(GPU)
    td.simulate(models, points, draws=count, seed=0, truth=models[0], fit=fit)


def _runs(models: list[td.Model], count: int, fit: object = None) -> None:
    sites = GRID.to(GPU)
    options = {"start": sites[CORNERS], "runs": count, "seed": 0, "truth": models[0], "fit": fit}
    td.simulate_sequential(models, sites, [_SITES], **options)


_UNITS = {
    "draws, two fixed rivals": (_draws, MODELS, sizes.NORMALS.gpu // (2 * _SITES), None),
    "draws, three fixed rivals": (_draws, THREE, sizes.NORMALS.gpu // (3 * _SITES), None),
    "draws, lengthscale fitted": (_draws, MODELS, sizes.FITTED_DRAWS[True].gpu, _SURFACE[:1]),
    "draws, three values fitted": (_draws, MODELS, sizes.FITTED_DRAWS[True].gpu, _SURFACE),
    "draws, climbed": (_draws, _PER_AXIS, sizes.FITTED_DRAWS[False].gpu, _SURFACE),
    "draws, quadrature": (_draws, UNKNOWN, sizes.UNKNOWN_DRAWS[True].gpu, None),
    "draws, sampling": (_draws, _SAMPLED, sizes.UNKNOWN_DRAWS[False].gpu, None),
    "runs, fixed": (_runs, MODELS, sizes.RUNS.gpu, None),
    "runs, lengthscale fitted": (_runs, MODELS, sizes.GROWING_RUNS.gpu, _SURFACE[:1]),
    "runs, three values fitted": (_runs, MODELS, sizes.FITTED_RUNS[True].gpu, _SURFACE),
    "runs, climbed": (_runs, _PER_AXIS, sizes.FITTED_RUNS[False].gpu, _SURFACE),
    "runs, quadrature": (_runs, UNKNOWN, sizes.UNKNOWN_RUNS[True].gpu, None),
    "runs, sampling": (_runs, _SAMPLED, sizes.UNKNOWN_RUNS[False].gpu, None),
}


def _count(kind: str, _: torch.device) -> Iterator[str]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        for name, (simulate, models, count, fit) in _UNITS.items():
            if name.startswith(kind):
                with warnings.catch_warnings(action="ignore"), StandIn() as gpu:
                    simulate(models, count, fit)
                yield (
                    f"{name:28}{count:12,}: {gpu.operations:9,} operations, {gpu.waits:6,} waits, "
                    f"{1e6 * gpu.seconds / gpu.operations:6.0f} µs each (at least 200)"
                )
    finally:
        torch.set_num_threads(threads)


CASES: dict[str, Callable[[torch.device], Iterator[str]]] = {
    f"gpu_{kind}": partial(_count, kind) for kind in ("draws", "runs")
}
