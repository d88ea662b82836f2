import gpytorch
import mpmath
import pytest
import torch

import torchdisc as td
from tests.support import REFERENCE, close, scipy_matern


def value_and_derivatives(nu, r, tensor):
    """k, and its derivatives in ν, distance and lengthscale, through the public kernel."""
    kernel = td.MaternKernel(nu, learn_nu=True).to(tensor(0).device)
    kernel.lengthscale = tensor(1.0)
    x = tensor([[r]]).requires_grad_()
    value = kernel(x, tensor([[0.0]])).to_dense().sum()
    by_log_nu, by_r, by_raw = torch.autograd.grad(value, (kernel.raw_nu, x, kernel.raw_lengthscale))
    return value, by_log_nu / nu, by_r, by_raw / kernel.raw_lengthscale.sigmoid()


@pytest.mark.parametrize("case", REFERENCE["matern"], ids=lambda case: f"{case['nu']}-{case['r']}")
def test_reference_values_and_derivatives(case, tensor):
    value, by_nu, by_r, by_length = value_and_derivatives(case["nu"], case["r"], tensor)
    close(value, case["value"], 1e-10)
    close(by_nu, case["d_nu"], 1e-7)
    close(by_r, case["d_r"], 1e-7)
    close(by_length, -case["r"] * case["d_r"], 1e-7)


@pytest.mark.parametrize("nu", [0.01, 1 - 1e-9, 1 + 1e-12, 2 + 1e-6, 3, 140, 1000])
@pytest.mark.parametrize("r", [1e-9, 0.3, 4])
def test_near_integers_and_at_the_limits_against_mpmath(nu, r, tensor):
    def exact(nu):
        z = mpmath.sqrt(2 * nu) * r
        return 2 ** (1 - nu) / mpmath.gamma(nu) * z**nu * mpmath.besselk(nu, z)

    value, by_nu, _, _ = value_and_derivatives(nu, r, tensor)
    with mpmath.workdps(60):
        at, step = mpmath.mpf(nu), mpmath.mpf("1e-15")
        close(value, float(exact(at)), 1e-10)
        close(by_nu, float((exact(at + step) - exact(at - step)) / (2 * step)), 1e-7)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1, 2.5])
def test_zero_distance_is_one_with_zero_derivatives(nu, tensor):
    assert [float(x.detach()) for x in value_and_derivatives(nu, 0.0, tensor)] == [1, 0, 0, 0]


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 0.8])
def test_scaled_ard_kernel_against_scipy(nu, uniform):
    x = 3 * uniform(30, 2)
    kernel = td.matern(nu, [0.7, 21.0], 21.3).to(x.device)
    close(kernel(x).to_dense(), scipy_matern(x, x, nu, [0.7, 21.0], 21.3), 1e-12)


def test_batch_of_kernels_with_as_many_members_as_points(uniform):
    x = uniform(3, 3, 2)
    kernel = td.MaternKernel(0.8, batch_shape=torch.Size([3]), learn_nu=True).to(x.device)
    kernel.raw_nu.data += x.new_tensor([0, 0.5, 1]).view(3, 1, 1)
    dense, diagonal = kernel(x, x.flip(1)).to_dense(), kernel(x, x.flip(1), diag=True)
    for index, (nu, length) in enumerate(zip(kernel.nu, kernel.lengthscale, strict=True)):
        close(dense[index], scipy_matern(x[index], x[index].flip(0), nu.item(), length.item()))
    close(diagonal, dense.diagonal(dim1=-2, dim2=-1))


@pytest.mark.parametrize("learn_nu", [False, True])
def test_trains_inside_an_exact_gp(learn_nu):
    class GP(gpytorch.models.ExactGP):
        def __init__(self, x, y):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.covar_module = td.matern(1.2, learn_nu=learn_nu)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.covar_module(x))

    x = td.grid([(0, 5)], 20)
    gp = GP(x, x[:, 0].sin()).double()
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)
    optimiser = torch.optim.Adam(gp.parameters(), 0.15)
    for _ in range(30):
        optimiser.zero_grad()
        (-objective(gp(x), gp.train_targets)).backward()
        optimiser.step()
    assert (gp.covar_module.base_kernel.nu.item() > 1.3) == learn_nu
    close(gp.eval()(x + 0.1).mean, (x[:, 0] + 0.1).sin(), 0, 0.1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [((0,), "nu"), ((2000,), "nu"), ((1, -1), "lengthscale"), ((1, 1, float("nan")), "variance")],
)
def test_bad_values_are_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        td.matern(*arguments)
