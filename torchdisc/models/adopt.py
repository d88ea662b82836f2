"""Taking kernel, mean and noise from a fitted GPyTorch or BoTorch model."""

from dataclasses import replace
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from linear_operator import to_dense
from torch import Tensor, nn

from torchdisc.models.covariance.terms import Mapped
from torchdisc.models.covariance.translate import declare_kernel, with_variance
from torchdisc.models.hyperparameters.copies import OnEachDevice, faithful_copy
from torchdisc.models.hyperparameters.parameters import Declarations, Parameter, Role
from torchdisc.models.hyperparameters.slots import read, slot_of
from torchdisc.models.means import FunctionMean, declare_mean
from torchdisc.models.noise import Noise, SiteNoise, TrainingNoise, UniformNoise, as_noise_level
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess
from torchdisc.models.stated_priors import declare_priors


class Parts(NamedTuple):
    """Private copies of what is taken from a whole model, without its class or its observations."""

    kernel: Kernel
    mean: Mean
    likelihood: Any
    sites: Tensor | None
    """The training sites (n, d), if their noise variances differ."""
    transform: Any
    """The model's input transform, if it has one."""
    shift: float
    scale: float
    """The factor that, with `shift`, takes the model's outputs back to the data's units."""


def adopt(gp: nn.Module, with_priors: bool) -> tuple[Parts, GaussianProcess]:
    """Return the parts of `gp`, and its prior process in the units of its data."""
    if not isinstance(gp, ExactGP):
        raise _refusal(gp, "it is not an ExactGP")
    if getattr(gp, "_is_fully_bayesian", False):
        raise ValueError(
            f"{type(gp).__name__} is fully Bayesian, and keeps its priors in a sampler that cannot "
            "be read. State them on a kernel instead, such as Model(MaternKernel(ard_num_dims=d), "
            "unknown={'lengthscale': LogNormal(0.0, 1.0), 'noise_ratio': (1e-4, 1), "
            "'variance': 'any', 'mean': 'any'})"
        )
    if getattr(gp, "num_outputs", 1) != 1:
        raise _refusal(gp, f"it has {gp.num_outputs} outputs")
    if batch := _only_child(gp, Kernel).batch_shape:
        raise _refusal(gp, f"it is a batch of models, with batch_shape {tuple(batch)}")
    shift, scale = _outcome_units(gp)
    transform = faithful_copy(_input_transform(gp))
    # Copied whole, which keeps the ties between its parts.
    copy = faithful_copy(gp, without=gp.prediction_strategy)
    kernel, mean = _only_child(copy, Kernel), _only_child(copy, Mean)
    parts = Parts(kernel, mean, copy.likelihood, _sites_of_noise(copy), transform, shift, scale)
    return parts, declare_parts(parts, copy, with_priors)


def declare_parts(
    parts: Parts, whole: ExactGP | None = None, with_priors: bool = False
) -> GaussianProcess:
    """Return the process of these parts, checked against any `whole` model that holds them."""
    declarations, shift, scale = Declarations(), parts.shift, parts.scale
    kernel = declare_kernel(parts.kernel, declarations)
    moved = None if parts.transform is None else OnEachDevice(parts.transform)
    noise = _declare_noise(parts, declarations, moved)
    mean = declare_mean(parts.mean, declarations)
    if whole is not None and with_priors:
        declare_priors(whole, declarations)
    parameters = declarations.parameters
    unscaled = GaussianProcess(kernel, mean, noise, dict(parameters))
    if whole is not None:
        _check_forward(whole, unscaled)

    variances = unscaled.scale_factors(parameters)
    if not variances:
        kernel = with_variance(kernel, "variance", declarations)
        variances = [kernel.variance]
    for name in (*variances, noise.level):
        parameters[name] = parameters[name].rescaled(scale**2)
    parameters[mean.constant] = parameters[mean.constant].rescaled(scale, shift)
    if isinstance(mean, FunctionMean):
        mean = replace(mean, transform=moved, scale=scale)
    return GaussianProcess(
        kernel if moved is None else Mapped(kernel, moved), mean, noise, parameters
    )


def _refusal(gp: nn.Module, cause: str) -> ValueError:
    return ValueError(
        f"{type(gp).__name__} cannot be used as a model: {cause}. "
        "Build a torchdisc.Model from its parts instead"
    )


def _only_child(gp: ExactGP, kind: type) -> Any:
    children = [child for child in gp.children() if isinstance(child, kind)]
    if len(children) != 1:
        raise _refusal(gp, f"it has {len(children)} {kind.__name__} modules instead of one")
    return children[0]


