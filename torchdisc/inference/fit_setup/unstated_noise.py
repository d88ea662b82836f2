"""Equations whose noise is left out because it is to be fitted."""

from collections.abc import Sequence

from torchdisc._checks import CPU, Array, as_tensor
from torchdisc.inference.fit_setup.request import FitLike, as_requests
from torchdisc.models.model import Model, ModelLike, as_declared, as_model, lacking_noise


def with_starting_noise(
    models: Sequence[ModelLike], fit: FitLike, y: Array | None = None
) -> Sequence[ModelLike]:
    """Give the models a value to start from, for each noise that they lack and `fit` estimates.

    That is the variance of the observations, (..., n) or (..., n, O); or 1 before there are any.
    """
    if not isinstance(models, Sequence) or not any(
        isinstance(model, Model) and lacking_noise(as_declared(model)) for model in models
    ):
        return models
    processes, started = [as_declared(model) for model in models], list(models)
    values = as_tensor([] if y is None else y, "y", CPU, missing=True).detach()
    for index, request in enumerate(as_requests(fit, processes) or ()):
        process, starts = request.process, {}
        for level in set(lacking_noise(process)) & request.overrides.keys():
            column = values
            if process.outputs and values.shape[-1:] == (len(process.outputs),):
                column = values[..., process.outputs.index(level.removeprefix("noise."))]
            variance = (column - column.nanmean()).square().nanmean().item()
            starts[level] = variance if variance > 0 else 1.0
        if starts:
            started[index] = as_model(process.with_values(starts))
    return started
