"""What each kind of work asks of a GPU, counted on the tests' stand-in device.

The counts are exact. The times that they imply are a model, and no measurement.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch

import torchdisc as td
from benchmarks.harness import MODELS, THREE, UNKNOWN
from benchmarks.workloads import SAMPLED, draws, rate_law_runs, runs
from tests.stand_in import GPU, StandIn
from torchdisc.study.plan import unit_sizes as sizes

_BANDWIDTH, _LAUNCH = 3e12, 10e-6  # Bytes a second, and seconds: about an H100's.
_MODEL = (
    f"modelled times: {_BANDWIDTH / 1e12:g} TB/s, plus {1e6 * _LAUNCH:g} µs for each launch, wait "
    "and upload"
)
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
    "draws, two lengthscales unknown": (draws, SAMPLED, sizes.UNKNOWN_DRAWS[False].gpu, None),
    "runs, fixed": (runs, MODELS, sizes.RUNS.gpu, None),
    "runs, lengthscale fitted": (runs, MODELS, sizes.GROWING_RUNS.gpu, _SURFACE[:1]),
    "runs, three values fitted": (runs, MODELS, sizes.FITTED_RUNS[True].gpu, _SURFACE),
    "runs, climbed": (runs, _PER_AXIS, sizes.FITTED_RUNS[False].gpu, _SURFACE),
    "runs, quadrature": (runs, UNKNOWN, sizes.UNKNOWN_RUNS[True].gpu, None),
    "runs, two lengthscales unknown": (runs, SAMPLED, sizes.UNKNOWN_RUNS[False].gpu, None),
}


def _problem_runs(problem: td.problems.Problem, device: torch.device, count: int) -> None:
    options = {"runs": count, "truth": problem.models[0], **problem.settings}
    td.simulate_sequential(problem.models, problem.candidates.to(device), [problem.size], **options)


_PROBLEMS = {
    "one source": td.problems.sources,
    "two sources": partial(td.problems.sources, 2),
    "discounting": td.problems.discounting,
    "forgetting": td.problems.forgetting,
    "prey": td.problems.prey,
}
_WHOLE_RUNS = {
    "four unknowns": (partial(runs, UNKNOWN, 50), sizes.UNKNOWN_RUNS[True].gpu, False),
    "four unknowns, Triton": (partial(runs, UNKNOWN, 50), sizes.UNKNOWN_RUNS[True].gpu, True),
    "known parameters": (partial(runs, MODELS, 50), sizes.RUNS.gpu, False),
    "rate laws": (
        partial(rate_law_runs, 45, threshold=0.999),
        sizes.EQUATION_RUNS.gpu,
        False,
    ),
    **{
        name: (partial(_problem_runs, problem()), sizes.EQUATION_RUNS.gpu, False)
        for name, problem in _PROBLEMS.items()
    },
}
_BATCHES = 32, 64


def _counted(work: Callable[..., None], count: int, with_triton: bool) -> StandIn:
    with warnings.catch_warnings(action="ignore"), StandIn(triton=with_triton and "counted") as gpu:
        work(GPU, count)
    return gpu


def _line(name: str, count: int, gpu: StandIn, bytes_each: float) -> str:
    seconds = _LAUNCH * (gpu.launches + gpu.waits + gpu.uploads) / count + bytes_each / _BANDWIDTH
    return (
        f"{name:34}{count:12,}: {bytes_each / 1e6:9.4g} MB each, {gpu.launches:9,} launches, "
        f"{gpu.waits:6,} waits, {gpu.uploads:6,} uploads; modelled {1e6 * seconds:8.4g} µs each"
    )


def _units(kind: str, _: torch.device) -> Iterator[str]:
    yield _MODEL
    for name, (simulate, models, count, fit) in _UNITS.items():
        if name.startswith(kind):
            gpu = _counted(partial(simulate, models, _SITES, fit=fit), count, with_triton=False)
            yield _line(name, count, gpu, gpu.bytes / count)


def whole_runs(_: torch.device) -> Iterator[str]:
    """Bytes are the difference between two batches, which leaves out what is done only once."""
    yield _MODEL
    for name, (work, unit, with_triton) in _WHOLE_RUNS.items():
        few, many = (_counted(work, count, with_triton) for count in _BATCHES)
        yield _line(name, unit, many, (many.bytes - few.bytes) / (_BATCHES[1] - _BATCHES[0]))


CASES: dict[str, Callable[[torch.device], Iterator[str]]] = {
    "gpu_whole_runs": whole_runs,
    **{f"gpu_{kind}": partial(_units, kind) for kind in ("draws", "runs")},
}
