"""Input that the commands once misread, refused without cause, or refused too late."""

import errno
from pathlib import Path

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize, stats
from torch.distributed.run import get_args_parser

import torchdisc as td
from tests.release import surface
from tests.study.support import command, write
from tests.support import ROOT, close
from torchdisc.analysis import campaign, comparison
from torchdisc.study.tables import read_table

FAULTS = ROOT / "tests" / "faults"
LAWS, HALVES = ((FAULTS / f"{name}.toml").read_text("utf-8") for name in ("laws", "halves"))
DECAY, HEATING, WHOLE = (FAULTS / f"{name}.csv" for name in ("decay", "heating", "whole"))
XY = "--coords=x", "--value=y"


@pytest.fixture
def no_work(monkeypatch):
    for module in (campaign, comparison):
        monkeypatch.setattr(module, "weigh", lambda *_: pytest.fail("the work has begun"))


def test_log_says_what_a_formula_describes_and_its_advice_works(call):
    said = call("compare", LAWS, DECAY, *XY, "--log")[1]
    assert "taken to describe log(y)" in said and '"log(a*exp(-b*x))"' in said
    advised = LAWS.replace('"a*exp(-b*x)"', '"log(a*exp(-b*x))"')
    found = call("compare", advised, DECAY, *XY, "--log-values", "--json")[0]
    x, y = pd.read_csv(DECAY).to_numpy().T
    close(found["models"][0]["log_likelihood"], stats.norm(-x / 2, 0.1).logpdf(np.log(y)).sum())
    said = call("size", LAWS, "--hit-rate=0.6", "--draws=9", "--given", DECAY, *XY, "--log")[1]
    assert "taken to describe log(y)" in said
    assert "describe" not in call("compare", LAWS, DECAY, *XY)[1]


def test_every_option_of_run_has_a_spelling_that_torchrun_passes_on():
    parser, flags = get_args_parser(), surface.flags()["run"]
    assert {"--log", "--log-values"} <= flags.keys()
    for flag in flags.keys() - {"--log"}:
        arguments = ["run", "study.toml", flag]
        assert parser.parse_args(["-m", "torchdisc", *arguments]).training_script_args == arguments


def least_squares(x, y):
    """The greatest log-likelihood of the exponential law, and its noise."""
    constants = optimize.curve_fit(lambda x, a, b: a * np.exp(-b * x), x, y, [y[0], 0.5])[0]
    noise = np.mean((y - constants[0] * np.exp(-constants[1] * x)) ** 2)
    return -len(y) / 2 * (np.log(2 * np.pi * noise) + 1), noise


@pytest.mark.parametrize("name", ["compare", "next", "predict"])
def test_a_noise_that_is_fitted_need_not_be_stated(name, call):
    study = LAWS.replace("noise = 0.01\n", "")
    first = call(name, study, DECAY, *XY, "--fit=all", "--json")[0]["models"][0]
    expected = least_squares(*pd.read_csv(DECAY).to_numpy().T)
    close([first["log_likelihood"], first["hyperparameters"]["noise"]], expected, 1e-3)
    assert "noise must be a positive" in call(name, study, DECAY, *XY, "--fit=a,b", status=1)[1]


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_library_fits_an_unstated_noise_and_refuses_it_elsewhere(unit):
    x, y = pd.read_csv(DECAY).to_numpy().T
    laws = [
        td.Model(mean=mean, inputs=["x"], parameters={"a": unit, "b": 0.5})
        for mean in ("a*exp(-b*x)", "a/(1 + b*x)")
    ]
    found = td.compare(laws, x[:, None], unit * y, fit="all")
    close([found.log_likelihood[0].item(), found.models[0].noise], least_squares(x, unit * y), 1e-3)
    assert laws[0].noise == 0
    for refused in (
        lambda: td.compare(laws, x[:, None], y),
        lambda: td.Posterior(laws, x[:, None], y),
        lambda: td.sample(laws[0], x[:, None], 1, seed=0),
        lambda: td.simulate(laws, x[:, None], draws=9, seed=0, fit="all"),
    ):
        with pytest.raises(ValueError, match="noise must be a positive variance"):
            refused()


