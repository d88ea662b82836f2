"""One field for each run, the same whichever sites are asked for, and in whatever order."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import MAX_SITES
from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import diagonal, factorise, solve_triangular, whiten
from torchdisc.inference.sobol import sobol
from torchdisc.models.equations.outputs import OutputProcess
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.fields.neighbours import HEAD, NeighbourGraph, any_root
from torchdisc.simulation.keyed import KeyedNumbers, Use
from torchdisc.simulation.truths import Truth

MAX_CANDIDATES = 200_000

# Candidates up to which a field is drawn exactly: by a factorisation for each run, or one for all.
_EXACT_EACH, _EXACT_ONCE = 1200, 5000
_CARRIED = 1e-8  # The share of the variance that is moved from any noise into the field.
_MOST_LOSS = 0.01


class FixedField(NamedTuple):
    """Of R runs at N distinct sites, with O outputs."""

    values: Tensor
    """(R, N, O)."""
    deviation: Tensor
    """Of the noise that each measurement adds, (R, N, O)."""
    mixing: Tensor
    """A root of the correlations between the outputs' noises, (R, O, O)."""
    numbers: KeyedNumbers
    places: Tensor
    """For each of the problem's sites, which of the N it is."""

    @classmethod
    def joined(cls, fields: Sequence["FixedField"]) -> "FixedField":
        """The runs of several truths, one after another."""
        members = ((*own[:3], own.numbers.keys) for own in fields)
        values, deviation, mixing, keys = map(torch.cat, zip(*members, strict=True))
        return cls(values, deviation, mixing, KeyedNumbers(keys), fields[0].places)

    def measured(self, path: Tensor) -> Tensor:
        """At the last of each run's sites (R, n), as (R,) or (R, O). A repeat has new noise."""
        places, width = self.places[path], self.values.shape[-1]
        last, repeats = places[:, -1:], (places[:, :-1] == places[:, -1:]).sum(-1, keepdim=True)
        counters = last * width + torch.arange(width, device=path.device) + (repeats << 32)
        noise = torch.special.ndtri(self.numbers.uniform(Use.NOISE, counters)).unsqueeze(1)
        values, deviation = (own.take_along_dim(last[..., None], 1) for own in self[:2])
        return (values + deviation * (noise @ self.mixing.mT))[:, 0].squeeze(-1)


