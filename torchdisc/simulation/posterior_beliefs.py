"""What rivals with unknown parameters make of each sequential run so far."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import join
from torchdisc.criteria.base import Incremental
from torchdisc.criteria.mutual_information import MUTUAL_INFORMATION, PosteriorInformation
from torchdisc.inference.integral.evidence import evidence, is_unsettled
from torchdisc.inference.integral.integrand import Evidence, Integrand
from torchdisc.search.ranking import leading
from torchdisc.simulation.beliefs import FixedBeliefs, Weights
from torchdisc.simulation.rates import Count

NODES = 16
SCREENING_NODES = 4
SHORTLIST = 24


class PosteriorBeliefs:
    """Integrates every rival anew after each observation, in the runs that are still going.

    Mutual information is estimated at all sites from a few points of each posterior, and then at
    the best of them from more. Any other rule reads the `stated` values.
    """

    def __init__(
        self,
        integrands: Sequence[Integrand],
        prior: Tensor,
        sites: Tensor,
        stated: FixedBeliefs | None,
    ) -> None:
        self._integrands, self._prior, self._sites, self._stated = integrands, prior, sites, stated
        self._have_decays = all(
            own.process.typical().decay(sites) is not None for own in integrands
        )
        self._found: list[Evidence] | None = None

    def observe(self, points: Tensor, y: Tensor, going: Tensor) -> None:
        """Note y (R, n) at points (R, n, d)."""
        self._going, self._runs, self._found = going.nonzero().squeeze(-1), len(going), None
        self._points, self._y = points[self._going], y[self._going]

    def weights(self) -> Weights:
        """Zeros for the runs that have stopped."""
        found = self._evidences()
        unsettled = is_unsettled(self._integrands, [own.error for own in found])
        log_weight = self._for_all_runs(torch.stack([own.log for own in found]), 1)
        flags = {Count.FAILED: self._for_all_runs(unsettled, 1)}
        return Weights(log_weight, flags, log_weight.T[:, :0])

    def scores(self, rule: Incremental, usable: Tensor) -> Tensor:
        """(R, N)."""
        if self._stated and rule is not MUTUAL_INFORMATION:
            return self._stated.scores(rule, usable, self.weights().log_weight)
        n, count = self._y.shape[-1], len(self._sites)
        usable = usable[self._going]

        def of_runs(part: slice) -> Tensor:
            sites = self._sites.expand(len(usable[part]), -1, -1)
            scores = self._scorer(part, SCREENING_NODES)(sites, rough=True)
            shortlist = leading(torch.where(usable[part], scores, -torch.inf), SHORTLIST)
            closer = self._scorer(part, NODES)(self._sites[shortlist])
            closer = torch.where(usable[part].gather(-1, shortlist), closer, -torch.inf)
            return torch.full_like(scores, -torch.inf).scatter(-1, shortlist, closer)

        doubles = 4 * len(self._prior) * NODES * n * (n + SHORTLIST)
        if compiled.kernels(usable.numel() * n * n, usable, n=n) and self._have_decays:
            doubles = len(self._prior) * SCREENING_NODES * count
        return self._for_all_runs(join(of_runs, len(usable), doubles, usable.device), 0)

    def _scorer(self, part: slice, nodes: int) -> PosteriorInformation:
        found = self._evidences()
        return PosteriorInformation(
            self._integrands,
            [own.nodes[part, :nodes] for own in found],
            self._prior,
            torch.stack([own.log[part] for own in found]),
            self._points[part],
            self._y[part],
        )

    def _evidences(self) -> list[Evidence]:
        if self._found is None:
            y = self._y.unsqueeze(1)
            self._found = [evidence(own, self._points, y, nodes=NODES) for own in self._integrands]
        return self._found

    def _for_all_runs(self, values: Tensor, axis: int) -> Tensor:
        shape = list(values.shape)
        shape[axis] = self._runs
        return values.new_zeros(shape).index_copy_(axis, self._going, values)
