"""Taking kernel, mean and noise from a fitted GPyTorch or BoTorch model."""

from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, Mean, ZeroMean
from gpytorch.models import ExactGP
from linear_operator import to_dense
from torch import Tensor, nn

from torchdisc._checks import as_number
from torchdisc.models.pairs import Pairs
from torchdisc.models.placement import OnEachDevice, private_copy
from torchdisc.models.process import GaussianProcess
from torchdisc.models.terms import Mapped
from torchdisc.models.translate import translate

Trend = OnEachDevice[Callable[[Tensor], Tensor]]


def split_mean(mean: Any) -> tuple[float, Trend | None]:
    """A mean as a constant, and a function if it varies."""
    if mean is None or type(mean) is ZeroMean:
        return 0.0, None
    if type(mean) is ConstantMean:
        return as_number(private_copy(mean).constant, "mean"), None
    return (0.0, OnEachDevice(mean)) if callable(mean) else (as_number(mean, "mean"), None)


def adopt(gp: nn.Module) -> GaussianProcess:
    """The prior process of `gp`, in the units of the data that it was given."""
    if not isinstance(gp, ExactGP):
        raise _refusal(gp, "it is not an ExactGP")
    if getattr(gp, "num_outputs", 1) != 1:
        raise _refusal(gp, f"it has {gp.num_outputs} outputs")
    kernel, mean = _only_child(gp, Kernel), _only_child(gp, Mean)
    if kernel.batch_shape:
        raise _refusal(gp, f"it is a batch of models, with batch_shape {tuple(kernel.batch_shape)}")
    noise, (shift, scale), transform = _noise(gp), _outcome_units(gp), _input_transform(gp)
    term, values = translate(kernel)
    constant, trend = split_mean(mean)
    _check_forward(gp, GaussianProcess(term, {**values, "mean": constant}, trend))

    for name in term.outer_variances():
        values[name] *= scale**2
    values |= {"noise": noise * scale**2, "mean": shift + scale * constant}
    if trend is not None:
        trend = OnEachDevice(_TrendInDataUnits(mean, transform, scale))
    return GaussianProcess(
        term if transform is None else Mapped(term, OnEachDevice(transform)), values, trend
    )


class _TrendInDataUnits(nn.Module):
    def __init__(self, mean: Mean, transform: nn.Module | None, scale: float) -> None:
        super().__init__()
        self.mean, self.transform, self.scale = mean, transform or nn.Identity(), scale

    def forward(self, points: Tensor) -> Tensor:
        return self.scale * self.mean(self.transform(points))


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


def _noise(gp: ExactGP) -> float:
    kind = type(gp.likelihood)
    if kind not in (GaussianLikelihood, FixedNoiseGaussianLikelihood):
        raise _refusal(gp, f"its likelihood is a {kind.__name__}")
    noise = private_copy(gp.likelihood).noise.double().flatten()
    if (noise != noise[0]).any():
        raise _refusal(gp, f"its {kind.__name__} has a noise that differs from site to site")
    return noise[0].item()


def _outcome_units(gp: ExactGP) -> tuple[float, float]:
    """The shift and scale that take the model's outputs back to the data's units."""
    shift, scale = 0.0, 1.0
    for transform in _links(getattr(gp, "outcome_transform", None)):
        # By name, so that BoTorch is not imported: that would change GPyTorch's settings.
        if type(transform).__name__ != "Standardize":
            raise _refusal(gp, f"its outcome transform {type(transform).__name__} is not affine")
        shift, scale = shift + scale * transform.means.item(), scale * transform.stdvs.item()
    return shift, scale


def _input_transform(gp: ExactGP) -> nn.Module | None:
    transform = getattr(gp, "input_transform", None)
    for link in _links(transform):
        name = type(link).__name__
        if link.is_one_to_many:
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
    # Caches from earlier predictions can hold graphs, which cannot be copied.
    copy = private_copy(gp, without=gp.prediction_strategy)
    # In eval mode BoTorch holds transformed inputs, and `forward` transforms no further.
    points = copy.train_inputs[0][:16].double()
    with gpytorch.settings.lazily_evaluate_kernels(False):
        prior = copy.forward(points)
    covariance = to_dense(prior.lazy_covariance_matrix)
    try:
        ours = (process.mean(points), process.covariance(Pairs(points, points)))
    except (ValueError, RuntimeError):
        ours = (points.new_empty(0), points.new_empty(0))
    for mine, theirs in zip(ours, (prior.mean, covariance), strict=True):
        if mine.shape != theirs.shape or (mine - theirs).abs().max() > 1e-5 * theirs.abs().max():
            raise _refusal(gp, "its forward() does more than call its mean and its kernel")
