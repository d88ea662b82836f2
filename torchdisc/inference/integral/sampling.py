"""The evidence of any model, by importance sampling from a mixture that is fitted to its posterior.

A simple posterior is learnt from the weights of earlier draws. Any other is found by tempering, in
several independent populations. The evidence is then a mean over fresh draws, and so unbiased.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import in_chunks, stretch
from torchdisc._progress import step
from torchdisc.inference.integral.effort import REPEATS, Precision, Search, effort_for
from torchdisc.inference.integral.integrand import Evidence, Integrand
from torchdisc.inference.integral.mixture import UNIFORMS, Mixture, fit_mixture
from torchdisc.inference.integral.plateaus import plateau_error
from torchdisc.inference.integral.resampling import along_a_curve
from torchdisc.inference.integral.target import Rows, Target
from torchdisc.inference.integral.tempering import (
    HISTORY,
    Particles,
    Populations,
    affordable_power,
    evenly_picked,
)
from torchdisc.inference.integral.weights import Draws, Overlooked, Tally, accounted, unseen_peaks

_LEARNING_ROUNDS = 8
_LEARNT = 0.25  # The effective share of a round at which its proposal is near enough.
_AT_THE_SITES = 8  # One in this many points of a scan takes its constants from the sites.
_MOST_BUMPS = 1024
_MOST_FITS, _POOR = 3, 0.04  # A mixture with a lower effective share of draws is fitted again.
_LARGEST_ROUND = 2**15
_WORTH_FITTING = 4  # The effective values that an earlier sample must have kept.


class Earlier(NamedTuple):
    """A sample that each of B data sets had before its last observations."""

    u: Tensor
    """Its points, (B, K, p)."""
    log_weight: Tensor
    """Their log weights, given all the observations, (B, K)."""


def integrate_by_sampling(
    integrands: Sequence[Integrand],
    counts: tuple[int, ...],
    points: Tensor,
    y: Tensor,
    nodes: int,
    precision: Precision,
    earlier: Earlier | None = None,
) -> Evidence:
    """Integrate for y (D, R, n) at designs (D, n, d), with up to this many `nodes` for each.

    The rivals must be ones that `are_sampled_alike`. Each takes its count of the data sets in turn.
    """
    # An earlier sample shows where a ridge or a plateau lies, but may have lost a twin peak.
    # Runs of equations search anew all the same, and so keep their released paths.
    knows_the_way = earlier is not None and not any(
        rival.is_normal or rival.sampling.has_twin_peaks for rival in integrands
    )
    return _Sampler(integrands, points, y, nodes, precision, knows_the_way).run(counts, earlier)


class _Sampler:
    """Data sets share their random numbers, and each goes on only until it has its tolerance."""

    def __init__(
        self,
        integrands: Sequence[Integrand],
        points: Tensor,
        y: Tensor,
        nodes: int,
        precision: Precision,
        knows_the_way: bool,
    ) -> None:
        self._target, first = Target(integrands, points, y), integrands[0]
        self._coordinates = self._target.coordinates
        self._nodes, self._precision, self._label = nodes, precision, first.process.label
        count, self._width, self._y = y.shape[:2].numel(), len(first.unknowns.axes), y
        self._integrands, self._points = integrands, points
        n, cost = y.shape[-1], self._target.cost
        self._effort = effort_for(precision, self._coordinates, n, cost, knows_the_way)
        self._found = Evidence(
            y.new_full((count,), -torch.inf),
            y.new_full((count,), torch.inf),
            y.new_zeros(count, nodes, self._width),
            y.new_zeros(count, nodes),
            y.new_zeros(count, self._width),
        )

    def run(self, counts: tuple[int, ...], earlier: Earlier | None) -> Evidence:
        found = self._found
        everyone = rows = Rows(torch.arange(len(found.log), device=self._y.device), counts)
        if self._effort.round_ and rows.size:
            self._learn(rows, self._first_draws(rows, earlier))
        for attempt, search in enumerate(self._effort.searches):
            rows, _ = rows.where(found.error[rows.numbers] > search.wanted_above)
            if not rows.size:
                break
            self._search_in_chunks(rows, attempt, earlier)
        if self._precision.is_for_real_data and self._nodes and self._coordinates.is_nonlinear:
            points, y = self._points[everyone.numbers // self._y.shape[1]], self._y.flatten(0, 1)
            for rival, part in everyone.by_rival():
                data = points[part], y[part], found.nodes[part, 0]
                found.error[part] = found.error[part].maximum(
                    plateau_error(self._integrands[rival], *data)
                )
        # Thinning then takes every k-th value. Runs of equations keep their released paths.
        is_thinned = self._precision.is_for_real_data or not self._integrands[0].is_normal
        if is_thinned and self._nodes and self._coordinates.in_the_mean:
            order = along_a_curve(found.nodes, found.share)
            nodes = found.nodes.take_along_dim(order[..., None], 1)
            return found._replace(nodes=nodes, share=found.share.gather(1, order))
        return found

    def _search_in_chunks(self, rows: Rows, attempt: int, earlier: Earlier | None) -> None:
        search, numbers = self._effort.searches[attempt], rows.numbers
        before = [member[numbers] for member in self._found]
        fitted = HISTORY * search.populations * search.particles * 2**search.splits
        doubles = 12 * self._width * max(search.scan, fitted) / stretch(16, numbers.device)
        for rival, part in rows.by_rival():

            def work(some: slice, rival: int = rival, part: slice = part) -> None:
                self._search(rows.under(rival, numbers[part][some]), rival, attempt, earlier)

            in_chunks(work, part.stop - part.start, doubles, numbers.device)
        # An estimate far below an earlier one has missed a peak, whatever its error says.
        is_worse = self._found.log[numbers] < before[0] - 4 * before[1].clamp_min(0.25)
        for whole, former in zip(self._found, before, strict=True):
            marks = is_worse.view(-1, *[1] * (whole.ndim - 1))
            whole[numbers] = torch.where(marks, former, whole[numbers])

    def _first_draws(self, everyone: Rows, earlier: Earlier | None) -> Draws:
        """Draw from the reference, or from a fit to an earlier sample that still has some worth."""
        size = self._effort.round_
        if earlier is None or any(self._coordinates.cycles):
            # Realisations at one design share the factorisations of the first round.
            size *= 8 if self._precision.shares_designs else 1
            z = self._from_the_reference(size)
            return Draws(z.expand(everyone.size, -1, -1), *self._target.shared(everyone, z))
        z = self._coordinates.from_prior(earlier.u)
        # The linear axes have been straightened, so their posterior is near the reference.
        reference = self._from_the_reference(z.shape[1])
        for axis in self._integrands[0].linear_axes:
            z[..., axis] = reference[:, axis]
        mixture = self._fitted_roughly(z, earlier.log_weight)
        effective = 1 / earlier.log_weight.softmax(-1).square().sum(-1, keepdim=True)
        only_the_reference = torch.arange(mixture.weight.shape[-1], device=z.device) == 0
        mixture = replace(
            mixture,
            weight=torch.where(effective > _WORTH_FITTING, mixture.weight, only_the_reference),
        )
        return self._drawn(everyone, mixture, self._uniform(_LEARNING_ROUNDS, 0, size))

    def _from_the_reference(self, size: int) -> Tensor:
        """Return this many points z, (S, p)."""
        uniform = self._uniform(0, 0, REPEATS * math.ceil(size / REPEATS))
        return self._coordinates.from_uniform(uniform[0, :size, : self._width])

    def _learn(self, rows: Rows, draws: Draws, first_round: int = 1) -> None:
        """Refit a proposal to its own draws. Data sets drop out, and are then finished together."""
        size, everyone, last = self._effort.round_, rows, draws
        places = torch.arange(rows.size, device=self._y.device)
        for round_ in range(first_round, _LEARNING_ROUNDS):
            tally = Tally.of(draws, 0)
            is_open = self._falls_short(tally, tally.error) & tally.log_squares.isfinite()
            is_going = is_open & (tally.effective <= _LEARNT * size)
            rows, going = rows.where(is_going)
            if not rows.size:
                break
            mixture = self._fitted_roughly(draws.z[going], draws.log_weight[going])
            draws, places = (
                self._drawn(rows, mixture, self._uniform(round_, 0, size)),
                places[going],
            )
            if last.z.shape[1] != size:  # A larger first round cannot be finished with the others.
                self._learn(rows, draws, round_ + 1)
                everyone, ended = everyone.where(~is_going)
                last = last.rows(ended)
                break
            if round_ == first_round:
                last = Draws(*(member.contiguous() for member in last))
            for whole, part in zip(last, draws, strict=True):
                whole[places] = part
        if everyone.size:
            self._finish(everyone, last)

    def _fitted_roughly(self, z: Tensor, log_weight: Tensor) -> Mixture:
        """Fit points (B, S, p), with their log weights (B, S) flattened while few count."""
        weight = (affordable_power(log_weight, self._fewest_fitted) * log_weight).softmax(-1)
        return fit_mixture(
            self._coordinates,
            z,
            weight.nan_to_num(1 / z.shape[1]),
            int(any(self._coordinates.cycles)),
        )

    @property
    def _fewest_fitted(self) -> int:
        """The effective draws that a fit needs."""
        return 3 * self._width + 10

    def _finish(self, rows: Rows, draws: Draws) -> None:
        """Fit draws that show where the posterior is, and if need be fit once more, closely."""
        key, size = _LEARNING_ROUNDS + 1, 2 * self._effort.round_
        splits, tally = 1 + any(self._coordinates.cycles), Tally.of(draws, self._nodes)
        is_open = self._note(rows, tally) & tally.log_squares.isfinite()
        rows, going = rows.where(is_open & (tally.effective > self._fewest_fitted / 2))
        if not rows.size:
            return
        mixture = fit_mixture(self._coordinates, draws.z[going], draws.weight[going], splits)
        draws = self._drawn(rows, mixture, self._uniform(key, 0, size))
        rows, going = rows.where(self._note(rows, Tally.of(draws, self._nodes)))
        if rows.size:
            mixture = fit_mixture(
                self._coordinates, draws.z[going], draws.weight[going], splits + 1
            )
            self._draw(rows, mixture, key + 1, size)

    def _search(self, rows: Rows, rival: int, attempt: int, earlier: Earlier | None) -> None:
        """Temper independent populations, fit one mixture to them all, and draw from that."""
        search, key = self._effort.searches[attempt], 100 * (attempt + 1)
        z, unseen = self._explored(rows, rival, search, key), None
        held_out, z = z.tensor_split([search.held_out * HISTORY * search.particles], dim=1)
        search = search._replace(populations=search.populations - search.held_out)
        if earlier and search.held_out and not self._integrands[rival].linear_axes:
            # The earlier sample is one more population, as the others may all lose the same peak.
            weight = earlier.log_weight[rows.numbers].softmax(-1).nan_to_num(1.0)
            index = evenly_picked(weight, HISTORY * search.particles).unsqueeze(-1)
            u = earlier.u[rows.numbers].take_along_dim(index, 1)
            z = torch.cat([z, self._coordinates.from_prior(u)], dim=1)
        count = z.shape[1] // (HISTORY * search.particles)
        size = min(z.shape[1], self._effort.most_draws // 4)
        for turn in range(1, _MOST_FITS + 1):
            even = torch.full_like(z[..., 0], 1 / z.shape[1])
            mixture = fit_mixture(self._coordinates, z, even, search.splits)
            pilot = self._drawn(
                rows, self._covering(mixture, z), self._uniform(key + turn, 0, size)
            )
            shares = accounted(mixture, pilot.z, pilot.weight)
            if unseen is None:
                unseen = unseen_peaks(mixture, shares, z, count) + search.resolution
            is_poor = (pilot.weight.square().sum(-1) > 1 / (_POOR * size)) & (turn < _MOST_FITS)
            fitting, ready = rows.where(~is_poor)
            if fitting.size:
                proposal = self._covering(mixture.reweighted(shares).rows(ready), z[ready])
                log_weight = self._weighed(fitting, proposal, held_out[ready]).log_weight
                overlooked = Overlooked(unseen[ready], log_weight)
                self._draw(fitting, proposal, key, size, overlooked, search.most_draws)
            if fitting.size == rows.size:
                break
            rows, going = rows.where(is_poor)

            # Populations can each hold a part of a peak, or the wrong share. They are pooled, given
            # the shares that the draws have shown, and moved again.
            self._report("pooling the populations")
            gain = (
                mixture.reweighted(shares).weight / accounted(mixture, z, even).clamp_min(1e-9)
            )[going]
            z, unseen, mixture = z[going], unseen[going], mixture.rows(going)
            held_out = held_out[going]
            weight = gain.gather(-1, mixture.nearest(z))
            index = evenly_picked(weight, search.populations * search.particles)
            dealt = z.take_along_dim(index.unsqueeze(-1), 1).unflatten(1, (-1, search.populations))
            populations = self._populations(rows, rival, search, key)._replace(
                sweeps=2 * search.sweeps
            )
            particles = _scored(populations, dealt.transpose(1, 2).flatten(0, 1))
            z = populations.history(particles, turn).view(rows.size, -1, self._width)

    def _explored(self, rows: Rows, rival: int, search: Search, key: int) -> Tensor:
        """Return the points (B, S, p) that independent populations reach, one after another."""

        def uniform(size: int, width: int) -> Tensor:
            self._report(f"scanning {size:,} values")
            points = self._coordinates.store.points(size, width, self._precision.seed % 2**30 + key)
            return points.unflatten(0, (search.populations, -1))

        populations, has_many_peaks = (
            self._populations(rows, rival, search, key),
            self._coordinates.has_many_peaks,
        )
        first = max(
            search.scan // 8 if has_many_peaks or search.held_out else 0,
            2 * search.populations * search.particles,
        )
        z = self._coordinates.from_uniform(uniform(first, self._width)).repeat(rows.size, 1, 1, 1)
        if search.held_out:
            # A peak or a step whose place is unknown shows only where it meets a site.
            some = z[:, :, : z.shape[2] // _AT_THE_SITES].flatten(1, 2)
            sites = self._points[rows.numbers // self._y.shape[1]]
            coordinates = self._integrands[rival].sampling
            some = coordinates.at_the_sites(some, sites, [self._precision.seed, key])
            z[:, :, : z.shape[2] // _AT_THE_SITES] = some.unflatten(1, (search.populations, -1))
        particles, early = populations.tempered(
            _scored(populations, z.flatten(0, 1)),
            lambda power: self._report(f"tempering, at the power {power:.2g} of 1"),
        )
        found = [populations.history(particles, 0)]
        if has_many_peaks:
            bases = torch.cat([early, early, particles.z], dim=1)
            found.append(
                populations.history(
                    populations.from_a_dense_scan(bases, uniform(search.scan, 2)), 0
                )
            )
        return torch.cat([points.view(rows.size, -1, self._width) for points in found], dim=1)

    def _covering(self, mixture: Mixture, z: Tensor) -> Mixture:
        if not self._coordinates.has_many_peaks:
            return mixture
        return mixture.with_bumps(z[:, :: max(4, z.shape[1] // _MOST_BUMPS)])

    def _populations(self, rows: Rows, rival: int, search: Search, key: int) -> Populations:
        owners = rows.numbers.repeat_interleave(search.populations)

        def log_ratio(some: Tensor, z: Tensor) -> Tensor:
            return self._target(rows.under(rival, owners[some]), z)[1]

        sizes = search.populations, search.particles, search.sweeps
        seed = self._precision.seed, key
        return Populations(self._coordinates, log_ratio, *sizes, seed, bool(search.held_out))

    def _draw(
        self,
        rows: Rows,
        mixture: Mixture,
        key: int,
        size: int,
        overlooked: Overlooked | None = None,
        most: float = math.inf,
    ) -> None:
        """Double the draws from a fixed proposal until they suffice, or plainly will not."""
        overlooked = overlooked or Overlooked(
            self._y.new_zeros(rows.size), self._y.new_zeros(rows.size, 0)
        )
        tally, tolerance, most = None, self._effort.tolerance, min(most, self._effort.most_draws)
        while rows.size:
            done = tally.size if tally else 0
            more = min(max(done, size), _LARGEST_ROUND)
            draws = self._drawn(rows, mixture, self._uniform(key, done, done + more))
            tally = Tally.of(draws, self._nodes, tally)
            self._note(rows, tally, hidden := overlooked.error(tally))
            self._report(f"{tally.size:,} draws")
            # Further draws do nothing about the peaks that were not found.
            allowed = (tolerance**2 - overlooked.peaks.square()).clamp_min(tolerance**2 / 2)
            is_open = tally.error.square() + hidden.square() - overlooked.peaks.square() > allowed
            is_open |= tally.size < self._effort.fewest_draws
            is_open &= tally.log_squares.isfinite() & (tally.size < most)
            rows, going = rows.where(is_open)
            mixture, tally, overlooked = (
                mixture.rows(going),
                tally.rows(going),
                overlooked.rows(going),
            )

    def _drawn(self, rows: Rows, mixture: Mixture, uniform: Tensor) -> Draws:
        z, is_void = mixture.draw(uniform)
        draws = self._weighed(rows, mixture, z)
        draws.log_weight.masked_fill_(is_void, -torch.inf)
        return draws

    def _weighed(self, rows: Rows, mixture: Mixture, z: Tensor) -> Draws:
        """Give points (B, S, p) the weights that they have as draws from the mixture."""
        if not z.shape[1]:
            return Draws(z, z, z[..., 0])
        u, log_ratio = self._target(rows, z)
        return Draws(z, u, log_ratio + self._coordinates.log_reference(z) - mixture.log_density(z))

    def _uniform(self, key: int, start: int, stop: int) -> Tensor:
        """Return part of a sequence (1, S, p + `UNIFORMS`) in which the repeats take turns."""
        part, width, seed = range(start, stop), self._width + UNIFORMS, self._precision.seed
        return self._coordinates.store.in_turns(part, width, REPEATS, seed, key)[None]

    def _note(self, rows: Rows, tally: Tally, unseen: Tensor | None = None) -> Tensor:
        """Keep these estimates. Returns where they fall short of the tolerance."""
        error = tally.error if unseen is None else tally.error.hypot(unseen)
        parts = tally.log_mean, error, tally.nodes, tally.share
        for whole, part in zip(self._found, parts, strict=False):
            whole[rows.numbers] = part
        return self._falls_short(tally, error)

    def _falls_short(self, tally: Tally, error: Tensor) -> Tensor:
        return (error > self._effort.tolerance) | (tally.size < self._effort.fewest_draws)

    def _report(self, text: str) -> None:
        if self._precision.is_for_real_data:
            step(f"{self._label}: {text}")


def _scored(populations: Populations, z: Tensor) -> Particles:
    return Particles(z, populations.log_ratio(torch.arange(len(z), device=z.device), z))
