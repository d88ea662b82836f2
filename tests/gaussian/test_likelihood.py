import gpytorch
import mpmath
import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import torchdisc as td
from tests.support import EXAMPLE, THREE, array, close, model, scipy_law
from torchdisc.gaussian import interleaved
from torchdisc.gaussian.factor import factorise, inverse_from


@pytest.mark.parametrize(
    ("rival", "n"),
    [(THREE[0], 7), (model(0.5), 900), (model(1.5, 0.1, 1e-8), 20), (model(1.5, 0.1, 1e-30), 5)],
)
def test_exact_at_any_size_and_scale_with_no_floor_or_jitter(rival, n, uniform):
    x = 3 * uniform(n, 2)
    y = td.sample(rival, x, 2, seed=0)
    expected = multivariate_normal(*scipy_law(rival.hyperparameters, x)).logpdf(array(y))
    close(td.log_likelihood(rival, x, y), expected)


@pytest.mark.parametrize(
    ("designs", "values"), [((3,), (4, 3)), ((3, 1), (3, 4)), ((2, 3), ()), ((), (0,))]
)
def test_leading_axes_broadcast(designs, values, uniform):
    x, y = uniform(*designs, 5, 2), uniform(*values, 5)
    actual = td.log_likelihood(THREE[0], x, y)
    assert actual.shape == torch.broadcast_shapes(designs, values)
    x, y = (
        x.expand(*actual.shape, 5, 2).reshape(-1, 5, 2),
        y.expand(*actual.shape, 5).reshape(-1, 5),
    )
    close(
        actual.flatten(),
        [td.log_likelihood(THREE[0], *pair).item() for pair in zip(x, y, strict=True)],
    )


def test_every_repeated_site_is_caught_though_lapack_accepts_many(uniform):
    designs = 4 * uniform(300, 8, 2)
    designs[:, 7] = designs[:, 2]
    covariance = torch.exp(
        -torch.cdist(designs, designs, compute_mode="donot_use_mm_for_euclid_dist")
    )
    for part in (covariance, covariance[:100]):
        factor = factorise(part)
        assert factor.singular.all()
        assert factor.lower.isfinite().all()
    with pytest.raises(
        ValueError, match=r"designs\[0\] has repeated sites \(rows 2 and 7.*'rough'"
    ):
        td.score(EXAMPLE, designs, "l2")
    assert td.score(THREE, designs, "kl").isfinite().all()


def test_a_covariance_that_is_not_positive_definite_is_explained(uniform):
    with pytest.raises(ValueError, match=r"not positive definite.*eigenvalue"):
        td.sample(gpytorch.kernels.CosineKernel(), uniform(20, 2), 1, seed=0)
    with pytest.raises(ValueError, match=r"not positive definite.*working precision"):
        td.sample(gpytorch.kernels.RBFKernel(), uniform(40, 1), 1, seed=0)


def test_interleaved_algebra_matches_lapack():
    roots = torch.randn(
        2, 300, 9, 12, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    matrices = roots @ roots.mT
    assert interleaved.suits(matrices)
    lower = torch.linalg.cholesky(matrices)
    close(interleaved.cholesky(matrices), lower, 1e-9, 1e-12)
    expected = torch.linalg.solve_triangular(lower[0], lower[1], upper=False)
    close(interleaved.substitute(lower[0], lower[1]), expected, 1e-9, 1e-12)


def test_a_large_inverse_by_halves_matches_scipy(uniform):
    x = 9 * uniform(2, 701, 2)
    matrices = np.stack([scipy_law(THREE[1].hyperparameters, design)[1] for design in x])
    lower = torch.linalg.cholesky(x.new_tensor(matrices))
    close(inverse_from(lower), np.linalg.inv(matrices), 0, 1e-10)


def test_a_score_that_rounding_has_spoilt_comes_with_a_warning_though_its_pivots_are_regular():
    rbf = gpytorch.kernels.RBFKernel().double()
    rbf.lengthscale = torch.tensor(2.0, dtype=torch.float64)
    models = [td.Model(rbf, name="smooth"), model(2.5)]

    @mpmath.workdps(60)
    def exact(x):
        gaps = mpmath.matrix([[abs(mpmath.mpf(a) - b) for a in x] for b in x])
        first = gaps.apply(lambda r: mpmath.exp(-(r**2) / 8))
        second = (gaps * mpmath.sqrt(5)).apply(lambda r: (1 + r + r**2 / 3) * mpmath.exp(-r))
        both = first**-1 * second + second**-1 * first
        return float(sum(both[i, i] for i in range(len(x))) / 2 - len(x))

    for n in range(5, 9):
        x = td.grid([(0, 3)], n)
        close(td.score(models, x), exact(x[:, 0].tolist()), 1e-3)
    designs = torch.stack([td.grid([(0, 9)], 11), td.grid([(0, 3)], 11)])
    with pytest.warns(UserWarning, match=r"'smooth' is nearly singular on designs\[1\]"):
        spoilt = td.score(models, designs)[1]
    assert abs(spoilt / exact(designs[1, :, 0].tolist()) - 1) > 1e-3
    with pytest.warns(UserWarning, match="nearly singular on the design"):
        td.log_likelihood(models[0], designs[1], torch.zeros(11))
