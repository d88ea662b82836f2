"""Presenting the verdict on measurements."""

import math
from pathlib import Path
from typing import Any

from torch import Tensor

from torchdisc._text import digits_for
from torchdisc.analysis.comparison import Comparison, caveats_of
from torchdisc.analysis.significance import Significance
from torchdisc.cli.output.messages import say
from torchdisc.cli.output.terminal import print_json, print_table, say_list, say_wrapped
from torchdisc.inference.maximum.aliases import describe_alias
from torchdisc.models.model import as_process
from torchdisc.study.file.measurements import Measurements
from torchdisc.study.file.sites import SourcedRows
from torchdisc.study.folder.files import write_csv
from torchdisc.tables.forms import written

_SAMPLED = ("log_evidence", "evidence_error")
_BY_MODEL = (
    *("log_likelihood", "posterior", "free_parameters", "bic", "bic_posterior", "goodness_of_fit"),
    *("rejected", "failed", "on_bound", "unconfirmed", "fitted", "fixed", "stderr", "intervals"),
    *("aliases", *_SAMPLED, "widened_posterior", "loo_error", "loo_log_score", "undefined_share"),
)
"""The fields of a `Comparison` that have an entry for each model, unless they are None."""

_REMARKS = {
    "failed": "the fit failed",
    "unconfirmed": "the climbs disagreed and reached this maximum only once",
    "rejected": "does not fit the data",
}


def describe(comparison: Comparison, data: Measurements) -> dict[str, Any]:
    """Return the comparison on these measurements as JSON data."""
    models = _describe_models(comparison)
    winner = comparison.winner if len(models) > 1 and not all(comparison.rejected) else None
    return {
        "models": models,
        "winner": None if winner is None else models[winner]["name"],
        "verdict": comparison.verdict,
        "none_fits": all(comparison.rejected),
        "caveats": caveats(comparison, data),
        "decisive_lines": _lines(data, comparison.decisive_rows),
        "rows": len(data.y),
    }


def describe_test(test: Significance) -> dict[str, Any]:
    """Return what a test adds to `describe`."""
    return {
        "null": test.comparison.models[test.null].name,
        "p_value": test.p_value.item(),
        "p_value_stderr": test.stderr.item(),
        "statistic": test.statistic.item(),
        "draws": len(test.simulated),
        "failed_draws": test.failed,
    }


def test_in_words(test: Significance) -> str:
    name, draws = test.comparison.models[test.null].name, len(test.simulated)
    exceedances = round(test.p_value.item() * (draws + 1)) - 1
    outcome = f"p = {test.p_value:.2g} ± {test.stderr:.1g}."
    if not exceedances:
        outcome = (
            f"p is at most about {test.p_value:.1g}, which is the least that so many can show."
        )
    if all(test.comparison.rejected):
        outcome += " Since no model fits, a small p-value is no support for any of the others."
    return (
        f"The log odds against {name} are {test.statistic:.2f}. Of {draws:,} data sets drawn from "
        f"it, {exceedances:,} gave as much: {outcome}"
    )


def caveats(comparison: Comparison, data: Measurements) -> list[str]:
    """Return the comparison's caveats, with rows named by their lines in the file."""

    def name_rows(rows: list[int]) -> str:
        lines = " and ".join(map(str, _lines(data, rows)))
        return f"line{'s' * (len(rows) > 1)} {lines} of {Path(data.sites.source).name}"

    return caveats_of(comparison, name_rows)


def give_sites(
    points: Tensor, like: SourcedRows, title: str, summary: dict[str, Any] | None, out: Path | None
) -> None:
    """Print sites (k, d) under a title, or as JSON with a summary, and write any `--out`."""
    sites = written(points.tolist(), like.forms)
    if summary is not None:
        print_json({**summary, "columns": like.names, "sites": sites})
    elif sites:
        cells = [[v if isinstance(v, str) else f"{v:.12g}" for v in site] for site in sites]
        print_table(like.names, cells, title)
    else:
        say(title)
    if out is not None:
        write_csv(out, like.names, sites)


