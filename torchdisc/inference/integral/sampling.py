"""The evidence of any model, by importance sampling from a mixture that is fitted to its posterior.

A simple posterior is learnt from the weights of earlier draws. Any other is found by tempering, in
several independent populations. The evidence is then a mean over fresh draws, and so unbiased.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchdisc._memory import in_chunks, stretch
from torchdisc._progress import step
from torchdisc.inference.integral.conditional import ConditionalLikelihoods
from torchdisc.inference.integral.effort import REPEATS, Precision, Search, effort_for
from torchdisc.inference.integral.integrand import Evidence, Integrand
from torchdisc.inference.integral.likelihoods import Likelihoods
from torchdisc.inference.integral.mixture import UNIFORMS, Mixture, fit_mixture
from torchdisc.inference.integral.plateaus import plateau_error
from torchdisc.inference.integral.resampling import along_a_curve
from torchdisc.inference.integral.tempering import (
    HISTORY,
    Particles,
    Populations,
    affordable_power,
    evenly_picked,
)
from torchdisc.inference.integral.weights import Draws, Overlooked, Tally, accounted, unseen_peaks
from torchdisc.inference.sobol import sobol

_LEARNING_ROUNDS = 8
_LEARNT = 0.25  # The effective share of a round at which its proposal is near enough.
_AT_THE_SITES = 8  # One in this many points of a scan takes its constants from the sites.
_MOST_BUMPS = 1024
_MOST_FITS, _POOR = 3, 0.04  # A mixture with a lower effective share of draws is fitted again.
_LARGEST_ROUND = 2**15


def integrate_by_sampling(
    integrand: Integrand, points: Tensor, y: Tensor, nodes: int, precision: Precision
) -> Evidence:
    """Integrate for y (D, R, n) at designs (D, n, d), with up to this many `nodes` for each."""
    return _Sampler(integrand, points, y, nodes, precision).run()


class _Sampler:
    """Data sets share their random numbers, and each goes on only until it has its tolerance."""

    def __init__(
        self, integrand: Integrand, points: Tensor, y: Tensor, nodes: int, precision: Precision
    ) -> None:
        kind = ConditionalLikelihoods if integrand.linear_axes else Likelihoods
        self._likelihoods, self._coordinates = kind(integrand, points, y), integrand.sampling
        self._nodes, self._precision, self._label = nodes, precision, integrand.process.label
        count, self._width, self._y = y.shape[:2].numel(), len(integrand.unknowns.axes), y
        self._integrand, self._points = integrand, points
        self._effort = effort_for(precision, self._coordinates, y.shape[-1], self._likelihoods.cost)
        self._found = Evidence(
            y.new_full((count,), -torch.inf),
            y.new_full((count,), torch.inf),
            y.new_zeros(count, nodes, self._width),
            y.new_zeros(count, nodes),
            y.new_zeros(count, self._width),
        )

    def run(self) -> Evidence:
        everyone = rows = torch.arange(len(self._found.log), device=self._y.device)
        if self._effort.round_:
            self._learn(rows)
        for attempt, search in enumerate(self._effort.searches):
            if len(rows := rows[self._found.error[rows] > search.wanted_above]):
                self._search_in_chunks(rows, attempt)
        found = self._found._replace(nodes=self._likelihoods.places(everyone, self._found.nodes))
        if self._precision.is_for_real_data and self._nodes and self._coordinates.is_nonlinear:
            points, y = self._points[everyone // self._y.shape[1]], self._y.flatten(0, 1)
            hidden = plateau_error(self._integrand, points, y, found.nodes[:, 0])
            order = along_a_curve(found.nodes, found.share)
            nodes, share = (
                found.nodes.take_along_dim(order[..., None], 1),
                found.share.gather(1, order),
            )
            return found._replace(error=found.error.maximum(hidden), nodes=nodes, share=share)
        return found

    def _search_in_chunks(self, rows: Tensor, attempt: int) -> None:
        search, before = self._effort.searches[attempt], [member[rows] for member in self._found]
        fitted = HISTORY * search.populations * search.particles * 2**search.splits
        doubles = 12 * self._width * max(search.scan, fitted) / stretch(16, rows.device)
        in_chunks(lambda part: self._search(rows[part], attempt), len(rows), doubles, rows.device)
        # An estimate far below an earlier one has missed a peak, whatever its error says.
        is_worse = self._found.log[rows] < before[0] - 4 * before[1].clamp_min(0.25)
        for whole, earlier in zip(self._found, before, strict=True):
            whole[rows[is_worse]] = earlier[is_worse]

    def _learn(self, rows: Tensor) -> None:
        """Refit a proposal to its own draws, with their weights flattened while few count."""
        size, effective = self._effort.round_, 3 * self._width + 10
        # Realisations at one design share the factorisations of the first round.
        first = size * (8 if self._precision.shares_designs else 1)
        z = self._coordinates.from_uniform(self._uniform(0, 0, first)[0, :, : self._width])
        u, log_prior = self._coordinates.to_prior(z)
        draws = Draws(
            z.expand(len(rows), -1, -1),
            u.expand(len(rows), -1, -1),
            self._likelihoods.shared(u) + log_prior,
        )
        splits = 2 if any(self._coordinates.cycles) else 1
        for round_ in range(1, _LEARNING_ROUNDS + 1):
            tally = Tally.of(draws, self._nodes)
            is_open = self._note(rows, tally) & tally.log_squares.isfinite()
            is_learnt = (
                tally.effective > _LEARNT * size
                if round_ < _LEARNING_ROUNDS
                else tally.effective > effective / 2
            )
            if len(ready := (is_open & is_learnt).nonzero().squeeze(-1)):
                self._finish(rows[ready], draws.rows(ready), splits)
            going = (is_open & ~is_learnt).nonzero().squeeze(-1)
            if not len(going) or round_ == _LEARNING_ROUNDS:
                break
            rows, draws = rows[going], draws.rows(going)
            flattened = (affordable_power(draws.log_weight, effective) * draws.log_weight).softmax(
                -1
            )
            mixture = fit_mixture(self._coordinates, draws.z, flattened, splits - 1)
            draws = self._drawn(rows, mixture, self._uniform(round_, 0, size))

    def _finish(self, rows: Tensor, draws: Draws, splits: int) -> None:
        """Fit draws that show where the posterior is, and if need be fit once more, closely."""
        key, size = _LEARNING_ROUNDS + 1, 2 * self._effort.round_
        mixture = fit_mixture(self._coordinates, draws.z, draws.weight, splits)
        draws = self._drawn(rows, mixture, self._uniform(key, 0, size))
        if len(going := self._note(rows, Tally.of(draws, self._nodes)).nonzero().squeeze(-1)):
            draws = draws.rows(going)
            mixture = fit_mixture(self._coordinates, draws.z, draws.weight, splits + 1)
            self._draw(rows[going], mixture, key + 1, size)

    def _search(self, rows: Tensor, attempt: int) -> None:
        """Temper independent populations, fit one mixture to them all, and draw from that."""
        search, key = self._effort.searches[attempt], 100 * (attempt + 1)
        z, unseen = self._explored(rows, search, key), None
        held_out, z = z.tensor_split([search.held_out * HISTORY * search.particles], dim=1)
        search = search._replace(populations=search.populations - search.held_out)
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
            if len(ready := (~is_poor).nonzero().squeeze(-1)):
                proposal = self._covering(mixture.reweighted(shares).rows(ready), z[ready])
                log_weight = self._weighed(rows[ready], proposal, held_out[ready]).log_weight
                overlooked = Overlooked(unseen[ready], log_weight)
                self._draw(rows[ready], proposal, key, size, overlooked, search.most_draws)
            if not len(going := is_poor.nonzero().squeeze(-1)):
                break

            # Populations can each hold a part of a peak, or the wrong share. They are pooled, given
            # the shares that the draws have shown, and moved again.
            self._report("pooling the populations")
            gain = (
                mixture.reweighted(shares).weight / accounted(mixture, z, even).clamp_min(1e-9)
            )[going]
            rows, z, unseen, mixture = rows[going], z[going], unseen[going], mixture.rows(going)
            held_out = held_out[going]
            weight = gain.gather(-1, mixture.nearest(z))
            index = evenly_picked(weight, search.populations * search.particles)
            dealt = z.take_along_dim(index.unsqueeze(-1), 1).unflatten(1, (-1, search.populations))
            populations = self._populations(rows, search, key)._replace(sweeps=2 * search.sweeps)
            particles = _scored(populations, dealt.transpose(1, 2).flatten(0, 1))
            z = populations.history(particles, turn).view(len(rows), -1, self._width)

    def _explored(self, rows: Tensor, search: Search, key: int) -> Tensor:
        """Return the points (B, S, p) that independent populations reach, one after another."""

        def uniform(size: int, width: int) -> Tensor:
            self._report(f"scanning {size:,} values")
            points = sobol(size, width, rows.device, self._precision.seed % 2**30 + key)
            return points.unflatten(0, (search.populations, -1))

        populations, has_many_peaks = (
            self._populations(rows, search, key),
            self._coordinates.has_many_peaks,
        )
        first = max(
            search.scan // 8 if has_many_peaks or search.held_out else 0,
            2 * search.populations * search.particles,
        )
        z = self._coordinates.from_uniform(uniform(first, self._width)).repeat(len(rows), 1, 1, 1)
        if search.held_out:
            # A peak or a step whose place is unknown shows only where it meets a site.
            some = z[:, :, : z.shape[2] // _AT_THE_SITES].flatten(1, 2)
            sites = self._points[rows // self._y.shape[1]]
            some = self._coordinates.at_the_sites(some, sites, [self._precision.seed, key])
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
        return torch.cat([points.view(len(rows), -1, self._width) for points in found], dim=1)

    def _covering(self, mixture: Mixture, z: Tensor) -> Mixture:
        if not self._coordinates.has_many_peaks:
            return mixture
        return mixture.with_bumps(z[:, :: max(4, z.shape[1] // _MOST_BUMPS)])

    def _populations(self, rows: Tensor, search: Search, key: int) -> Populations:
        owners = rows.repeat_interleave(search.populations)

        def log_ratio(some: Tensor, z: Tensor) -> Tensor:
            u, log_prior = self._coordinates.to_prior(z)
            return self._likelihoods(owners[some], u) + log_prior

        sizes = search.populations, search.particles, search.sweeps
        seed = self._precision.seed, key
        return Populations(self._coordinates, log_ratio, *sizes, seed, bool(search.held_out))

    def _draw(
        self,
        rows: Tensor,
        mixture: Mixture,
        key: int,
        size: int,
        overlooked: Overlooked | None = None,
        most: float = math.inf,
    ) -> None:
        """Double the draws from a fixed proposal until they suffice, or plainly will not."""
        overlooked = overlooked or Overlooked(
            self._y.new_zeros(len(rows)), self._y.new_zeros(len(rows), 0)
        )
        tally, tolerance, most = None, self._effort.tolerance, min(most, self._effort.most_draws)
        while len(rows):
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
            going = is_open.nonzero().squeeze(-1)
            rows, mixture = rows[going], mixture.rows(going)
            tally, overlooked = tally.rows(going), overlooked.rows(going)

    def _drawn(self, rows: Tensor, mixture: Mixture, uniform: Tensor) -> Draws:
        z, is_void = mixture.draw(uniform)
        draws = self._weighed(rows, mixture, z)
        return draws._replace(log_weight=draws.log_weight.masked_fill(is_void, -torch.inf))

    def _weighed(self, rows: Tensor, mixture: Mixture, z: Tensor) -> Draws:
        """Give points (B, S, p) the weights that they have as draws from the mixture."""
        if not z.shape[1]:
            return Draws(z, z, z[..., 0])
        u, log_prior = self._coordinates.to_prior(z)
        log_posterior = self._likelihoods(rows, u) + log_prior + self._coordinates.log_reference(z)
        return Draws(z, u, log_posterior - mixture.log_density(z))

    def _uniform(self, key: int, start: int, stop: int) -> Tensor:
        """Return part of a sequence (1, S, p + `UNIFORMS`) in which Sobol sequences take turns.

        Each has its own random digital shift, which makes them independent.
        """
        width, device = self._width + UNIFORMS, self._y.device
        points = sobol(1 << (stop // REPEATS - 1).bit_length(), width, device, key)
        digits = (points[start // REPEATS : stop // REPEATS] * 2**30).long().unsqueeze(1)
        shifts = np.random.default_rng([self._precision.seed, key]).integers(
            2**30, size=(REPEATS, width)
        )
        return (
            (digits ^ torch.from_numpy(shifts).to(device)).double().flatten(0, 1)[None] + 0.5
        ) / 2**30

    def _note(self, rows: Tensor, tally: Tally, unseen: Tensor | float = 0.0) -> Tensor:
        """Keep these estimates. Returns where they fall short of the tolerance."""
        log = tally.log_mean
        error = (tally.error.square() + unseen**2).sqrt()
        for whole, part in zip(self._found, (log, error, tally.nodes, tally.share), strict=False):
            whole[rows] = part
        return (error > self._effort.tolerance) | (tally.size < self._effort.fewest_draws)

    def _report(self, text: str) -> None:
        if self._precision.is_for_real_data:
            step(f"{self._label}: {text}")


def _scored(populations: Populations, z: Tensor) -> Particles:
    return Particles(z, populations.log_ratio(torch.arange(len(z), device=z.device), z))
