import pickle

import gpytorch
import pytest
import torch
from gpytorch import kernels
from scipy.stats import multivariate_normal

import torchdisc as td
from tests.support import EXAMPLE, array, close, scipy_matern
from torchdisc.gaussian.marginals import moments
from torchdisc.models.model import as_model, as_process
from torchdisc.models.pairs import Pairs


class Growing(kernels.Kernel):
    """Not stationary, though GPyTorch takes any kernel with a lengthscale to be."""

    has_lengthscale = True

    def forward(self, x1, x2, **_):
        decay = torch.exp(-self.covar_dist(x1, x2) / self.lengthscale)
        return (1 + x1[..., :1]) * decay * (1 + x2[..., :1]).mT


class OwnCdist(kernels.Kernel):
    def forward(self, x1, x2, **_):
        return torch.exp(-torch.cdist(x1, x2))


class Unbatched(kernels.Kernel):
    def forward(self, x1, x2, **_):
        return torch.exp(-(x1[:, 0, None] - x2[:, 0]).abs())


class Doubled(kernels.RBFKernel):
    def forward(self, x1, x2, **options):
        return 2 * super().forward(x1, x2, **options)


ZOO = {
    "ard": lambda: kernels.MaternKernel(1.5, ard_num_dims=3),
    "active dims": lambda: kernels.ScaleKernel(kernels.RBFKernel(active_dims=[2, 0])),
    "nested dims": lambda: kernels.ScaleKernel(
        kernels.RBFKernel(active_dims=[1]) + kernels.RQKernel(active_dims=[0]), active_dims=[2, 0]
    ),
    "sum": lambda: td.matern(0.8) + kernels.LinearKernel() + kernels.ConstantKernel(),
    "product": lambda: kernels.PeriodicKernel() * kernels.ScaleKernel(kernels.MaternKernel(2.5)),
    "twice scaled": lambda: kernels.ScaleKernel(
        kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=3))
    ),
    "polynomial": lambda: kernels.PolynomialKernel(2),
    "spectral": lambda: kernels.SpectralMixtureKernel(2, ard_num_dims=3),
    "interpolated": lambda: kernels.GridInterpolationKernel(
        kernels.RBFKernel(), 8, grid_bounds=[(-1, 2)], active_dims=[1]
    ),
    "non-stationary": Growing,
    "subclass": Doubled,
}


def randomised(name):
    kernel, generator = ZOO[name]().double(), torch.Generator().manual_seed(1)
    for parameter in kernel.parameters():
        parameter.data += 0.3 * torch.randn(parameter.shape, generator=generator)
    return kernel


@pytest.mark.parametrize("name", ZOO)
def test_any_kernel_gives_gpytorchs_matrices_and_variances(name, uniform):
    kernel, x, other = randomised(name), uniform(4, 4, 3), uniform(4, 5, 3)
    process = as_process(pickle.loads(pickle.dumps(td.Model(kernel, noise=0.25))))
    kernel = kernel.to(x.device)
    close(process.covariance(Pairs(x, other)), kernel(x, other).to_dense())
    expected = kernel(x, x + 1e-14).to_dense().diagonal(dim1=-2, dim2=-1) + 0.25
    close(moments([process], x)[1][0], expected, 1e-6)


@pytest.mark.parametrize("name", ZOO)
def test_batched_values_match_a_loop_over_exported_kernels(name, uniform):
    process, x, other = as_process(randomised(name)), uniform(3, 3, 3), uniform(3, 3, 3)
    found = process.find("lengthscale") + process.find("variance")
    values = {parameter.name: 0.5 + uniform(3, parameter.size) for parameter in found}
    batched = process.with_values(values).covariance(Pairs(x, other))
    for row in range(3):
        one = as_model(process.with_values({key: value[row] for key, value in values.items()}))
        close(batched[row], one.kernel.to(x.device)(x[row], other[row]).to_dense())


@pytest.mark.parametrize(
    "make", [lambda: kernels.MaternKernel(0.5), kernels.RQKernel, kernels.PeriodicKernel, OwnCdist]
)
def test_map_coordinates_lose_no_accuracy(make, uniform):
    models = [td.Model(make(), noise=0.01), EXAMPLE[0]]
    x = (uniform(40, 2) * 2**12).round() / 2**10  # Exactly representable after the shift.
    shifted = (x + x.new_tensor([5e5, 5e6])).requires_grad_()
    close(td.score(models, shifted, "kl"), td.score(models, x, "kl"), 1e-7)


def test_the_diagonal_is_exact_when_points_need_gradients(uniform):
    x = (100 * uniform(30, 2)).requires_grad_()
    for kernel in (kernels.MaternKernel(0.5), OwnCdist(), kernels.PiecewisePolynomialKernel(0)):
        assert (as_process(kernel).covariance(Pairs.within(x)).diagonal() == 1).all()


def test_a_kernel_without_batch_support_is_looped_with_a_warning(uniform):
    designs = uniform(4, 4, 1)
    with pytest.warns(UserWarning, match="Unbatched does not handle batch"):
        actual = td.score([Unbatched(), EXAMPLE[0]], designs, "kl")
    close(actual, td.score([td.matern(0.5), EXAMPLE[0]], designs, "kl"))


