"""SHIM."""

from typing import Any, Self

import torch
from torch import Tensor

from torchdisc.gaussian.growing import GrowingCholesky, room_for  # noqa: F401


class Factors(GrowingCholesky):
    def log_likelihood(self, integrand: Any) -> Tensor:
        value = integrand.log_likelihood(*self.misfits(), self.n)
        return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def with_observation(self, model: Any, design: Any, site: Any, y: Tensor) -> Self:
        column = model.column(design, site, self.log_det.shape[-1])
        residual = y.unsqueeze(-1) - model.mean(site)[..., 0]
        return self.extended(column, model.variance(site)[..., 0], site.basis[:, 0], residual)

    def fill(self, data_sets: slice | Tensor, values: slice, whole: Any) -> None:
        super().fill(data_sets, values, whole.gaussian)