class FieldSource:
    """Draws the fields of one truth among a problem's sites."""

    def __init__(self, truth: Truth, problem: DesignProblem) -> None:
        count, everywhere = len(problem.candidates), problem.all_sites
        if count > MAX_CANDIDATES:
            raise ValueError(
                f"one field for each run is limited to {MAX_CANDIDATES:,} candidates, not {count:,}"
            )
        # A starting site that is a candidate has that candidate's value. Others come last, so that
        # they change no other.
        numbers = torch.arange(len(everywhere), device=everywhere.device)
        is_same = (
            problem.space.distances(problem.existing, everywhere) <= problem.spacing.resolution
        )
        is_same &= (problem.existing[:, None] == everywhere).all(-1) | (
            problem.space.dimension is None
        )
        firsts = torch.cat([numbers[:count], is_same.byte().argmax(-1)])
        distinct, self._places = firsts.unique(return_inverse=True)
        self._whole_truth, self._candidates = truth, count
        process, self._width = truth.process, max(len(truth.process.outputs), 1)
        self._mixing = torch.eye(self._width, dtype=everywhere.dtype, device=everywhere.device)
        if isinstance(process, OutputProcess) and process.correlation is not None:
            self._mixing = factorise(process.correlation.to(everywhere.device)).lower
            truth = truth._replace(process=replace(process, correlation=None))
        self._truth, self._count = truth, (count := count * self._width)
        self._sites = process.entries(everywhere[distinct])
        self._graph: NeighbourGraph | None = None
        self._pairs: Pairs | None = None
        if truth.process.is_independent:
            return
        if count > (_EXACT_EACH if truth.width else _EXACT_ONCE):
            self._graph = self._checked(NeighbourGraph(process.positions(self._sites), count))
        if not self._graph and truth.width:  # All runs then share their distances.
            self._pairs = Pairs(self._sites[None, None], self._sites[None, None])

    def drawn(self, numbers: KeyedNumbers) -> FixedField:
        truth, sites, graph = self._truth, self._sites, self._graph
        parameters = numbers.normals(Use.PARAMETERS, truth.width)

        def work(part: slice) -> tuple[Tensor, ...]:
            process = truth.drawn(parameters[part, None]) if truth.width else truth.process
            if process.is_independent:
                moments = process.mean(sites[None, None]), process.noise(sites[None, None]).sqrt()
                return tuple(own[:, 0].expand(len(parameters[part]), -1) for own in moments)
            normals = KeyedNumbers(numbers.keys[part]).normals(Use.FIELD, len(sites))
            root, weights = self._factors(process, len(normals)) if truth.width else self._shared
            first = normals[:, graph.head] if graph else normals
            values = (root @ first.unsqueeze(-1))[..., 0] if truth.width else first @ root[0].mT
            values = graph.filled(values, weights, normals) if graph else values
            points = sites[None, None]
            deviation = _split_noise(process, points)[1].sqrt()
            return values + process.mean(points)[:, 0], deviation[:, 0].expand_as(values)

        head = HEAD if graph else 0 if truth.process.is_independent else len(sites)
        doubles = 8 * len(sites) + (4 * head**2 + (50 * len(sites) if graph else 0)) * bool(
            truth.width
        )
        # The graph is walked once for a chunk, at a cost that hardly depends on its size.
        values, deviation = in_chunks(
            work, len(parameters), doubles / (8 if graph else 1), sites.device
        )
        values, deviation = (own.unflatten(-1, (-1, self._width)) for own in (values, deviation))
        field = FixedField(
            values, deviation, self._mixing.expand(len(values), -1, -1), numbers, self._places
        )
        return (
            self._through_the_data(field, parameters)
            if truth.given and truth.process.has_kernel
            else field
        )

    def _through_the_data(self, field: FixedField, parameters: Tensor) -> FixedField:
        """Add the kriging of the data less its own measurements there (Matheron's rule)."""
        truth, sites = self._whole_truth, self._sites[None, None]
        assert truth.given
        (x, y), first = truth.given.entries, self._candidates
        path = torch.arange(first, first + len(truth.given.x), device=y.device).expand(
            len(parameters), -1
        )
        own = torch.stack([field.measured(path[:, : k + 1]) for k in range(path.shape[-1])], dim=1)
        points = x[None, None]

        def work(part: slice) -> Tensor:
            process = truth.drawn(parameters[part, None]) if truth.width else truth.process
            matrices = process.covariance(Pairs.within(points)) + process.noise(points).diag_embed()
            lower, gaps = factorise(matrices).lower, (y - own[part].flatten(1))[:, None, :, None]
            weights = solve_triangular(lower.mT, whiten(lower, gaps), upper=True)
            return (weights.mT @ process.covariance(Pairs(points, sites)))[:, 0, 0]

        shift = in_chunks(work, len(parameters), 4 * len(y) * (len(y) + len(self._sites)), y.device)
        return field._replace(values=field.values + shift.view_as(field.values))

    @cached_property
    def _shared(self) -> tuple[Tensor, Tensor]:
        return self._factors(self._truth.process, 1)

    def _factors(self, process: GaussianProcess, runs: int) -> tuple[Tensor, Tensor]:
        """A root (R, k, k) for the sites that are drawn together, and any weights of the others."""
        covariances, graph = partial(self._covariances, process), self._graph
        if graph:
            return any_root(covariances(graph.head[None])[:, 0]), graph.weights(covariances, runs)
        matrices = covariances(torch.arange(len(self._sites), device=self._sites.device)[None])[
            :, 0
        ]
        return any_root(matrices), matrices[:, :0]

    def _covariances(self, process: GaussianProcess, groups: Tensor) -> Tensor:
        points = self._sites[groups][None]
        matrices = process.covariance(self._pairs or Pairs(points, points))
        carried = _split_noise(process, points)[0]
        matrices = matrices.expand(len(carried), -1, -1, -1).clone()
        diagonal(matrices).add_(carried)
        return matrices

    def _checked(self, graph: NeighbourGraph) -> NeighbourGraph | None:
        """None if near neighbours do not stand for all, as under a periodic kernel."""
        truth = self._truth
        normals = torch.special.ndtri(sobol(4, truth.width, self._sites.device))
        process = truth.drawn(normals[:, None]) if truth.width else truth.process
        if graph.loss(partial(self._covariances, process)) <= _MOST_LOSS:
            return graph
        cause = f"the field of {truth.process.label} does not follow from near neighbours"
        if self._count > MAX_SITES:
            raise ValueError(f"{cause}, so one for each run is limited to {MAX_SITES:,} candidates")
        if truth.width:
            warnings.warn(
                f"{cause}, so each run factorises all candidates, which is slow", stacklevel=1
            )
        return None


def _split_noise(process: GaussianProcess, points: Tensor) -> tuple[Tensor, Tensor]:
    """What two measurements at one of the points (1, G, k, d) do not share: a tiny part of that
    variance, and the rest, (R, G, k) each. The first goes with the field, to keep that regular."""
    variance, noise = process.covariance(Pairs(points))[..., 0], process.noise(points)
    if process.kernel.has_nugget:
        each = points.flatten(1, 2).unsqueeze(-2)
        shared = process.covariance(Pairs(each, each)).view(-1, *points.shape[1:3])
        noise = noise + (variance - shared).clamp_min(0)
    carried = noise.minimum(_CARRIED * variance)
    return carried, noise - carried
