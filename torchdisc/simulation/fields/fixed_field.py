"""One field for each run, the same whichever sites are asked for, and in whatever order."""

import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc._checks import MAX_SITES
from torchdisc._memory import in_chunks
from torchdisc.gaussian.factor import diagonal, small_root
from torchdisc.gaussian.solvers import Diagonal, Responses, solver_for, solver_kind
from torchdisc.inference.sobol import sobol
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
    """The fields of R runs at N distinct sites, with O outputs."""

    values: Tensor
    """The fields without their noise, (R, N, O)."""
    deviation: Tensor
    """The standard deviation of the noise that each measurement adds, (R, N, O)."""
    mixing: Tensor
    """A root of the correlations between the outputs' noises, (R, O, O)."""
    numbers: KeyedNumbers
    """The source of that noise."""
    places: Tensor
    """Which of the N each of the problem's sites is."""

    def measured(self, index: Tensor, path: Tensor) -> Tensor:
        """Return a measurement at each run's site (R,), as (R,) or (R, O).

        It has new noise if the site is among the earlier ones, `path` (R, n).
        """
        place = self.places[index].unsqueeze(-1)
        noise = _noise(self.numbers, place, self.places[path], self.values.shape[-1]).unsqueeze(1)
        values = self.values.take_along_dim(place[..., None], 1)
        deviation = self.deviation.take_along_dim(place[..., None], 1)
        return (values + deviation * (noise @ self.mixing.mT))[:, 0].squeeze(-1)


class ResponseField(NamedTuple):
    """The responses of R runs at distinct sites (N, d), each computed when it is measured."""

    process: GaussianProcess
    """The truth, with any parameters (R, ·) that the runs have drawn."""
    sites: Tensor
    numbers: KeyedNumbers
    places: Tensor

    def measured(self, index: Tensor, path: Tensor) -> Tensor:
        place = self.places[index].unsqueeze(-1)
        noise = _noise(self.numbers, place, self.places[path], 1)
        return solver_for(self.process, self.sites[place]).realisations(noise[..., None])[:, 0, 0]


class _Joined(NamedTuple):
    """The runs of several truths, one after another."""

    fields: Sequence["WholeField"]
    numbers: KeyedNumbers

    def measured(self, index: Tensor, path: Tensor) -> Tensor:
        count = len(self.fields)
        each = zip(self.fields, index.chunk(count), path.tensor_split(count), strict=True)
        return torch.cat([field.measured(*where) for field, *where in each])


WholeField = FixedField | ResponseField | _Joined
"""What gives a measurement at any of a problem's sites, whichever have been asked for before."""


def joined(fields: Sequence[WholeField]) -> WholeField:
    """Return the fields of as many runs under each of several truths, one after another."""
    numbers = KeyedNumbers(torch.cat([field.numbers.keys for field in fields]))
    fixed = [field for field in fields if isinstance(field, FixedField)]
    if len(fixed) < len(fields):
        return _Joined(fields, numbers)
    values, deviation, mixing = map(torch.cat, zip(*(field[:3] for field in fixed), strict=True))
    return FixedField(values, deviation, mixing, numbers, fixed[0].places)


def _noise(numbers: KeyedNumbers, place: Tensor, earlier: Tensor, width: int) -> Tensor:
    """Return normals (R, O) for a place (R, 1), which are new if it is among the `earlier`."""
    repeats = (earlier == place).sum(-1, keepdim=True)
    counters = place * width + torch.arange(width, device=place.device) + (repeats << 32)
    return torch.special.ndtri(numbers.uniform(Use.NOISE, counters))


