"""Studies that import models and rules, pair their runs, and keep them."""

import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import torchdisc as td
from tests.study.support import GRID, MODELS, command, finish, start, units, write
from tests.support import EXAMPLE, close

CODE = """
import pathlib, torch, torchdisc as td
from . import knobs

pathlib.Path(__file__).with_name("ran").touch()

def rough():
    return td.Model(td.matern(1.5), name="rough")

def vague():
    return td.Model(td.matern(1.5), unknown={"lengthscale": (0.5, 2)})

def kernel():
    return td.matern(2.5, 1 / 1.07)

def near(posterior, candidates):
    gaps = torch.cdist(posterior.x, candidates[None]).mean(1)
    return knobs.SIGN * gaps + torch.rand_like(gaps) / 10

def gap(at):
    return (at.mean[0] - at.mean[1]).abs()

def spread(at):
    return (at.covariance[0] - at.covariance[1]).square().sum((-2, -1))
"""
STUDY = f"""
[[models]]
factory = "lab.own:rough"

[[models]]
name = "smooth"
factory = "lab.own:kernel"
{GRID}
[study]
criteria = [
    "mean_gap", "l2", {{ name = "random", sequential = true }},
    {{ import = "lab.own:near", q = 2 }},
    {{ import = "lab.own:gap", sequential = true }}, {{ import = "lab.own:spread" }},
]
sizes = [3, 5]
runs = 40
draws = 10
unit_scale = 0.05
paired = true
baseline = "sequential_random"
keep = true
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "lab").mkdir()
    for name, text in {"__init__": "", "own": CODE, "knobs": "SIGN = -1"}.items():
        write(tmp_path / "lab", text, f"{name}.py")
    return tmp_path


def run(folder, text=STUDY, out="out"):
    assert command("run", write(folder, text), "--out", folder / out) == 0
    return td.load_results(folder / out)


@pytest.mark.slow
def test_scores_and_differences_are_those_of_the_kept_runs(lab):
    found = run(lab)
    table = found.results.set_index(["criterion", "n"])
    close(table.value["spread"], table.value["l2"])
    close(table.log_score["sequential_gap"], table.log_score["mean_gap"])
    by_run = {}
    for name in ("near", "sequential_random"):
        path = found.paths.query("criterion == @name")[["x1", "x2", "observed"]]
        path = path.to_numpy().reshape(2, 40, 5, 3)
        logs = [td.log_likelihood(rival, path[..., :2], path[..., 2]) for rival in EXAMPLE]
        logs = special.log_softmax(np.stack(logs, -1), -1)
        kept = found.traces.query("criterion == @name and n == 5")
        close(kept[["log_posterior_rough", "log_posterior_smooth"]], logs.reshape(80, 2), 0, 2e-6)
        by_run[name] = np.array([logs.argmax(-1) == [[0], [1]], logs[[0, 1], :, [0, 1]]])
    gaps, row = by_run["near"] - by_run["sequential_random"], table.loc["near", 5]
    close(row.log_score, by_run["near"][1].mean(), 0, 1e-6)
    close(row[["difference", "log_score_difference"]].astype(float), gaps.mean((1, 2)), 0, 1e-6)
    close(row.difference_stderr, np.linalg.norm(stats.sem(gaps[0], -1)) / 2)
    assert (
        found.paths.query("step == 1").groupby(["truth", "run"])["observed"].nunique().eq(1).all()
    )
    assert len(pd.read_csv(lab / "out" / "traces.csv")) == 4 * 2 * 80
    assert (lab / "out" / "sequential.png").exists()


@pytest.mark.slow
def test_edited_code_never_reuses_units(lab, capsys):
    before, stored = run(lab).results.set_index("criterion"), set(units(lab / "out"))
    write(lab / "lab", "SIGN = +1", "knobs.py")
    after = run(lab).results.set_index("criterion")
    assert "lab.own:near has changed" in capsys.readouterr().err
    assert len(units(lab / "out")) == 2 * len(stored)
    assert (after.log_score["near"] < before.log_score["near"]).all()
    assert after.loc["mean_gap"].equals(before.loc["mean_gap"])


def test_a_dry_run_lists_the_code_and_runs_none_of_it(lab, capsys):
    assert command("run", write(lab, STUDY), "--dry-run") == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("lab.own:rough", "lab.own:near", "knobs.py"))
    assert not (lab / "lab" / "ran").exists()


@pytest.mark.slow
def test_two_ranks_write_the_same_bytes(lab):
    run(lab)
    status, output = finish(start("run", lab / "study.toml", "--out", lab / "two", ranks=2))
    assert status == 0, output
    for name in ("results.csv", "traces.csv", "paths.csv"):
        assert (lab / "two" / name).read_bytes() == (lab / "out" / name).read_bytes()


def test_a_factorys_priors_count(lab, capsys):
    text = STUDY.partition("criteria")[0].replace("rough", "vague") + "sizes = [3]\ndraws = 20\n"
    table = run(lab, text).results
    assert (table.criterion[0], "unsettled" in table) == ("evidence", True)
    data = write(lab, "x1,x2,v\n0,0,1\n1,1,2\n", "data.csv")
    assert command("compare", lab / "study.toml", data, "--coords=x1,x2", "--value=v") == 0
    assert "log_evidence" in capsys.readouterr().out


@pytest.mark.slow
def test_lookahead_is_planned_for_each_size(tmp_path):
    text = MODELS + GRID + '[study]\ncriteria = ["lookahead"]\nruns = 20\nkeep = true\nsizes = '
    both, one = (run(tmp_path, text + sizes, sizes) for sizes in ("[4, 6]", "[4]"))
    assert both.traces.query("n == 4").equals(one.traces)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("lab.own:near", "lab.other:near", "no module lab.other"),
        ("lab.own:near", "lab.own:far", "has no attribute 'far'"),
        ("lab.own:near", "lab/own.py", "package.module:name"),
        ("lab.own:near", "lab.knobs:SIGN", "must be a policy"),
        ("lab.own:kernel", "lab.own:gap", "factory lab.own:gap fails"),
        (':rough"', ':rough"\nnoise = 0.1', "takes no noise"),
        (':kernel"', ':kernel"\nnu = 0.1', "has no nu"),
        ("paired = true", "", "set paired = true"),
        ('= "sequential_random"', '= "l2"', "must be a sequential criterion"),
        ('"l2"', '{ name = "l2", q = 2 }', "q is for sequential"),
    ],
)
def test_mistakes_are_named_before_any_work(lab, old, new, cause, capsys):
    assert command("run", write(lab, STUDY.replace(old, new)), "--out", lab / "out") == 1
    assert cause in capsys.readouterr().err
    assert not (lab / "out").exists()


def test_a_policy_and_rounds_of_sites_work_with_a_fit(lab):
    settings = """
    [study]
    criteria = [{ import = "lab.own:near" }, "predictive_kl"]
    sizes = [6]
    start = 2
    q = 2
    runs = 2
    fit = ["variance"]
    fit_runs = 3
    keep = true
    """
    found = run(lab, STUDY.partition("[study]")[0] + settings)
    paths = found.paths[found.paths.fitted]
    assert len(paths) == 2 * 2 * 3 * 6
    traces = found.traces[found.traces.fitted]
    for trace, (_, path) in zip(
        traces.itertuples(), paths.groupby(["criterion", "truth", "run"], sort=False), strict=True
    ):
        x, y = path[["x1", "x2"]].to_numpy(), path.observed.to_numpy()
        expected = td.compare(EXAMPLE, x, y, fit=["variance"]).probabilities[0].log()
        close(trace.log_posterior_rough, expected, 0, 1e-3)
