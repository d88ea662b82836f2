"""Files and flags that could give a wrong number, and what the commands say of them."""

import json

import numpy as np
import pandas as pd
import pytest

import torchdisc as td
from tests.study.support import GRID, MODELS, cells, command, units, write
from tests.support import ROOT, close
from torchdisc.study.plan import planning as plan
from torchdisc.study.tables import TableOptions, read_table

FAULTS = ROOT / "tests" / "tables" / "faults"
TWO = (FAULTS / "two.toml").read_text()
pytestmark = pytest.mark.filterwarnings("always:::torchdisc")


@pytest.fixture
def compare(tmp_path, capsys):
    def call(study, data, *flags, status=0):
        data = write(tmp_path, data, "data.csv") if isinstance(data, str) else data
        capsys.readouterr()
        assert command("compare", write(tmp_path, study), data, *flags) == status
        out, said = capsys.readouterr()
        return json.loads(out)["models"] if "--json" in flags else " ".join(out.split()), said

    return call


def test_dates_without_separators_count_in_days(compare):
    flags = FAULTS / "compact_dates.csv", "--coords=sampled", "--value=level", "--fit=all", "--json"
    models, said = compare(TWO, *flags)
    close([row["log_likelihood"] for row in models], [-4.7281, 5.0056], 0, 1e-4)
    assert "'sampled' was read as dates" in said
    models, said = compare(TWO, *flags, "--no-compact-dates")
    close([row["log_likelihood"] for row in models], [-10.7538, -5.8451], 0, 1e-4)


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M%S", "%Y%m%dT%H%M%S"])
def test_other_compact_forms(form, tmp_path):
    dates = pd.date_range("2020-09-01", periods=14, freq="MS")
    path, expected = write(tmp_path, "\n".join(["t", *dates.strftime(form)])), dates.values
    table = read_table(path, ["t"], TableOptions(compact_dates=True))
    close(table.values[:, 0], expected.astype("M8[D]").astype(float))


def test_unclear_or_faulty_dates_are_refused_and_coordinates_are_left_alone(tmp_path):
    dates = pd.date_range("2020-09-14", periods=30, freq="9D")
    for form in ("%d%m%Y", "%y%m%d", "%Y%j"):
        with pytest.raises(ValueError, match="order is not certain"):
            read_table(write(tmp_path, "\n".join(["t", *dates.strftime(form)])))
    with pytest.raises(ValueError, match=r"line 32.*20211332 is not a date"):
        read_table(write(tmp_path, "\n".join(["t", *dates.strftime("%Y%m%d"), "20211332"])))
    for first, step in ((200_010, 100), (200_001, 1), (181_072, 40), (2_459_000, 3)):
        eastings = first + step * np.arange(11)
        assert read_table(write(tmp_path, "\n".join(["x", *map(str, eastings)]))).forms == [None]


@pytest.mark.parametrize(
    "text",
    [
        "# a note\nt\tv\n--\t-----\n1.5\t2\n3\t4\n",
        "t\tv\nN\t10s\n1.5\t2\n3\t4\n",
        "t\tv\n14n\t8N\n1.5\t2\n3\t4\n",
        "=======\nt     v\n=======\n1.5   2\n3     4\n=======\n",
        "| t | v |\n|---|--:|\n| 1.5 | 2 |\n| 3 | 4 |\n",
        "  t  | v\n-----+---\n 1.5 | 2\n 3   | 4\n",
    ],
)
@pytest.mark.parametrize("columns", [["t", "v"], None])
def test_a_line_under_the_names_is_passed_over(text, columns, tmp_path):
    assert read_table(write(tmp_path, text), columns).values.tolist() == [[1.5, 2], [3, 4]]


def test_an_rdb_file_is_read_and_dashes_among_data_are_not_dropped(tmp_path):
    expected = np.loadtxt(FAULTS / "rule_line.rdb", skiprows=2)
    close(read_table(FAULTS / "rule_line.rdb").values, expected, 0)
    for text in ("t,v\n1,2\n--,--\n3,4\n", "t,v\n1,2\n3,4\n--,--\n"):
        with pytest.raises(ValueError, match="not a finite number"):
            read_table(write(tmp_path, text))


SPACE_TIME = """
[[models]]
kernel = "product"
noise = 0.01
terms = [
    { kernel = "matern", nu = 1.5, lengthscale = 150, dims = [0, 1] },
    { kernel = "exponential", lengthscale = 3, dims = [2] },
]
[[models]]
kernel = "matern"
nu = 1.5
lengthscale = [150, 150, 3]
noise = 0.01
"""


