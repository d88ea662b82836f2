"""The commands on files with trends, error bars, dates, the globe and rounding."""

import csv
import json
import sys

import numpy as np
import pandas as pd
import pytest
from rich.text import Text
from scipy import stats
from scipy.spatial.distance import cdist, pdist

import torchdisc as td
from tests.study.support import GRID, MODELS, command, write
from tests.support import ROOT, close, scipy_matern
from torchdisc.analysis import comparison
from torchdisc.study.folder.files import write_csv

FAULTS = ROOT / "tests" / "tables" / "faults"
XY = ["--coords", "x,y", "--value", "v"]
FILE = '[candidates]\nfile = "sites.csv"\ncolumns = ["x", "y"]\n'
pytestmark = pytest.mark.filterwarnings("always:.*(held at 0|no stated coefficient)")


def models(first="", second=None):
    return "".join(
        f'[[models]]\nname = "m{k}"\nkernel = "matern"\nnu = {nu}\nnoise = 0.05\n{extra}\n'
        for k, (nu, extra) in enumerate([(0.5, first), (2.5, first if second is None else second)])
    )


@pytest.fixture
def survey(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)
    sites = pd.DataFrame(td.grid([(0, 2.5), (0, 2.5)], 7).numpy(), columns=["x", "y"])
    sites["height"], sites["sd"] = random.normal(500, 90, 49), random.uniform(0.1, 0.3, 49)
    sites["soil"] = np.resize(["sand", "clay", "=peat"], 49)
    sites.to_csv("sites.csv", index=False)
    data = sites[::2].round(2)
    data["v"] = td.sample(td.matern(0.5), data[["x", "y"]], 1, seed=0)[0].numpy()
    data["v"] += 0.01 * data.height + (data.soil == "sand")
    data.to_csv("data.csv", index=False)
    return data


@pytest.fixture
def ask(tmp_path, capsys):
    def run(name, study, *arguments, status=0):
        capsys.readouterr()
        assert command(name, write(tmp_path, study), *arguments) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return json.loads(out) if "--json" in arguments and not status else out + err

    return run


def test_stated_coefficients_and_error_bars_give_scipys_density(survey, ask):
    trend = 'covariates = ["height", "soil"]\ncoefficients = {height = 0.01, soil = {sand = 1}}'
    found = ask("compare", models(trend, ""), "data.csv", *XY, "--errors", "sd", "--json")
    x, mean = survey[["x", "y"]].to_numpy(), 0.01 * survey.height + (survey.soil == "sand")
    for fitted, nu, centre in zip(found["models"], (0.5, 2.5), (mean, 0 * mean), strict=True):
        law = stats.multivariate_normal(
            centre, scipy_matern(x, x, nu) + np.diag(0.05 + survey.sd**2)
        )
        close(fitted["log_likelihood"], law.logpdf(survey.v))
    assert found["rows"] == 25
    assert "held at 0" in ask("compare", models('covariates = ["height"]'), "data.csv", *XY)


def test_error_bars_follow_the_logarithm(survey, ask):
    survey.assign(v=np.exp(survey.v), sd=survey.sd * np.exp(survey.v)).to_csv("raw.csv")
    plain, logged = (
        ask("compare", models(), *source, *XY, "--errors", "sd", "--json")["models"][0]
        for source in (["data.csv"], ["raw.csv", "--log"])
    )
    close(logged["log_likelihood"], plain["log_likelihood"])


@pytest.mark.parametrize("how", [["--fit", "all"], ["--unknown", "all"], ["--errors", "sd"]])
def test_next_carries_covariates_and_reads_what_it_wrote(survey, ask, tmp_path, how):
    study = models('covariates = ["height", "soil"]', 'covariates = ["soil"]') + FILE
    arguments = ["data.csv", *XY, *how, "--count", 2, "--json"]
    first = ask("next", study, *arguments, "--out", "plan.csv", "--plot", "next.svg")
    assert first["columns"][:4] == ["x", "y", "height", "soil"]
    assert {site[3] for site in first["sites"]} <= {"sand", "clay", "=peat"}
    assert "<svg" in (tmp_path / "next.svg").read_text()
    second = ask("next", study, *arguments, "--pending", "plan.csv")["sites"]
    places = [site[:2] for site in first["sites"] + second]
    assert min(pdist(places).min(), cdist(places, survey[["x", "y"]]).min()) > 0.4
    pd.read_csv("plan.csv")[["x", "y"]].to_csv("bare.csv", index=False)
    assert ask("next", study, *arguments, "--pending", "bare.csv")["sites"] == second