class FieldSource:
    """Draws the fields of one truth among a problem's sites, if they are a mean with noise."""

    def __init__(self, truth: Truth, problem: DesignProblem) -> None:
        count, sites = len(problem.candidates), problem.all_sites
        if count > MAX_CANDIDATES:
            raise ValueError(
                f"one field for each run is limited to {MAX_CANDIDATES:,} candidates, not {count:,}"
            )
        # A starting site that is a candidate has that candidate's value. Others come last, so that
        # they change no other.
        is_same = problem.space.distances(problem.existing, sites) <= problem.spacing.resolution
        if problem.space.dimension is not None:
            is_same &= (problem.existing[:, None] == sites).all(-1)
        firsts = torch.cat([torch.arange(count, device=sites.device), is_same.byte().argmax(-1)])
        distinct, self._places = firsts.unique(return_inverse=True)
        process, correlation = truth.process.uncorrelated()
        self._sites = process.entries(sites[distinct])
        self._width = max(len(process.outputs), 1)
        self._mixing = torch.eye(self._width, dtype=sites.dtype, device=sites.device)
        if correlation is not None:
            self._mixing = small_root(correlation.to(sites.device))
        self._truth = truth._replace(process=process)

    def drawn(self, numbers: KeyedNumbers) -> WholeField:
        """Return the fields of the runs that have these random numbers."""
        truth = self._truth
        parameters = numbers.normals(Use.PARAMETERS, truth.width)

        def work(part: slice) -> tuple[Tensor, ...]:
            process = truth.drawn(parameters[part, None]) if truth.width else truth.process
            found = self._values(process, numbers.rows(part))
            shape = len(parameters[part]), -1, self._width
            return tuple(tensor.expand(shape[:2]).reshape(shape) for tensor in found)

        values, deviation = in_chunks(work, len(parameters), self._doubles, self._sites.device)
        mixing = self._mixing.expand(len(values), -1, -1)
        return FixedField(values, deviation, mixing, numbers, self._places)

    @property
    def _doubles(self) -> float:
        """The working memory for one run."""
        return 8 * len(self._sites)

    def _values(self, process: GaussianProcess, numbers: KeyedNumbers) -> tuple[Tensor, Tensor]:
        """Return the fields of R runs and their noise's deviations, (R or 1, N · O) each."""
        points = self._sites[None, None]
        return process.mean(points)[:, 0], process.noise(points).sqrt()[:, 0]


class ResponseSource(FieldSource):
    """Draws the parameters of a truth whose observations are independent, and not normal."""

    def drawn(self, numbers: KeyedNumbers) -> ResponseField:
        process = self._truth.drawn(numbers.normals(Use.PARAMETERS, self._truth.width))
        return ResponseField(process, self._sites, numbers, self._places)


