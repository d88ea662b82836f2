"""Reading a file of measurements, and presenting the verdict on it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from pydantic import ValidationError
from torch import Tensor

from torchdisc.analysis.comparison import Comparison
from torchdisc.cli.options import split_names
from torchdisc.cli.terminal import note, print_table, say
from torchdisc.models.model import Model
from torchdisc.study.inputs import read_rows
from torchdisc.tables import TableOptions

_REMARKS = {"failed": "the fit failed", "rejected": "does not fit the data"}


def table_options(arguments: Mapping[str, Any]) -> TableOptions:
    """The reader's options among a command's arguments."""
    given = {
        name: arguments[name] for name in TableOptions.model_fields if arguments[name] is not None
    }
    try:
        return TableOptions(**given)
    except ValidationError as error:
        problem = error.errors()[0]
        raise ValueError(f"--{problem['loc'][0]}: {problem['msg']}".replace("_", "-", 1)) from None


def read_measurements(
    path: Path,
    coords: str,
    value: str,
    log: bool,
    options: TableOptions,
    noise_free: Sequence[str],
    device: torch.device,
) -> tuple[Tensor, Tensor]:
    """Sites (n, d) and values (n,)."""
    names = split_names(coords)
    if not names:
        raise ValueError("--coords is empty; name the columns of the coordinates, such as x,y")
    table = read_rows(path, [*names, value], options)
    for message in table.notes:
        note(message)
    table.require_distinct(len(names), noise_free)
    x, y = table.values[:, :-1].to(device), table.values[:, -1].to(device)
    if log and (rows := (y <= 0).nonzero().flatten().tolist()):
        raise ValueError(
            f"--log needs positive values, and {value} in {path} is not ({table.rows(rows)})"
        )
    return x, y.log() if log else y


def without_noise(models: Sequence[Model], fit: Mapping[str, Any]) -> list[str]:
    return [str(model.name) for model in models if not model.noise and "noise" not in fit]


def describe(comparison: Comparison) -> dict[str, Any]:
    """The comparison as JSON data."""
    models = [
        {
            "name": model.name,
            "log_likelihood": comparison.log_likelihood[index].item(),
            "posterior": comparison.posterior[index].item(),
            "hyperparameters": model.hyperparameters,
            "free_parameters": comparison.free_parameters[index],
            "bic": comparison.bic[index].item(),
            "bic_posterior": comparison.bic_posterior[index].item(),
            "goodness_of_fit": comparison.goodness_of_fit[index].item(),
            "fit_checks": {name: p[index].item() for name, p in comparison.fit_checks.items()},
            "rejected": comparison.rejected[index],
            "failed": comparison.failed[index],
            "on_bound": comparison.on_bound[index],
        }
        for index, model in enumerate(comparison.models)
    ]
    winner = None if comparison.winner is None else models[comparison.winner]["name"]
    return {"models": models, "winner": winner}


def print_comparison(comparison: Comparison, threshold: float) -> None:
    summary = describe(comparison)
    models, charged = summary["models"], len(set(comparison.free_parameters)) > 1
    columns = {"log_likelihood": ".4f", "posterior": ".4f", "goodness_of_fit": ".3g"}
    if charged:
        columns |= {"free_parameters": "d", "bic": ".2f", "bic_posterior": ".4f"}
    print_table(
        ["model", *columns],
        [
            [own["name"], *(format(own[key], form) for key, form in columns.items())]
            for own in models
        ],
    )
    for own in models:
        values = ", ".join(
            f"{key} {_short(value)}" for key, value in own["hyperparameters"].items()
        )
        remarks = [f"{name} ended on a bound" for name in own["on_bound"]]
        remarks += [text for key, text in _REMARKS.items() if own[key]]
        say(f"{own['name']}: {values}" + (f" ({'; '.join(remarks)})" if remarks else ""))
    basis = "posterior by BIC" if charged else "posterior"
    if summary["winner"] is None and comparison.bic_posterior.max() >= threshold:
        say("The data do not decide yet: they are constant, or too few for what is fitted.")
    elif summary["winner"] is None:
        say(f"The data do not decide yet: no {basis} reaches {threshold:g}.")
    else:
        say(f"The data favour {summary['winner']}: its {basis} reaches {threshold:g}.")
    if all(comparison.rejected):
        say("All of the models fail the goodness-of-fit check, so even the best is a poor account.")


def _short(value: float | list[float]) -> str:
    return f"[{', '.join(map(_short, value))}]" if isinstance(value, list) else f"{value:.6g}"