def test_a_study_has_trends_errors_and_existing_sites(survey, ask, tmp_path):
    study = models('covariates = ["height", "soil"]') + '[candidates]\nfile = "sites.csv"\n'
    study += 'errors = "sd"\n[existing]\npoints = [[0.42, 0]]\n[study]\nsizes = [8]\ndraws = 100\n'
    study += 'min_distance = 0.5\nfit = ["mean"]\nfit_draws = 10\nruns = 2\nfit_runs = 1\n'
    study += 'criteria = ["kl", "predictive_kl"]\nstart = [[2.5, 2.5]]\n'
    text = ask("run", study, "--out", "out")
    assert "49 rows used" in text
    assert "held at 0" in text
    results = td.load_results(tmp_path / "out")
    design = results.designs.merge(pd.read_csv("sites.csv").round(9), on="soil", suffixes=("", "_"))
    assert np.isclose(design.height, design.height_).sum() == 8
    x = np.vstack([[0.42, 0], results.designs[["x", "y"]]])
    assert pdist(x).min() >= 0.5
    sites = np.column_stack([x, [pd.read_csv("sites.csv").sd[7], *results.designs.sd]])
    rivals = [td.Model(td.matern(nu), noise=0.05, coordinates=2, errors=2) for nu in (0.5, 2.5)]
    close(results.results.exact_hit_rate[0], td.exact_hit_rate(rivals, sites))
    assert ask("size", study, "--hit-rate", 0.6, "--json")["columns"][-1] == "sd"


def test_the_globe_and_turned_kernels_are_the_librarys(survey, ask):
    x = survey[["x", "y"]]
    on_globe = ask("compare", models("lengthscale = 90"), "data.csv", *XY, "--lonlat", "--json")
    expected = td.Model(td.matern(0.5, 90), noise=0.05, lonlat=True)
    close(on_globe["models"][0]["log_likelihood"], td.log_likelihood(expected, x, survey.v))
    kernels = {
        'spherical"': td.SphericalKernel(ard_num_dims=2),
        'wendland"': td.WendlandKernel(ard_num_dims=2),
        'powered_exponential"\npower = 0.7': td.PoweredExponentialKernel(0.7, ard_num_dims=2),
    }
    study = "".join(
        f'[[models]]\nkernel = "{name}\nlengthscale = [2, 1]\nangle = 20\nvariance = 3\n'
        for name in kernels
    )
    found = ask("compare", study, "data.csv", *XY, "--json")["models"]
    for fitted, kernel in zip(found, kernels.values(), strict=True):
        kernel.lengthscale = kernel.lengthscale.new_tensor([2, 1])
        matrix = td.RotatedKernel(kernel, 20)(kernel.lengthscale.new_tensor(x.to_numpy()))
        law = stats.multivariate_normal(cov=3 * matrix.to_dense().detach())
        close(fitted["log_likelihood"], law.logpdf(survey.v))


def test_sites_are_written_back_as_dates(ask, tmp_path):
    study = models("lengthscale = 3") + "[candidates]\nbounds = [[2020-01-01, 2020-01-06]]\n"
    study += 'points_per_axis = 6\ncolumns = ["date"]\n[study]\nsizes = [6]\ndraws = 10\n'
    arguments = [FAULTS / "dates.csv", "--coords", "date", "--value", "v", "--count", 3]
    found = ask("next", study, *arguments, "--json", "--plot", tmp_path / "next.png")
    assert sorted(found["sites"]) == [["2020-01-03"], ["2020-01-04"], ["2020-01-06"]]
    for _ in range(2):
        ask("run", study, "--out", tmp_path / "out")
    assert pd.read_csv(tmp_path / "out" / "designs.csv").date.tolist() == [
        f"2020-01-0{day}" for day in range(1, 7)
    ]


def test_rounded_field_notes_are_not_suggested_again(ask):
    study = (ROOT / "configs" / "example.toml").read_text("utf-8")
    arguments = [FAULTS / "rounded_sites.csv", "--coords", "x,y", "--value", "value"]
    sites = ask("next", study, *arguments, "--count", 5, "--json")["sites"]
    assert cdist(sites, pd.read_csv(FAULTS / "rounded_sites.csv")[["x", "y"]]).min() > 0.4


def test_when_no_model_fits_that_comes_first_and_nothing_is_favoured(survey, ask):
    survey.assign(v=survey.v + 1000).to_csv("high.csv")
    text = ask("compare", models(), "high.csv", *XY)
    assert text.startswith("All of the models fail")
    assert "--fit all" in text
    assert "favour" not in text
    assert ask("compare", models(), "high.csv", *XY, "--json")["winner"] is None


