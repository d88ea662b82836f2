"""Variances and covariance matrices under one notation, so that each rule is written once."""

import torch
from torch import Tensor

from torchdisc.inference.posterior.predictions import Predictions


class Spreads:
    """Those of `Predictions`: (M, B, P) for one output, and (M, B, P, O, O) for several."""

    def __init__(self, at: Predictions) -> None:
        self._are_matrices = at.covariance is not None
        self.total = at.variance if at.covariance is None else at.covariance
        self.noise = at.noise if at._noise_covariance is None else at._noise_covariance

    def square(self, gap: Tensor) -> Tensor:
        """δ², or δδᵀ."""
        return gap.unsqueeze(-1) * gap.unsqueeze(-2) if self._are_matrices else gap.square()

    def ratio(self, first: Tensor, second: Tensor) -> Tensor:
        """a/b, or tr(B⁻¹A)."""
        if not self._are_matrices:
            return first / second
        return (torch.linalg.inv_ex(second).inverse * first).sum((-2, -1))

    def log(self, spread: Tensor) -> Tensor:
        """Of a variance, or of a determinant."""
        return torch.linalg.slogdet(spread).logabsdet if self._are_matrices else spread.log()