class KernelSource(FieldSource):
    """Draws the fields of a truth whose values at different sites are correlated."""

    def __init__(self, truth: Truth, problem: DesignProblem) -> None:
        super().__init__(truth, problem)
        self._whole_truth = truth
        self._candidates = len(problem.candidates)
        self._graph: NeighbourGraph | None = None
        self._pairs: Pairs | None = None
        entries = self._candidates * self._width
        if entries > (_EXACT_EACH if truth.width else _EXACT_ONCE):
            graph = NeighbourGraph(truth.process.positions(self._sites), entries)
            self._graph = self._checked(graph)
        if not self._graph and truth.width:  # All runs then share their distances.
            self._pairs = Pairs(self._sites[None, None], self._sites[None, None])

    def drawn(self, numbers: KeyedNumbers) -> FixedField:
        field = super().drawn(numbers)
        assert isinstance(field, FixedField)
        return self._through_the_data(field) if self._truth.given else field

    @property
    def _doubles(self) -> float:
        count, has_parameters = len(self._sites), bool(self._truth.width)
        if not self._graph:
            return 8 * count + has_parameters * 4 * count**2
        # The graph is walked once for a chunk, at a cost that hardly depends on its size.
        return (8 * count + has_parameters * (4 * HEAD**2 + 50 * count)) / 8

    def _values(self, process: GaussianProcess, numbers: KeyedNumbers) -> tuple[Tensor, Tensor]:
        graph, points = self._graph, self._sites[None, None]
        normals = numbers.normals(Use.FIELD, len(self._sites))
        first = normals[:, graph.head] if graph else normals
        if self._truth.width:
            root, weights = self._factors(process, len(normals))
            values = (root @ first.unsqueeze(-1))[..., 0]
        else:
            root, weights = self._shared_factors
            values = first @ root[0].mT
        values = graph.filled(values, weights, normals) if graph else values
        return values + process.mean(points)[:, 0], _split_noise(process, points)[1].sqrt()[:, 0]

    def _through_the_data(self, field: FixedField) -> FixedField:
        """Add the kriging of the data less the field's measurements there (Matheron's rule)."""
        truth, sites = self._whole_truth, self._sites[None, None]
        assert truth.given
        x, y = truth.given.entries
        parameters = field.numbers.normals(Use.PARAMETERS, truth.width)
        path = self._candidates + torch.arange(len(truth.given.x), device=y.device)
        path = path.expand(len(parameters), -1)
        measured = [field.measured(path[:, k], path[:, :k]) for k in range(path.shape[-1])]
        gaps = y - torch.stack(measured, dim=1).flatten(1)
        points = x[None, None]

        def work(part: slice) -> Tensor:
            process = truth.drawn(parameters[part, None]) if truth.width else truth.process
            weights = solver_for(process, points).solve(gaps[part, None, :, None])
            return (weights.mT @ process.covariance(Pairs(points, sites)))[:, 0, 0]

        shift = in_chunks(work, len(parameters), 4 * len(y) * (len(y) + len(self._sites)), y.device)
        return field._replace(values=field.values + shift.view_as(field.values))

    @cached_property
    def _shared_factors(self) -> tuple[Tensor, Tensor]:
        return self._factors(self._truth.process, 1)

    def _factors(self, process: GaussianProcess, runs: int) -> tuple[Tensor, Tensor]:
        """Return a root (R, k, k) for the sites drawn together, and the others' weights."""
        covariances, graph = partial(self._covariances, process), self._graph
        if graph:
            return any_root(covariances(graph.head[None])[:, 0]), graph.weights(covariances, runs)
        every_site = torch.arange(len(self._sites), device=self._sites.device)
        matrices = covariances(every_site[None])[:, 0]
        return any_root(matrices), matrices[:, :0]

    def _covariances(self, process: GaussianProcess, groups: Tensor) -> Tensor:
        """Return the covariances (R, G, k, k) within groups of sites (G, k)."""
        points = self._sites[groups][None]
        matrices = process.covariance(self._pairs or Pairs(points, points))
        carried = _split_noise(process, points)[0]
        matrices = matrices.expand(len(carried), -1, -1, -1).clone()
        diagonal(matrices).add_(carried)
        return matrices

    def _checked(self, graph: NeighbourGraph) -> NeighbourGraph | None:
        """Return the graph, or None if neighbours do not stand for all, as under a period."""
        truth = self._truth
        normals = torch.special.ndtri(sobol(4, truth.width, self._sites.device))
        process = truth.drawn(normals[:, None]) if truth.width else truth.process
        if graph.loss(partial(self._covariances, process)) <= _MOST_LOSS:
            return graph
        cause = f"the field of {truth.process.label} does not follow from near neighbours"
        if self._candidates * self._width > MAX_SITES:
            raise ValueError(f"{cause}, so one for each run is limited to {MAX_SITES:,} candidates")
        if truth.width:
            warnings.warn(
                f"{cause}, so each run factorises all candidates, which is slow", stacklevel=1
            )
        return None


def field_source(truth: Truth, problem: DesignProblem) -> FieldSource:
    """Return what draws whole fields of this truth among the problem's sites."""
    process = truth.process.uncorrelated()[0]
    kind = solver_kind(process, process.entries(problem.candidates))
    sources: dict[type, type[FieldSource]] = {Diagonal: FieldSource, Responses: ResponseSource}
    return sources.get(kind, KernelSource)(truth, problem)


def _split_noise(process: GaussianProcess, points: Tensor) -> tuple[Tensor, Tensor]:
    """Split the variance that two measurements at one of the points (1, G, k, d) do not share.

    Returns a tiny part, which goes with the field to keep it regular, and the rest, (R, G, k) each.
    """
    variance, noise = process.covariance(Pairs(points))[..., 0], process.noise(points)
    if process.kernel.has_nugget:
        singles = points.flatten(1, 2).unsqueeze(-2)
        shared = process.covariance(Pairs(singles, singles)).view(-1, *points.shape[1:3])
        noise = noise + (variance - shared).clamp_min(0)
    carried = noise.minimum(_CARRIED * variance)
    return carried, noise - carried
