"""The likelihood at many scattered parameter values, as sampling asks for it."""

from functools import cached_property

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import SINGULAR
from torchdisc.gaussian.solvers import CompiledFilter, Dense, likelihood_kind, solver_kind
from torchdisc.gaussian.solvers.spectral import Pencil, Spectral
from torchdisc.gaussian.surface.decompositions import misfits
from torchdisc.inference.integral.integrand import Integrand
from torchdisc.models.equations.functions import for_whole_rows
from torchdisc.models.hyperparameters.parameters import Role
from torchdisc.models.pairs import Pairs

_LARGEST = 400  # Sites, up to which the compiled function is quicker than LAPACK.
_USUAL_DRAWS = 4000
_SAME_EFFORT = 100  # Rows, up to which a sample does not depend on which solver serves.


class Likelihoods:
    """The log-likelihoods of D · R data sets: y (D, R, n) at designs (D, n, d).

    A caller who knows that the entries `are_whole_rows` spares each call a wait by saying so.
    """

    def __init__(
        self, integrand: Integrand, points: Tensor, y: Tensor, has_whole_rows: bool = False
    ) -> None:
        integrand.require_sites(points.shape[-2])
        self._points, self._y, process = points, y, integrand.process
        self._in_the_covariance = [
            process.parameters[axis.parameter]
            for axis in integrand.unknowns.axes
            if axis.parameter not in process.coefficients
        ]
        self._kind = solver_kind(process, points)
        self._is_mean_known = len(self._in_the_covariance) == len(integrand.unknowns.axes)
        has_trend = self._kind.is_normal and (self._is_mean_known or integrand.unknowns.flat)
        self._trend = integrand.trend(points) if has_trend else None
        self._integrand = (
            integrand._replace(process=for_whole_rows(process)) if has_whole_rows else integrand
        )
        if not self._pencil:
            self._kind = likelihood_kind(process, points, _USUAL_DRAWS * y.shape[:2].numel())

    @property
    def cost(self) -> float:
        """The rough cost of one likelihood, in microseconds on a small CPU."""
        n = self._y.shape[-1]
        of_the_mean = 0 if self._is_mean_known else n / 10
        cost = n * n / 2e4 if self._pencil else self._kind.cost(n)
        if self._kind is CompiledFilter:
            cost = max(cost, Dense.cost(min(n, _SAME_EFFORT)))
        return 1 + of_the_mean + cost

    def shared(self, u: Tensor) -> Tensor:
        """Return those of all data sets under the same points u (S, p), as (D · R, S)."""
        designs = torch.arange(len(self._y), device=u.device)
        return self._of(designs, self._y, u[None]).mT.flatten(0, 1)

    def __call__(self, rows: Tensor, u: Tensor) -> Tensor:
        """Return those (B, S) of the data sets `rows` (B,), each under its own u (B, S, p)."""
        y = self._y.flatten(0, 1)[rows].unsqueeze(1)
        return self._of(self._designs_of(rows), y, u)[..., 0]

    def _designs_of(self, rows: Tensor) -> Tensor:
        return rows if self._y.shape[1] == 1 else rows // self._y.shape[1]

    def _of(self, designs: Tensor, y: Tensor, u: Tensor) -> Tensor:
        """Return those (B, S, R) of y (B, R, n) at `designs` (B,), under u (B or 1, S, p)."""
        (count, realisations, n), size = y.shape, u.shape[1]
        operations = count * size * n * n * (n + compiled.ENTRY)
        is_cheap = self._kind is not Dense or bool(self._pencil)
        fused = (
            realisations == 1
            and not (self._pencil or self._integrand.process.outputs)
            and n <= _LARGEST
            and self._kind.compiled("misfits", operations, y)
        )
        doubles = 3 * n * realisations if fused or is_cheap or not self._is_mean_known else 0
        if not self._pencil and not (fused and self._has_closed_form):
            doubles += self._kind.doubles(self._points) // (2 if fused else 1)
        # A caller's mean makes temporaries of its own.
        doubles += n * (4 if self._is_mean_known else 16)
        if not self._kind.is_normal:
            doubles = realisations * self._kind.doubles(self._points)
        if self._kind is CompiledFilter and self._is_mean_known:
            doubles = realisations * self._kind.doubles_per_likelihood(self._points)

        def of_data_sets(part: slice) -> Tensor:
            rows = designs[part] if len(self._points) > 1 else designs[:1]
            points, trend = self._points[rows].unsqueeze(1), self._trend
            basis = trend.basis[rows].unsqueeze(1) if trend else points[..., :0]
            pairs, sizes = Pairs.within(points), self._integrand.process.size(points[:, None])

            def of_values(some: slice) -> Tensor:
                process = self._integrand.at(u[part if len(u) > 1 else slice(None), some], points)
                batch = torch.Size([part.stop - part.start, some.stop - some.start])
                if not self._kind.is_normal:
                    columns = y[part].mT.unsqueeze(1)
                    value = self._kind(process, pairs).log_likelihood(columns, True)
                    value = self._integrand.within_the_prior(value).expand(*batch, -1)
                    return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
                mean = (
                    trend.offset[rows, None]
                    if trend and self._is_mean_known
                    else process.mean(points)
                )
                residuals = y[part].unsqueeze(1) - mean.unsqueeze(-2)
                if basis.shape[-1]:
                    residuals = residuals - residuals @ basis @ basis.mT
                if fused:
                    log_det, log_squares = fused(process, points, batch, basis, residuals, SINGULAR)
                else:
                    solver = self._kind(process, pairs)
                    if self._pencil:
                        solver = Spectral(process, pairs, self._pencil, rows)
                    log_det, log_squares, _ = misfits(solver, basis, residuals, is_restricted=True)
                    log_det = log_det.unsqueeze(-1)
                value = self._integrand.log_likelihood(log_det, log_squares, sizes).expand(
                    *batch, -1
                )
                return value.nan_to_num(-torch.inf, -torch.inf, -torch.inf)

            return in_chunks(of_values, size, doubles * (part.stop - part.start), y.device, dim=1)

        return in_chunks(of_data_sets, count, doubles * size, y.device)

    @cached_property
    def _has_closed_form(self) -> bool:
        return self._integrand.process.typical().decay(self._points) is not None

    @cached_property
    def _pencil(self) -> Pencil | None:
        moving, unknowns = self._in_the_covariance, self._integrand.unknowns
        if self._kind is not Dense or (moving and self._integrand.process.outputs):
            return None
        if len(moving) > 1 or any(
            parameter.ties or parameter.role not in (Role.NOISE, Role.VARIANCE)
            for parameter in moving
        ):
            return None
        # From a low value, since steps up lose no digits.
        shares = self._y.new_tensor([0.05, 0.95]).unsqueeze(-1).expand(-1, len(unknowns.axes))
        low, high = (self._integrand.at(u) for u in unknowns.quantile(shares))
        return Pencil.between(low, high, moving[0].name if moving else None, self._points)
