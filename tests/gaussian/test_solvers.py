"""Every kind of solver gives the answers of plain dense algebra."""

from unittest import mock

import pytest
import torch

import torchdisc as td
from tests.gaussian.toy_solver import SymmetricRoot
from tests.support import close
from torchdisc.gaussian import growing, solvers
from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.growing import GrowingCholesky
from torchdisc.gaussian.growing_rows import Column, Observation, SquareRows
from torchdisc.gaussian.solvers import (
    CompiledFilter,
    Dense,
    Diagonal,
    Responses,
    Solver,
    StateSpace,
    dense,
    solver_for,
)
from torchdisc.gaussian.solvers.spectral import Pencil, Spectral
from torchdisc.models.model import as_process
from torchdisc.models.pairs import Pairs

DESIGNS, VALUES, N = 2, 3, 14


def matrices(process, points):
    covariance = process.covariance(Pairs.within(points)) + process.noise(points).diag_embed()
    return covariance.expand(*covariance.shape[:-2], N, N)


def field(scale):
    return as_process(td.Model(td.matern(1.5, 0.4, scale), noise=0.1 * scale))


def law(scale):
    return as_process(td.Model(mean="a*s", inputs=["s", "t"], parameters={"a": 1}, noise=scale))


def censored(scale):
    options = {"inputs": ["s", "t"], "parameters": {"a": 1}, "detection_limit": -1e300}
    return as_process(td.Model(mean="a*s", noise=scale, **options))


def series(scale):
    kernel = td.matern(2.5, 0.4, scale) + td.oscillator(0.3, 4.0, scale) * td.matern(0.5)
    return as_process(td.Model(kernel, noise=0.1 * scale, coordinates=1))


def by_scans(process, points):
    return StateSpace(process, Pairs.within(points))


def by_a_loop(process, points):
    return CompiledFilter(process, Pairs.within(points))


def spectral(process, points):
    low, high = (process.with_values({"noise": k * process.values["noise"].min()}) for k in (1, 9))
    pencil = Pencil.between(low, high, "noise", points[:, 0])
    return Spectral(process, Pairs.within(points), pencil, torch.arange(len(points)))


def banded(process, points):
    with pytest.MonkeyPatch.context() as patch, torch.no_grad(), td.memory_budget(4000):
        patch.setattr(dense, "_BANDED", 3)
        solver = Dense(process, Pairs.within(points))
        assert not solver.singular.any()
    return solver


def grown(process, points):
    covariance = matrices(process, points)
    factors = GrowingCholesky.empty(points, len(points), VALUES, 0, 2)
    for row in range(N):
        column, variance = Column.of(covariance[..., row, :row].mT), covariance[..., row, row]
        factors = factors.extended(Observation(column, variance, points[:, 0, 0, :0], 0 * variance))
    solver = Dense(process, Pairs.within(points))
    solver.factor = factors.as_matrices(torch.arange(VALUES).expand(len(points), -1))
    return solver


def grown_square(process, points):
    with mock.patch.object(growing, "storage_for", lambda *_: SquareRows):
        return grown(process, points)


CASES = {
    Dense: [(field, solver_for), (field, banded), (field, grown), (field, grown_square)],
    Diagonal: [(law, solver_for)],
    Responses: [(censored, solver_for)],
    StateSpace: [(series, by_scans)],
    CompiledFilter: [(series, by_a_loop)],
    Spectral: [(field, spectral)],
    SymmetricRoot: [(field, lambda process, points: SymmetricRoot(process, Pairs.within(points)))],
}
EVERY_CASE = [(kind, *case) for kind, cases in CASES.items() for case in cases]


def test_every_kind_of_solver_has_a_case():
    assert set(Solver.__subclasses__()) | set(solvers.SOLVERS) <= CASES.keys()


@pytest.fixture(params=EVERY_CASE, ids=lambda case: f"{case[0].__name__}-{case[2].__name__}")
def made(request, uniform):
    kind, model, make = request.param

    def at(scale=1.0, offset=0.0, designs=DESIGNS):
        points = uniform(designs, 1, N, 2) + offset
        process = model(scale).with_values({"noise": scale * (0.05 + uniform(1, VALUES, 1))})
        solver = make(process, points)
        assert type(solver) is kind
        return solver, matrices(process, points).expand(designs, VALUES, N, N)

    return at