def _lines(data: Measurements, rows: list[int]) -> list[int]:
    assert data.sites.lines
    return [data.sites.lines[row] for row in rows]


def _describe_models(comparison: Comparison) -> list[dict[str, Any]]:
    columns = {key: getattr(comparison, key) for key in _BY_MODEL}
    columns = {key: v.tolist() if isinstance(v, Tensor) else v for key, v in columns.items()}
    return [
        {
            "name": model.name,
            "probability": comparison.probabilities[index].item(),
            "hyperparameters": model.hyperparameters,
            **{key: values[index] if values else None for key, values in columns.items()},
            "fit_checks": {name: p[index].item() for name, p in comparison.fit_checks.items()},
            "medians": comparison.medians[index] if comparison.medians else {},
        }
        for index, model in enumerate(comparison.models)
    ]


def print_comparison(comparison: Comparison, data: Measurements, threshold: float) -> None:
    """Print the table of the models, their parameters and the conclusion."""
    models = _describe_models(comparison)
    charged = len(set(comparison.free_parameters)) > 1
    if all(comparison.rejected):
        say_wrapped(none_fits(comparison, data))
        say("")
    # Only the posterior that decides is shown.
    deciding = "bic_posterior" if charged and comparison.verdict == "bic" else "posterior"
    columns = {"log_likelihood": ".4f"}
    if comparison.verdict == "evidence":
        is_exact = max(model["evidence_error"] for model in models) < 1e-3
        columns = {"log_evidence": ".4f"} if is_exact else dict.fromkeys(_SAMPLED, ".3f")
    columns |= {deciding: ".4f", "goodness_of_fit": ".3g"}
    if comparison.widened_posterior is not None:
        columns["widened_posterior"] = ".4f"
    if len(models) == 1:
        columns = {key: form for key, form in columns.items() if "posterior" not in key}
    if charged:
        columns |= {"free_parameters": "d", "bic": ".2f"}
    columns |= {} if comparison.loo_error is None else {"loo_error": ".4g"}
    columns["loo_log_score"] = ".3f"
    rows = [
        [model["name"], *(_number(model[key], form) for key, form in columns.items())]
        for model in models
    ]
    print_table(["model", *columns], rows)
    for model in models:
        _print_parameters(model)
    say_wrapped(conclusion(comparison, data, threshold))


def none_fits(comparison: Comparison, data: Measurements) -> str:
    """Return the complaint, and its remedy, for when every model is rejected."""
    subject = "All of the models fail" if len(comparison.models) > 1 else "The model fails"
    return f"{subject} the goodness-of-fit check. {_remedy(comparison, data)}"


def conclusion(comparison: Comparison, data: Measurements, threshold: float) -> str:
    """Return the verdict in words, with its caveats."""
    # That no model fits is the verdict itself, and is not said twice.
    further = caveats(comparison, data)[all(comparison.rejected) :]
    return " ".join([_verdict(comparison, threshold), *further])


def _verdict(comparison: Comparison, threshold: float) -> str:
    by_bic, winner = comparison.verdict == "bic", comparison.winner
    charged = len(set(comparison.free_parameters)) > 1
    basis = "posterior by BIC" if charged and by_bic else "posterior"
    deciding = comparison.probabilities
    if len(comparison.models) == 1:
        misfit = " It does not fit the data." if comparison.rejected[0] else ""
        return f"There is one model, and so no verdict.{misfit}"
    if all(comparison.rejected):
        least_wrong = comparison.models[int(deciding.argmax())].name
        return f"No model fits the data, so there is no verdict. The least wrong is {least_wrong}."
    if winner is None and deciding.max() >= threshold:
        return "The data do not decide yet: they are constant, or too few for what is fitted."
    if winner is None:
        return f"The data do not decide yet: no {basis} reaches {threshold:g}."
    text = f"The data favour {comparison.models[winner].name}: its {basis} reaches {threshold:g}."
    widened = comparison.widened_posterior
    if widened is not None and widened[winner] < threshold:
        text += " That rests on the ranges: with each twice as wide, it does not."
    return text


