"""Reading a file of measurements, and presenting the verdict on it."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from pydantic import ValidationError
from torch import Tensor

from torchdisc.analysis.comparison import Comparison
from torchdisc.cli.options import split_names
from torchdisc.cli.terminal import note, print_table, say, say_list
from torchdisc.inference.request import as_requests
from torchdisc.models.model import Model, as_rivals
from torchdisc.study.inputs import SourcedRows, read_rows
from torchdisc.tables import TableOptions

_REMARKS = {
    "failed": "the fit failed",
    "unconfirmed": "the climbs disagreed and reached this maximum only once",
    "rejected": "does not fit the data",
}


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


def read_measurements(path: Path, coords: str, value: str, options: TableOptions) -> SourcedRows:
    """The coordinates, and then the values."""
    names = split_names(coords)
    if not names:
        raise ValueError("--coords is empty; name the columns of the coordinates, such as x,y")
    table = read_rows(path, [*names, value], options)
    for message in table.notes:
        note(message)
    return table


def sites_and_values(
    table: SourcedRows, value: str, log: bool, device: torch.device
) -> tuple[Tensor, Tensor]:
    """(n, d) and (n,)."""
    x, y = table.values[:, :-1].to(device), table.values[:, -1].to(device)
    if log and (rows := (y <= 0).nonzero().flatten().tolist()):
        raise ValueError(
            f"--log needs positive values, and {value} in {table.source} is not "
            f"({table.rows(rows)})"
        )
    return x, y.log() if log else y


def without_noise(models: Sequence[Model], fit: Mapping[str, Any]) -> list[str]:
    rivals = as_rivals(models)
    fitted = [own.process for own in as_requests(fit, rivals) or [] if own.frees_noise]
    return [
        str(rival.name) for rival in rivals if not rival.typical().is_noisy and rival not in fitted
    ]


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
            "unconfirmed": comparison.unconfirmed[index],
            "fitted": comparison.fitted[index],
            "fixed": comparison.fixed[index],
            "stderr": comparison.stderr[index],
            "intervals": comparison.intervals[index],
            **{
                key: None if (values := getattr(comparison, key)) is None else values[index].item()
                for key in ("log_evidence", "evidence_error", "widened_posterior")
            },
        }
        for index, model in enumerate(comparison.models)
    ]
    winner = None if comparison.winner is None else models[comparison.winner]["name"]
    return {"models": models, "winner": winner, "verdict": comparison.verdict}


def print_comparison(comparison: Comparison, threshold: float) -> None:
    summary = describe(comparison)
    models, charged = summary["models"], len(set(comparison.free_parameters)) > 1
    columns = {"log_likelihood": ".4f", "posterior": ".4f", "goodness_of_fit": ".3g"}
    if comparison.verdict == "evidence":
        columns = {"log_evidence": ".4f", "posterior": ".4f", "goodness_of_fit": ".3g"}
        if comparison.widened_posterior is not None:
            columns["widened_posterior"] = ".4f"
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
        _print_parameters(own)
    by_bic = comparison.verdict == "bic"
    basis = "posterior by BIC" if charged and by_bic else "posterior"
    deciding = comparison.bic_posterior if by_bic else comparison.posterior
    if summary["winner"] is None and deciding.max() >= threshold:
        say("The data do not decide yet: they are constant, or too few for what is fitted.")
    elif summary["winner"] is None:
        say(f"The data do not decide yet: no {basis} reaches {threshold:g}.")
    else:
        say(f"The data favour {summary['winner']}: its {basis} reaches {threshold:g}.")
    widened = comparison.widened_posterior
    if (
        widened is not None
        and comparison.winner is not None
        and widened[comparison.winner] < threshold
    ):
        say("That rests on the ranges: with each twice as wide, it does not.")
    if all(comparison.rejected):
        say("All of the models fail the goodness-of-fit check, so even the best is a poor account.")


def _print_parameters(model: dict[str, Any]) -> None:
    remarks = [f"{name} ended on a bound" for name in model["on_bound"]]
    remarks += [text for key, text in _REMARKS.items() if model[key]]
    say(model["name"] + (f" ({'; '.join(remarks)})" if remarks else ""))
    if model["intervals"]:
        say_list(
            "  median (95%): ",
            [
                _credible(name, ends, model["hyperparameters"].get(name))
                for name, ends in model["intervals"].items()
            ],
        )
    for group in ("fitted", "fixed"):
        values = [
            f"{name} {_short(model['hyperparameters'][name], model['stderr'].get(name))}"
            for name in model[group]
        ]
        if values:
            say_list(f"  {group + ':':8}", values)


def _credible(name: str, ends: Any, median: Any) -> str:
    def one(ends: Sequence[float], median: float | None) -> str:
        interval = f"({ends[0]:.3g} to {ends[1]:.3g})"
        if median is None:
            return interval
        # As many digits as it takes to tell the ends from the middle.
        digits = (
            3 + max(0, round(math.log10(abs(median) / (ends[1] - ends[0]) or 1)))
            if ends[1] > ends[0]
            else 3
        )
        return f"{median:.{digits}g} ({ends[0]:.{digits}g} to {ends[1]:.{digits}g})"

    if isinstance(ends, list):
        return f"{name} [{', '.join(map(one, ends, median))}]"
    return f"{name} {one(ends, median)}"


def _short(value: Any, error: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value, error or [None] * len(value)))}]"
    return f"{value:.6g}" if error is None else f"{value:.6g} ± {float(f'{error:.2g}'):g}"
