"""The solver for many values of one variance or noise, from one eigendecomposition."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc.gaussian.eigen import decomposed
from torchdisc.gaussian.factor import SINGULAR
from torchdisc.gaussian.solvers.base import Solver
from torchdisc.gaussian.solvers.dense import Dense
from torchdisc.models.hyperparameters.parameters import as_components
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess


class Pencil(NamedTuple):
    """Covariances that are linear in one value t, at D designs: W K(t) Wᵀ = I + (t − t₀) S."""

    whitener: Tensor
    """W, (D, n, n)."""
    slopes: Tensor
    """The diagonal of S, (D, n)."""
    log_det: Tensor
    """log det K(t₀), (D,)."""
    origin: Tensor
    """t₀, (1,)."""
    name: str | None
    """The parameter t, or None if the covariance is known."""

    @classmethod
    def between(
        cls, low: GaussianProcess, high: GaussianProcess, name: str | None, points: Tensor
    ) -> "Pencil | None":
        """Make it from the process at two values of t, unless K is singular at the lower."""
        pairs = Pairs.within(points)
        at_low = Dense(low, pairs)
        if at_low.singular.any():
            return None
        whitener, origin = at_low.inverse_root, points.new_zeros(1)
        slopes = torch.zeros_like(whitener[..., 0])
        if name:
            origin = as_components(low.values[name], points.device)
            step = as_components(high.values[name], points.device) - origin
            change = high.covariance(pairs) - low.covariance(pairs)
            change = (change + (high.noise(points) - low.noise(points)).diag_embed()) / step
            slopes, vectors = decomposed(torch.linalg.eigh, whitener @ change @ whitener.mT)
            whitener, slopes = vectors.mT @ whitener, slopes.clamp_min(0)
        return cls(whitener, slopes, at_low.log_det, origin, name)


class Spectral(Solver):
    """A batch (B, S): S values of t at each of B of a pencil's designs, which share a product."""

    def __init__(
        self, process: GaussianProcess, pairs: Pairs, pencil: Pencil, designs: Tensor
    ) -> None:
        super().__init__(process, pairs)
        step = 0 * pencil.origin
        if pencil.name:
            step = as_components(process.values[pencil.name], step.device) - pencil.origin
        self._eigenvalues = 1 + step * pencil.slopes[designs].unsqueeze(1)
        self._scales = self._eigenvalues.rsqrt().unsqueeze(-1)
        self._whitener = pencil.whitener[designs]
        self._log_det_at_origin = pencil.log_det[designs, None]

    @cached_property
    def log_det(self) -> Tensor:
        log_det = self._log_det_at_origin + self._eigenvalues.log().sum(-1)
        return log_det.masked_fill(self._eigenvalues.amin(-1) <= SINGULAR, torch.inf)

    def whiten(self, columns: Tensor) -> Tensor:
        rows = columns[(None,) * (4 - columns.ndim)].mT
        turned = (rows.flatten(1, 2) @ self._whitener.mT).unflatten(1, rows.shape[1:3])
        return self._scales * turned.mT

    def colour(self, columns: Tensor) -> Tensor:
        return torch.linalg.inv(self._whitener).unsqueeze(1) @ (columns / self._scales)

    def solve(self, columns: Tensor) -> Tensor:
        return self._whitener.mT.unsqueeze(1) @ (self._scales * self.whiten(columns))
