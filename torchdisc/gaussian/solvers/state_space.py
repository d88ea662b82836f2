"""The solver for long series: a Kalman filter, which is exact and costs O(n).

With the rows in the order of time, let S be the covariance that earlier rows explain of the states,
and f their prediction. Then a row has the pivot d = hᵀ(I − S)h + noise, and the innovation
y − hᵀf. That is Cholesky's factorisation in this order, and L is that factor with each row and
column put back in its own place.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchdisc.gaussian.factor import SINGULAR
from torchdisc.gaussian.recurrences import (
    AFFINE,
    CONGRUENT,
    RICCATI,
    Recurrence,
    Steps,
    times,
    transposed,
)
from torchdisc.gaussian.solvers.base import Solver
from torchdisc.models.covariance.state_space import StateSpaceForm
from torchdisc.models.hyperparameters.parameters import as_components
from torchdisc.models.process import GaussianProcess

SHORT_SERIES = 500
"""Up to this many rows matrices are as quick, and many data sets can share their work."""

_USUAL_STATES = 4
_Read = Callable[[slice, Tensor], Sequence[Tensor]]


class Timeline(NamedTuple):
    """The times (..., n) of some sites, in order."""

    times: Tensor
    lags: Tensor
    """The time to the next row; 0 at the last."""
    order: Tensor | None
    """The row that stands at each place; None if they came in order."""

    @classmethod
    def of(cls, points: Tensor) -> "Timeline":
        times, order = points[..., 0], None
        lags = _lags(times)
        # On a GPU, asking would mean a wait.
        if not times.is_cpu or (lags.numel() and lags.min() < 0):
            times, order = times.sort(dim=-1, stable=True)
            lags = _lags(times)
        return cls(times, lags, order)

    def sorted(self, rows: Tensor) -> Tensor:
        """Put entries (..., m, n) in the order of time."""
        if self.order is None:
            return rows
        rows, order = torch.broadcast_tensors(rows, self.order.unsqueeze(-2))
        return rows.gather(-1, order)

    def unsorted(self, rows: Tensor) -> Tensor:
        """Put entries (..., m, n) back in the order of the sites."""
        if self.order is None:
            return rows
        rows, order = torch.broadcast_tensors(rows, self.order.unsqueeze(-2))
        return rows.new_empty(rows.shape).scatter(-1, order, rows)


class _Filter(NamedTuple):
    """What the filter knows at each row, whatever is observed. Vectors are (..., J, 1, n)."""

    pivots: Tensor
    """d, (..., n); the whole variance where that would be lost to rounding."""
    gains: Tensor
    """w = (I − S)h / d, by which an innovation moves the states."""
    carried_gains: Tensor
    """Aw, by which it moves those of the next row."""
    singular: Tensor


class StateSpace(Solver):
    """For sites with one coordinate, and a kernel that has a `StateSpaceForm`."""

    _kriged: tuple[Tensor, Tensor, Tensor] | None = None
    _latest: tuple[slice, Tensor] | None = None

    @classmethod
    def suits(cls, process: GaussianProcess, points: Tensor) -> bool:
        return points.shape[-2] > SHORT_SERIES and has_states(process, points)

    @classmethod
    def doubles(cls, points: Tensor) -> int:
        return 10 * _USUAL_STATES**2 * points.shape[-2]

    @classmethod
    def doubles_per_site(cls, n: int) -> int:
        return 10 * _USUAL_STATES**2

    @classmethod
    def cost(cls, n: int) -> float:
        return n / 4

    @cached_property
    def form(self) -> StateSpaceForm:
        form = self.process.state_space(self.points)
        assert form is not None
        return form

    @cached_property
    def timeline(self) -> Timeline:
        return self.pairs.kept(Timeline, Timeline.of)

    @cached_property
    def noise_level(self) -> Tensor:
        """The noise that every row has, with any nugget, (..., 1)."""
        level = self.process.values[self.process.noise_function.level]
        return as_components(level, self.points.device) + self.form.nugget

    @cached_property
    def known_noise(self) -> Tensor:
        """The further noise of each row in the order of time, (..., n) or (1,)."""

        def in_order(points: Tensor) -> Tensor:
            known = self.process.known_noise(points).unsqueeze(-2)
            return (known if known.shape[-1] == 1 else self.timeline.sorted(known)).squeeze(-2)

        return self.pairs.kept(self.process.noise_function, in_order)

    @cached_property
    def log_det(self) -> Tensor:
        pivots = self._filter.pivots
        log_det = pivots.masked_fill(pivots == torch.inf, 1.0).log().sum(-1)
        return log_det.masked_fill(self._filter.singular, torch.inf)

    def whiten(self, columns: Tensor) -> Tensor:
        y = self.timeline.sorted(columns.mT)
        (predicted,) = self._forwards(self._closed_loop, y, lambda _, states: [self._seen(states)])
        return self._as_columns((y - predicted) * self._scales)

    def colour(self, columns: Tensor) -> Tensor:
        misses = self.timeline.sorted(columns.mT) * self._filter.pivots.sqrt().unsqueeze(-2)
        (predicted,) = self._forwards(self._transitions, misses, lambda _, f: [self._seen(f)])
        return self._as_columns(predicted + misses)

    def solve(self, columns: Tensor) -> Tensor:
        return self.solve_whitened(self.whiten(columns))

    def solve_whitened(self, whitened: Tensor) -> Tensor:
        weighted, gains = (
            self.timeline.sorted(whitened.mT) * self._scales,
            self._filter.carried_gains,
        )
        (later,) = self._pulls(weighted, lambda rows, r: [times(transposed(gains[..., rows]), r)])
        return self._as_columns(weighted - later[..., 0, :, :])

    def pivots(self) -> Tensor:
        return self.timeline.unsorted(self._filter.pivots.unsqueeze(-2))[..., 0, :]

    def precision_diagonal(self) -> Tensor:
        gains = self._filter.carried_gains
        (later,) = self._later_information(lambda rows, m: [_quadratic(m, gains[..., rows])])
        return self.timeline.unsorted(self._scales.square() + later.unsqueeze(-2))[..., 0, :]

    def kernel_variances(self) -> Tensor:
        return self.form.shared_variance + self.form.nugget + self.known_noise.new_zeros(1)

    def require_regular(self, describe: Callable[[int], str]) -> Self:
        """Look at the rows only if their noise is too small to settle it."""
        is_noisy = self.noise_level + self.known_noise.amin(-1, keepdim=True)
        is_noisy = is_noisy > 2 * SINGULAR * self.form.shared_variance
        return (
            self if (is_noisy[..., 0] & ~self.singular).all() else super().require_regular(describe)
        )

    def krige(self, whitened: Tensor, sites: Tensor) -> tuple[Tensor, Tensor]:
        """Join what the rows before each site say with what the later ones do, in O(1) a site."""
        if not self._kriged or self._kriged[0] is not whitened:
            self._kriged = whitened, *self._smoothed(whitened)
        at, known = sites[..., 0], self.timeline.times
        batch = torch.broadcast_tensors(at[..., :1].sum(-1), known[..., 0])[0].shape
        at, known = (t.expand(*batch, -1).contiguous() for t in (at, known))
        place = torch.searchsorted(known.detach(), at.detach(), right=True)
        before, after = (place - 1).clamp_min(0), place.clamp_max(known.shape[-1] - 1)
        since, until = at - known.gather(-1, before), known.gather(-1, after) - at
        forward = self.form.transitions(since.clamp_min(0)) * (place > 0)[..., None, None, :]
        onward = self.form.transitions(until.clamp_min(0)) * (place == after)[..., None, None, :]

        def rows(matrices: Tensor, index: Tensor) -> Tensor:
            shape = torch.broadcast_tensors(matrices[..., :1], index[..., None, None, :])[0].shape
            index = index[..., None, None, :].expand(shape)
            return matrices.expand(*shape[:-1], -1).gather(-1, index)

        looked_back = times(transposed(forward), self._loadings)
        explained = times(rows(self._explained_after, before), looked_back)
        left = times(onward, self._loadings - times(forward, explained))
        predicted = times(transposed(looked_back), rows(self._kriged[1], before))
        predicted = predicted + times(transposed(left), rows(self._kriged[2], after))
        variance = (looked_back * explained).sum((-3, -2))
        return predicted[..., 0, :, :], variance + _quadratic(rows(self._information, after), left)

    def _smoothed(self, whitened: Tensor) -> tuple[Tensor, Tensor]:
        """Return the states after each row, and the pull of it and later ones, (..., J, m, n)."""
        weighted, filtered = self.timeline.sorted(whitened.mT) * self._scales, self._filter
        misses = weighted * filtered.pivots.unsqueeze(-2)
        (states,) = self._forwards(self._transitions, misses, lambda _, states: [states])
        (pulls,) = self._pulls(
            weighted, lambda rows, pull: [times(transposed(self._closed_loop(rows)), pull)]
        )
        return (
            states.addcmul(filtered.gains, misses.unsqueeze(-3)),
            pulls.addcmul(self._loadings, weighted.unsqueeze(-3)),
        )

    @cached_property
    def _loadings(self) -> Tensor:
        """h, (..., J, 1, 1)."""
        return self.form.loadings[..., None, None]

    @cached_property
    def _filter(self) -> _Filter:
        h, lags = self._loadings, self.timeline.lags
        noise = torch.broadcast_tensors(self.noise_level + self.known_noise, lags)[0]
        totals = noise + self.form.shared_variance

        def steps_at(rows: slice) -> Steps:
            transitions, precision = self._transitions(rows), 1 / totals[..., None, None, rows]
            carried = times(transitions, h)
            return (
                transitions - (carried * precision) * transposed(h),
                (carried * precision) * transposed(carried),
                (h * precision) * transposed(h),
            )

        def read(rows: slice, explained: Tensor) -> Sequence[Tensor]:
            left, total = h - times(explained, h), totals[..., rows]
            pivots = noise[..., rows] + (h * left).sum((-3, -2))
            is_regular = (pivots > SINGULAR * total) | (total == torch.inf)
            pivots = torch.where(is_regular, pivots, total)
            gains = (left / pivots[..., None, None, :]).where(is_regular[..., None, None, :], 0.0)
            return pivots, gains, times(self._transitions(rows), gains), is_regular

        pivots, gains, carried_gains, is_regular = self._along(RICCATI, steps_at, read)
        return _Filter(pivots, gains, carried_gains, ~is_regular.all(-1))

    @cached_property
    def _scales(self) -> Tensor:
        """1 / √d, (..., 1, n)."""
        return self._filter.pivots.rsqrt().unsqueeze(-2)

    @cached_property
    def _explained_after(self) -> Tensor:
        """S once each row has been seen too, (..., J, J, n)."""
        filtered = self._filter

        def part(gains: Tensor, rows: slice) -> Tensor:
            scaled = gains[..., rows] * filtered.pivots[..., None, None, rows]
            return scaled * transposed(gains[..., rows])

        return self._along(
            CONGRUENT,
            lambda rows: (self._transitions(rows), part(filtered.carried_gains, rows)),
            lambda rows, explained: [explained + part(filtered.gains, rows)],
        )[0]

    @cached_property
    def _information(self) -> Tensor:
        """What each row and all later ones say about its states, (..., J, J, n)."""

        def read(rows: slice, later: Tensor) -> Sequence[Tensor]:
            return [CONGRUENT.apply(self._informing(rows), later)]

        return self._later_information(read)[0]

    def _transitions(self, rows: slice) -> Tensor:
        """Return A from each of these rows to the next."""
        if not self._latest or self._latest[0] != rows:
            self._latest = rows, self.form.transitions(self.timeline.lags[..., rows])
        return self._latest[1]

    def _closed_loop(self, rows: slice) -> Tensor:
        """Return A(I − whᵀ), which carries a prediction past a row at which 0 is seen."""
        gains = self._filter.carried_gains[..., rows]
        return self._transitions(rows) - gains * transposed(self._loadings)

    def _informing(self, rows: slice) -> Steps:
        """Return the steps that carry information back past these rows, and add their own."""
        scaled = self._loadings * self._scales[..., None, :, rows]
        return transposed(self._closed_loop(rows)), scaled * transposed(scaled)

    def _forwards(
        self, carry: Callable[[slice], Tensor], moves: Tensor, read: _Read
    ) -> list[Tensor]:
        """Read f before each row, if it is carried so and moved by the gains times (..., m, n)."""
        gains = self._filter.carried_gains
        return self._along(
            AFFINE, lambda rows: (carry(rows), gains[..., rows] * moves[..., None, :, rows]), read
        )

    def _pulls(self, weighted: Tensor, read: _Read) -> list[Tensor]:
        """Read how all later innovations over d, (..., m, n), pull on the next row's states."""

        def steps_at(rows: slice) -> Steps:
            return transposed(self._closed_loop(rows)), self._loadings * weighted[
                ..., None, :, rows
            ]

        return self._along(AFFINE, steps_at, read, backwards=True)

    def _later_information(self, read: _Read) -> list[Tensor]:
        """Read what all the rows after each say about the states of the next."""
        return self._along(CONGRUENT, self._informing, read, backwards=True)

    def _along(
        self,
        recurrence: Recurrence,
        steps_at: Callable[[slice], Steps],
        read: _Read,
        backwards: bool = False,
    ) -> list[Tensor]:
        n, device = self.points.shape[-2], self.points.device
        return recurrence.along(n, steps_at, read, device, backwards)

    def _seen(self, states: Tensor) -> Tensor:
        """Return hᵀf, (..., m, n)."""
        return times(transposed(self._loadings), states)[..., 0, :, :]

    def _as_columns(self, rows: Tensor) -> Tensor:
        return self.timeline.unsorted(rows).mT


def has_states(process: GaussianProcess, points: Tensor) -> bool:
    """Say whether the process has a state-space form at such sites, however few they are."""
    form = process.state_space(points)
    return form is not None and form.size > 0


def _lags(times: Tensor) -> Tensor:
    return torch.cat([times[..., 1:], times[..., -1:]], dim=-1).sub_(times)


def _quadratic(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Return vᵀMv (..., n) for matrices (..., J, J, n) and vectors (..., J, 1, n)."""
    return (vectors * times(matrices, vectors)).sum((-3, -2))