def test_each_outputs_unstated_noise_is_fitted(call):
    study = '[[models]]\nmean = { t = "a*y", T = "300" }\nparameters = { a = 1 }\n' * 2
    found = call("compare", study, HEATING, "--coords=y", "--value=t,T", "--fit=all", "--json")[0]
    t, heat, y = pd.read_csv(HEATING).to_numpy().T
    values = found["models"][0]["hyperparameters"]
    expected = np.mean((t - y * (t @ y) / (y @ y)) ** 2), np.mean((heat - 300) ** 2)
    close([values["noise.t"], values["noise.T"]], expected, 1e-3)


def test_size_takes_an_unstated_noise_from_the_data_in_hand(call, tmp_path):
    study = (
        '[[models]]\nmean = "0.1*x"\n@[[models]]\nmean = "0.02*x^2"\n@' + LAWS[LAWS.index("[c") :]
    )
    study += 'columns = ["x"]'
    arguments = "--given", WHOLE, *XY, "--fit=noise", "--hit-rate=0.7", "--draws=50", "--json"
    unstated, stated = (
        call("size", study.replace("@", noise), *arguments)[0] for noise in ("", "noise = 7\n")
    )
    assert unstated == stated
    assert "true value" in call("size", study.replace("@", ""), *arguments[4:7], status=1)[1]


@pytest.mark.parametrize("coords", ["t,T", "T,t"])
def test_inputs_that_differ_only_in_case(coords, call):
    study = (FAULTS / "heating.toml").read_text("utf-8")
    found = call("compare", study, HEATING, f"--coords={coords}", "--value=y", "--json")[0]
    t, heat, y = pd.read_csv(HEATING).to_numpy().T
    means = np.exp(-t * np.exp(-300 / heat)), np.exp(-0.4 * t)
    expected = stats.norm(means, 0.001**0.5).logpdf(y).sum(-1)
    close([model["log_likelihood"] for model in found["models"]], expected)


def test_covariates_and_outputs_that_differ_only_in_case(call, tmp_path):
    t, heat, y = pd.read_csv(HEATING).to_numpy().T
    trend = '[[models]]\nkernel = "nugget"\ncovariates = ["{0}"]\ncoefficients = {{ {0} = 0.01 }}\n'
    study, flags = trend.format("T") + trend.format("t"), ("--coords=t", "--value=y", "--json")
    study = study.replace('nugget"', 'rbf"\nlengthscale = 1e-3\nnoise = 1')
    write(tmp_path, "t,T,y\n1,300,0.7\n2,310,0.5\n3,350,0.6\n", "apart.csv")
    write(tmp_path, "t,y\n1,0.7\n2,0.5\n3,0.6\n", "alike.csv")
    for file, column in (("apart.csv", [300, 310, 350]), ("alike.csv", [1, 2, 3])):
        laws = stats.norm(0.01 * np.array([column, [1, 2, 3]]), 2**0.5)
        found = call("compare", study, file, *flags)[0]["models"]
        close([m["log_likelihood"] for m in found], laws.logpdf([0.7, 0.5, 0.6]).sum(-1))

    study = '[[models]]\nmean = { t = "y", T = "300*y" }\nnoise = { t = 1, T = 400 }\n' * 2
    found = call("compare", study, HEATING, "--coords=y", "--value=T,t", "--json")[0]["models"]
    expected = stats.norm(y).logpdf(t).sum() + stats.norm(300 * y, 20).logpdf(heat).sum()
    close(found[0]["log_likelihood"], expected)


def test_swapped_axes_that_differ_only_in_case_are_refused(call):
    grid = '[candidates]\nbounds = [[1, 4], [300, 350]]\npoints_per_axis = 3\ncolumns = ["t", "T"]'
    study = (FAULTS / "heating.toml").read_text("utf-8") + grid
    assert "same order" in call("next", study, HEATING, "--coords=T,t", "--value=y", status=1)[1]
    table = pd.read_csv(HEATING)
    laws = [td.Model(mean=mean, inputs=["t", "T"], noise=1) for mean in ("t", "T")]
    with pytest.raises(ValueError, match="same order"):
        td.compare(laws, table[["T", "t"]], table.y)


