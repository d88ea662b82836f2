"""A solver that the package knows nothing of. Its root of K is not triangular."""

from functools import cached_property

import torch

from torchdisc.gaussian.solvers import Solver


class SymmetricRoot(Solver):
    """K = VΛVᵀ, with the root VΛ^½Vᵀ. Gradients go through LU, as eigenvalues may repeat."""

    @cached_property
    def _matrices(self):
        noise = self.process.noise(self.points).diag_embed()
        return self.process.covariance(self.pairs) + noise

    @cached_property
    def _spectrum(self):
        return torch.linalg.eigh(self._matrices.detach())

    @property
    def log_det(self):
        values = self._spectrum.eigenvalues
        is_singular = values[..., 0] < 1e-13 * values[..., -1]
        return torch.linalg.slogdet(self._matrices).logabsdet.masked_fill(is_singular, torch.inf)

    def _power(self, exponent, columns):
        values, vectors = self._spectrum
        return vectors @ (values.abs().unsqueeze(-1) ** exponent * (vectors.mT @ columns))

    def whiten(self, columns):
        return self._power(-0.5, columns)

    def colour(self, columns):
        return self._power(0.5, columns)

    def solve(self, columns):
        return torch.linalg.inv_ex(self._matrices).inverse @ columns

    def squares(self, columns):
        return (columns * self.solve(columns)).sum(-2)
