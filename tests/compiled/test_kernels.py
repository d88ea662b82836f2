"""Each compiled function beside the torch path and, where there is one, an independent answer."""

import gpytorch
import numpy as np
import pytest
import torch
from scipy import linalg

import torchdisc as td
from tests.compiled.support import ALL_FOUR, SITES, refusal, rivals, uniform, with_columns
from tests.support import EXAMPLE, PRIOR, THREE, close, model, scipy_law, scipy_matern, unknown
from torchdisc.criteria.grid_information import information
from torchdisc.gaussian.factor import SingularError
from torchdisc.inference.integral.evidence import evidence, integrands_for
from torchdisc.inference.posterior.conditioned import ConditionedRival
from torchdisc.inference.posterior.mixtures import StudentMixture
from torchdisc.inference.posterior.sites import Evaluated
from torchdisc.inference.posterior.state import sites_in_basis, trend_basis
from torchdisc.models.model import as_process, as_rivals


def test_exponentials_and_logarithms_are_good_to_rounding():
    numba = pytest.importorskip("numba")
    from torchdisc.compiled.elementary import exp2, log
    from torchdisc.compiled.simd import as_vectors

    @numba.njit
    def apply(powers, positives):
        for row in range(len(powers)):
            as_vectors(powers)[row] = exp2(as_vectors(powers)[row])
            as_vectors(positives)[row] = log(as_vectors(positives)[row])

    random = np.random.default_rng(0)
    powers = random.uniform(-1, 1, (999, 16)) * np.geomspace(1e-9, 1020, 999)[:, None]
    powers[0, :5] = 0, -1e4, -np.inf, np.nan, 0.5
    positives = np.nan_to_num(np.exp2(powers), nan=1) + 1e-307
    expected = np.exp2(powers), np.log(positives)
    apply(powers, positives)
    np.testing.assert_allclose(powers, expected[0], 5e-16)
    np.testing.assert_allclose(positives, expected[1], 7e-16)


@pytest.mark.parametrize("kind", ["closed", "rbf", "globe", "dense", "errors"])
@pytest.mark.parametrize(("count", "n"), [(1, 1), (37, 2), (16, 21)])
def test_divergences(kind, count, n, both):
    models, designs = rivals(kind, noise=0.01), with_columns(3 * uniform(count, n, 2))
    for name in ("kl", "information_lower"):
        close(*both(lambda name=name: td.score(models, designs, name), "divergences"), 1e-11, 1e-15)


def test_divergences_of_three_rivals_with_different_means_match_scipy(both):
    designs, expected = 3 * uniform(2, 3, 9, 2), []
    for x in designs.flatten(0, 1):
        laws, total = [scipy_law(rival.hyperparameters, x) for rival in THREE], 0
        for i, j in np.ndindex(3, 3):
            gap, second = laws[i][0] - laws[j][0], laws[j][1]
            trace = np.trace(linalg.solve(second, laws[i][1] + np.outer(gap, gap)))
            total += PRIOR[i] * PRIOR[j] * (trace - len(x)) / 2
        expected.append(total)
    found = both(lambda: td.score(THREE, designs, "information_upper", prior=PRIOR), "divergences")
    close(found[0].flatten(), expected, 1e-11)


def test_gradients_and_large_matrices_are_left_to_torch(both):
    designs = uniform(3, 4, 2).requires_grad_()
    close(*both(lambda: torch.autograd.grad(td.score(EXAMPLE, designs).sum(), designs)[0]), 0)
    close(*both(lambda: td.score(THREE, 9 * uniform(129, 2))), 0)


def test_what_is_singular_is_named_on_either_path(both):
    designs = uniform(20, 4, 2)
    designs[17, 3] = designs[17, 1]
    vague = [td.Model(td.matern(nu), unknown={"lengthscale": (1, 2)}) for nu in (0.5, 1.5)]
    for call, function in [
        (lambda: td.score(EXAMPLE, designs), "divergences"),
        (lambda: td.simulate(vague, designs[17], draws=3, seed=0), "realise"),
    ]:
        found, expected = both(lambda call=call: refusal(SingularError, call), function)
        assert found == expected
        assert "rows 1 and 3" in found


