"""The candidates of a search, and the scores of moves among them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdisc._memory import in_chunks
from torchdisc.criteria.base import Incremental, Static, without_nan
from torchdisc.criteria.next_site import extra_fields, kriging_scores
from torchdisc.criteria.ranking import leading, level
from torchdisc.criteria.static.baselines import Random, SpaceFilling
from torchdisc.criteria.static.divergence import KL
from torchdisc.criteria.static.evidence import EvidenceCriterion, evidence_for
from torchdisc.gaussian.factor import SINGULAR, diagonal
from torchdisc.gaussian.kriging import Kriging, doubles_per_candidate
from torchdisc.gaussian.lookup import CovarianceTable
from torchdisc.gaussian.marginals import Marginals, doubles_per_design, marginals
from torchdisc.inference.given import Given
from torchdisc.models.process import GaussianProcess
from torchdisc.models.space import Space
from torchdisc.search.records import CandidateFinder
from torchdisc.search.spacing import Spacing

_SCREENING_WORK = 200_000
_MIN_SCREENED = 32
_LEAST_PROBABILITY = 1e-6  # So that a criterion still ranks designs once the data are decisive.
_MOST_TRIED = 256  # Of the candidates for one place, where each costs a whole evaluation.


class DesignProblem(NamedTuple):
    """The rivals, the sites and the limits that a search works with."""

    rivals: Sequence[GaussianProcess]
    prior: Tensor
    candidates: Tensor
    """The sites to choose from, (N, d)."""
    existing: Tensor
    """The sites that are measured anyway, (E, d)."""
    spacing: Spacing
    rows: Tensor | None = None
    """The candidates' rows among the caller's, (N,), if some of those have been left out."""
    guides: dict[str, Any] | None = None
    """Where searches of this one problem leave the `kl` optima that they start from."""
    given: Given | None = None
    """The data in hand, whose sites are the first of the existing ones."""
    all_candidates: Tensor | None = None
    """The caller's candidates, if some have been left out."""

    @property
    def space(self) -> Space:
        return self.spacing.space

    def rows_of(self, designs: Tensor) -> Tensor:
        """Return the rows in `all_sites` of the existing sites, then of designs (..., n)."""
        count = len(self.candidates)
        existing = torch.arange(count, count + len(self.existing), device=designs.device)
        return torch.cat([existing.expand(*designs.shape[:-1], -1), designs], dim=-1)

    def points(self, designs: Tensor) -> Tensor:
        """Return the existing sites and those of designs (..., n), as (..., E + n, d)."""
        existing = self.existing.expand(*designs.shape[:-1], -1, -1)
        return torch.cat([existing, self.candidates[designs]], dim=-2)

    def for_criterion(self, criterion: Static | Incremental) -> "DesignProblem":
        """Work what the data in hand say into the rivals and their probabilities."""
        if not (given := self.given) or isinstance(criterion, Random | SpaceFilling):
            return self
        prior = given.probability.clamp_min(_LEAST_PROBABILITY)
        problem = self._replace(prior=prior / prior.sum(), given=None, guides=None)
        if isinstance(criterion, Static) and not criterion.reads_values:
            rivals, existing = given.informed(), self.existing
        else:
            rivals, existing = given.conditioned(), self.existing[len(given.x) :]
        return problem._replace(rivals=[rival.typical() for rival in rivals], existing=existing)

    def clear_of_given(self) -> "DesignProblem":
        """Leave out the candidates that are too close to the data in hand."""
        if not (given := self.given):
            return self

        def clashes(part: slice) -> Tensor:
            return self.spacing.clash(self.space.distances(given.x, self.candidates[part])).any(0)

        is_close = in_chunks(clashes, len(self.candidates), given.x.numel(), given.x.device, dim=-1)
        return self.with_candidates(~is_close)

    def without_recorded(self) -> "DesignProblem":
        """Leave out the candidates that existing sites stand for, but were rounded away from."""
        if self.spacing.replicates or not len(self.existing):
            return self
        found = CandidateFinder(self.candidates, self.space).taken_by(self.existing)
        taken = torch.tensor(found, dtype=torch.long, device=self.candidates.device)
        gaps = self.space.distances(self.existing, self.candidates[taken])
        is_kept = torch.ones_like(self.candidates[:, 0], dtype=torch.bool)
        is_kept[taken] = self.spacing.clash(gaps).any(0)  # The spacing already bars those.
        return self.with_candidates(is_kept)

    def with_candidates(self, is_kept: Tensor) -> "DesignProblem":
        """Return the problem with only these candidates, (N,)."""
        if is_kept.all():
            return self
        if not is_kept.any():
            raise ValueError("every candidate is among the existing sites; add candidates")
        rows = is_kept.nonzero().squeeze(-1) if self.rows is None else self.rows[is_kept]
        return self._replace(
            candidates=self.candidates[is_kept], rows=rows, all_candidates=self.targets
        )

    @property
    def targets(self) -> Tensor:
        """The sites at which a map, or a mean over the candidates, is taken."""
        return self.candidates if self.all_candidates is None else self.all_candidates

    @property
    def all_sites(self) -> Tensor:
        """The candidates, then the existing sites, (N + E, d)."""
        return torch.cat([self.candidates, self.existing])