def _remedy(comparison: Comparison, data: Measurements) -> str:
    """Return advice on the check that even the best model fails by most."""
    if len(data.y) > 1 and (data.y == data.y[0]).all():
        return "The values do not vary; check that --value names the right column."
    best = int(comparison.goodness_of_fit.argmax())
    if as_process(comparison.models[best]).response:
        return (
            "Check the formulas and the ranges of the parameters, or add a rival whose "
            "distribution is wider, such as beta_binomial, negative_binomial or student."
        )
    if as_process(comparison.models[best]).is_equation:
        return (
            "Check the noise variances and the ranges of the parameters, add a rival, or give the "
            "equations a kernel for what they leave out."
        )
    check = min(comparison.fit_checks, key=lambda name: comparison.fit_checks[name][best].item())
    free = {*comparison.fitted[best], *comparison.intervals[best]}
    is_all_free = "mean" in free and any(name.endswith("variance") for name in free)
    flag = "--unknown" if comparison.verdict == "evidence" else "--fit"
    if check == "size" and is_all_free:
        return (
            "The data's spread is not the models'. Widen the bounds or ranges, or free the noise."
        )
    if check == "size":
        instead = "Estimate those with --fit all, or integrate over them with --unknown all."
        if comparison.verdict != "bic" or free:
            instead = f"Free the mean and the variance too, as {flag} all does."
        return f"The data's level or spread is not the models'. {instead}"
    if check == "shape":
        can_log = not data.is_log and not (data.y <= 0).any()
        advice = "Try --log, and look at --plot." if can_log else "Look for slips with --plot."
        return f"The residuals are skewed or have outliers. {advice}"
    first = "" if is_all_free else f"{flag} all, "
    return f"Neighbouring residuals follow a pattern. Try {first}covariates or a second term."


def _number(value: float, form: str) -> str:
    return format(value, form if abs(value) < 1e10 else ".6e")


def _print_parameters(model: dict[str, Any]) -> None:
    remarks = [f"{name} ended on a bound" for name in model["on_bound"]]
    remarks += [text for key, text in _REMARKS.items() if model[key]]
    if share := model["undefined_share"]:
        remarks.append(f"NaN or infinite, and so impossible, under {share:.1%} of its prior")
    say(model["name"] + (f" ({'; '.join(remarks)})" if remarks else ""))
    if intervals := model["intervals"].items():
        items = [
            f"{name} {_credible(ends, model['medians'].get(name))}" for name, ends in intervals
        ]
        say_list("  median (95%): ", items)
    for group in ("fitted", "fixed"):
        values = [
            f"{name} {_short(model['hyperparameters'][name], model['stderr'].get(name))}"
            for name in model[group]
        ]
        if values:
            say_list(f"  {group + ':':8}", values)
    if model["aliases"]:
        say_list("  nearly as likely: ", list(map(describe_alias, model["aliases"])))


def _credible(ends: Any, median: Any) -> str:
    """Return a median and its interval as text, or a list of them for several components."""
    if isinstance(ends, list):
        return f"[{', '.join(map(_credible, ends, median))}]"
    low, high = ends
    if median is None:
        return f"({low:.3g} to {high:.3g})"
    # There are as many digits as it takes to tell the ends from the middle.
    digits = 3 + (max(0, round(math.log10(abs(median) / (high - low) or 1))) if high > low else 0)
    return f"{median:.{digits}g} ({low:.{digits}g} to {high:.{digits}g})"


def _short(value: Any, error: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value, error or [None] * len(value)))}]"
    shown = f"{value:.{digits_for(value, error, 6)}g}"
    return shown if error is None else f"{shown} ± {float(f'{error:.2g}'):g}"