@pytest.mark.parametrize(("n", "warnings"), [(6, set()), (8, set()), (10, {True})])
def test_what_is_nearly_singular_is_named_on_either_path(n, warnings, both, recwarn):
    rbf, x = gpytorch.kernels.RBFKernel(), td.grid([(0, 1.04)], n)
    designs = torch.stack([9 * x] * 17 + [x])
    close(*both(lambda: td.score([rbf, EXAMPLE[0]], designs), "divergences"), 1e-3)
    assert {"singular on designs[17]" in str(warning.message) for warning in recwarn} == warnings


@pytest.mark.parametrize("seed", range(12))
def test_eigenvalues_match_lapack_from_white_noise_to_a_constant(seed):
    calls = pytest.importorskip("torchdisc.compiled.calls")
    random = np.random.default_rng(seed)
    n, terms, nu = (
        [1, 2, 3, 17, 50, 128][seed % 6],
        seed % 3 * (seed % 6 > 2),
        [0.5, 2.5, 7][seed // 4],
    )
    x = 3 * uniform(n, 2, seed=seed) if seed % 2 else td.grid([(0, 3), (0, 3)], 12)[:n]
    lengths, variance = np.geomspace(1e-3, 1e4, 19), 10 ** random.uniform(-9, 9)
    basis = np.linalg.qr(random.normal(size=(n, n)))[0]
    basis, rest, y = basis[:, :terms], basis[:, terms:], random.normal(size=(2, n))
    process = as_process(model(nu, variance=variance))
    process = process.with_values({"lengthscale": torch.tensor(lengths)[:, None]})
    found = calls.diagonalised(process, x[None], 19, torch.tensor(basis), torch.tensor(y))
    for length, values, _, rotated in zip(
        lengths, *(part.numpy() for part in found[:3]), strict=True
    ):
        contrasts = rest.T @ scipy_matern(x, x, nu, length, variance) @ rest
        close(np.sort(values[terms:]), linalg.eigvalsh(contrasts), 0, 2e-14 * n * variance)
        assert values[terms] == values[terms:].min()
        solved = linalg.solve(contrasts + 1e-3 * variance * np.eye(n - terms), (y @ rest).T)
        squares = (rotated[:, terms:] ** 2 / (values[terms:] + 1e-3 * variance)).sum(-1)
        close(squares, ((y @ rest) * solved.T).sum(-1), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["closed", "rbf", "globe", "dense"])
@pytest.mark.parametrize(
    ("designs", "count", "function"), [(19, 1, "tabulate"), (2, 21, "project")]
)
def test_evidences_and_their_nodes(kind, designs, count, function, both):
    priors = unknown((9, 900) if kind == "globe" else (0.1, 9), (1e-8, 1))
    points = with_columns(3 * uniform(designs, 14, 2))
    y = td.sample(rivals(kind, noise=1e-3)[1], points, count, seed=1).transpose(0, 1)
    for integrand in integrands_for(as_rivals(rivals(kind, unknown=priors)), points[0]):
        found, expected = both(
            lambda integrand=integrand: evidence(integrand, points, y, nodes=8),
            "diagonalise",
            "summarise",
            function,
        )
        close(found.log, expected.log, 0, 1e-7)
        close(found.error, expected.error, 1e-3, 1e-12)
        close(found.nodes, expected.nodes)


@pytest.mark.parametrize(
    "priors", [{"lengthscale": (0.1, 1e4)}, {"noise": (1e-6, 1), "mean": "any"}]
)
def test_evidences_along_one_axis_and_beside_singular_nodes(priors, both):
    smooth = td.Model(gpytorch.kernels.RBFKernel(), unknown=priors)
    (integrand,), x = integrands_for([as_process(smooth)], SITES), SITES[None, ::5]
    y = td.sample(EXAMPLE[1], x[0], 17, seed=0)[None]
    close(*both(lambda: evidence(integrand, x, y).log, "summarise"), 0, 1e-7)


@pytest.mark.parametrize("kind", ["closed", "rbf", "dense"])
@pytest.mark.parametrize("reml", [False, True])
def test_fits_of_four_parameters(kind, reml, both):
    rival, x = rivals(kind, noise=0.05)[0], with_columns(3 * uniform(3, 24, 2))
    y = td.sample(rival, x, 2, seed=2)
    found, expected = both(
        lambda: td.estimate(rival, x, y, ALL_FOUR, reml=reml), "diagonalise", "tabulate"
    )
    close(found.log_likelihood, expected.log_likelihood, 0, 1e-7)
    close(found.hyperparameters["mean"], expected.hyperparameters["mean"], 1e-4)


@pytest.mark.parametrize("kind", ["closed", "rbf", "dense", "errors"])
@pytest.mark.parametrize(("n", "sites"), [(6, 1), (16, 17), (35, 40)])
def test_predictions_under_many_values(kind, n, sites, both):
    priors = {"lengthscale": (0.3, 3), "mean": "any"} if kind == "errors" else unknown()
    points, beside = (with_columns(3 * uniform(3, size, 2, seed=size)) for size in (n, sites))
    points[:, :2, 3] = torch.tensor([0, 1])
    for integrand in integrands_for(as_rivals(rivals(kind, unknown=priors)), points[0]):
        to_basis = trend_basis(integrand, points)[0]
        design, new = (sites_in_basis(integrand, to_basis, some) for some in (points, beside))
        values = Evaluated(integrand.at(uniform(3, 5, len(integrand.unknowns.axes))))
        conditioned = ConditionedRival(integrand, values, 5, design, uniform(3, n, 1))
        weight = uniform(3, 5, 1, seed=4).index_fill(1, torch.tensor(0), 0)
        found, expected = both(
            lambda conditioned=conditioned, new=new, weight=weight: (
                *conditioned.at(new),
                *conditioned.mixed(new, weight, 1.3),
            ),
            "krige",
        )
        for ours, theirs in zip(found, expected, strict=True):
            close(ours, theirs, 1e-9, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("freedom", [1, 2, 7, 48, np.inf])
def test_mutual_information_of_mixtures_near_and_far_apart(freedom, both):
    location = (uniform(3, 4, 5, 7) - 0.5) * torch.logspace(-2, 3, 7)
    log_weight = uniform(3, 4, 5, 1, seed=2).index_fill(1, torch.tensor(2), -1e300).log_softmax(1)
    mixtures = StudentMixture(
        location, (4 * uniform(3, 4, 5, 7, seed=1) - 2).exp(), log_weight, freedom
    )
    probability = (9 * uniform(3, 5, 1)).softmax(0)
    close(*both(lambda: information(mixtures, probability), "information"), 1e-10, 1e-14)


@pytest.mark.parametrize("log_odds", [25, 35, 60, 300])
def test_information_tends_to_a_divergence_as_a_rival_becomes_certain(log_odds, both):
    location, scale = uniform(2, 1, 1, 9), torch.ones(2, 1, 1, 9, dtype=torch.float64)
    mixtures = StudentMixture(location, scale, 0 * scale[..., :1], np.inf)
    probability = torch.tensor([0.0, -log_odds], dtype=torch.float64).softmax(0).view(2, 1, 1)
    divergence = (location[0] - location[1]).square()[0] / 2
    for found in both(lambda: information(mixtures, probability), "information"):
        close(found / probability[1], divergence, 1e-6)


def test_draws_with_unknown_parameters(both):
    models, designs = rivals("dense", unknown=unknown()), with_columns(3 * uniform(2, 12, 2))
    close(*both(lambda: td.simulate(models, designs, draws=70, seed=0).confusion, "realise"), 0)