class DesignSpace:
    """A problem under one criterion. Designs are (S, k) indices of candidates."""

    def __init__(self, problem: DesignProblem, criterion: Static | Incremental) -> None:
        self.problem, self.criterion = problem, criterion
        self.count, self.device = len(problem.candidates), problem.candidates.device
        self._points = problem.all_sites
        self._existing = torch.arange(self.count, len(self._points), device=self.device)
        self._fields = [*problem.rivals, *extra_fields(criterion, problem.rivals)]
        self.positions = problem.space(problem.candidates)
        """The candidates' positions, between which distances are taken, (N, ·)."""
        self._latest: tuple[Tensor, Marginals] | None = None

    @property
    def static(self) -> Static:
        assert isinstance(self.criterion, Static)
        return self.criterion

    @property
    def updates(self) -> str:
        """The best update that this space has for the criterion, as in `Static.updates`."""
        return self.static.updates

    @cached_property
    def _covariances(self) -> CovarianceTable:
        return CovarianceTable(self._fields, self._points, self.problem.space)

    def values(self, designs: Tensor) -> Tensor:
        """Return the criterion's level, with the existing sites, (S,); −inf if singular."""

        def work(part: slice) -> Tensor:
            at = self.marginals(designs[part])
            # Judged given all the other sites, so that the order of the rows cannot matter.
            redundant = at.precision_diagonal * diagonal(at.covariance) * SINGULAR > 1
            regular = ~(at.singular | redundant[..., len(self._existing) :].any(-1)).any(0)
            values = at.points.new_full(regular.shape, -torch.inf)
            if regular.all():
                return self.static(at)
            if regular.any():
                values[regular] = self.static(self.marginals(designs[part][regular]))
            return values

        doubles = doubles_per_design(len(self._fields), self._size(designs), 0)
        values = in_chunks(work, len(designs), doubles, self.device)
        return level(without_nan(self.criterion.name, values))

    def additions(self, designs: Tensor) -> Tensor:
        """Return the score of adding each candidate, (S, N); −inf where it cannot be added."""
        if not (isinstance(self.criterion, Static) and self.criterion.follows_kl):
            return self._additions(designs, self.criterion)
        guide = self._additions(designs, KL)
        kept = max(_MIN_SCREENED, _SCREENING_WORK // (self._size(designs) + 1) ** 2)
        shortlist = leading(guide, kept)
        scores = self._additions(designs, self.criterion, shortlist)
        return torch.full_like(guide, -torch.inf).scatter(1, shortlist, scores)

    def swaps(self, kriging: Kriging, clashes: Tensor) -> Tensor:
        """Return the value after each swap of a new site, (B, k, P); −inf if not allowed."""
        # A candidate may clash with the site that it replaces, but with no other.
        allowed = kriging.can_swap() & (clashes.sum(-2, keepdim=True, dtype=torch.int16) == clashes)
        scores = torch.where(allowed, self.static.swaps(kriging), -torch.inf)
        return scores[:, len(self._existing) :]

    def marginals(self, designs: Tensor) -> Marginals:
        """Return the rivals' distributions at the existing sites and each design."""
        problem, known = self.problem, self._covariances
        rows = problem.rows_of(designs)
        if self._latest and torch.equal(rows, self._latest[0]):
            return self._latest[1]
        self._latest = None
        matrices = known.block(rows, rows)[0]
        diagonal(matrices).copy_(known.variances[:, rows])
        at = Marginals(
            problem.rivals, problem.prior, self._points[rows], known.means[:, rows], matrices
        )
        # Designs whose swaps have just been confirmed are scanned next, with the same factors.
        if isinstance(self.criterion, Static) and self.criterion.updates == "swaps":
            self._latest = rows, at
        return at

    def kriging(
        self, at: Marginals, designs: Tensor, columns: Tensor | slice
    ) -> tuple[Kriging, Tensor]:
        """Krige at candidates (B, P) or a slice of all, and return their clashes (B, n, P) too."""
        known = self._covariances
        crosses, distance = known.block(self.problem.rows_of(designs), columns)
        shape = (len(self._fields), len(designs), crosses.shape[-1])
        means, variances = (
            moment[:, columns].reshape(len(self._fields), -1, shape[-1]).expand(shape)
            for moment in (known.means, known.variances)
        )
        points = self._points[columns].expand(len(designs), -1, -1)
        return Kriging(at, points, means, variances, crosses), self.problem.spacing.clash(distance)

    def doubles_per_candidate(self, designs: Tensor) -> int:
        return doubles_per_candidate(len(self._fields), self._size(designs))

    def clashes(self, points: Tensor) -> Tensor:
        """Say which candidates clash with any of points (S, k, d), as (S, N)."""
        candidates, spacing = self.problem.candidates, self.problem.spacing
        return in_chunks(
            lambda part: spacing.clash(spacing.space.distances(points, candidates[part])).any(-2),
            self.count,
            points.numel(),
            self.device,
            dim=-1,
        )

    def _additions(
        self, designs: Tensor, criterion: Static | Incremental, pool: Tensor | None = None
    ) -> Tensor:
        count = self.count if pool is None else pool.shape[-1]
        doubles = self.doubles_per_candidate(designs)

        def of_designs(part: slice) -> Tensor:
            at = self.marginals(designs[part])

            def of_candidates(some: slice) -> Tensor:
                columns = some if pool is None else pool[part, some]
                kriging, clashes = self.kriging(at, designs[part], columns)
                usable = kriging.can_add_safely() & ~clashes.any(-2) & ~at.singular.any(0)[:, None]
                return kriging_scores(criterion, kriging, usable)

            return in_chunks(of_candidates, count, doubles * len(at.points), self.device, dim=-1)

        scores = in_chunks(of_designs, len(designs), doubles * count, self.device)
        return without_nan(criterion.name, scores)

    def _size(self, designs: Tensor) -> int:
        return len(self._existing) + designs.shape[-1]


class WholeDesigns(DesignSpace):
    """A space in which no update applies, so that every move is scored as a whole design."""

    @property
    def updates(self) -> str:
        return "none"

    def marginals(self, designs: Tensor) -> Marginals:
        rivals, points = self.problem.rivals, self._points[self.problem.rows_of(designs)]
        return marginals(rivals, self.problem.prior, points, self._fields[len(rivals) :])

    def additions(self, designs: Tensor) -> Tensor:
        scores = self.positions.new_full((len(designs), self.count), -torch.inf)
        is_free = ~self.clashes(self._points[self.problem.rows_of(designs)])
        if self.count > _MOST_TRIED and self.static.integrates:
            # Each design tries another part of them, so that a search sees all in time.
            stride = -(-self.count // _MOST_TRIED)
            numbers = torch.arange(self.count, device=self.device)
            is_free &= (numbers + numbers // stride + designs.sum(-1, keepdim=True)) % stride == 0
        rows, sites = is_free.nonzero().unbind(-1)
        if len(rows):
            scores[rows, sites] = self.values(torch.cat([designs[rows], sites[:, None]], dim=-1))
        return scores

    def _size(self, designs: Tensor) -> int:
        return super()._size(designs) * max(len(self.problem.rivals[0].outputs), 1)


def design_space(problem: DesignProblem, criterion: Static | Incremental) -> DesignSpace:
    """Return the space in which the problem is searched under this criterion."""
    if problem.rivals[0].outputs and isinstance(criterion, Incremental):
        raise ValueError(f"criterion {criterion.name!r} takes only one output; use 'kl'")
    if isinstance(criterion, EvidenceCriterion):
        criterion = evidence_for(problem.rivals)
        if not criterion.has_gains:
            return WholeDesigns(problem, criterion)
    return (WholeDesigns if problem.rivals[0].outputs else DesignSpace)(problem, criterion)
