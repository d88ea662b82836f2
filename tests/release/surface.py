"""The public surface and some seeded results, as plain data to set beside a release's."""

import dataclasses
import importlib
import inspect

import typer

import torchdisc as td
from tests.support import CORNERS, EXAMPLE, PRIOR, THREE, UNKNOWN, block
from torchdisc.cli import app
from torchdisc.study.file import schema

MODULES = ["", ".criteria", ".measures", ".plots", ".botorch", ".study.tables"]
ALL_FOUR = ["lengthscale", "variance", "noise", "mean"]


def exported():
    for suffix in MODULES:
        module = importlib.import_module(f"torchdisc{suffix}")
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def signature(function):
    return [
        [own.name, own.kind.name, None if own.default is own.empty else repr(own.default)]
        for own in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Each call's parameters as [name, kind, default]."""
    found = {name: signature(item) for name, item in exported() if callable(item)}
    for method in ("ask", "tell", "add_pending", "cancel", "scores"):
        found[f"Campaign.{method}"] = signature(getattr(td.Campaign, method))
    # Only torchdisc builds these; their members are pinned instead.
    del found["torchdisc.criteria.Marginals"], found["torchdisc.criteria.Predictions"]
    return found


def flags():
    """Each command's arguments and options, with their defaults."""
    return {
        name: {
            spelling: repr(option.default)
            for option in command.params
            for spelling in (*option.opts, *option.secondary_opts)
        }
        for name, command in typer.main.get_command(app).commands.items()
    }


def study_keys():
    sections = ("Study", "ModelSpec", "SitesSpec", "Settings", "CriterionSpec", "FitSpec")
    return {name: list(getattr(schema, name).model_fields) for name in sections}


def members(result):
    names = [field.name for field in dataclasses.fields(result)]
    return sorted(name for name in {*names, *dir(result)} if not name.startswith("_"))


def results():
    """One object of each kind that the library returns."""
    grid = td.grid([(0, 10), (0, 10)], 25)
    x = block(grid, 5, 6)
    y = td.sample(THREE[1], x, 1, seed=7)[0]
    runs = {"start": grid[CORNERS], "runs": 12, "seed": 5, "keep": True}
    return {
        "optimize": td.optimize(EXAMPLE, grid, 9, seed=1),
        "sample_size": td.sample_size(EXAMPLE, x, 0.7),
        "spectral": td.simulate(EXAMPLE, x, draws=5000, seed=2),
        "direct": td.simulate(THREE, x, draws=5000, seed=3, prior=PRIOR),
        "fitted": td.simulate(EXAMPLE, x, draws=400, seed=4, fit=["lengthscale", "variance"]),
        "sequential": td.simulate_sequential(THREE, grid, [6, 12], **runs),
        "refitted": td.simulate_sequential(
            EXAMPLE, grid, [12], fit={"lengthscale": (0.3, 10)}, **runs
        ),
        "estimate": td.estimate(THREE[1], x, y, ALL_FOUR),
        "compare": td.compare(THREE, x, y, fit=ALL_FOUR),
        "integrated": td.simulate(UNKNOWN, x[:12], draws=300, seed=8, threshold=0.8),
        "evidence": td.compare(UNKNOWN, x, y),
    }


def numbers(found):
    """The seeded values among `results()`."""
    rates = ("spectral", "direct", "fitted", "sequential", "refitted", "integrated")
    values = {
        **{name: found[name].confusion for name in rates},
        "design": found["optimize"].indices,
        "sized design": found["sample_size"].indices,
        "path": found["sequential"].paths[0, 0],
        "observations": found["sequential"].observations[0, 0],
        "maximum": found["estimate"].log_likelihood,
        "bic_posterior": found["compare"].bic_posterior,
        "log_evidence": found["evidence"].log_evidence,
        "sample": td.sample(THREE[0], [[0.0], [1.0]], 2, seed=6),
    }
    return {name: value.tolist() for name, value in values.items()}