@pytest.mark.slow
def test_the_commands_take_space_and_time_on_the_globe(compare, tmp_path, capsys):
    flags = FAULTS / "stations.csv", "--coords=lon,lat,day", "--value=value", "--lonlat"
    models = compare(SPACE_TIME, *flags, "--json", "--plot", tmp_path / "verdict.png")[0]
    close([row["log_likelihood"] for row in models], [-19.7135, -28.7161], 0, 1e-4)
    grid = "[candidates]\nbounds = [[6, 9], [47, 50], [4, 5]]\npoints_per_axis = 3\n"
    assert command("next", write(tmp_path, SPACE_TIME + grid), *flags, "--unknown=all") == 0
    assert "lengthscale = [[43, 430], [43, 430], [0.1, 1]]" in capsys.readouterr().out


@pytest.mark.parametrize("names", ["StationLat,StationLong", "site_latitude,x", "PlatLat,PlatLon"])
def test_a_latitude_in_first_place_is_named(names, compare):
    data, flags = f"{names},v\n1,2,3\n4,5,6\n", ("--value=v", "--lonlat")
    said = compare(TWO, data, f"--coords={names}", *flags, status=1)[1]
    assert f"{names.split(',')[0]!r} looks like the latitude" in said
    compare(TWO, data, "--coords=" + ",".join(names.split(",")[::-1]), *flags)


def test_a_constant_and_a_nugget_have_two_parameters(compare):
    study = '[[models]]\nkernel = "constant"\n[[models]]\nkernel = "nugget"\n'
    flags = FAULTS / "nights.csv", "--coords=t", "--value=y", "--json"
    models = compare(study, *flags, "--fit=all")[0]
    assert [row["free_parameters"] for row in models] == [2, 2]
    close(models[0]["log_likelihood"], models[1]["log_likelihood"], 0, 1e-3)
    y, nugget = pd.read_csv(flags[0]).y, compare(study, *flags, "--unknown=all")[0][1]
    close(np.mean(nugget["intervals"]["mean"]), y.mean(), 0, 0.01)


SOILS = "x,soil,v\n0,clay,1\n1,loam,2\n2,{},1.5\n3,loam,2\n4,clay,0\n"


@pytest.mark.parametrize(
    ("third", "words"),
    [("lome", "'lome' of soil"), ("sand", "'sand' of soil"), ("loam", None)],
)
def test_a_level_that_the_coefficients_leave_out_is_named_with_its_line(third, words, compare):
    stated = 'covariates = ["soil"]\ncoefficients = { soil = { loam = 0.1 } }\n'
    said = compare(TWO + stated, SOILS.format(third), "--coords=x", "--value=v")[1]
    assert f"{words} (" in said and "lines 4)" in said if words else "warning" not in said


def test_only_the_probability_that_decides_is_printed(compare):
    study = TWO.replace('"exponential"', '"nugget"')
    flags = FAULTS / "rule_line.rdb", "--coords=jd", "--value=speed", "--fit=all"
    for rule, shown, hidden in (
        ("bic", "bic_posterior", "posterior"),
        ("likelihood", "posterior", "bic_posterior"),
    ):
        model = compare(study, *flags, f"--verdict={rule}", "--json")[0][0]
        text = compare(study, *flags, f"--verdict={rule}")[0]
        assert model["probability"] == model[shown]
        assert f"{model[shown]:.4f}" in text and f"{model[hidden]:.4f}" not in text


@pytest.mark.parametrize(("level", "advised"), [(0, False), (9, True)])
def test_the_logarithm_is_advised_only_where_it_exists(level, advised, compare):
    y = np.random.default_rng(0).normal(level, 1, 60) + 40 * (np.arange(60) % 20 == 7)
    data = pd.DataFrame({"x": np.arange(60), "v": y}).to_csv(index=False)
    text = compare(TWO, data, "--coords=x", "--value=v", "--fit=all")[0]
    assert "skewed or have outliers" in text
    assert ("--log" in text) == advised


def test_settings_that_a_command_does_not_use_are_named(compare):
    study = TWO + "[study]\nthreshold = 0.8\nfit = { period = [1, 2] }\n"
    said = compare(study, FAULTS / "nights.csv", "--coords=t", "--value=y")[1]
    assert "study.threshold, study.fit.period" in said


def test_rows_that_a_correction_changes_are_not_pooled_with_stored_ones(
    tmp_path, monkeypatch, capsys
):
    text = f'{MODELS}[[models]]\nkernel = "constant"\nnoise = 0.1\n{GRID}'
    text += '[study]\nsizes = [5]\ndraws = 10\nfit = ["variance", "mean"]\nfit_draws = 4\n'
    arguments = "run", write(tmp_path, text), "--out", tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(plan, "revision", lambda *_: "")
        assert command(*arguments) == 0
    before, name = units(tmp_path / "out"), cells(tmp_path / "out")[0].name
    assert command(*arguments) == 0
    assert "stored before a correction" in capsys.readouterr().err
    assert cells(tmp_path / "out")[0].name != name
    assert len(set(units(tmp_path / "out")) - set(before)) == len(before)
    assert td.load_results(tmp_path / "out").complete
    assert command(*arguments) == 0
    assert "before a correction" not in capsys.readouterr().err
