"""Φ_Ds: Fisher information about some of the first rival's hyperparameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc.criteria.base import Static, total
from torchdisc.gaussian.kriging import Kriging
from torchdisc.gaussian.marginals import Marginals
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess, RandomField

# Sixth-order central differences in the logarithm: good to about 1e-12 for any kernel, and
# unlike nested autograd they leave the result differentiable in the design.
_STEP = 0.01
_STENCIL = ((1, 3 / 4), (2, -3 / 20), (3, 1 / 60))


class Ds(Static):
    """det M / det M_nuisance, for the information matrix M of the first rival's covariance.

    `interest` and `nuisance` name hyperparameters by kind ("nu", "lengthscale", "variance",
    "noise") or by their full key in `Model.hyperparameters`. All others are taken as known.
    """

    name = "ds"
    updates = "additions"

    def __init__(
        self, interest: Sequence[str] = ("nu",), nuisance: Sequence[str] = ("lengthscale",)
    ) -> None:
        self.interest = [interest] if isinstance(interest, str) else list(interest)
        self.nuisance = [nuisance] if isinstance(nuisance, str) else list(nuisance)
        if not self.interest:
            raise ValueError("interest is empty; name a hyperparameter, such as 'nu'")
        if "mean" in self.interest + self.nuisance:
            raise ValueError("ds is about the covariance, which the mean does not inform; omit it")

    def extra_fields(self, rivals: Sequence[GaussianProcess]) -> list[RandomField]:
        process = rivals[0]
        names = process.required_names(self.nuisance + self.interest)
        if len(set(names)) < len(names):
            raise ValueError(
                f"ds names a hyperparameter twice among interest and nuisance: {names}"
            )
        return [_Derivative(process, name, k) for name in names for k in range(process.size(name))]

    def __call__(self, at: Marginals) -> Tensor:
        return self._schur_determinant(_information(at), at.rivals[0])

    def additions(self, kriging: Kriging, usable: Tensor) -> Tensor:
        # The new observation is N(wᵀy, ρ²) given the others, and adds that law's information.
        at, derivatives = kriging.design, slice(len(kriging.design.rivals), None)
        weights, variance = kriging.weights[0], kriging.variance[0]
        cross = kriging.field_crosses[derivatives]
        remainder = cross - at.field_covariances[derivatives] @ weights
        of_mean = at.inverse_factor[0] @ remainder
        of_variance = kriging.field_variances[derivatives] - (weights * (cross + remainder)).sum(-2)
        gained = (of_mean[:, None] * of_mean).sum(-2) / variance
        gained = gained + of_variance[:, None] * of_variance / (2 * variance.square())
        return self._schur_determinant(_information(at).unsqueeze(-1) + gained, at.rivals[0])

    def _schur_determinant(self, information: Tensor, process: GaussianProcess) -> Tensor:
        """By elimination, nuisance first. (p, p, ...) -> (...)."""
        nuisances = sum(process.size(name) for name in process.required_names(self.nuisance))
        original, value = information, torch.ones_like(information[0, 0])
        for index in range(len(original)):
            pivot = information[0, 0]
            # A parameter that the design cannot identify neither counts nor explains others away.
            informed = pivot > 1e-12 * original[index, index]
            if index >= nuisances:
                value = value * torch.where(informed, pivot, 0.0)
            column = information[1:, 0] / torch.where(informed, pivot, torch.inf)
            information = information[1:, 1:] - column[:, None] * information[0, 1:]
        return value


def _information(at: Marginals) -> Tensor:
    """½ tr(K⁻¹ ∂ₐK K⁻¹ ∂ᵦK), (p, p, B)."""
    inverse = at.inverse_factor[0]
    whitened = inverse @ at.field_covariances[len(at.rivals) :] @ inverse.mT
    return (whitened[:, None] * whitened).sum((-2, -1)) / 2


@dataclass(frozen=True)
class _Derivative:
    """The derivative of a process's covariance in one component of one value."""

    process: GaussianProcess
    name: str
    component: int

    def covariance(self, pairs: Pairs) -> Tensor:
        if self.name == "noise":
            return torch.zeros_like(self.process.covariance(pairs))
        value = self.process.tensor(self.name, pairs.left.device)
        chosen = torch.arange(value.shape[-1], device=value.device) == self.component

        def shifted(steps: int) -> Tensor:
            moved = value * torch.exp(chosen.to(value.dtype) * (steps * _STEP))
            return self.process.with_values({self.name: moved}).covariance(pairs)

        slope = total([weight * (shifted(steps) - shifted(-steps)) for steps, weight in _STENCIL])
        return slope / (_STEP * value[..., self.component, None, None])

    def mean(self, points: Tensor) -> Tensor:
        return points.new_zeros(points.shape[:-1])

    def noise(self, points: Tensor) -> Tensor:
        return points.new_full(points.shape[:-1], float(self.name == "noise"))
