import json

import pandas as pd
import pytest
import torch

import torchdisc as td
from tests import rate_laws
from tests.study.support import command, write
from tests.support import ROOT, close

STUDY = (ROOT / "configs" / "rate_laws.toml").read_text("utf-8")
DATA = "q,p,v,u\n20,5,0.61,6.6\n20,15,1.06,10.9\n20,30,,14.8\n5,40,0.43,3.5\n50,55,3.90,39.0\n"
DECAYS = """
[[models]]
mean = "exp(-theta*t)"
noise = 0.001
unknown = { theta = { distribution = "LogUniform", low = 0.1, high = 10 } }
[[models]]
mean = "sqrt(1 - k*t)"
noise = 0.001
unknown = { k = [0, 1] }
"""


@pytest.mark.slow
def test_next_reads_several_value_columns_by_name(tmp_path, capsys):
    files = write(tmp_path, STUDY), write(tmp_path, DATA, "data.csv")
    assert command("next", *files, "--coords=p,q", "--value=v,u", "--json", "--tolerance=0.03") == 0
    printed, table = capsys.readouterr(), pd.read_csv(files[1])
    found = json.loads(printed.out)
    expected = [rate_laws.log_evidence(k, table[["p", "q"]], table[["u", "v"]]) for k in range(4)]
    close([row["log_evidence"] for row in found["models"]], expected, 0, 0.1)
    assert (len(found["sites"]), "without v" in printed.err) == (1, True)
    assert command("compare", *files, "--coords=p,q", "--value=u") == 1
    assert "each of the outputs u,v" in capsys.readouterr().err


def test_that_no_law_fits_comes_first(tmp_path, capsys):
    files = write(tmp_path, DECAYS), write(tmp_path, "t,c\n1,0.2\n2,0.9\n0.5,0.1\n", "data.csv")
    assert command("compare", *files, "--coords=t", "--value=c") == 0
    printed = capsys.readouterr().out
    assert printed.startswith("All of the models fail")
    assert "under 50.0% of its prior" in printed


def test_the_case_study_runs_from_its_file(tmp_path):
    text = STUDY.replace("runs = 1000", "runs = 3\nkeep = true").replace(", { name =", "] # ")
    assert command("run", write(tmp_path, text), "--out", tmp_path / "out") == 0
    found = td.load_results(tmp_path / "out")
    assert found.results.hit_rate[0] == 1
    close(found.results.mean_size[0], found.traces.sites.mean())
    x, y = (
        torch.tensor(found.paths[columns].to_numpy())
        for columns in (["p", "q"], ["observed_u", "observed_v"])
    )
    assert ((y - rate_laws.KNOWN.mean(x)).abs() < 4 * torch.tensor([0.35, 0.0023]).sqrt()).all()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("k2*p*q/(1 + a*p)^2", "k2*p*q/(1 + a*r)^2", "unknown name 'r'"),
        ('true_model = "shared"', 'true_model = "sharde"', "did you mean 'shared'"),
        ('columns = ["p", "q"]', "", "unknown name 'p'"),
        ('"mutual_information"', '"kl_gain"', "must list its sites"),
    ],
)
def test_slips_in_the_file(old, new, cause, tmp_path, capsys):
    assert command("run", write(tmp_path, STUDY.replace(old, new)), "--out", tmp_path / "out") == 1
    assert cause in capsys.readouterr().err


def test_a_study_refits_runs_with_several_outputs(tmp_path):
    text = "".join(
        f'[[models]]\nmean = {{ u = "a*{law}", v = "a*x1" }}\n'
        "parameters = { a = 1 }\nnoise = 1e-4\n"
        for law in ("exp(-x1)", "1/(1 + x1)")
    )
    text += "[candidates]\nbounds = [[1, 4]]\npoints_per_axis = 7\n"
    text += '[study]\ncriteria = ["mean_gap"]\nsizes = [3]\nruns = 2\nfit = ["a"]\nfit_runs = 4\n'
    assert command("run", write(tmp_path, text), "--out", tmp_path / "out") == 0
    results = td.load_results(tmp_path / "out").results
    assert results.fitted_hit_rate[0] == 1 and results.failed_fits[0] == 0
