"""How a mean depends on its unknown constants, found by trying values from their priors."""

import torch
from torch import Tensor

from torchdisc._checks import without_gradients
from torchdisc.gaussian.factor import identity
from torchdisc.inference.sobol import sobol
from torchdisc.models.hyperparameters.parameters import Role, as_components
from torchdisc.models.hyperparameters.priors import UniformPrior
from torchdisc.models.hyperparameters.unknowns import Unknowns
from torchdisc.models.process import GaussianProcess

_LINES, _ROUNDING = 64, 1e-12
_SWINGS = 64  # Steps of a quarter of a cycle, to each side.
_TARGETS, _STARTS, _ITERATIONS = 32, 8, 20
_STEP, _SITES, _FURTHER_SITES = 1e-7, 24, 256
_SAME, _APART = 1e-7, 0.01  # As shares of the mean's size, and of a prior's range.


class MeanProbe:
    """Tries the mean of a process at sites (N, ·)."""

    def __init__(self, process: GaussianProcess, sites: Tensor) -> None:
        self._process, self._sites = process, sites
        self._unknowns = process.unknowns or Unknowns()
        roles = (process.parameters[axis.parameter].role for axis in self._unknowns.axes)
        self.axes = [index for index, role in enumerate(roles) if role is Role.COEFFICIENT]
        """Those of the priors' axes that are constants of the mean."""

    @without_gradients
    def linear_axes(self) -> list[int]:
        """Return axes with a uniform prior, along all of which together the mean is linear."""
        found: list[int] = []
        for index in self.axes:
            name, _, prior = self._unknowns.axes[index]
            if isinstance(prior, UniformPrior) and self._process.parameters[name].is_constant:
                means = self._along_lines([*found, index])
                found = found if _is_bent(*means) or self._has_no_effect(index) else [*found, index]
        return found

    @without_gradients
    def is_nonlinear(self) -> bool:
        """Say whether the mean is not linear in its unknowns, and so may give peaks and ridges."""
        if not self.axes:
            return False
        values, lines = self._process.at(self._from_the_prior(2, _LINES)).values, {}
        for name in {self._unknowns.axes[index].parameter for index in self.axes}:
            ends = as_components(values[name], self._sites.device)
            lines[name] = torch.cat([ends, ends.mean(0, keepdim=True)])
        means = self._process.with_values(lines).features(self._sites).expand(3, _LINES, -1)
        return _is_bent(*means) or any(map(self._has_no_effect, self.axes))

    @without_gradients
    def swings(self, index: int, place: Tensor, rate: Tensor) -> bool:
        """Say whether the mean turns back again and again around this place on an axis.

        There it changes as fast as `rate` cycles for each unit would.
        """
        u = self._from_the_prior(4, 1).repeat(1, 2 * _SWINGS + 1, 1)
        steps = torch.arange(-_SWINGS, _SWINGS + 1, device=u.device) / (4 * rate)
        u[..., index] = (place + steps).clamp(0, 1)
        means = self._process.at(u).features(self._sites).expand(*u.shape[:-1], -1)
        means = means.nan_to_num(0.0, 0.0, 0.0)
        # A slope covers its range once, and a bump twice.
        travelled, reach = means.diff(dim=1).abs().sum(1), means.amax(1) - means.amin(1)
        return bool(travelled.sum() > 3 * reach.sum())

    @without_gradients
    def ambiguity(self) -> list[bool]:
        """Say whether values far apart can give the same mean, and whether isolated ones can.

        The first is so on a ridge or a plateau too, and the second as by a symmetry. Some values
        from the priors give targets. Levenberg–Marquardt steps from other values look for a second
        way to reach each.
        """
        process, axes = self._process, self.axes
        sites = process.some_of(self._sites, max(_SITES, 4 * len(axes)))
        u = self._from_the_prior(_TARGETS, 1 + _STARTS)
        origin, u = u[:, :1], u[:, 1:]
        target, directions = process.at(origin).features(sites), identity(u)[axes]
        stencil = torch.cat([0 * directions[:1], _STEP * directions])

        def linearised(u: Tensor) -> tuple[Tensor, Tensor]:
            """Return the residuals (..., N, 1), and their derivatives (..., N, axes)."""
            means = process.at(u.unsqueeze(-2) + stencil).features(sites).mT
            return means[..., :1] - target.unsqueeze(-1), (means[..., 1:] - means[..., :1]) / _STEP

        def size(residuals: Tensor) -> Tensor:
            return residuals.norm(dim=-2, keepdim=True).nan_to_num(torch.inf, torch.inf)

        residuals, slopes = linearised(u)
        damping = torch.full_like(size(residuals), 0.1)
        for _ in range(_ITERATIONS):
            normal = slopes.mT @ slopes
            normal = normal + (damping * normal + 1e-300) * identity(normal)
            step = torch.linalg.solve_ex(normal, -slopes.mT @ residuals)[0].nan_to_num(
                0.0, 0.0, 0.0
            )
            trial = (u + (step.mT @ directions).squeeze(-2)).clamp(_STEP, 1 - 2 * _STEP)
            found, there = linearised(trial)
            is_better = size(found) < size(residuals)
            u = torch.where(is_better[..., 0], trial, u)
            residuals, slopes = found.where(is_better, residuals), there.where(is_better, slopes)
            damping = damping * torch.where(is_better, 0.1, 10.0)
        is_same = size(residuals)[..., 0, 0] <= _SAME * target.norm(dim=-1)
        is_apart = (u - origin)[..., axes].abs().amax(-1) > _APART
        is_twin = is_same & is_apart & target.isfinite().all(-1)
        # On a ridge, some direction changes the mean by next to nothing.
        least = (_SAME / _APART * target.norm(dim=-1)).square()[..., None, None]
        normal = slopes.mT @ slopes
        is_isolated = torch.linalg.cholesky_ex(normal - least * identity(normal))[1] == 0
        # A symmetry holds at further sites too, unlike a chance agreement at a few.
        further = process.some_of(self._sites, _FURTHER_SITES)
        there, here = (process.at(each).features(further) for each in (u, origin))
        holds = (there - here).norm(dim=-1) <= 100 * _SAME * here.norm(dim=-1)
        return torch.stack([is_twin.any(), (is_twin & is_isolated & holds).any()]).tolist()

    def _has_no_effect(self, index: int) -> bool:
        """Say whether this axis moves the mean nowhere that was tried, as on a plateau."""
        first, last, _ = self._along_lines([index])
        return not ((first - last).abs() > _ROUNDING * first.abs()).any()

    def _along_lines(self, axes: list[int]) -> Tensor:
        """Return the means (3, lines, N) at the ends and the middle of lines along these axes."""
        ends = self._from_the_prior(2, _LINES)
        u = ends[:1].repeat(3, 1, 1)
        u[1, :, axes], u[2, :, axes] = ends[1][:, axes], ends.mean(0)[:, axes]
        return self._process.at(u).features(self._sites).expand(3, _LINES, -1)

    def _from_the_prior(self, rows: int, columns: int) -> Tensor:
        """Return evenly spread points u, (rows, columns, p)."""
        points = sobol(rows * columns, len(self._unknowns.axes), self._sites.device)
        return self._unknowns.quantile(points).unflatten(0, (rows, columns))


def _is_bent(first: Tensor, last: Tensor, middle: Tensor) -> bool:
    """Say whether means at the middle of some lines are not halfway between those at their ends."""
    bend = (first + last - 2 * middle).abs() > _ROUNDING * (first.abs() + last.abs())
    return bool(bend.any() or not middle.isfinite().any())
