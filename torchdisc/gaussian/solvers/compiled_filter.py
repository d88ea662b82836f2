"""The state-space solver, with its forward pass in a compiled loop along the rows."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._memory import stretch
from torchdisc.compiled.series import Filtered, Output, Series
from torchdisc.gaussian.factor import SINGULAR
from torchdisc.gaussian.solvers.base import chain_rule, normal_log_density
from torchdisc.gaussian.solvers.state_space import StateSpace
from torchdisc.models.hyperparameters.parameters import Role
from torchdisc.models.process import GaussianProcess

_FEWEST_ROWS = 24  # With fewer, a compiled Cholesky factorisation is as quick.
# A GPU runs the loop in a few threads for each series, whereas torch spreads the rows out too.
_MOST_ROWS_ON_A_GPU = 20_000
_ROUNDING = 1e-15


class CompiledFilter(StateSpace):
    """Each column under each set of values takes one pass, which stores nothing for the rows.

    What runs backwards in time, and anything under autograd, is left to `StateSpace`.
    """

    _first_pass: Filtered | None = None

    @classmethod
    def suits(cls, process: GaussianProcess, points: Tensor) -> bool:
        return super().suits(process, points) and cls.pays(process, points, 1)

    @classmethod
    def pays(cls, process: GaussianProcess, points: Tensor, likelihoods: float) -> bool:
        """Say whether so many likelihoods at such sites are quicker than they are by matrices."""
        n = points.shape[-2]
        if n < _FEWEST_ROWS or (n > _MOST_ROWS_ON_A_GPU and not points.is_cpu):
            return False
        form, work = process.state_space(points), likelihoods * n * n * (n + compiled.ENTRY)
        size = form.size if form else 0
        return bool(size and compiled.function_for("filtered", work, points.detach(), n=size))

    @classmethod
    def doubles(cls, points: Tensor) -> int:
        # A CPU's lanes need many members at once, which matters more than its cache.
        n = points.shape[-2]
        return 6 * n // stretch(min(8, 1 + n // 2048), points.device)

    @classmethod
    def doubles_per_likelihood(cls, points: Tensor) -> int:
        return 48

    @classmethod
    def cost(cls, n: int) -> float:
        return n / 300

    @cached_property
    def log_det(self) -> Tensor:
        if not self._first_pass and not self._pass(self.points.new_zeros(self._n, 1)):
            return super().log_det
        assert self._first_pass
        return self._first_pass.log_det

    def whiten(self, columns: Tensor) -> Tensor:
        found = self._pass(columns, Output.WHITENED)
        return self._as_columns(found.rows) if found else super().whiten(columns)

    def colour(self, columns: Tensor) -> Tensor:
        found = self._pass(columns, Output.COLOURED)
        return self._as_columns(found.rows) if found else super().colour(columns)

    def squares(self, columns: Tensor) -> Tensor:
        found = self._pass(columns)
        return found.products[..., 0, 0] if found else super().squares(columns)

    def log_density(self, residuals: Tensor) -> Tensor:
        squares = self.squares(residuals)
        return normal_log_density(self.log_det.unsqueeze(-1), squares, self._n)

    def products(self, basis: Tensor, columns: Tensor) -> Tensor | None:
        found = self._pass(columns, basis=basis)
        return found.products if found else None

    def gradient(self, whitened: Tensor, x: Tensor) -> Tensor:
        """Take central differences in the covariance's parameters, which one pass gives together.

        The steps balance their error against rounding, which grows as the pivots fall.
        """
        process, columns = self.process, self.colour(whitened)
        moving = {
            name: value
            for name, value in process.values.items()
            if isinstance(value, Tensor) and value.requires_grad
            if process.parameters[name].role is not Role.COEFFICIENT
        }
        if not moving or not self._first_pass:
            return super().gradient(whitened, x) if moving else torch.zeros_like(x)
        rounding = _ROUNDING * (math.sqrt(self._n) + 1 / self._first_pass.least_share)
        step = rounding.pow(1 / 3).unsqueeze(-1)
        signs = torch.eye(len(moving), dtype=x.dtype, device=x.device)
        signs = torch.cat([signs, -signs])[..., None, None]
        shifted = {}
        for index, (name, value) in enumerate(moving.items()):
            is_cyclic = process.parameters[name].role.is_cyclic
            shifted[name] = value * (
                1 + signs[:, index] * (step / self._phase if is_cyclic else step)
            )
        beside = type(self)(process.with_values(shifted), self.pairs)
        up, down = ((beside.squares(columns).sum(-1) + beside.log_det) / 2).chunk(2)
        slopes = []
        for index, (name, value) in enumerate(moving.items()):
            width = shifted[name][index] - shifted[name][len(moving) + index]
            slope = (up[index] - down[index]).unsqueeze(-1) / width
            slopes.append((value, slope.sum_to_size(value.shape)))
        return chain_rule(x, slopes)

    @cached_property
    def _phase(self) -> Tensor:
        """The most radians through which a correlation lasts within the record, and 1 at least."""
        times, phase = self.timeline.times, self.points.new_ones(1)
        for factor in self.form.factors:
            reach = (times[..., -1:] - times[..., :1]).minimum(1 / factor.damping)
            phase = phase.maximum(factor.frequency * reach)
        return phase

    @property
    def _n(self) -> int:
        return self.points.shape[-2]

    def _function(self, terms: int, *inputs: Tensor) -> Any:
        values = (value for value in self.process.values.values() if isinstance(value, Tensor))
        inputs = self.points, *inputs, *values
        return compiled.function_for("filtered", math.inf, *inputs, n=self.form.size, width=terms)

    def _pass(
        self, columns: Tensor, output: Output = Output.NOTHING, basis: Tensor | None = None
    ) -> Filtered | None:
        """Filter the columns (..., n, R), each beside any basis. None leaves it to torch."""
        basis = columns.new_empty(self._n, 0) if basis is None else basis
        function = self._function(basis.shape[-1], columns, basis)
        if not function or not columns.numel():
            return None
        terms = self.timeline.sorted(basis.mT) if basis.shape[-1] else basis.mT
        data = self.timeline.lags, self.known_noise, terms, self.timeline.sorted(columns.mT)
        series = Series.of(self.form, self.noise_level, *data)
        found = series.unflattened(*function(series, SINGULAR, output))
        self._first_pass = self._first_pass or found._replace(rows=found.rows[..., :0].clone())
        return found
