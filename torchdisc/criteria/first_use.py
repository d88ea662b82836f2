"""The small cases on which a GPU's compiled functions are set beside torch before they serve.

Each function here is named for an operation. It prepares a case of a given size on a device, and
returns a call that gives the results under whichever backend is then in force.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdisc._checks import CPU
from torchdisc.criteria import grid_information
from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.growing import GrowingCholesky
from torchdisc.gaussian.growing_rows import Column, Observation
from torchdisc.gaussian.solvers import CompiledFilter, Dense
from torchdisc.gaussian.surface.decompositions import misfits
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.posterior import thinning
from torchdisc.inference.posterior.conditioned import ConditionedRival
from torchdisc.inference.posterior.mixtures import StudentMixture
from torchdisc.inference.posterior.sites import Sites
from torchdisc.inference.posterior.tables import KernelTable, Tabulated
from torchdisc.models.covariance.kernels import matern
from torchdisc.models.covariance.oscillator import oscillator
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.model import Model, as_process
from torchdisc.models.pairs import Pairs

Case = Callable[[], Sequence[Tensor]]
_DATA_SETS, _VALUES, _TERMS, _NOISE = 2, 3, 2, 0.1
_MANY_VALUES = 35  # More than one program takes, so that all of its threads have work.


def complete_row(device: torch.device, n: int) -> Case:
    uniform = _source(device)
    size, values = n + 2, _MANY_VALUES  # The second new row reads all that the first has written.
    matrices = _covariances(uniform(_DATA_SETS, size), values)
    noisy = matrices + _NOISE * torch.eye(size, dtype=matrices.dtype, device=device)
    basis, y = uniform(_DATA_SETS, 1, size, _TERMS), uniform(_DATA_SETS, values, size, 1)
    whole = Conditioned(Dense.from_matrices(noisy[..., :n, :n]), y[..., :n, :], basis[..., :n, :])
    everything = torch.arange(values, device=device).expand(_DATA_SETS, -1)

    def case() -> Sequence[Tensor]:
        factors = GrowingCholesky.empty(y, _DATA_SETS, values, _TERMS, size).to_fill(n)
        factors.fill(slice(None), slice(None), whole)
        for row in range(n, size):
            column, variance = Column.of(matrices[..., row, :row].mT), noisy[..., row, row]
            observation = Observation(column, variance, basis[:, 0, row], y[..., row, 0])
            factors = factors.extended(observation)
        return [factors.as_matrices(everything).lower, factors.log_det, *factors.misfits()]

    return case


def filtered(device: torch.device, states: int) -> Case:
    uniform, n = _source(device), 7
    kernel = matern(0.5) + oscillator(1.0, 1.0)
    kernel = kernel if states < 3 else matern(2.5) * oscillator(1.0, 1.0) + matern(0.5)
    process = as_process(Model(kernel, noise=_NOISE, coordinates=1, errors=1))
    (quality,) = process.find("quality")
    process = process.with_values({quality.name: 0.1 + uniform(_MANY_VALUES, 1).square()})
    pairs, y, basis = Pairs.within(uniform(n, 2)), uniform(n, 1), uniform(n, _TERMS)

    def case() -> Sequence[Tensor]:
        solver = CompiledFilter(process, pairs)
        found = misfits(solver, basis, y.T, is_restricted=True)
        return [*found, solver.whiten(y), solver.colour(y)]

    return case


def pivots(device: torch.device, size: int) -> Case:
    uniform = _source(device)
    points, weight = 3 * uniform(_DATA_SETS, 2, size), uniform(_DATA_SETS, size).softmax(-1)
    return lambda: thinning.pivots(points, weight, 13)


def kriged(device: torch.device, n: int) -> Case:
    uniform, count = _source(device), n + 70
    numbers, noises = torch.arange(count, device=device), _NOISE + uniform(_VALUES, count)
    entries, factor = _covariances(uniform(1, count), _VALUES)[0].flatten(1), 1 + uniform(_VALUES)
    moments = uniform(_VALUES, count), factor.unsqueeze(-1) + noises, noises
    table = KernelTable(
        entries, count * numbers, numbers, numbers[:_VALUES], factor, *moments, True
    )
    sites = Sites(uniform(1, count, 1), uniform(1, count, _TERMS), numbers[None])
    design = sites.picked(uniform(_DATA_SETS, count).argsort()[:, :n])
    model = Tabulated(table, uniform(_DATA_SETS, _VALUES).argsort()[:, :2])
    matrices = model.covariance(design, design) + model.noise(design).diag_embed()
    solver = Dense.from_matrices(matrices)
    integrand = Integrand(as_process(matern(0.5)), Unknowns(any_scale=True), _TERMS)
    y, weight = uniform(_DATA_SETS, n, 1), uniform(_DATA_SETS, 2, 1).softmax(1)

    def case() -> Sequence[Tensor]:
        rival = ConditionedRival(integrand, model, 2, design, y, lambda: solver)
        return [*rival.at(sites.columns(slice(11))), *rival.mixed(sites, weight, 1.3)]

    return case


def information(device: torch.device, sites: int) -> Case:
    uniform, shape = _source(device), (3, _VALUES, _DATA_SETS)
    parts = uniform(*shape, sites), 0.2 + uniform(*shape, sites), uniform(*shape, 1).log_softmax(1)
    probability = uniform(3, _DATA_SETS, 1).softmax(0)
    return lambda: [
        grid_information.information(StudentMixture(*parts, freedom), probability)
        for freedom in (7, math.inf)
    ]


def rough_information(device: torch.device, sites: int) -> Case:
    uniform, shape = _source(device), (3, _DATA_SETS)
    parts = uniform(*shape, sites), 0.2 + uniform(*shape, sites), uniform(*shape, 1).softmax(0)
    return lambda: [grid_information.rough_information(*parts, freedom=7)]


def _source(device: torch.device) -> Callable[..., Tensor]:
    """Return a seeded source of uniform numbers, by shape."""
    generator = torch.Generator(CPU).manual_seed(0)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64, device=CPU).to(device)

    return uniform


def _covariances(places: Tensor, values: int) -> Tensor:
    """Return exponential covariances (B, K, n, n) among places (B, n), at K lengthscales."""
    rates = torch.arange(1, values + 1, dtype=places.dtype, device=places.device)
    distances = (places.unsqueeze(-1) - places.unsqueeze(-2)).abs().unsqueeze(1)
    return (distances * -rates[:, None, None]).exp()
