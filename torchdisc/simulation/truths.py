"""The models that data are drawn from."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdisc import compiled
from torchdisc._memory import in_chunks
from torchdisc._text import unknown
from torchdisc.gaussian.conditioned import Conditioned
from torchdisc.gaussian.factor import SINGULAR, singular_error
from torchdisc.gaussian.solvers import Dense, Diagonal, Solver, solver_for, solver_kind
from torchdisc.inference.domain import (
    counterpart,
    defined_draws,
    may_be_undefined,
    undefined_share,
    undefined_somewhere,
    warn_of_cut,
)
from torchdisc.inference.given import Given
from torchdisc.inference.posterior.parameters import by_place
from torchdisc.inference.verdict import Procedure
from torchdisc.models.hyperparameters.unknowns import NOISE_RATIO
from torchdisc.models.model import ModelLike, as_process
from torchdisc.models.pairs import Pairs
from torchdisc.models.process import GaussianProcess
from torchdisc.models.rivals import in_one_space
from torchdisc.models.stated_priors import with_ranges
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.keyed import KeyedNumbers, Use


class Truth(NamedTuple):
    """A model that realisations are drawn from, each with its own parameters if those vary."""

    process: GaussianProcess
    rival: int | None
    """Its position among the rivals, if it is one, whatever its parameters."""
    sites: Tensor | None = None
    """Entries (N, ·) at which an equation must be defined, under any parameters that are drawn."""
    given: Given | None = None
    """The data in hand, which are the first observations of every realisation."""
    draws: dict[str, Tensor] | None = None
    """The sample (S, k) of the posterior that its parameters come from, if there are data."""

    def after(self, given: Given | None, rivals: Sequence[GaussianProcess]) -> "Truth":
        """Return it as the data leave it. `rivals` are those that it was picked from."""
        if not given:
            return self
        if self.rival is not None and self.process is rivals[self.rival]:
            process, draws = given.rivals[self.rival], given.draws(self.rival)
        else:
            alone = Given([self.process], given.prior.new_ones(1), given.x, given.y)
            process, draws = self.process, alone.draws(0)
        return Truth(process, self.rival, None, given, draws or None)

    def among(self, sites: Tensor) -> "Truth":
        """Return it with its parameters kept to those that are defined at the sites (N, d)."""
        process = self.process
        if self.draws:
            return self._replace(draws=defined_draws(process, self.draws, sites))
        if not (self.width and may_be_undefined([process])):
            return self
        share = undefined_share(process, sites).item()
        # The rivals' priors are cut alike, with that warning.
        if share > 0.99 or (share and self.rival is None):
            warn_of_cut(process, share)
        return self._replace(sites=process.entries(sites))

    def is_among(self, rivals: Sequence[GaussianProcess]) -> bool:
        """Say whether it is one of the rivals as that stands, and not at other parameters."""
        return self.rival is not None and self.process.parameters is rivals[self.rival].parameters

    def position(self, rivals: int) -> int:
        """Return its place, with an outsider after the rivals. That names its random stream too."""
        return rivals if self.rival is None else self.rival

    @property
    def width(self) -> int:
        """How many parameters each realisation draws. What is "any" keeps its stated value."""
        if self.draws:
            return 1
        return len(self.process.unknowns.axes) if self.process.unknowns else 0

    def drawn(self, normals: Tensor) -> GaussianProcess:
        """Return the process with one set of drawn parameters for each of normals (..., width)."""
        if self.draws:
            count = len(next(iter(self.draws.values())))
            index = (torch.special.ndtr(normals[..., 0]) * count).long().clamp_max(count - 1)
            return self.process.with_values({name: self.draws[name][index] for name in self.draws})
        if not self.process.unknowns:
            return self.process
        return self.process.at(self.places(normals))

    def places(self, normals: Tensor) -> Tensor:
        """Return points u of the prior for these normals, drawn anew where it is undefined."""
        unknowns = self.process.unknowns
        flat = normals.reshape(normals.shape[:-1].numel(), self.width)
        assert unknowns
        u = unknowns.quantile(torch.special.ndtr(flat))
        rows, attempt = torch.arange(len(u), device=u.device), 0
        while self.sites is not None:
            if not len(rows := rows[undefined_somewhere(self.process, u[rows], self.sites)]):
                break
            keys = flat[rows, :1].contiguous().view(torch.int64) + (attempt := attempt + 1)
            counters = torch.arange(self.width, device=u.device)[None]
            u[rows] = unknowns.quantile(KeyedNumbers(keys).uniform(Use.PARAMETERS, counters))
        return u.view(normals.shape)

    def realisations(
        self,
        points: Tensor,
        normals: Tensor,
        describe: Callable[[int], str] = lambda _: "the design",
    ) -> Tensor:
        """Return realisations (D, R, n) at entries (D, n, ·), from normals (width + n, R).

        `describe` names a design by its position, for an error.
        """
        if not self.width:
            solver = solver_for(self.process, points).require_regular(describe)
            return self._drawn_from(solver, normals).mT
        count, n, dimension = points.shape
        kind, operations = solver_kind(self.process, points), count * normals.shape[-1] * n * n
        fused = kind.compiled("realisations", operations * (n + compiled.ENTRY), points, n=n)
        fused = None if self.given else fused

        def work(part: slice) -> Tensor:
            parameters, noise = normals[:, part].T.split([self.width, n], dim=-1)
            process, sites = self.drawn(parameters), points.unsqueeze(1)
            if fused:
                centred = fused(process, sites, noise, SINGULAR)
                y, singular = process.mean(sites) + centred, centred[..., -1].isnan()
            else:
                solver = solver_for(process, sites)
                y, singular = self._drawn_from(solver, noise.unsqueeze(-1))[..., 0], solver.singular
            if singular.any():
                design, draw = singular.nonzero()[0].tolist()
                where = "the design, at parameters drawn from its prior"
                raise singular_error(self.drawn(parameters[draw]), points[design], where)
            return y

        doubles = kind.doubles(points)
        if fused and self.drawn(normals[: self.width, 0]).decay(points) is not None:
            doubles = (6 + dimension) * n
        return in_chunks(work, normals.shape[-1], count * doubles, points.device, dim=1)

    def _drawn_from(self, solver: Solver, normals: Tensor) -> Tensor:
        """Return realisations (..., n, R) at the solver's sites, which start with any data."""
        process, points = solver.process, solver.points
        if not self.given:
            return solver.realisations(normals)
        y = self.given.entries[1].unsqueeze(-1)
        if isinstance(solver, Diagonal):
            later = solver.realisations(normals)[..., len(y) :, :]
            return torch.cat([y.expand(*later.shape[:-2], -1, later.shape[-1]), later], dim=-2)
        mean = process.mean(points).unsqueeze(-1)
        old, new = points[..., : len(y), :], points[..., len(y) :, :]
        conditioned = Conditioned(solver_for(process, old), y - mean[..., : len(y), :])
        shift, loadings, _ = conditioned.loadings(process.covariance(Pairs(old, new)), new[..., :0])
        before = process.covariance(Pairs.within(new)) + process.noise(new).diag_embed()
        rest = Dense.from_matrices(before - loadings.mT @ loadings)
        later = mean[..., len(y) :, :] + shift.mT + rest.colour(normals[..., len(y) :, :])
        return torch.cat([y.expand(*later.shape[:-2], -1, later.shape[-1]), later], dim=-2)