def test_the_answer_is_last_and_everything_fits_80_columns(survey, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    study = write(tmp_path, models('covariates = ["height", "soil"]', 'covariates = ["height"]'))
    assert command("compare", study, "data.csv", *XY, "--fit", "all", "--plot", "v.png") == 0
    out, err = capsys.readouterr()
    assert max(map(len, Text.from_ansi(out).plain.splitlines())) <= 80
    assert out.splitlines()[-1].startswith("The data ")
    assert "loo_log_score" in out
    assert "fitting model 'm0'" in err
    assert (tmp_path / "v.png").stat().st_size > 20_000


def test_pending_files_and_awkward_names(ask, tmp_path):
    study = (
        models()
        + '[candidates]\npoints = [[0, 0], [1.5, 0], [2.5, 0], [9, 9]]\ncolumns = ["-x", "y"]\n'
    )
    data = write(tmp_path, "-x;y;v\n0;0;1,5\n", "data.csv")
    arguments = [data, "--coords=-x,y", "--value", "v", "--decimal", ",", "--json"]
    first = ask("next", study, *arguments, "--out", tmp_path / "plan.csv")["sites"]
    assert first == [[1.5, 0]]
    for text, expected in (("-x;y\n", 1.5), ("-x;y\n1,500;0\n", 2.5), ("'-x,y\n1.5,0.0\n", 2.5)):
        pending = write(tmp_path, text, "pending.csv")
        assert ask("next", study, *arguments, "--pending", pending)["sites"] == [[expected, 0]]
    names = ["--coords", '"Easting, m","Northing, m"', "--value", "value", "--json"]
    assert ask("compare", models(), FAULTS / "comma_in_name.csv", *names)["rows"] == 2


@pytest.mark.parametrize(
    ("name", "study", "arguments", "message"),
    [
        ("compare", models() + GRID, ["--coords", "x"], "same axes"),
        ("compare", models(), ["--coords", "x", "--lonlat"], "and then the latitude"),
        ("compare", models(), ["--coords", "x,height", "--lonlat"], "lines 2, 3"),
        ("compare", models("lengthscale = [1, 2]"), ["--lonlat"], "unequal lengthscales"),
        ("compare", models("angle = 3"), [], "two lengthscales"),
        ("compare", models(), ["--plot", "picture.doc"], ".png"),
        ("compare", models('covariates = ["depth"]'), [], "no column 'depth'"),
        ("compare", models('covariates = ["soil"]\ncoefficients = {soil = 1}'), [], "'clay'"),
        ("next", models('covariates = ["height"]') + GRID, [], "give the candidates in a file"),
        ("compare", MODELS.replace('"matern"', '"gaussian"'), [], "called 'rbf'"),
        ("compare", (FAULTS / "nested_terms.toml").read_text("utf-8"), [], "12 deep"),
        ("compare", (FAULTS / "curly_quotes.toml").read_text("utf-8"), [], "curly quotes"),
        ("compare", (FAULTS / "windows_path.toml").read_text("utf-8"), [], "forward slashes"),
    ],
    ids=lambda case: case[-20:] if isinstance(case, str) else "",
)
def test_mistakes_are_named(survey, ask, name, study, arguments, message):
    assert message in ask(name, study, "data.csv", *XY, *arguments, status=1)


def test_unseen_levels_and_deficient_trends_are_named(survey, ask):
    survey[survey.soil != "sand"].assign(feet=survey.height * 3).to_csv("part.csv")
    arguments = ["part.csv", *XY, "--fit", "all"]
    text = ask("next", models('covariates = ["soil"]') + FILE, *arguments, status=1)
    assert "level 'sand' in " in text
    text = ask("compare", models('covariates = ["height", "feet"]'), *arguments, status=1)
    assert "mean.feet cannot be estimated" in text


def test_numeric_codes_can_be_a_factor(survey, ask):
    survey.assign(soil=survey.soil.map({"=peat": 2, "clay": 7, "sand": 10})).to_csv("codes.csv")
    text, codes = (
        ask("compare", models(f'{key} = ["soil"]'), name, *XY, "--fit", "mean", "--json")["models"][
            0
        ]
        for key, name in (("covariates", "data.csv"), ("factors", "codes.csv"))
    )
    close(codes["hyperparameters"]["mean.soil=10"], text["hyperparameters"]["mean.soil=sand"])


def test_running_out_of_memory_is_one_line(survey, ask, monkeypatch):
    def fail(*_):
        raise RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 8")

    monkeypatch.setattr(comparison, "examine", fail)
    assert "error: out of memory" in ask("compare", models(), "data.csv", *XY, status=1)


def test_labels_stay_text(ask, tmp_path):
    write_csv(tmp_path / "t.csv", ["a\rb", "c"], [["d\re", 1]])
    with (tmp_path / "t.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["a\rb", "c"], ["d\re", "1"]]


@pytest.mark.filterwarnings("default")
def test_a_font_without_the_characters_gives_one_warning(ask, tmp_path):
    study = (
        MODELS
        + GRID
        + '[study]\nsizes = [3]\ndraws = 10\ncriteria = [{name = "kl", label = "粗い模型"}]'
    )
    assert ask("run", study, "--out", tmp_path / "out").count("warning:") == 1


def test_serial_numbers_are_not_set_beside_dates(ask, tmp_path):
    study = models() + "[candidates]\nbounds = [[2000-01-01, 2020-01-01]]\npoints_per_axis = 6\n"
    data = write(tmp_path, "t,v\n43835,1\n43864,2\n", "data.csv")
    assert "the same way" in ask("next", study, data, "--coords", "t", "--value", "v", status=1)


def test_existing_sites_keep_the_columns_that_they_have(survey, ask, tmp_path):
    trend = models('covariates = ["soil"]\ncoefficients = {soil = {sand = 1}}', "")
    study = trend + FILE + 'errors = "sd"\n[study]\nsizes = [2]\ndraws = 9\n[existing]\n'
    write(tmp_path, "x,y,sd\n0,0,50\n", "some.csv")
    values = []
    for index, source in enumerate(
        ['file = "some.csv"', 'points = [[0, 0, "sand", 50]]', "points = [[0, 0]]"]
    ):
        ask("run", study + source, "--out", index)
        values.append(td.load_results(str(index)).results.value[0])
    assert values[0] == values[1] != values[2]
    assert "write those" in ask("run", study + "points = [[0, 0, 1, 50]]", status=1)


def test_stated_levels_hold_without_the_baseline_and_can_be_swept(survey, ask):
    trend = 'covariates = ["soil"]\ncoefficients = {soil = {clay = 2, sand = 1}}'
    part = survey[survey.soil != "=peat"]
    part.to_csv("part.csv")
    found = ask("compare", models(trend), "part.csv", *XY, "--json")["models"][0]
    expected = td.Model(td.matern(0.5), noise=0.05)
    residuals = part.v - part.soil.map({"clay": 2, "sand": 1})
    close(found["log_likelihood"], td.log_likelihood(expected, part[["x", "y"]], residuals))
    sweep = "[study]\nsizes = [2]\ndraws = 9\n[sweep]\nm0.coefficients.soil.sand = [1, 9]"
    ask("run", models(trend) + FILE + sweep, "--out", "out")
    assert td.load_results("out").results.value.diff()[1] > 50


def test_longitudes_may_be_written_either_way(survey, ask):
    found = []
    for east in (survey.x + 179, (survey.x + 359) % 360 - 180):
        survey.assign(x=east).to_csv("globe.csv")
        drift = models('covariates = ["x"]\nlengthscale = 90')
        found.append(ask("compare", drift, "globe.csv", *XY, "--lonlat", "--fit", "mean", "--json"))
    close(*(result["models"][0]["log_likelihood"] for result in found))

    rivals = [td.Model(td.matern(nu, 500), noise=0.1, lonlat=True) for nu in (0.5, 1.5)]
    campaign = td.Campaign(rivals, [[180.26, 0.26], [181.26, 0.26], [182.26, 0.26]])
    campaign.tell([[-179.7, 0.3], [-178.7, 0.3]], [1, 0])
    assert campaign.scores().isfinite().tolist() == [False, False, True]
    polar = td.grid([(-180, 180), (80, 90)], 3)
    assert td.score(rivals, td.optimize(rivals, polar, 5).points, "space_filling") > 500


@pytest.mark.filterwarnings("default")
def test_dates_stand_for_that_days_candidate_and_zones_are_not_mixed(ask, tmp_path):
    study = models() + '[candidates]\nfile = "days.csv"\ncolumns = ["date"]\n'
    days = "date\n" + "".join(f"2020-01-0{day}T14:00\n" for day in range(1, 6))
    write(tmp_path, days, "days.csv")
    arguments = [FAULTS / "dates.csv", "--coords", "date", "--value", "v", "--count", 2]
    sites = ask("next", study, *arguments, "--json")["sites"]
    assert sorted(sites) == [["2020-01-03T14:00:00"], ["2020-01-04T14:00:00"]]
    write(tmp_path, days.replace(":00", ":00+09:00"), "days.csv")
    assert "zone" in ask("next", study, *arguments, status=1)
