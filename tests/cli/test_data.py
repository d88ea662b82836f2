import json
import math

import pandas as pd
import pytest
import torch

import torchdisc as td
from tests.study.support import GRID, MODELS, command, write
from tests.support import EXAMPLE, close, model

SITES = td.grid([(0, 3), (0, 3)], 7)
X = SITES[::4]
Y = td.sample(model(1.5, noise=0.1), X, 1, seed=0)[0]
COLUMNS = ["--coords", "x,y", "--value", "v"]


@pytest.fixture
def files(tmp_path):
    rows = "".join(f"{x};{y};{v}\n" for (x, y), v in zip(X.tolist(), Y.exp().tolist(), strict=True))
    data = write(tmp_path, "Survey of 2026\n X ; Y ;V\n" + rows.replace(".", ","), "data.csv")
    return write(tmp_path, MODELS + GRID + 'columns = ["x", "y"]'), data


def printed_json(capsys, *arguments, status=0):
    assert command(*arguments, "--json") == status
    return json.loads(capsys.readouterr().out)


def test_compare_needs_only_models_and_gives_the_librarys_answer(files, tmp_path, capsys):
    arguments = [
        "compare",
        write(tmp_path, MODELS),
        files[1],
        *COLUMNS,
        "--log",
        "--fit",
        "lengthscale, noise",
    ]
    reported = printed_json(capsys, *arguments)["models"]
    expected = td.compare(EXAMPLE, X, Y, fit=["lengthscale", "noise"])
    assert [row["name"] for row in reported] == ["rough", "smooth"]
    close([row["log_likelihood"] for row in reported], expected.log_likelihood)
    close([row["posterior"] for row in reported], expected.posterior)
    close(
        reported[1]["hyperparameters"]["lengthscale"],
        expected.models[1].hyperparameters["lengthscale"],
        1e-5,
    )
    assert command(*arguments) == 0
    assert "do not decide yet" in capsys.readouterr().out


def test_compare_shows_bic_and_says_when_all_models_are_wrong(files, tmp_path, capsys):
    study = write(
        tmp_path, MODELS.replace("nu =", "variance = 1e-3\nnu =").replace("1.07", "[1, 1]")
    )
    assert command("compare", study, files[1], *COLUMNS, "--fit", "lengthscale") == 0
    output = capsys.readouterr().out
    assert "bic_posterior" in output
    assert "All of the models fail" in output


def test_next_allows_for_pending_sites_and_stops_at_the_threshold(files, tmp_path, capsys):
    campaign = td.Campaign(EXAMPLE, SITES)
    campaign.tell(X, Y)
    expected, arguments = campaign.ask(3), ["next", *files, *COLUMNS, "--log"]
    assert command(*arguments, "--count", "2", "--out", tmp_path / "asked.csv") == 0
    assert "Measure next at" in capsys.readouterr().out
    close(pd.read_csv(tmp_path / "asked.csv")[["x", "y"]], expected[:2])
    close(
        printed_json(capsys, *arguments, "--pending", tmp_path / "asked.csv")["sites"], expected[2:]
    )
    write(tmp_path, files[0].read_text() + '\n[existing]\nfile = "asked.csv"')
    close(
        printed_json(capsys, *arguments, "--pending", tmp_path / "asked.csv")["sites"], expected[2:]
    )
    stopped = printed_json(capsys, *arguments, "--threshold", "0.501")
    assert (stopped["done"], stopped["sites"]) == (True, [])


def test_size(files, capsys):
    found = printed_json(capsys, "size", files[0], "--hit-rate", "0.6")
    assert (
        found["n"] == len(found["sites"]) == len(td.sample_size(EXAMPLE, SITES, 0.6, seed=3).points)
    )
    close(found["hit_rate"], td.exact_hit_rate(EXAMPLE, torch.tensor(found["sites"])))
    short = printed_json(
        capsys, "size", files[0], "--hit-rate", "0.99", "--max-size", "3", status=1
    )
    assert (short["reached"], short["n"]) == (False, 3)


@pytest.mark.parametrize(
    ("rows", "options", "cause"),
    [
        ("0,0,1\n1,1,2\n\n0,0,3\n", [], "repeated sites (lines 2, 5)"),
        ("0,0,1\n1,1,NA\n", [], "--drop-missing"),
        ("0,0,1\n1,1,-999\n", ["--missing", "-999"], "--drop-missing"),
        ("0,0,1\n1,1,0\n", ["--log"], "lines 3"),
        ("0,0,1\n", ["--fit", "noize"], "did you mean 'noise'"),
        ("0,0,1\n", ["--decimal", "x"], "--decimal"),
        ("0,0,1\n", ["--coords", "y,x"], "same order"),
        ("0,0,1\n", ["--out", "."], "new file"),
    ],
)
def test_mistakes(rows, options, cause, files, tmp_path, capsys):
    assert (
        command("next", files[0], write(tmp_path, f"x,y,v\n{rows}", "bad.csv"), *COLUMNS, *options)
        == 1
    )
    assert cause in capsys.readouterr().err


def test_replicates_with_fitted_noise_and_rows_dropped_on_request(files, tmp_path, capsys):
    data = write(tmp_path, "x,y,v\n0,0,1\n1,1,2\n0,0,3\n2,1,1E31\n", "rough.csv")
    assert command("compare", files[0], data, *COLUMNS, "--fit", "noise", "--drop-missing") == 0
    assert "dropped 1 rows with missing values (lines 5)" in capsys.readouterr().err


@pytest.mark.slow
def test_a_period_is_integrated_over_to_a_tolerance_and_its_posterior_drawn(tmp_path, capsys):
    study = write(
        tmp_path, '[[models]]\nkernel = "rbf"\n[[models]]\nkernel = "periodic"\nperiod = 5\n'
    )
    rows = "".join(f"{t},{math.sin(2 * t) + 0.1 * math.cos(37 * t)}\n" for t in range(16))
    data, picture = write(tmp_path, f"t,y\n{rows}", "data.csv"), tmp_path / "verdict.svg"
    flags = "--coords=t", "--value=y", "--unknown=all", "--tolerance=0.004", "--plot", picture
    assert command("compare", study, data, *flags, "--json") == 0
    found = json.loads(capsys.readouterr().out)["models"][1]
    assert found["evidence_error"] <= 0.004
    assert found["medians"]["period_length"] == pytest.approx(math.pi, 0.01)
    assert "period_length" in picture.read_text()
