"""How much work each operation of a GPU-sized unit holds, counted on the tests' stand-in device."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch

import torchdisc as td
from benchmarks.harness import MODELS, THREE, UNKNOWN
from benchmarks.workloads import SAMPLED, draws, runs
from tests.stand_in import GPU, StandIn
from torchdisc.study.plan import unit_sizes as sizes

_SITES = 10  # Few, which is the hard case: the operations are as many, and smaller.
_SURFACE = ["lengthscale", "variance", "noise"]
_PER_AXIS = [td.Model(td.matern(nu, [1, 1]), noise=0.05) for nu in (1.5, 2.5)]

_UNITS = {
    "draws, two fixed rivals": (draws, MODELS, sizes.NORMALS.gpu // (2 * _SITES), None),
    "draws, three fixed rivals": (draws, THREE, sizes.NORMALS.gpu // (3 * _SITES), None),
    "draws, lengthscale fitted": (draws, MODELS, sizes.FITTED_DRAWS[True].gpu, _SURFACE[:1]),
    "draws, three values fitted": (draws, MODELS, sizes.FITTED_DRAWS[True].gpu, _SURFACE),
    "draws, climbed": (draws, _PER_AXIS, sizes.FITTED_DRAWS[False].gpu, _SURFACE),
    "draws, quadrature": (draws, UNKNOWN, sizes.UNKNOWN_DRAWS[True].gpu, None),
    "draws, sampling": (draws, SAMPLED, sizes.UNKNOWN_DRAWS[False].gpu, None),
    "runs, fixed": (runs, MODELS, sizes.RUNS.gpu, None),
    "runs, lengthscale fitted": (runs, MODELS, sizes.GROWING_RUNS.gpu, _SURFACE[:1]),
    "runs, three values fitted": (runs, MODELS, sizes.FITTED_RUNS[True].gpu, _SURFACE),
    "runs, climbed": (runs, _PER_AXIS, sizes.FITTED_RUNS[False].gpu, _SURFACE),
    "runs, quadrature": (runs, UNKNOWN, sizes.UNKNOWN_RUNS[True].gpu, None),
    "runs, sampling": (runs, SAMPLED, sizes.UNKNOWN_RUNS[False].gpu, None),
}


def _count(kind: str, _: torch.device) -> Iterator[str]:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        for name, (simulate, models, count, fit) in _UNITS.items():
            if name.startswith(kind):
                with warnings.catch_warnings(action="ignore"), StandIn() as gpu:
                    simulate(models, _SITES, GPU, count, fit=fit)
                yield (
                    f"{name:28}{count:12,}: {gpu.launches:9,} operations, {gpu.waits:6,} waits, "
                    f"{1e6 * gpu.seconds / gpu.launches:6.0f} µs each (at least 200)"
                )
    finally:
        torch.set_num_threads(threads)


CASES: dict[str, Callable[[torch.device], Iterator[str]]] = {
    f"gpu_{kind}": partial(_count, kind) for kind in ("draws", "runs")
}
