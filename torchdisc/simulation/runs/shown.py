"""The public `Posterior` that a caller is shown of simulated runs."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdisc import compiled
from torchdisc._checks import Array
from torchdisc._memory import asking_once
from torchdisc.inference.posterior.posterior import Posterior
from torchdisc.inference.posterior.predictions import Predictions
from torchdisc.inference.posterior.state import PosteriorState
from torchdisc.inference.verdict import Procedure, posterior
from torchdisc.models.model import Model, as_model
from torchdisc.simulation.runs.posterior import RunPosterior, Weights, run_work


class ShownPosterior(Posterior):
    """The posterior of runs with the leading shape `batch`.

    Evidences, and predictions at the candidates, come from what the runs keep up to date. So does
    all else, if that is a sample of values. If not, or once the runs have gone on, it is computed
    from the data.
    """

    def __init__(self, runs: RunPosterior, batch: torch.Size) -> None:
        runs.updater.require_sites(runs.size)
        self._runs = runs
        self._problem = runs.updater.problem
        self._batch = batch

    @property
    def x(self) -> Tensor:
        return self._unflat(self._runs.updater.sites[self._runs.path])

    @property
    def y(self) -> Tensor:
        return self._unflat(self._runs.y).clone()

    @property
    def probabilities(self) -> Tensor:
        return self._unflat(posterior(self._problem.prior, self._weights.log_weight).T)

    @property
    def log_evidence(self) -> Tensor:
        log_weight, reported = self._weights.log_weight, self._weights.reported
        return self._unflat((log_weight if reported is None else reported).T).clone()

    @property
    def evidence_error(self) -> Tensor:
        log_weight, error, *_ = self._weights
        return self._unflat((torch.zeros_like(log_weight) if error is None else error).T).clone()

    @asking_once()
    def predict(self, sites: Array) -> Predictions:
        runs, candidates = self._runs, self._problem.candidates
        if isinstance(sites, Tensor) and not sites.requires_grad and runs.is_current:
            points = sites.to(candidates)
            if points.device == sites.device and torch.equal(points, candidates):
                with compiled.expecting(run_work(self._problem, len(runs.y), runs.size, False)):
                    return runs.updater.predictions(runs)
        return super().predict(sites)

    def __repr__(self) -> str:
        names = [rival.name for rival in self._problem.rivals]
        return f"Posterior(models={names}, shape={tuple(self._batch)}, n={self._runs.size})"

    def __reduce_ex__(self, _: Any) -> Any:
        """Pickle it as a plain `Posterior`, without the runs."""
        return object.__new__, (Posterior,), self.__getstate__()

    @property
    def _models(self) -> list[Model] | None:  # type: ignore[override]
        return list(map(as_model, self._problem.rivals)) if self._runs.updater.fitting else None

    @property
    def _options(self) -> dict[str, Any]:  # type: ignore[override]
        return Procedure(self._runs.updater.fitting).arguments()

    @cached_property
    def _weights(self) -> Weights:
        if not self._runs.is_current:
            state = self._plain
            return Weights(state.log_weight, state.error, reported=state.reported)
        weights = self._runs.weights()
        return weights._replace(log_weight=weights.log_weight.clone())

    @property
    def _plain(self) -> PosteriorState:  # type: ignore[override]
        runs = self._runs
        is_sample = not (runs.updater.is_tabulated or runs.updater.fitting)
        return runs.state if runs.is_current and is_sample else runs.afresh

    @property
    def _state(self) -> PosteriorState:  # type: ignore[override]
        return self._plain
