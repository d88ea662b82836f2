"""The likelihood at many scattered parameter values, as sampling asks for it."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import in_chunks
from torchdisc.gaussian.eigen import decomposed
from torchdisc.gaussian.factor import SINGULAR, factorise, identity, log_determinant, whiten
from torchdisc.gaussian.marginals import doubles_per_design
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.inference.surface.decompositions import cholesky_decompositions
from torchdisc.inference.trend import regress
from torchdisc.models.hyperparameters.parameters import Role, as_components
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess

_LARGEST = 400  # Sites, up to which the compiled function is quicker than LAPACK.


class _Pencil(NamedTuple):
    """Where one value t moves the covariance linearly: W K(t) Wᵀ = diag(1 + (t − t₀) slopes)."""

    whitener: Tensor
    """W, (D, n, n)."""
    slopes: Tensor
    """(D, n)."""
    log_det: Tensor
    """At t₀, (D,)."""
    origin: Tensor
    """t₀."""
    name: str | None
    """Of t; None if the covariance is known."""


class Likelihoods:
    """Of y (D, R, n) at designs (D, n, d), which are D · R data sets."""

    def __init__(self, integrand: Integrand, points: Tensor, y: Tensor) -> None:
        self._integrand, self._points, self._y = integrand, points, y
        self._trend, process = integrand.trend(points), integrand.process
        self._in_the_covariance = [
            process.parameters[axis.parameter]
            for axis in integrand.unknowns.axes
            if axis.parameter not in process.coefficients
        ]
        self._is_diagonal = process.is_independent
        self._is_mean_known = len(self._in_the_covariance) == len(integrand.unknowns.axes)

    @property
    def cost(self) -> float:
        """Of one value, roughly, in microseconds on a small CPU."""
        n = self._y.shape[-1]
        of_the_mean = 0 if self._is_mean_known else n / 10
        if self._is_diagonal:
            return 1 + of_the_mean
        return 1 + of_the_mean + (n * n / 2e4 if self._pencil else n * n * (n + 800) / 1e5)

    def shared(self, u: Tensor) -> Tensor:
        """Of all data sets under the same points u (S, p), as (D · R, S)."""
        designs = torch.arange(len(self._y), device=u.device)
        return self._of(designs, self._y, u[None]).mT.flatten(0, 1)

    def __call__(self, rows: Tensor, u: Tensor) -> Tensor:
        """Of the data sets `rows` (B,), each under its own points u (B, S, p), as (B, S)."""
        y = self._y.flatten(0, 1)[rows].unsqueeze(1)
        return self._of(rows // self._y.shape[1], y, u)[..., 0]

    def places(self, rows: Tensor, u: Tensor) -> Tensor:
        """The points of the prior that these points (B, S, p) stand for."""
        return u

    def _of(self, designs: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """Of y (B, R, n) at `designs` (B,), under u (B or 1, S, p), as (B, S, R)."""
        (count, realisations, n), size = y.shape, u.shape[1]
        operations = count * size * n * n * (n + compiled.ENTRY)
        is_cheap = self._is_diagonal or bool(self._pencil)
        fused = (
            realisations == 1
            and not (is_cheap or self._integrand.process.outputs)
            and n <= _LARGEST
            and compiled.function_for("misfits", operations, y)
        )
        doubles = 3 * n * realisations if fused or is_cheap or not self._is_mean_known else 0
        if not is_cheap and not (fused and self._has_closed_form):
            doubles += doubles_per_design(1, n, self._points.shape[-1]) // (2 if fused else 1)
        # A caller's mean makes temporaries of its own.
        doubles += n * (4 if self._is_mean_known else 16)

        def of_data_sets(part: slice) -> Tensor:
            own = designs[part] if len(self._points) > 1 else designs[:1]
            points, basis = self._points[own].unsqueeze(1), self._trend.basis[own].unsqueeze(1)
            pairs = Pairs.within(points)

            def of_values(some: slice) -> Tensor:
                process = self._integrand.at(u[part if len(u) > 1 else slice(None), some])
                mean = (
                    self._trend.offset[own, None] if self._is_mean_known else process.mean(points)
                )
                residuals = y[part].unsqueeze(1) - mean.unsqueeze(-2)
                if basis.shape[-1]:
                    residuals = residuals - residuals @ basis @ basis.mT
                batch = torch.Size([part.stop - part.start, some.stop - some.start])
                if self._is_diagonal:
                    found = _on_the_diagonal(process.noise(points), basis, residuals)
                elif self._pencil:
                    found = self._on_the_pencil(own, process, basis, residuals)
                elif fused:
                    found = fused(process, points, batch, basis, residuals, SINGULAR)
                else:
                    found = self._by_factorising(process, pairs, batch, basis, residuals)
                value = self._integrand.log_likelihood(*found, n).expand(*batch, -1)
                return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

            return in_chunks(of_values, size, doubles * (part.stop - part.start), y.device, dim=1)

        return in_chunks(of_data_sets, count, doubles * size, y.device)

    def _by_factorising(
        self,
        process: GaussianProcess,
        pairs: Pairs,
        batch: torch.Size,
        basis: Tensor,
        residuals: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The log determinant (B, S, 1) and the log of the residual squares, (B, S, R)."""

        def flat(matrices: Tensor) -> Tensor:
            """One matrix that serves all stays one."""
            if matrices.shape[:2].numel() == 1:
                return matrices[0, 0]
            return matrices.expand(*batch, -1, -1).flatten(0, 1)

        covariance = _noisy(process, pairs).expand(*batch, -1, -1).flatten(0, 1)
        found = cholesky_decompositions(
            covariance, flat(basis), flat(residuals), self._integrand.removed
        )
        return found.log_det.view(*batch, 1), found.log_squares.unflatten(0, batch)

    def _on_the_pencil(
        self, designs: Tensor, process: GaussianProcess, basis: Tensor, residuals: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The same, at the cost of one product with a matrix that all values share."""
        assert self._pencil
        whitener, slopes, log_det, origin, name = self._pencil
        step = as_components(process.values[name], origin.device) - origin if name else 0 * origin
        eigenvalues = 1 + step * slopes[designs].unsqueeze(1)
        turn, scales = whitener[designs].mT, eigenvalues.rsqrt().unsqueeze(-1)
        turned = (residuals.flatten(1, 2) @ turn).unflatten(1, residuals.shape[1:3]).mT
        fit = regress(scales * (basis[:, 0].mT @ turn).mT.unsqueeze(1), scales * turned)
        log_det = log_det[designs, None] + eigenvalues.log().sum(-1) + fit.log_det
        log_det = log_det.masked_fill(eigenvalues.amin(-1) <= SINGULAR, torch.inf)
        return log_det.unsqueeze(-1), fit.residuals.square().sum(-2).clamp_min(1e-200).log()

    @cached_property
    def _has_closed_form(self) -> bool:
        return self._integrand.process.typical().decay(self._points) is not None

    @cached_property
    def _pencil(self) -> _Pencil | None:
        moving, unknowns, device = self._in_the_covariance, self._integrand.unknowns, self._y.device
        if self._is_diagonal or (moving and self._integrand.process.outputs):
            return None
        if len(moving) > 1 or any(
            own.ties or own.role not in (Role.NOISE, Role.VARIANCE) for own in moving
        ):
            return None
        name, pairs = moving[0].name if moving else None, Pairs.within(self._points)
        # From a low value, since steps up lose no digits.
        shares = self._y.new_tensor([0.05, 0.95]).unsqueeze(-1).expand(-1, len(unknowns.axes))
        low, high = (self._integrand.at(own) for own in unknowns.quantile(shares))
        lower, singular = factorise(_noisy(low, pairs))
        if singular.any():
            return None
        whitener, origin = whiten(lower, identity(lower)), self._y.new_zeros(1)
        slopes = torch.zeros_like(whitener[..., 0])
        if name:
            origin, end = (as_components(own.values[name], device) for own in (low, high))
            change = (_noisy(high, pairs) - _noisy(low, pairs)) / (end - origin)
            slopes, vectors = decomposed(torch.linalg.eigh, whitener @ change @ whitener.mT)
            whitener, slopes = vectors.mT @ whitener, slopes.clamp_min(0)
        return _Pencil(whitener, slopes, log_determinant(lower), origin, name)


def _on_the_diagonal(noise: Tensor, basis: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """As `Likelihoods._by_factorising`, for independent observations with variances (B, S, n)."""
    scales = noise.rsqrt().unsqueeze(-1)
    fit = regress(scales * basis, scales * residuals.mT)
    log_det = noise.log().sum(-1) + fit.log_det
    return log_det.unsqueeze(-1), fit.residuals.square().sum(-2).clamp_min(1e-200).log()


def _noisy(process: GaussianProcess, pairs: Pairs) -> Tensor:
    return process.covariance(pairs) + process.noise(pairs.left).diag_embed()