def test_a_name_takes_no_column_that_belongs_to_another(tmp_path):
    path = write(tmp_path, "T (K),t (s)\n300,1\n310,2\n", "units.csv")
    assert read_table(path, ["t", "T"]).values.tolist() == [[1, 300], [2, 310]]
    assert read_table(path, ["T"]).values.tolist() == [[300], [310]]
    with pytest.raises(ValueError, match="no column 'T'"):
        read_table(write(tmp_path, "t,y\n1,2\n", "short.csv"), ["t", "T"])
    with pytest.raises(ValueError, match="fits columns 1"):
        read_table(write(tmp_path, "t,T (K)\n1,2\n", "unclear.csv"), ["T"])


def test_the_sites_between_the_data_can_all_be_chosen(call, tmp_path):
    found, said = call("next", HALVES, WHOLE, *XY, "--count=9", "--json")
    assert sorted(found["sites"]) == [[k + 0.5] for k in range(9)]
    assert "rounded" not in said
    write(tmp_path, "x,y\n0.3,1\n5,0\n", "notes.csv")
    said = call("next", HALVES.replace("0.5, 8.5", "0.26, 40.26"), "notes.csv", *XY)[1]
    assert "rounded coordinates, which are not chosen again (lines 3)" in said


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["predict", WHOLE, *XY, "--out=map.tif"], "CSV and no other format"),
        (["next", WHOLE, *XY, "--out=sites.XLSX"], ".csv"),
        (["size", "--hit-rate=0.9", "--out=sites.csv.gz"], ".csv"),
        (["compare", WHOLE, *XY, "--plot=verdict.tif"], ".png, .pdf, .svg"),
        (["predict", WHOLE, *XY, f"--out={'a' * 240}.csv"], "cannot write"),
        (["next", WHOLE, *XY, "--count=10"], "more than the 9 candidates"),
        (["next", WHOLE, *XY, "--count=2", "--pending=pending.csv"], "only 1 more"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_work(arguments, cause, call, no_work, tmp_path):
    write(tmp_path, "\n".join(["x", *(f"{k}.5" for k in range(8))]), "pending.csv")
    assert cause in call(arguments[0], HALVES, *arguments[1:], status=1)[1]
    assert {path.name for path in tmp_path.iterdir()} == {"pending.csv", "study.toml"}


@pytest.mark.parametrize("name", ["predict", "next"])
@pytest.mark.parametrize("flag", ["--out=map.csv", "--plot=map.png"])
def test_a_folder_that_cannot_be_written_is_found_first(name, flag, call, no_work, monkeypatch):
    def refuse(*_, **__):  # Permissions would not stop a superuser.
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "touch", refuse)
    assert "Permission denied" in call(name, HALVES, WHOLE, *XY, flag, status=1)[1]


@pytest.mark.parametrize("header", ["t,T", "T,t"])
def test_sites_with_missing_values_are_left_out_and_counted(header, call, tmp_path):
    study = (FAULTS / "heating.toml").read_text("utf-8")
    write(tmp_path, f"{header}\n3,3\n2,NA\n,4\n5,5\n", "sites.csv")
    arguments = HEATING, "--coords=t,T", "--value=y", "--sites=sites.csv"
    assert "--drop-missing" in call("predict", study, *arguments, status=1)[1]
    found, said = call("predict", study, *arguments, "--drop-missing", "--json")
    assert [row[:2] for row in found["predictions"]] == [[3, 3], [5, 5]]
    assert "sites.csv: 2 rows used; dropped 2 rows with missing values (lines 3, 4)" in said


GROUPS = '[[models]]\nmean = "a*x"\nparameters = { a = 1 }\nnoise = 1\n'


