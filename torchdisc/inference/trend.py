"""The part of the mean that is linear in its coefficients, and so has a closed form."""

import itertools
import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._text import first_few
from torchdisc.gaussian.factor import identity, solve_triangular
from torchdisc.inference.constants import HUGE, CallerBounds, effects_of
from torchdisc.inference.coordinates import Coordinates
from torchdisc.models.covariates import regressors_of
from torchdisc.models.hyperparameters.parameters import Role
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.process import GaussianProcess

# What may remain of an aliased column once the earlier ones are taken out: a share of its spread,
# and the rounding of its values. At map coordinates, x² is 1e13 and departs from a line by 1e3.
_ALIASED, _ROUNDING = 1e-10, 1e-14


class Trend(NamedTuple):
    """A mean at D designs: `offset` plus any combination of the c columns of `basis`."""

    offset: Tensor
    """The part that is known, (D, n)."""
    basis: Tensor
    """The columns (D, n, c), which are orthonormal, but zero where `aliased`."""
    triangle: Tensor
    """The matrices (D, c, c) that take the model's coefficients to weights on the basis."""
    aliased: Tensor
    """The coefficients (D, c) whose effect the earlier ones already have. They are set to 0."""

    def residuals(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the residuals and weights (D, R, c) of ordinary least squares for y (D, R, n)."""
        centred = y - self.offset.unsqueeze(-2)
        weights = centred @ self.basis
        if not weights.shape[-1]:
            return centred, weights
        return torch.baddbmm(centred, weights, self.basis.mT, alpha=-1), weights

    def coefficients(self, weights: Tensor, designs: Tensor) -> Tensor:
        """Return the model's coefficients for weights (B, c) at these designs (B,)."""
        return (self.to_basis()[designs] * weights.unsqueeze(-2)).sum(-1)

    def to_basis(self) -> Tensor:
        """Return the map (D, c, c) from columns to the basis, and from weights to coefficients."""
        inverse = solve_triangular(self.triangle, identity(self.triangle), upper=True)
        return inverse.masked_fill(self.aliased.unsqueeze(-2), 0.0)


def trend_columns(
    process: GaussianProcess, names: Sequence[str], points: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the mean (..., n) without some linear coefficients, and their columns (..., n, c)."""
    if list(names) == [process.mean_function.constant]:
        offset = process.with_values({names[0]: 0.0}).mean(points)
        return offset, process.ones(points).expand_as(offset).unsqueeze(-1)
    coordinates = Coordinates(process, names)
    count = sum(coordinates.sizes)
    offset = coordinates.at(points.new_zeros(count)).mean(points)
    units = torch.eye(count, dtype=points.dtype, device=points.device)
    columns = [(coordinates.at(HUGE * unit).mean(points) - offset) / HUGE for unit in units]
    return offset, torch.stack(columns, dim=-1) if count else offset.unsqueeze(-1)[..., :0]


def trend_at(process: GaussianProcess, names: Sequence[str], points: Tensor) -> Trend:
    """Return the trend of the linear coefficients `names` at designs (D, n, d)."""
    offset, columns = trend_columns(process, names, process.entries(points))
    return Trend(offset, *orthonormalised(columns))


def orthonormalised(columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a `Trend`'s basis, triangle and aliases for columns (D, n, c)."""
    triangle = columns.new_zeros(len(columns), columns.shape[-1], columns.shape[-1])
    basis, aliased = torch.zeros_like(columns), triangle.sum(-1) > 0
    # Gram–Schmidt, twice over, rather than QR: it passes over aliased columns in their order.
    for index in range(columns.shape[-1]):
        column = columns[..., index, None]
        spread = (column - column.mean(-2, keepdim=True)).norm(dim=-2)
        negligible = _ALIASED * spread + _ROUNDING * column.norm(dim=-2)
        # The first column, usually the constant, goes first by itself: centring loses no digits.
        for count in (1, index, index) if index else ():
            overlap = basis[..., :count].mT @ column
            column = column - basis[..., :count] @ overlap
            triangle[..., :count, index] += overlap.squeeze(-1)
        remaining = column.norm(dim=-2)
        is_new = remaining > negligible
        basis[..., index] = torch.where(is_new, column.squeeze(-1) / remaining, 0.0)
        triangle[:, index, index] = torch.where(is_new, remaining, 1.0).squeeze(-1)
        aliased[:, index] = ~is_new.squeeze(-1)
    return basis, triangle, aliased


def spread_about_trends(rivals: Sequence[GaussianProcess], x: Tensor, y: Tensor) -> float:
    """Return the least variance that any rival's linear trend leaves in y (..., n) at x (n, d)."""
    x, y = x.detach(), y.detach().reshape(1, -1, y.shape[-1])
    trends = (
        trend_at(rival, linear_coefficients(rival, rival.coefficients, x), x[None])
        for rival in rivals
    )
    return min(trend.residuals(y)[0].square().mean().item() for trend in trends)


def require_full_rank(process: GaussianProcess, names: Collection[str], points: Tensor) -> None:
    """Refuse sites (n, d) that leave a covariate's coefficient among `names` undetermined."""
    regressors = [term for term in regressors_of(process.mean_function) if term.parameter in names]
    if not regressors:
        return
    constant = [name for name in names if name == process.mean_function.constant]
    terms = [*constant, *(term.parameter for term in regressors)]
    aliased = trend_at(process, terms, points[None]).aliased[0, len(constant) :].tolist()
    for term in itertools.compress(regressors, aliased):
        cause = f"its column follows from {', '.join(terms[: terms.index(term.parameter)])}"
        if not term(points).any():
            cause = "it is 0 at every site" if term.level is None else "no site has that level"
        raise ValueError(
            f"the trend of {process.label} is rank-deficient on these {len(points)} sites: "
            f"{term.parameter} cannot be estimated, since {cause}. Remove it, or add sites"
        )


def warn_of_unused_covariates(process: GaussianProcess, fitted: Collection[str]) -> None:
    """Warn of covariates with no effect, whose coefficient is not stated, fitted or unknown."""
    unknowns = process.unknowns or Unknowns()
    free = {*fitted, *unknowns.flat, *(axis.parameter for axis in unknowns.axes)}
    held = [
        term.parameter
        for term in regressors_of(process.mean_function)
        if not term.is_stated and term.parameter not in free and not process.values[term.parameter]
    ]
    if held:
        warnings.warn(
            f"{first_few(held, 9)} of {process.label} is held at 0. Fit the mean, make it "
            "unknown, or state coefficients",
            stacklevel=1,
        )


def same_span(first: Tensor, second: Tensor) -> bool:
    """Say whether two orthonormal bases (D, n, c) span the same vectors."""
    return all(
        bool(((one - other @ (other.mT @ one)).abs() < 1e-7).all())
        for one, other in ((first, second), (second, first))
    )


def linear_coefficients(
    process: GaussianProcess,
    names: Sequence[str],
    points: Tensor,
    bounds: CallerBounds | None = None,
) -> list[str]:
    """Return those of `names` whose effect on the mean is the same wherever all of them stand."""
    names = [name for name in names if process.parameters[name].role is Role.COEFFICIENT]
    mean = process.mean_function
    if {mean.constant, *(term.parameter for term in regressors_of(mean))}.issuperset(names):
        return names
    coordinates = Coordinates(process, names)
    additive = set(effects_of(coordinates, points, bounds).additive)
    return [name for name in names if additive.issuperset(coordinates.columns([name]))]
