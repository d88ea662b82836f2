"""The public surface and some seeded results, as plain data to set beside a release's."""

import dataclasses
import importlib
import inspect

import typer

import torchdisc as td
from tests.support import CORNERS, EXAMPLE, PRIOR, THREE, UNKNOWN, block
from torchdisc.cli import app
from torchdisc.study.file import schema

LAWS = ("a*exp(-b*t)", "a/(1 + b*t)")
MODULES = ["", ".criteria", ".measures", ".plots", ".problems", ".botorch", ".study.tables"]
ALL_FOUR = ["lengthscale", "variance", "noise", "mean"]
METHODS = {
    td.Campaign: ("ask", "tell", "add_pending", "cancel", "scores"),
    td.Posterior: ("update", "predict", "average", "parameters"),
    td.Runs: ("observe",),
    td.Model: ("ranges",),
    td.SequentialRates: ("minus",),
    td.criteria.Predictions: ("excess_error", "draws"),
}
SECTIONS = ("Study", "ModelSpec", "SitesSpec", "GivenSpec", "Settings", "CriterionSpec", "FitSpec")


def decays(is_unknown=True):
    constants = {"a": (0.5, 2), "b": (0, 2)} if is_unknown else None
    options = {"inputs": ["t"], "noise": 0.01, "parameters": {"a": 1, "b": 0.5}}
    return [td.Model(mean=law, unknown=constants, **options) for law in LAWS]


def exported():
    for suffix in MODULES:
        module = importlib.import_module(f"torchdisc{suffix}")
        for name in module.__all__:
            yield f"{module.__name__}.{name}", getattr(module, name)


def signature(function):
    return [
        [
            parameter.name,
            parameter.kind.name,
            None if parameter.default is parameter.empty else repr(parameter.default),
        ]
        for parameter in inspect.signature(function).parameters.values()
    ]


def signatures():
    """Each call's parameters as [name, kind, default]."""
    found = {name: signature(item) for name, item in exported() if callable(item)}
    for kind, methods in METHODS.items():
        found |= {f"{kind.__name__}.{name}": signature(getattr(kind, name)) for name in methods}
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
    return {name: list(getattr(schema, name).model_fields) for name in SECTIONS}


def members(result):
    fields = dataclasses.fields(result) if dataclasses.is_dataclass(result) else ()
    names = [field.name for field in fields]
    return sorted(name for name in {*names, *dir(result)} if not name.startswith("_"))


def results():
    """One object of each kind that the library returns."""
    grid = td.grid([(0, 10), (0, 10)], 25)
    x = block(grid, 5, 6)
    y = td.sample(THREE[1], x, 1, seed=7)[0]
    runs = {"start": grid[CORNERS], "runs": 12, "seed": 5, "keep": True}
    near, times = block(grid, 6, 6), td.grid([(0.5, 6)], 12)
    decayed = td.sample(decays(False)[0], times, 1, seed=9)[0]
    bench = td.Runs(THREE, near, runs=3, seed=10)
    bench.observe([0, 7, 20])
    paired = {"start": 4, "runs": 8, "seed": 11, "paired": True, "keep": True}
    first, second = (
        td.simulate_sequential(THREE, near, [6], criterion=rule, q=2, **paired)
        for rule in ("predictive_kl", "random")
    )
    posterior = td.Posterior(UNKNOWN, x, y)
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
        "posterior": posterior,
        "predictions": posterior.predict(grid[300:303]),
        "average": posterior.average(grid[300:303]),
        "bench": bench,
        "paired": first,
        "calibration": first.calibration,
        "difference": first.minus(second),
        "unknown runs": td.simulate_sequential(UNKNOWN, near, [8], **paired),
        "given": td.simulate(THREE, grid[300:305], draws=500, seed=12, given=(x[:4], y[:4])),
        "trade_off": td.trade_off(THREE[:2], near, 4, [0.1], draws=200),
        "equations": td.simulate(decays(False), times[:3], draws=500, seed=13),
        "fitted equations": td.compare(decays(False), times, decayed, fit="all"),
        "integrated equations": td.compare(decays(), times, decayed),
    }


def numbers(found):
    """The seeded values among `results()`."""
    rates = ("spectral", "direct", "fitted", "sequential", "refitted", "integrated")
    rates += ("paired", "unknown runs", "given", "equations")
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
        "forecast": found["predictions"].mean,
        "forecast variance": found["predictions"].variance,
        "map": found["average"].mean,
        "bench": found["bench"].y,
        "bench probabilities": found["bench"].posterior.probabilities,
        "paired paths": found["paired"].paths,
        "log score": found["unknown runs"].log_score,
        "kriging_variance": found["trade_off"].kriging_variance,
        "equation maximum": found["fitted equations"].log_likelihood,
        "sampled log_evidence": found["integrated equations"].log_evidence,
    }
    return {name: value.tolist() for name, value in values.items()}
