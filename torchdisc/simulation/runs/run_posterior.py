"""The `Posterior` of simulated runs."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._checks import Array
from torchdisc._memory import asking_once
from torchdisc.inference.integral.effort import ROUGH
from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.verdict import posterior
from torchdisc.search.discrete.design_space import DesignProblem

_VALUES = 20  # About how many known rivals' work one makes that is fitted or integrated.


def run_work(problem: DesignProblem, runs: int, size: int, is_known: bool) -> float:
    """The operations that such runs take, roughly."""
    values = len(problem.rivals) * (1 if is_known else _VALUES)
    return runs * size * len(problem.candidates) * values * (size + compiled.ENTRY)


class Evidences(NamedTuple):
    log: Tensor
    """(M, R)."""
    error: Tensor


class Reader(Protocol):
    """What an analyst can say quickly about R runs, until its next observation."""

    def evidences(self) -> Evidences: ...

    def predictions(self) -> Predictions:
        """At all candidates."""


class RunPosterior(Posterior):
    """Evidences, and predictions at the candidates, come from what the runs keep up to date.

    Anything else, and anything once the runs have gone on, is computed from the data.
    """

    def __init__(
        self,
        problem: DesignProblem,
        batch: torch.Size,
        x: Tensor,
        y: Tensor,
        reader: Reader,
        is_current: Callable[[], bool],
    ) -> None:
        self._problem, self._batch, self._x, self._y = problem, batch, x, y
        self._reader, self._is_current = reader, is_current

    @property
    def x(self) -> Tensor:
        return self._unflat(self._x).clone()

    @property
    def y(self) -> Tensor:
        return self._unflat(self._y).clone()

    @property
    def probabilities(self) -> Tensor:
        return self._unflat(posterior(self._problem.prior, self._evidences.log).T)

    @property
    def log_evidence(self) -> Tensor:
        return self._unflat(self._evidences.log.T).clone()

    @property
    def evidence_error(self) -> Tensor:
        return self._unflat(self._evidences.error.T).clone()

    @asking_once()
    def predict(self, sites: Array) -> Predictions:
        candidates = self._problem.candidates
        if isinstance(sites, Tensor) and not sites.requires_grad and self._is_current():
            points = sites.to(candidates)
            if points.device == sites.device and torch.equal(points, candidates):
                with compiled.expecting(
                    run_work(self._problem, len(self._y), self._y.shape[1], False)
                ):
                    return self._reader.predictions()
        return super().predict(sites)

    def __repr__(self) -> str:
        names = [own.name for own in self._problem.rivals]
        return f"Posterior(models={names}, shape={tuple(self._batch)}, n={self._y.shape[1]})"

    def __reduce_ex__(self, _: Any) -> Any:
        """As a plain `Posterior`, without the runs."""
        return object.__new__, (Posterior,), self.__getstate__()

    @cached_property
    def _evidences(self) -> Evidences:
        if self._is_current():
            return self._reader.evidences()
        return Evidences(self._plain.log_evidence, self._plain.error)

    @cached_property
    def _plain(self) -> PosteriorState:  # type: ignore[override]
        rivals, prior = self._problem.rivals, self._problem.prior
        return PosteriorState.given(rivals, prior, self._x, self._y, precision=ROUGH)

    @cached_property
    def _state(self) -> PosteriorState:  # type: ignore[override]
        return self._plain
