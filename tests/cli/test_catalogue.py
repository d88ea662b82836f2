"""`compare --by` and `compare --null`."""

import csv
import json

import numpy as np
import openpyxl
import pytest
from matplotlib import image

import torchdisc as td
from tests.study.support import command, finish, start, write
from tests.support import close
from torchdisc.cli.handlers import catalogue
from torchdisc.study.launch import Stopped

STUDY = "".join(
    f'[[models]]\nname = "{name}"\nkernel = "matern"\nnu = {nu}\nnoise = 0.05\n'
    for name, nu in (("rough", 0.5), ("smooth", 2.5))
)
NAMES = [
    "PG 0052",
    "pg 0052",
    "007",
    "7",
    "1.10",
    "1.1",
    "1e5",
    "=A1+1",
    "-5 b",
    "NA",
    "2021-03-04",
    "$x_",
    "a,b",
]
COLUMNS = ["--coords", "t", "--value", "flux"]
pytestmark = pytest.mark.usefixtures("in_a_folder")


@pytest.fixture
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path, STUDY)


def rows_of(names, size=lambda k: 8 + k):
    random = np.random.default_rng(0)
    rows = [
        [name, t, round(np.sin(t) + random.normal(0, 0.2), 4), 0.1, "ab"[i % 2]]
        for k, name in enumerate(names)
        for i, t in enumerate(random.uniform(0, 5 + k, size(k)).round(5).tolist())
    ]
    return [[name, t, float(y), *rest] for name, t, y, *rest in rows]


def save(rows, name="data.csv"):
    with open(name, "w", newline="") as file:  # noqa: PTH123
        csv.writer(file).writerows([["Object", "t", "flux", "error", "band"], *rows])
    return name


def table(name="out.csv"):
    with open(name, newline="") as file:  # noqa: PTH123
        return list(csv.DictReader(file))


def by_group(*flags, data="data.csv"):
    return command("compare", "study.toml", data, *COLUMNS, "--by", "object", *flags)


@pytest.mark.parametrize("is_workbook", [False, True])
def test_names_stay_as_they_are_written(is_workbook, tmp_path, capsys):
    rows = rows_of(NAMES)
    data = save(rows)
    if is_workbook:
        book, data = openpyxl.Workbook(), "data.xlsx"
        for row in [["Object", "t", "flux"], *rows]:
            book.active.append(row[:3])
            book.active.cell(book.active.max_row, 1).data_type = "s"
        book.save(data)
    assert by_group("--out", "out.csv", "--plot", "all.png", data=data) == 0
    printed = capsys.readouterr()
    assert "'PG 0052' and 'pg 0052', which are taken as different groups" in printed.err
    assert all(name in printed.out for name in NAMES)
    assert [row["group"] for row in table()] == [f"'{n}" if n[0] in "=-" else n for n in NAMES]
    models = [td.Model(td.matern(nu), noise=0.05) for nu in (0.5, 2.5)]
    for name, row in zip(NAMES, table(), strict=True):
        x, y = np.array([line[1:3] for line in rows if line[0] == name]).T
        close(float(row["log_evidence_smooth"]), td.log_likelihood(models[1], x[:, None], y))
        assert int(row["rows"]) == len(y)
    assert image.imread("all.png").std() > 0.05
    assert not list(tmp_path.glob("*.parts"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "keys"),
    [
        (["--unknown", "all"], ""),
        (["--unknown", "all"], 'covariates = ["band"]\n'),
        (["--fit", "all", "--errors", "error"], ""),
        (["--null", "rough", "--draws", "50", "--seed", "4"], ""),
    ],
)
def test_json_is_what_compare_prints_for_each_group_alone(flags, keys, tmp_path, capsys):
    write(tmp_path, STUDY + keys)
    rows = rows_of(["a", "b", "c"], lambda k: 26 + k)
    save(rows)
    assert by_group("--json", *flags) == 0
    groups = json.loads(capsys.readouterr().out)["groups"]
    assert list(groups) == ["a", "b", "c"]
    for name, found in groups.items():
        alone = save([row for row in rows if row[0] == name], "alone.csv")
        assert command("compare", "study.toml", alone, *COLUMNS, "--json", *flags) == 0
        expected = json.loads(capsys.readouterr().out)
        assert found.keys() == expected.keys() and found.get("p_value") == expected.get("p_value")
        for one, other in zip(found["models"], expected["models"], strict=True):
            assert one.keys() == other.keys()
            close(one["bic"], other["bic"], 0, 1e-3)


