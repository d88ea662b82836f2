"""Responses, detection limits and information gains in study files and commands."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchdisc as td
from tests.responses.support import ASSAYS, LIMIT, TIMES, log_density
from tests.support import close

CANDIDATES = '[candidates]\nbounds = [[0, 12]]\npoints_per_axis = 13\ncolumns = ["t"]\n'
COUNTS = """
[[models]]
name = "slow"
response = "binomial(10, exp(-t/6))"
[[models]]
name = "fast"
response = "binomial(10, exp(-t/4))"
"""
ASSAY = """
[[models]]
name = "growing"
response = "normal(10*exp(-0.3*t), 0.3 + exp(-0.3*t))"
detection_limit = 0.5
[[models]]
name = "even"
mean = "10*exp(-0.3*t)"
noise = 0.25
detection_limit = 0.5
"""
LINE = """
[[models]]
response = "normal(a*t, 12)"
unknown = { a = { distribution = "Normal", loc = 0, scale = 1 } }
"""
DATA = ["data.csv", "--coords=t", "--value=y"]


def assays(*below, separator=",", mark="."):
    cells, words = [f"{y}".replace(".", mark) for y in ASSAYS], iter(below)
    cells = [next(words) if y <= LIMIT else cell for y, cell in zip(ASSAYS, cells, strict=True)]
    rows = [("t", "y", "batch"), *((f"{t:g}", y, "a") for t, y in zip(TIMES, cells, strict=True))]
    Path("data.csv").write_text("\n".join(map(separator.join, rows)), "utf-8")


@pytest.mark.parametrize(
    ("below", "options"),
    [
        (("<0.5", "0.2"), {}),
        (("< 0.5", "≤0.3"), {}),
        (("<=5e-1", "<-1"), {"separator": "\t"}),
        (("<0,5", "<0,5"), {"separator": ";", "mark": ","}),
    ],
)
def test_a_cell_below_the_limit_is_censored(below, options, call):
    assays(*below, **options)
    mean = 10 * np.exp(-0.3 * TIMES)
    laws = stats.norm(mean, 0.3 + mean / 10), stats.norm(mean, 0.5)
    exact = [log_density(law, ASSAYS, LIMIT).sum() for law in laws]
    found = call("compare", ASSAY, *DATA, "--json")[0]
    close([model["log_likelihood"] for model in found["models"]], exact)
    call("compare", ASSAY, *DATA, "--by=batch", "--out=groups.csv")
    close(pd.read_csv("groups.csv")["probability_growing"], found["models"][0]["probability"])


@pytest.mark.parametrize(
    ("study", "below", "flags", "message"),
    [
        (ASSAY, "<0.8", [], "line 9, column 'y': '<0.8' may be above the models' detection_limit"),
        (ASSAY, ">0.5", [], "line 9, column 'y'"),
        (ASSAY, "ND", [], "written as in <0.5"),
        (ASSAY, "<0.5", ["--log"], "the logarithm cannot be taken too"),
        (ASSAY.replace("detection_limit = 0.5", ""), "<0.5", [], "can have a detection_limit"),
        (COUNTS, "0", [], "on line 2, the value 10.9 is outside the support of model 'slow'"),
        (ASSAY + 'kernel = "rbf"', "0", [], "latent fields"),
        (COUNTS + "noise = 0.1", "0", [], "takes the place of"),
        (COUNTS + "mean = 2.0", "0", [], "takes the place of"),
    ],
)
def test_what_the_models_cannot_take_is_refused_by_its_line(study, below, flags, message, call):
    assays(below, "0.2")
    assert message in " ".join(call("compare", study, *DATA, *flags, status=1)[1].split())


def test_the_commands_on_counts(call):
    Path("data.csv").write_text("t,y\n1,8\n4,5\n9,1\n")
    models = [td.Model(response=f"binomial(10, exp(-t/{k}))", inputs=["t"]) for k in (6, 4)]
    campaign = td.Campaign(models, td.grid([(0, 12)], 13))
    campaign.tell([[1], [4], [9]], [8, 5, 1])
    study = COUNTS + CANDIDATES
    found = call("next", study, *DATA, "--count=2", "--json", "--plot=next.png")[0]
    assert found["sites"] == campaign.ask(2).tolist() and not found["caveats"]
    found = call("predict", study, *DATA, "--json", "--plot=map.png")[0]
    table = pd.DataFrame(found["predictions"], columns=found["columns"])
    close(table["mean_slow"], 10 * np.exp(-table["t"] / 6))
    assert call("size", study, "--hit-rate=0.8", "--json")[0]["hit_rate"] >= 0.8


def test_a_study_of_one_model_reports_its_gain_however_it_is_cut_up(call):
    study = LINE + CANDIDATES + "[study]\nsizes = [1, 3]\nruns = 300\ncontrasts = 2e2\n"
    study += 'repeat_sites = true\npaired = true\nbaseline = "chance"\n'
    study += (
        'criteria = ["parameter_information", {name="random", sequential=true, label="chance"}]\n'
    )
    printed, _ = call("run", study, "--out=whole")
    assert "Information gain" in printed and "Hit rate" not in printed
    table = td.load_results(Path("whole")).results.set_index(["criterion", "n"])
    best, chance = table.loc["parameter_information"], table.loc["chance"]
    gaps = best.information_gain - np.log([2, 4]) / 2
    assert (abs(gaps) < 3 * best.information_gain_stderr).all() and "hit_rate" not in table
    assert (best.information_gain <= best.upper_information_gain).all()
    close(best.information_gain_difference, best.information_gain - chance.information_gain)
    assert (best.information_gain_difference > 3 * best.information_gain_difference_stderr).all()

    for shard in ("1/2", "2/2"):
        call("run", study + "unit_scale = 1.4", "--out=cut", f"--shard={shard}")
    pd.testing.assert_frame_equal(
        *(td.load_results(Path(name)).results for name in ("whole", "cut"))
    )
    assert "contrasts" in call("run", study.replace("2e2", "9"), "--out=whole", status=1)[1]


def test_a_study_of_counts_has_the_evidence_as_its_criterion(call):
    call("run", COUNTS + CANDIDATES + "[study]\nsizes = [1]\ndraws = 20_000", "--out=out")
    found = td.load_results(Path("out"))
    t = found.designs.t.item()
    masses = [stats.binom(10, np.exp(-t / k)).pmf(np.arange(11)) for k in (6, 4)]
    assert found.results.criterion.item() == "evidence"
    close(found.results.hit_rate, np.max(masses, 0).sum() / 2, 0, 0.01)


def test_the_next_site_of_one_model_is_about_its_parameters(call):
    Path("data.csv").write_text("t,y\n1,8\n12,5\n")
    assert call("next", LINE + CANDIDATES, *DATA, "--json")[0]["sites"] == [[11.0]]


@pytest.mark.parametrize(
    ("models", "settings", "message"),
    [
        (LINE, 'criteria = ["mutual_information"]', "has one model"),
        (LINE, 'truth = "stated"', "drawn from the priors"),
        (LINE, "contrasts = 1e9", "limit is 100,000,000"),
        (COUNTS, "contrasts = 9", "contrasts is for sequential criteria"),
        (COUNTS, 'criteria = ["parameter_information"]', "needs a parameter with a range"),
    ],
)
def test_a_study_with_no_gain_to_report_is_refused(models, settings, message, call):
    study = f"{models}{CANDIDATES}[study]\nsizes = [2]\n{settings}"
    assert message in " ".join(call("run", study, "--out=out", status=1)[1].split())