def test_a_kernel_that_leaves_autograd_does_not_pass_for_optimised(uniform):
    class Detached(kernels.RBFKernel):
        def forward(self, x1, x2, **options):
            return super().forward(x1, x2, **options).detach()

    rival, x = td.Model(Detached(), noise=0.1), uniform(5, 2)
    y, fit = x.sum(-1), {"lengthscale": None, "noise": (0.01, 1)}
    on_the_surface = td.compare([rival, td.Model(kernels.RBFKernel(), noise=0.1)], x, y, fit=fit)
    close(*on_the_surface.log_likelihood)
    assert on_the_surface.stderr[0]["lengthscale"] is None
    with pytest.raises(ValueError, match="Detached is not differentiable"):
        td.estimate(Detached(ard_num_dims=2), x, y, fit)
    with pytest.warns(UserWarning, match="Detached has no gradient"):
        td.score([rival, EXAMPLE[0]], x.requires_grad_(), "kl")


def test_a_mean_function_cannot_change_the_sites(tensor):
    x = tensor([[1], [2]])
    td.sample(td.Model(td.matern(1), mean=lambda points: points.sub_(2)), x, 1, seed=0)
    assert x.tolist() == [[1], [2]]


def test_values_are_held_to_float64():
    values = td.Model(td.matern(0.7, 1 / 1.07, 20.1), noise=1e-13, mean=0.1).hyperparameters
    expected = {"nu": 0.7, "lengthscale": 1 / 1.07, "variance": 20.1, "noise": 1e-13, "mean": 0.1}
    assert values == pytest.approx(expected, rel=1e-15, abs=0)


def test_a_model_is_cut_loose_from_the_callers_kernel():
    kernel = kernels.RBFKernel()
    model = td.Model(kernel)
    before = model.hyperparameters
    kernel.lengthscale = 3.0
    model.kernel.lengthscale = 4.0
    assert model.hyperparameters == before
    assert model.kernel.lengthscale.item() == before["lengthscale"]
    assert kernel.raw_lengthscale.dtype == torch.float32
    assert kernel.raw_lengthscale.requires_grad


def test_means_as_numbers_modules_and_functions(uniform):
    x, y = uniform(6, 2), uniform(6)
    linear, constant = gpytorch.means.LinearMean(2, bias=False), gpytorch.means.ConstantMean()
    linear.weights.data[:], constant.constant = torch.tensor([[2.0], [0.0]]), 0.5
    cases = [(0.5, 0.5), (constant, 0.5), (linear, 2 * x[:, 0]), (lambda x: x[:, 1], x[:, 1])]
    for mean, values in cases:
        expected = multivariate_normal(cov=scipy_matern(x, x, 0.5)).logpdf(array(y - values))
        close(td.log_likelihood(td.Model(td.matern(0.5), mean=mean), x, y), expected)


@pytest.mark.parametrize(
    ("kernel", "free"),
    [
        (kernels.RBFKernel(), ["variance"]),
        (kernels.RBFKernel() + kernels.LinearKernel(), ["0.variance", "1.variance"]),
        (td.matern(0.5) * td.matern(1.5), ["0.variance"]),
        (kernels.ScaleKernel(td.matern(0.5) + td.matern(1.5)), ["variance", "1.variance"]),
    ],
)
def test_only_identifiable_variances_are_free(kernel, free):
    assert [parameter.name for parameter in as_process(kernel).find("variance")] == free


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: td.Model("matern"), "GPyTorch kernel"),
        (lambda: td.Model(td.matern(1), noise=-1), "noise"),
        (lambda: td.Model(td.matern(1), mean=float("nan")), "mean"),
        (lambda: td.Model(td.matern(1), mean=lambda x: x), "must map points"),
        (lambda: td.Model(td.matern(1), mean=lambda x: (x[:, 0] - 5).log()), "NaN"),
        (lambda: kernels.RBFKernel(batch_shape=torch.Size([2])), "batch_shape"),
        (lambda: kernels.RBFKernel(ard_num_dims=3), "3 lengthscales"),
        (lambda: kernels.RQKernel(ard_num_dims=3), "RQKernel fails"),
        (lambda: kernels.RBFKernel(active_dims=[2]), "active_dims"),
        (lambda: kernels.MultitaskKernel(kernels.RBFKernel(), 2), "one output"),
        (lambda: td.Model(td.matern(1), mean=lambda x: x[:, 0] - x.mean()), "depend on the others"),
        (
            lambda: td.Model(td.matern(1), mean=gpytorch.means.LinearMean(3)),
            "mean of model '0' fails",
        ),
        (lambda: kernels.GridInterpolationKernel(kernels.RBFKernel(), 8, 2), "grid_bounds"),
        (lambda: 3, r"models\[0\]"),
    ],
)
def test_unusable_models_are_refused_by_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        td.score([make(), EXAMPLE[0]], [[0, 0], [1, 1]], "kl")