def truths_at(
    truths: Sequence[Truth], problem: DesignProblem, procedure: Procedure
) -> tuple[list[Truth], Tensor]:
    """Return the truths at the problem's sites, after its data, and each rival's share, (M,)."""
    given = problem.given and problem.given.under(procedure)
    found = [truth.after(given, problem.rivals).among(problem.all_sites) for truth in truths]
    return found, given.probability if given else problem.prior


def as_truths(
    truth: ModelLike | None, models: Sequence[ModelLike], rivals: Sequence[GaussianProcess]
) -> list[Truth]:
    """Return each rival in turn, or the one model that `truth` gives or names."""
    everyone = [Truth(rival, index) for index, rival in enumerate(rivals)]
    if truth is None:
        return everyone
    if isinstance(truth, str):
        names = [str(rival.name) for rival in rivals]
        if truth not in names:
            raise unknown("rival for truth:", truth, names)
        return [Truth(replace(rivals[names.index(truth)], unknowns=None), names.index(truth))]
    for candidate, model in zip(everyone, models, strict=True):
        if model is truth:
            return [candidate]
    process = with_ranges(as_process(truth, "truth"), None)
    settled = replace(rivals[0], space=replace(rivals[0].space, is_implied=False))
    named = in_one_space([settled, replace(process, name=process.name or "truth")])[1]
    return [Truth(replace(named, name=process.name), counterpart(process, rivals))]


def true_parameters(truths: Sequence[Truth], normals: Sequence[Tensor]) -> dict[str, Tensor]:
    """Return the parameters (T, R) by name, from each truth's normals (R, width).

    They are NaN where a truth lacks one. One with several components has a further axis.
    """
    by_truth, device, runs = [], normals[0].device, len(normals[0])
    for truth, numbers in zip(truths, normals, strict=True):
        process, unknowns = truth.drawn(numbers), truth.process.unknowns
        values = {name: parameter.tensor(device) for name, parameter in process.parameters.items()}
        if unknowns and unknowns.relative_noise:
            values[NOISE_RATIO] = process.noise_ratio(device)
        by_truth.append(by_place(process, values))
    found, absent = {}, normals[0].new_full((1,), torch.nan)
    for name in dict.fromkeys(name for values in by_truth for name in values):
        parts = [values.get(name, absent) for values in by_truth]
        width = max(part.shape[-1] for part in parts)
        found[name] = torch.stack([_widened(part, width).expand(runs, width) for part in parts])
    return {name: values.squeeze(-1) for name, values in found.items()}


def _widened(values: Tensor, width: int) -> Tensor:
    """Pad values (..., k) with NaN up to this width, unless one value serves all components."""
    count = values.shape[-1]
    return values if count == 1 else pad(values, (0, width - count), value=torch.nan)
