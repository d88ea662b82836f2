"""Φ_Ds: Fisher information about some of the first rival's hyperparameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdisc.criteria.base import Static, total
from torchdisc.gaussian.kriging import Kriging
from torchdisc.gaussian.marginals import Marginals
from torchdisc.models.hyperparameters.parameters import Parameter, Role, Transform
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess, RandomField

# Sixth-order central differences in the logarithm: good to about 1e-12 for any kernel, and
# unlike nested autograd they leave the result differentiable in the design.
_STEP = 0.01
_STENCIL = ((1, 3 / 4), (2, -3 / 20), (3, 1 / 60))


class Ds(Static):
    """det F / det F_nuisance, for the Fisher information F of the first rival's covariance.

    Hyperparameters are named by kind, such as `"nu"`, or by their full key in
    `Model.hyperparameters`. Those that are not named are taken as known.

    Args:
        interest: The ones that the design should determine.
        nuisance: The ones that have to be estimated beside them.

    Examples:
        >>> models = [td.matern(0.5), td.matern(2.5)]
        >>> criterion = td.criteria.Ds("nu", nuisance=["lengthscale", "variance"])
        >>> round(td.score(models, td.grid([(0, 2)], 6), criterion).item(), 3)
        1.029
    """

    name = "ds"
    updates = "additions"
    reads_values = False

    def __init__(
        self, interest: Sequence[str] = ("nu",), nuisance: Sequence[str] = ("lengthscale",)
    ) -> None:
        self.interest = [interest] if isinstance(interest, str) else list(interest)
        self.nuisance = [nuisance] if isinstance(nuisance, str) else list(nuisance)
        if not self.interest:
            raise ValueError("interest is empty; name a hyperparameter, such as 'nu'")

    def extra_fields(self, rivals: Sequence[GaussianProcess]) -> list[RandomField]:
        process = rivals[0]
        try:
            parameters = process.require(self.nuisance + self.interest)
        except ValueError as error:
            raise ValueError(f"{error}. ds is about those named in interest and nuisance") from None
        names = [parameter.name for parameter in parameters]
        if any(parameter.role is Role.COEFFICIENT for parameter in parameters):
            raise ValueError("ds is about the covariance, which the mean does not inform; omit it")
        if len(set(names)) < len(names):
            raise ValueError(
                f"ds names a hyperparameter twice among interest and nuisance: {names}"
            )
        return [
            Derivative(process, parameter, component)
            for parameter in parameters
            for component in range(parameter.size)
        ]

    def __call__(self, at: Marginals) -> Tensor:
        return self._schur_determinant(_information(at), at.rivals[0])

    def additions(self, kriging: Kriging, usable: Tensor) -> Tensor:
        # The new observation is N(wᵀy, ρ²) given the others, and adds its information.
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
        """Return the criterion (...) from the information (p, p, ...), nuisances eliminated."""
        nuisances = sum(parameter.size for parameter in process.require(self.nuisance))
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
    """Return the Fisher information ½ tr(K⁻¹ ∂ₐK K⁻¹ ∂ᵦK), (p, p, B)."""
    inverse = at.inverse_factor[0]
    whitened = inverse @ at.field_covariances[len(at.rivals) :] @ inverse.mT
    return (whitened[:, None] * whitened).sum((-2, -1)) / 2


@dataclass(frozen=True)
class Derivative:
    """The derivative of a process's covariance in one component of one value."""

    process: GaussianProcess
    parameter: Parameter
    component: int
    in_logarithm: bool = False
    """Whether to differentiate in the logarithm of a parameter that is kept on that scale."""

    def covariance(self, pairs: Pairs) -> Tensor:
        return self._slope(lambda process: process.covariance(pairs), pairs.left.device, 2)

    def mean(self, points: Tensor) -> Tensor:
        return points.new_zeros(points.shape[:-1])

    def noise(self, points: Tensor) -> Tensor:
        return self._slope(lambda process: process.noise(points), points.device, 1)

    def _slope(
        self, quantity: Callable[[GaussianProcess], Tensor], device: torch.device, axes: int
    ) -> Tensor:
        """Return the derivative of a quantity that has this many axes over the sites."""
        value = self.parameter.tensor(device)
        chosen = torch.arange(value.shape[-1], device=device) == self.component
        # Steps are relative where they can be, which a noise of zero cannot.
        is_relative = (value > 0) & (self.parameter.transform is Transform.LOG)

        def shifted(steps: int) -> Tensor:
            step = steps * _STEP
            moved = torch.where(is_relative, value * math.exp(step), value + step)
            values = {self.parameter.name: torch.where(chosen, moved, value)}
            return quantity(self.process.with_values(values))

        slope = total([weight * (shifted(steps) - shifted(-steps)) for steps, weight in _STENCIL])
        unit = torch.where(is_relative, value, 1.0)
        if self.in_logarithm and self.parameter.transform is Transform.LOG:
            unit = unit / value
        unit = _STEP * unit[..., self.component]
        return slope / unit.reshape(unit.shape + (1,) * axes)
