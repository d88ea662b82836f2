"""A study with a single model makes maps, and gives no verdict."""

import numpy as np
import pandas as pd
import pytest

from tests.study.support import write
from tests.support import close
from torchdisc.cli.handlers import prediction

NOISE = 0.04
STUDY = f"""
[[models]]
name = "only"
kernel = "exponential"
lengthscale = 1.5
variance = 2.0
noise = {NOISE}
mean = 3.0
{{unknown}}
[candidates]
bounds = [[0, 6], [0, 6]]
points_per_axis = 7
columns = ["x", "y"]

[study]
sizes = [4]
"""
KNOWN = STUDY.format(unknown="")
DATA = ["data.csv", "--coords=x,y", "--value=v"]


def covariance(a, b):
    return 2 * np.exp(-np.linalg.norm(a[:, None] - b, axis=-1) / 1.5)


def kriging(x, y, sites, mean=None):
    """Return the noise-free mean and variance: simple kriging, or ordinary without a `mean`."""
    system, targets = covariance(x, x) + NOISE * np.eye(len(x)), covariance(x, sites)
    if mean is None:
        ones = np.ones((len(x), 1))
        system = np.block([[system, ones], [ones.T, 0]])
        targets = np.vstack([targets, np.ones(len(sites))])
    weights, level = np.linalg.solve(system, targets), mean or 0
    return level + (y - level) @ weights[: len(x)], 2 - (weights * targets).sum(0)


@pytest.fixture
def survey(tmp_path):
    random = np.random.default_rng(0)
    x = random.uniform(0, 6, (30, 2))
    y = random.multivariate_normal(np.full(30, 3.0), covariance(x, x) + NOISE * np.eye(30))
    table = pd.DataFrame({"x": x[:, 0], "y": x[:, 1], "v": y})
    write(tmp_path, table.to_csv(index=False), "data.csv")
    return x, y


@pytest.mark.parametrize(
    ("unknown", "flags", "mean"),
    [
        ("", [], 3.0),
        ("", ["--fit=mean"], None),
        ("", ["--unknown=mean"], None),
        ('unknown = { mean = "any" }', [], None),
    ],
)
def test_predict_with_one_model_is_kriging(unknown, flags, mean, call, survey):
    found = call("predict", STUDY.format(unknown=unknown), *DATA, *flags, "--json")[0]
    table = pd.DataFrame(found["predictions"], columns=found["columns"])
    expected, variance = kriging(*survey, table[["x", "y"]].to_numpy(), mean)
    for ending in ("", "_only"):
        close(table[f"mean{ending}"].tolist(), expected, 0, 1e-6)
        close(table[f"sd{ending}"].tolist(), np.sqrt(variance), 0, 1e-6)
    close(table["noise_sd"].tolist(), np.full(49, NOISE**0.5))
    assert found["winner"] is None and found["leave_one_out"]["size"] == 30


def test_one_model_is_never_called_the_winner(call, survey, monkeypatch):
    drawn = []
    monkeypatch.setattr(prediction, "save", lambda figure, _: drawn.append(figure))
    printed = call("predict", KNOWN, *DATA, "--plot=map.png")[0]
    assert "no verdict" in printed and "favour" not in printed and "posterior" not in printed
    titles = [ax.get_title() for ax in drawn[0].axes if ax.get_title()]
    assert len(titles) == 2 and "averaged" not in "".join(titles)
    printed = call("predict", KNOWN.replace("mean = 3.0", "mean = 30.0"), *DATA)[0]
    assert printed.startswith("The model fails") and "do not trust" in printed


@pytest.mark.parametrize(
    "arguments",
    [
        ["compare", *DATA],
        ["next", *DATA],
        ["size", "--hit-rate=0.8"],
        ["run"],
        ["run", "--dry-run"],
    ],
)
def test_commands_that_give_a_verdict_refuse_one_model(arguments, call, survey, tmp_path):
    said = call(arguments[0], KNOWN, *arguments[1:], status=1)[1]
    assert "has one model, and a verdict needs at least two" in said and "predict" in said
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(("side", "is_short"), [(6, False), (1, True)])
def test_ranges_from_a_corner_of_the_data_are_warned_of(side, is_short, call, survey):
    study = KNOWN.replace("[[0, 6], [0, 6]]", f"[[0, {side}], [0, {side}]]")
    said = call("predict", study, *DATA, "--unknown=lengthscale")[1]
    assert ("the ranges follow the candidates" in said) == is_short


def test_constant_values_are_named_as_the_cause(call, survey, tmp_path):
    table = pd.read_csv(tmp_path / "data.csv").assign(v=3.0)
    write(tmp_path, table.to_csv(index=False), "data.csv")
    assert "The values do not vary" in call("predict", KNOWN, *DATA, "--fit=all")[0]
