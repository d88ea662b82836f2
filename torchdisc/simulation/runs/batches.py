"""Sequential runs, in batches that fit the memory."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdisc import _progress, compiled
from torchdisc._memory import MAX_MATRICES, in_chunks, join_fields, most_at_once, stretch
from torchdisc.criteria.base import Incremental
from torchdisc.gaussian.marginals import marginals
from torchdisc.inference.integral.evidence import integrands_for
from torchdisc.inference.surface.growing import GrowingDecompositions, can_grow
from torchdisc.inference.verdict import Procedure, verdicts
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.search.opening import with_opening_sites
from torchdisc.search.optimize import check_size
from torchdisc.simulation.rates import Count, tally
from torchdisc.simulation.runs.analysts import Analyst, KnownAnalyst, RefittingAnalyst, Weights
from torchdisc.simulation.runs.integrating import IntegratingAnalyst, PriorTables, doubles_per_run
from torchdisc.simulation.runs.stepping import SteppedRuns
from torchdisc.simulation.runs.true_field import SharedFields, TrueField
from torchdisc.simulation.runs.whole import WholeRuns, whole_runs
from torchdisc.simulation.streams import Purpose, Stream
from torchdisc.simulation.truths import Truth

_VALUES = 20  # About how many known rivals' work one makes that is fitted or integrated.
_POLLS = 8  # How often in a batch a GPU is asked whether runs have reached the threshold.


class Paths(NamedTuple):
    """R runs of up to n sites. Those that stopped early are filled up with NaN."""

    points: Tensor
    """(R, n, d)."""
    y: Tensor
    """(R, n)."""
    estimates: Tensor
    """All rivals' coordinates at each size asked for, or where the run stopped, (R, sizes, p)."""
    lengths: Tensor
    """(R,)."""