@pytest.mark.parametrize(
    ("scale", "offset", "designs"), [(1, 0, 2), (1e-9, 0, 1), (1e9, 0, 2), (1, 5e6, 1)]
)
def test_algebra(made, scale, offset, designs, uniform):
    solver, covariance = made(scale, offset, designs)
    precision, y = torch.linalg.inv(covariance), scale**0.5 * uniform(designs, VALUES, N, 4)
    squares = (y * (precision @ y)).sum(-2)
    assert not solver.singular.any()
    close(solver.log_det.expand(designs, -1), covariance.logdet())
    close(solver.solve(y), precision @ y)
    close(solver.squares(y), squares)
    close(solver.colour(solver.whiten(y)), y)
    close(
        (solver.root @ solver.root.mT).expand_as(covariance) / scale, covariance / scale, 0, 1e-12
    )
    close(solver.precision_diagonal().expand_as(y[..., 0]), precision.diagonal(0, -2, -1))
    normal = torch.distributions.MultivariateNormal(0 * y[..., 0], covariance)
    close(solver.log_density(y), normal.log_prob(y.movedim(-1, 0)).movedim(0, -1))
    twice = solver.whiten_symmetrically(solver.whiten_symmetrically(y))
    close(twice, precision @ y, 1e-8)
    # In whatever order the rows are taken, the pivots multiply to the determinant.
    assert (solver.pivots().log().sum(-1) <= covariance.logdet() + 1e-9).all()
    if not isinstance(solver, StateSpace):
        pivots = torch.linalg.cholesky(covariance).diagonal(0, -2, -1).square()
        assert (solver.pivots() <= pivots * (1 + 1e-9)).all()


def test_many_columns_that_the_batch_shares(made, uniform):
    solver, covariance = made()
    y = uniform(1, 1, N, 50)
    expected = (y * torch.linalg.solve(covariance, y.expand(DESIGNS, VALUES, -1, -1))).sum(-2)
    with torch.no_grad():
        close(solver.squares(y), expected)
        close(solver.whiten_wide(y).square().sum(-2), expected)


@pytest.mark.parametrize("terms", [0, 2])
def test_universal_kriging_solves_the_kriging_equations(made, terms, uniform):
    solver, covariance = made()
    sites, y = uniform(DESIGNS, 1, 5, 2), uniform(DESIGNS, VALUES, N, 3)
    basis, there = solver.points[..., :terms], sites[..., :terms]
    cross = solver.process.covariance(Pairs(solver.points, sites)).expand(DESIGNS, VALUES, -1, -1)
    system = covariance.new_zeros(DESIGNS, VALUES, N + terms, N + terms)
    system[..., :N, :N], system[..., :N, N:], system[..., N:, :N] = covariance, basis, basis.mT
    sides = torch.cat([cross, there.mT.expand(-1, VALUES, -1, -1)], dim=-2)
    weights = torch.linalg.solve(system, sides)
    conditioned = Conditioned(solver, y, basis)
    shift, explained, from_trend = conditioned.krige(sites, there)
    close(shift.expand(-1, VALUES, -1, -1), y.mT @ weights[..., :N, :], 0, 1e-10)
    taken = (explained - from_trend.square().sum(-2)).expand(-1, VALUES, -1)
    close(taken, (sides * weights).sum(-2), 0, 1e-10)
    _, loadings, from_trend = conditioned.loadings(cross, there)
    close(loadings.mT @ loadings - from_trend.mT @ from_trend, sides.mT @ weights, 0, 1e-10)
    close(conditioned.log_det.expand(DESIGNS, -1), torch.linalg.slogdet(system).logabsdet)


@pytest.mark.parametrize("kind", [*solvers.SOLVERS, SymmetricRoot])
@pytest.mark.parametrize("keeps_the_kernel", [True, False])
def test_gradients_and_rows(kind, keeps_the_kernel, uniform):
    x, points = (0.2 + uniform(3, 2)).requires_grad_(), uniform(3, N, 2)
    values = {"noise": x[:, :1]} | ({} if issubclass(kind, Diagonal) else {"lengthscale": x[:, 1:]})
    model = {Diagonal: law, Responses: censored}.get(kind, field)
    if issubclass(kind, StateSpace):
        model, values = series, {"noise": x[:, :1], "1.0.period": x[:, 1:]}
    process = model(1.0).with_values(values)
    solver, covariance = kind(process, Pairs.within(points)), matrices(process, points)
    if keeps_the_kernel:
        solver.kernel_variances()
    y = uniform(3, N, 2)
    cost = (covariance.logdet().sum() + (y * torch.linalg.solve(covariance, y)).sum()) / 2
    with torch.no_grad():
        whitened = solver.whiten(y)
        gradient, solved = solver.gradient(whitened, x), solver.solve_whitened(whitened)
        rows = torch.tensor([2, 0, 2], device=x.device)
        close(solver.rows(rows).solve(y[rows]), solved[rows])
    close(gradient, torch.autograd.grad(cost, x)[0], 1e-8, 1e-12)
    close(solved, torch.linalg.solve(covariance, y).detach())


def test_a_singular_covariance_has_no_likelihood(tensor):
    repeated = tensor([[[0.0], [0.0]], [[0.0], [1.0]]])
    solver = solver_for(as_process(td.matern(1.5)), repeated)
    assert solver.singular.tolist() == [True, False]
    assert solver.log_density(repeated).isinf()[:, 0].tolist() == [True, False]
    with pytest.raises(ValueError, match="design 0 has repeated sites"):
        solver.require_regular(lambda row: f"design {row}")