@pytest.mark.parametrize(
    ("more", "coords"),
    [
        ("", "x,group"),
        ('factors = ["group"]\n', "x"),
        ('[candidates]\nfile = "groups.csv"\ncolumns = ["x", "group"]', "x,group"),
        ('[candidates]\npoints = [[1, "a"], [2, "b"]]\ncolumns = ["x", "group"]', "x,group"),
    ],
)
def test_a_factor_in_a_formula_is_shown_how_to_be_written(more, coords, call, tmp_path):
    write(
        tmp_path,
        "x,group,y\n1,treated,2\n2,untreated,2\n3,treated,7\n4,untreated,3\n",
        "groups.csv",
    )
    arguments = "next" if "[c" in more else "compare", GROUPS * 2 + more, "groups.csv"
    said = call(*arguments, f"--coords={coords}", "--value=y", status=1)[1]
    assert "where(treated, a1, a0)*x" in said and "missing" not in said


def test_the_formulas_in_that_advice_work(call, tmp_path):
    write(tmp_path, "x,treated,y\n1,1,2\n2,0,2\n3,1,7\n", "groups.csv")
    study = GROUPS.replace("a*x", "(a + d*treated)*x").replace("a = 1", "a = 1, d = 1")
    study += GROUPS.replace("a*x", "where(treated, a1, a0)*x").replace("a = 1", "a0 = 1, a1 = 2")
    found = call("compare", study, "groups.csv", "--coords=x,treated", "--value=y", "--json")[0]
    close([m["log_likelihood"] for m in found["models"]], stats.norm.logpdf([0, 0, 1]).sum())


@pytest.mark.parametrize(
    "cell", ["<0.4", "< 0.4", "≤1", ">100", "<LOD", "ND", "n.d.", "BDL", "BLQ"]
)
def test_a_value_beyond_a_detection_limit_is_not_called_missing(cell, call, tmp_path):
    write(tmp_path, f"x,y\n1,2\n2,{cell}\n3,7\n", "lab.csv")
    said = call("compare", HALVES, "lab.csv", *XY, "--drop-missing", status=1)[1]
    assert "line 3" in said and "detection limit" in said and "missing" not in said


class Stretched(gpytorch.kernels.Kernel):
    has_lengthscale = True

    def __init__(self):
        super().__init__()
        self.stretch = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, x1, x2, diag=False, **_):
        gaps = self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, diag=diag)
        return (-gaps * self.stretch).exp()


def test_all_names_the_parameters_that_it_leaves_fixed(call, recwarn):
    x, y = pd.read_csv(WHOLE).to_numpy().T
    usual = [td.Model(td.matern(nu), unknown="all") for nu in (0.5, 0.8)]
    td.compare(usual, x[:, None], y)
    assert not recwarn
    with pytest.warns(UserWarning, match="no range for stretch of model 'mine'"):
        td.compare([usual[0], td.Model(Stretched(), unknown="all", name="mine")], x[:, None], y)
    study = f'[[models]]\nfactory = "{__name__}:Stretched"\n[[models]]\nkernel = "rq"\n'
    said = call("compare", study + "unknown = { alpha = [1, 2] }", WHOLE, *XY, "--unknown=all")[1]
    assert "no range for stretch" in said and "alpha" not in said


def test_printed_numbers_keep_the_digits_that_their_errors_need(tmp_path, capsys):
    laws = "".join(
        f'[[models]]\nmean = "{law}"\nparameters = {{ c = 1e9, a = 1 }}\nnoise = 0.01\n'
        for law in ("c + a*x", "c + a*x^2")
    )
    (tmp_path / "laws.toml").write_text(laws + '[candidates]\npoints = [[2.5]]\ncolumns = ["x"]\n')
    rows = [f"{x},{1e9 + x + 0.1 * (-1) ** x:.2f}" for x in range(6)]
    (tmp_path / "data.csv").write_text("\n".join(["x,y", *rows]))
    files = tmp_path / "laws.toml", tmp_path / "data.csv"
    assert command("predict", *files, "--coords=x", "--value=y", "--fit=all") == 0
    printed = capsys.readouterr().out
    assert "c 1000000000.04" in printed and "1000000002.5" in printed