class SequentialRuns:
    """Runs that start from `problem.existing`, which counts towards `sizes`."""

    def __init__(
        self,
        problem: DesignProblem,
        sizes: Sequence[int],
        rule: Incremental,
        procedure: Procedure,
    ) -> None:
        self._sizes, self._rule, self._size = sizes, rule, max(sizes)
        if min(sizes) < len(problem.existing):
            raise ValueError(
                f"sizes count the {len(problem.existing)} sites of start, "
                f"so none can be {min(sizes)}"
            )
        check_size(problem, self._size - len(problem.existing))
        self._threshold, self._tables, self._state_doubles = procedure.threshold, None, 0
        if procedure.integrates:
            integrands = integrands_for(problem.rivals, problem.all_sites)
            problem = with_opening_sites(problem, integrands[0])
            integrands[0].require_sites(min(sizes))
            if min(sizes) < len(problem.existing):
                raise ValueError(
                    f'what is "any" is not determined until {len(problem.existing)} sites have '
                    f"been measured, so no size can be {min(sizes)}"
                )
            self._tables = PriorTables(integrands, problem)
            self._state_doubles = doubles_per_run(integrands, problem.all_sites, self._size)
        self._problem, self._points = problem, problem.all_sites
        self._fitted = procedure.fitting.at(self._points) if procedure.fitting else None
        for own in filter(can_grow, self._fitted.free if self._fitted else []):
            self._state_doubles += GrowingDecompositions.doubles_per_run(
                own, self._points, self._size
            )
        self._is_known = not (self._fitted or self._tables)

    def run(self, truth: Truth, runs: range, seed: int, keep: bool) -> tuple[Tensor, Paths | None]:
        """The tallies (sizes, M, 5) of a range of runs and, with `keep`, their paths."""
        problem, device = self._problem, self._points.device
        at_start = marginals([truth.process.typical()], problem.prior, problem.existing[None])
        at_start.require_regular(lambda _: "start")
        stream = Stream(seed, Purpose.SEQUENTIAL, truth.position(len(problem.rivals)))
        steps = len(runs) * self._size
        values = len(problem.rivals) * (1 if self._is_known else _VALUES)
        tallies, kept = self._points.new_zeros(()), []
        with compiled.expecting(steps * len(self._points) * values * (self._size + compiled.ENTRY)):
            fields = SharedFields(truth, problem, self._is_known)
            whole = None
            if self._is_known and fields.table and fields.source is not None:
                given = problem, self._rule, fields.table, fields.source, self._threshold, steps
                whole = whole_runs(*given)

            def work(part: slice) -> tuple[Tensor, ...]:
                def report(done: int) -> None:
                    label = truth.process.label
                    _progress.step(f"{part.start + done} of {len(runs)} runs under {label}")

                normals = stream.normals(truth.width + self._size, runs[part], device).double()
                return self._taken(fields, normals, whole, report)

            doubles = (16 + self._points.shape[-1]) * self._size
            for counts, *paths in in_chunks(work, len(runs), doubles, device, self._most_runs):
                tallies = tallies + counts.sum(0)
                kept += [paths] if keep else []
        return tallies, Paths(*map(torch.cat, zip(*kept, strict=True))) if keep else None

    @property
    def _most_runs(self) -> int:
        return most_at_once(MAX_MATRICES, self._points.device)

    def _doubles(self, fields: SharedFields) -> float:
        """What a stepped run counts for against the memory budget."""
        per_site = fields.count * (self._size + 4) + 8 * len(self._problem.rivals)
        doubles = len(self._points) * per_site + self._state_doubles
        # Only part of the state is touched at each step, and a step has a large fixed cost.
        factor = 2 if self._is_known else 12 if self._fitted else 16
        return doubles / stretch(factor, self._points.device)

    def _taken(
        self,
        fields: SharedFields,
        normals: Tensor,
        whole: Callable[[Tensor], WholeRuns] | None,
        report: Callable[[int], None],
    ) -> tuple[Tensor, ...]:
        """Each run's tallies (R, sizes, M, 5), and then the members of `Paths`.

        Most runs need no decision from the host, so all are first taken without waiting for the
        device. The others are taken again, and go the same way as far as their trouble.
        """
        watchful = bool(self._fitted or (self._tables and not self._tables.seldom_move))

        def first(part: slice) -> tuple[Tensor, ...]:
            own = normals[:, part]
            batch = whole(own) if whole else self._stepped(fields, own, watchful)
            results = self._followed(batch)
            report(part.stop)
            return batch.spoilt, *results

        def second(part: slice) -> tuple[Tensor, ...]:
            return self._followed(self._stepped(fields, normals[:, again[part]], True))

        doubles, device, limit = self._doubles(fields), normals.device, self._most_runs
        count = normals.shape[-1]
        spoilt, *results = join_fields(first, count, 0 if whole else doubles, device, limit=limit)
        if len(again := spoilt.nonzero().squeeze(-1)):
            for member, own in zip(
                results, join_fields(second, len(again), doubles, device), strict=True
            ):
                member[again] = own
        return tuple(results)

    def _stepped(self, fields: SharedFields, normals: Tensor, watchful: bool) -> SteppedRuns:
        problem, shape = self._problem, (normals.shape[-1], self._size)
        field = TrueField(fields, normals)
        analyst: Analyst
        if self._fitted:
            analyst = RefittingAnalyst(self._fitted, problem, *shape)
        elif self._tables:
            analyst = IntegratingAnalyst(self._tables, *shape, watchful)
        else:
            analyst = KnownAnalyst(field.krigings[0], problem)
        return SteppedRuns(problem, self._rule, field, analyst, shape, watchful)

    def _followed(self, batch: SteppedRuns | WholeRuns) -> tuple[Tensor, ...]:
        """Take the runs to their ends, and return what `_taken` does."""
        problem, device = self._problem, self._points.device
        outcomes = _Outcomes(problem.prior, self._threshold, len(batch.y), self._size)
        between_polls = 1 if device.type == "cpu" else math.ceil(self._size / _POLLS)
        at_size = {}
        for n in range(1, self._size + 1):
            batch.advance(n - 1, outcomes.going)
            may_stop = self._threshold and n >= len(problem.existing)
            if n in self._sizes or may_stop:
                outcomes.update(batch.weights(), n)
            if n in self._sizes:
                at_size[n] = outcomes.at(n)
            if may_stop and not n % between_polls:
                if not (going := outcomes.going & ~batch.spoilt).any():
                    break
                batch.retire(going)

        tallies, estimates = zip(
            *(at_size.get(n) or outcomes.at(n) for n in self._sizes), strict=True
        )
        unused = torch.arange(self._size, device=device) >= outcomes.lengths.unsqueeze(-1)
        return (
            torch.stack(tallies, dim=1),
            self._points[batch.path].masked_fill_(unused.unsqueeze(-1), torch.nan),
            batch.y.masked_fill(unused, torch.nan),
            torch.stack(estimates, dim=1),
            outcomes.lengths,
        )


class _Outcomes:
    """Each run's latest verdict, which stays once it has reached the threshold."""

    def __init__(self, prior: Tensor, threshold: float | None, runs: int, size: int) -> None:
        self._log_prior, self._threshold = prior.log().unsqueeze(-1), threshold
        self.going = torch.ones(runs, dtype=torch.bool, device=prior.device)
        self.lengths = torch.full((runs,), size, device=prior.device)
        self._tallies = self._estimates = prior.new_zeros(())

    def update(self, weights: Weights, n: int) -> None:
        chosen = verdicts(weights.log_weight + self._log_prior, self._threshold)
        tallies, going = tally({Count.VERDICTS: chosen, **weights.flags}), self.going.unsqueeze(-1)
        self._tallies = torch.where(going, tallies, self._tallies)
        self._estimates = torch.where(going, weights.estimates, self._estimates)
        if self._threshold:
            stopping = self.going & (chosen.sum(0) > 0)
            self.going, self.lengths = self.going & ~stopping, self.lengths.masked_fill(stopping, n)

    def at(self, size: int) -> tuple[Tensor, Tensor]:
        """The tallies (R, M, 5) and the estimates (R, p) of runs that may go on to this size."""
        tallies, saved = self._tallies.clone(), (size - self.lengths).clamp_min(0)
        tallies[..., Count.SITES_SAVED] = tallies[..., Count.VERDICTS] * saved
        return tallies.transpose(0, 1), self._estimates