def _sites_of_noise(gp: ExactGP) -> Tensor | None:
    """Return the training sites if their noises differ, and refuse a noise that cannot be used."""
    kind = type(gp.likelihood)
    if kind not in (GaussianLikelihood, FixedNoiseGaussianLikelihood):
        raise _refusal(gp, f"its likelihood is a {kind.__name__}")
    noise = gp.likelihood.noise.detach().flatten()
    if kind is GaussianLikelihood or not (noise != noise[0]).any():
        return None
    known = gp.likelihood.noise_covar.noise.flatten()
    sites = gp.train_inputs[0].detach().double() if gp.train_inputs else known[:0]
    if sites.ndim != 2 or len(sites) != len(known):
        raise _refusal(gp, "its noise does not have one variance for each training site")
    rows = torch.cat([sites, known.unsqueeze(-1)], dim=-1)
    if len(sites.unique(dim=0)) < len(rows.unique(dim=0)):
        raise _refusal(gp, "one site has several noise variances, which need a column of errors")
    return sites


def _declare_noise(
    parts: Parts, declarations: Declarations, transform: OnEachDevice[Any] | None
) -> Noise:
    likelihood, owner = parts.likelihood, parts.likelihood.noise_covar
    if type(likelihood) is GaussianLikelihood:
        slot = slot_of(owner, "raw_noise")
        level = as_noise_level(read(owner, slot, "noise", Role.NOISE))
        return UniformNoise(declarations.add(level, slot.storage(owner)))
    # Any noise that is learnt comes on top of the known part.
    known, learnt = owner.noise.detach().flatten(), likelihood.second_noise_covar
    if parts.sites is None:
        total = likelihood.noise.flatten()[0].item()
        constraint = (known[0].item(), torch.inf)
        level = Parameter("noise", total, Role.NOISE, constraint=constraint, frozen=learnt is None)
        return UniformNoise(declarations.add(as_noise_level(level)))
    value = 0.0 if learnt is None else learnt.noise.item()
    level = as_noise_level(Parameter("noise", value, Role.NOISE, frozen=learnt is None))
    function = TrainingNoise(parts.sites, parts.scale**2 * known.double(), transform)
    return SiteNoise(declarations.add(level), (OnEachDevice(function),))


def _outcome_units(gp: ExactGP) -> tuple[float, float]:
    """Return the shift and scale that take the model's outputs back to the data's units."""
    shift, scale = 0.0, 1.0
    for transform in _links(getattr(gp, "outcome_transform", None)):
        # By name, so that BoTorch is not imported: that would change GPyTorch's settings.
        if type(transform).__name__ != "Standardize":
            raise _refusal(gp, f"its outcome transform {type(transform).__name__} is not affine")
        shift, scale = shift + scale * transform.means.item(), scale * transform.stdvs.item()
    return shift, scale


def _input_transform(gp: ExactGP) -> Any:
    transform = getattr(gp, "input_transform", None)
    for link in _links(transform):
        name = type(link).__name__
        # InteractionFeatures inherits the flag, though it only appends columns.
        if link.is_one_to_many and name != "InteractionFeatures":
            raise _refusal(gp, f"its input transform {name} maps one site to many")
        if link.transform_on_train != link.transform_on_eval:
            raise _refusal(gp, f"its input transform {name} differs between training and use")
    return transform


def _links(transform: nn.Module | None) -> list[Any]:
    if isinstance(transform, nn.ModuleDict):
        return [link for child in transform.values() for link in _links(child)]
    return [] if transform is None else [transform]


@torch.no_grad()
def _check_forward(gp: ExactGP, process: GaussianProcess) -> None:
    """Refuse a model whose `forward` does more than call its mean and its kernel."""
    if gp.train_inputs is None or len(gp.train_inputs) != 1 or gp.train_inputs[0].ndim != 2:
        raise _refusal(gp, "it needs one (n, d) tensor of training inputs to be checked on")
    # In eval mode BoTorch holds transformed inputs, and `forward` transforms no further.
    points = gp.train_inputs[0][:16].double()
    with gpytorch.settings.lazily_evaluate_kernels(False):
        prior = gp.forward(points)
    covariance = to_dense(prior.lazy_covariance_matrix)
    try:
        ours = (process.mean(points), process.covariance(Pairs.within(points)))
    except (ValueError, RuntimeError):
        ours = (points.new_empty(0), points.new_empty(0))
    for mine, theirs in zip(ours, (prior.mean, covariance), strict=True):
        if mine.shape != theirs.shape or (mine - theirs).abs().max() > 1e-5 * theirs.abs().max():
            raise _refusal(gp, "its forward() does more than call its mean and its kernel")
