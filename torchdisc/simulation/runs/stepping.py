"""A batch of sequential runs as it advances: each run measures one more site at every step."""

import torch
from torch import Tensor

from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.models.equations.outputs import by_output
from torchdisc.search.discrete.design_space import DesignProblem
from torchdisc.simulation.fields.true_field import TrueField
from torchdisc.simulation.runs.analysts import Analyst
from torchdisc.simulation.runs.run_posterior import RunPosterior


class SteppedRuns:
    """R runs among the sites of a problem. A step reads nothing back from the device."""

    def __init__(
        self, problem: DesignProblem, field: TrueField, analyst: Analyst, runs: int
    ) -> None:
        self.problem, self.analyst, self._field = problem, analyst, field
        self.y = by_output(problem.rivals[0], problem.prior.new_zeros(runs, 0))
        """(R, n), or (R, n, O)."""
        self.path = self.y.new_zeros(runs, 0, dtype=torch.long)
        """Rows of `problem.all_sites`, (R, n)."""
        self.allowed = self.y.new_ones(runs, len(problem.candidates), dtype=torch.bool)
        """The candidates that are not too close to a measured site, (R, P)."""
        self.is_over = False
        """Whether the analyst's memory has passed to another batch."""

    @property
    def size(self) -> int:
        return self.path.shape[-1]

    def usable(self) -> Tensor:
        return self._field.usable(self.allowed)

    def measure(self, site: Tensor) -> tuple[Tensor, Tensor | None]:
        """At each run's site (R,). Returns its distances from the candidates (R, P), and the runs
        that the analyst can follow no further, if any."""
        self.path = torch.cat([self.path, site.unsqueeze(-1)], dim=-1)
        y, distance = self._field.measure(self.path)
        self.y = torch.cat([self.y, y.unsqueeze(1)], dim=1)
        distance = distance[:, : self.allowed.shape[-1]]
        self.allowed = self.allowed & ~self.problem.spacing.clash(distance)
        return distance, self.analyst.observe(self.path, self.y)

    def posterior(self, batch: torch.Size) -> Posterior:
        """As it stands, with the runs in this shape."""
        size, reader = self.size, self.analyst.reader()
        x = self.problem.all_sites[self.path]
        return RunPosterior(
            self.problem, batch, x, self.y, reader, lambda: self.size == size and not self.is_over
        )