def test_each_group_that_cannot_be_analysed_has_its_reason_with_its_lines(capsys):
    rows = rows_of(["good", "gap", "negative", "code", "fine"], lambda _: 10)
    rows[12][2], rows[23][3], rows[34][2] = "", -0.1, -9999
    save(rows)
    assert by_group("--errors", "error", "--out", "out.csv", "--json") == 0
    groups = json.loads(capsys.readouterr().out)["groups"]
    errors = {row["group"]: row["error"] for row in table()}
    assert errors == {name: group.get("error", "") for name, group in groups.items()}
    assert not errors["good"] and not errors["fine"]
    assert "missing values in line 14" in errors["gap"]
    assert "negative error bar (lines 25)" in errors["negative"]
    assert "-9999 on line 36" in errors["code"]
    assert by_group("--drop-missing", "--missing=-9999", "--out", "more.csv") == 0
    assert [row["rows"] for row in table("more.csv")] == ["10", "9", "10", "9", "10"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--by", "objct"], "did you mean 'Object'"),
        (["--by", "t"], "asked for twice"),
        (["--by", "band", "--fit", "lenghtscale"], "did you mean"),
        (["--by", "band", "--log"], "no group could be analysed"),
        (["--by", "Object"], "missing values in column 'Object' on line 5"),
        (["--by", "band", "--out", "data.csv"], "new file"),
        (["--out", "out.csv"], "belongs to --by"),
        (["--draws", "9"], "belongs to --null"),
        (["--null", "rugh"], "did you mean 'rough'"),
    ],
)
def test_mistakes(flags, message, capsys):
    rows = rows_of(["a", "b"])
    rows[3][0] = ""
    assert command("compare", "study.toml", save(rows), *COLUMNS, *flags) == 1
    assert message in capsys.readouterr().err


def test_a_stopped_job_keeps_its_finished_groups_unless_the_work_has_changed(
    tmp_path, monkeypatch, capsys
):
    save(rows_of("abc", lambda k: 5 * 3**k))
    assert by_group("--out", "whole.csv") == 0
    analysed, batches, limit = catalogue._Catalogue.analysed, [], 2

    def stopping(self, batch):
        if len(batches) == limit:
            raise Stopped(15)
        batches.append(batch)
        return analysed(self, batch)

    monkeypatch.setattr(catalogue._Catalogue, "analysed", stopping)
    monkeypatch.setattr("torchdisc.study.launch._SIGNALS", [])
    assert by_group("--out", "out.csv") == 143
    first, _ = sorted((tmp_path / "out.csv.parts").iterdir())
    first.write_text(first.read_text().replace("0.", "1.", 1))
    batches, limit = [], 0
    assert by_group("--out", "out.csv", "--threshold", "0.9") == 143
    assert "resuming" not in capsys.readouterr().err
    limit = None
    assert by_group("--out", "out.csv") == 0
    assert "resuming: 1 groups are finished" in capsys.readouterr().err
    assert (batches, table()) == ([[2], [0]], table("whole.csv"))


@pytest.mark.slow
def test_two_ranks_write_what_one_does():
    save(rows_of("abcdef"))
    flags = ["--by", "object", "--null", "rough", "--draws", "40"]
    assert command("compare", "study.toml", "data.csv", *COLUMNS, *flags, "--out", "one.csv") == 0
    status, output = finish(
        start("compare", "study.toml", "data.csv", *COLUMNS, *flags, "--out", "two.csv", ranks=2)
    )
    assert status == 0, output
    assert output.count("Of 6 groups") == 1
    assert table("two.csv") == table("one.csv")


@pytest.mark.slow
def test_a_p_value_in_words_and_in_a_picture(capsys):
    rows = rows_of(["a"], lambda _: 30)
    flags = ["--null", "rough", "--draws", "400", "--plot", "test.png"]
    assert command("compare", "study.toml", save(rows), *COLUMNS, *flags) == 0
    x, y = np.array([row[1:3] for row in rows]).T
    models = [td.Model(td.matern(nu), noise=0.05) for nu in (0.5, 2.5)]
    test = td.significance(models, x[:, None], y, draws=400)
    count, text = (
        int((test.simulated >= test.statistic).sum()),
        " ".join(capsys.readouterr().out.split()),
    )
    assert (
        f"against rough are {test.statistic:.2f}. Of 400 data sets drawn from it, {count} " in text
    )
    assert image.imread("test.png").std() > 0.05


@pytest.mark.slow
def test_the_commands_take_a_long_series(tmp_path, capsys):
    write(tmp_path, STUDY + "[candidates]\nbounds = [[6, 9]]\npoints_per_axis = 4\n")
    arguments = "study.toml", save(rows_of(["a"], lambda _: 10_500)), *COLUMNS
    for name in ("compare", "next", "predict"):
        assert command(name, *arguments, "--json", "--plot", f"{name}.png") == 0
        assert json.loads(capsys.readouterr().out)["rows"] == 10_500


def test_with_the_checks_a_group_that_no_model_fits_has_no_winner():
    rows = rows_of("ab", lambda k: 20)
    save([[name, t, flux * (50 if name == "a" else 1), *rest] for name, t, flux, *rest in rows])
    assert by_group("--out", "quick.csv") == by_group("--out", "checked.csv", "--json") == 0
    assert [row["winner"] for row in table("quick.csv")] == ["rough", "smooth"]
    assert [row["winner"] for row in table("checked.csv")] == ["", "smooth"]
    assert "Every model fails" in table("checked.csv")[0]["remarks"]
