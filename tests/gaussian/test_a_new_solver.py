"""A solver from outside the package carries the public calls, with no other change."""

import pytest
import torch

import torchdisc as td
from tests.gaussian.toy_solver import SymmetricRoot
from tests.support import close
from torchdisc import compiled
from torchdisc.gaussian import solvers
from torchdisc.gaussian.solvers import dense
from torchdisc.gaussian.surface import cache

X = td.grid([(0, 4)], 17) ** 1.2
Y = (2 * X[:, 0]).sin() + 0.2 * (17 * X[:, 0]).cos() + 3
SITES = td.grid([(0.1, 6)], 7)
FOUR = {"lengthscale": (0.3, 3), "noise_ratio": (1e-3, 0.3), "variance": "any", "mean": "any"}


def fields(unknown=None):
    return [td.Model(td.matern(nu), mean=3.0, noise=0.05, unknown=unknown) for nu in (0.5, 2.5)]


def laws():
    options = {"inputs": ["t"], "parameters": {"a": 3, "b": 0.1}, "noise": 0.05}
    means = "a*exp(-b*t)", "a/(1 + b*t)"
    return [td.Model(td.matern(1.5, 0.5), mean=mean, **options) for mean in means]


# The rivals, the options, and how closely two correct solvers must agree.
CASES = {
    "known": (fields(), {}, 1e-9),
    "a lengthscale on a grid": (fields({"lengthscale": (0.3, 3)}), {}, 1e-8),
    "four unknowns": (fields(FOUR), {}, 1e-8),
    "sampled": (fields({"variance": (0.3, 3), "lengthscale": (0.3, 3)}), {}, 1e-6),
    "a fitted lengthscale": (fields(), {"fit": ["lengthscale"]}, 1e-5),
    "all fitted": (fields(), {"fit": "all"}, 1e-3),
    "an equation with a kernel": (laws(), {"fit": ["a", "b"]}, 1e-6),
}


@pytest.fixture
def with_the_toy(monkeypatch):
    """Calls a function with the toy as the only solver, and with dense algebra out of order."""

    def refuse(*_):
        raise AssertionError("the covariance was factorised without asking the solver")

    def call(function):
        with monkeypatch.context() as patch, compiled.backend("numba"):
            patch.setattr(solvers, "SOLVERS", [SymmetricRoot])
            patch.setattr(dense, "factorise", refuse)
            patch.setattr(cache, "eigen_decompositions", refuse)
            for operation in ("diagonalised", "kriged", "misfits", "realisations"):
                patch.setattr(f"torchdisc.compiled.calls.{operation}", refuse)
            return function()

    pytest.importorskip("numba")
    return call


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_compare_and_predict(case, with_the_toy):
    models, options, tolerance = CASES[case]

    def numbers():
        verdict, posterior = (
            td.compare(models, X, Y, **options),
            td.Posterior(models, X, Y, **options),
        )
        at, later = posterior.predict(SITES), posterior.update(SITES[:1], [3.2])
        checks = verdict.bic, verdict.loo_residuals, verdict.fit_checks["size"]
        return later, *checks, posterior.probabilities, at.mean, at.variance

    (later, *found), (usual, *expected) = with_the_toy(numbers), numbers()
    for one, other in zip(found, expected, strict=True):
        close(one, other, tolerance, tolerance)
    # Without growing factors an update integrates anew, so a sampled evidence is drawn again.
    error = later.evidence_error.hypot(usual.evidence_error).max().item()
    close(later.log_evidence, usual.log_evidence, 0, tolerance + 3 * error)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["known", "four unknowns", "a fitted lengthscale"])
def test_simulate(case, with_the_toy):
    models, options, _ = CASES[case]
    draws = 4000 if case == "known" else 300

    def rates():
        return td.simulate(models, X[::2], draws=draws, seed=1, **options)

    # Another root of the covariance turns the same normals into other realisations.
    found, expected = with_the_toy(rates), rates()
    assert not torch.equal(found.confusion, expected.confusion)
    assert abs(found.average - expected.average) < 3 * found.stderr.hypot(expected.stderr)


def test_likelihoods_and_draws(with_the_toy):
    model = fields()[1]
    close(with_the_toy(lambda: td.log_likelihood(model, X, Y)), td.log_likelihood(model, X, Y))
    y = with_the_toy(lambda: td.sample(model, X[:3], 20_000, seed=0))
    expected = model.kernel(X[:3]).to_dense().detach() + 0.05 * torch.eye(3)
    close(y.T.cov(), expected, 0, 0.04)
