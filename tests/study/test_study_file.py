import numpy as np
import pytest
import torch

from tests.study.support import GRID, MODELS, SMALL, command, models_of, write
from tests.support import ROOT, close, scipy_matern
from torchdisc.study.file.loading import load_study
from torchdisc.study.file.reading import read_study
from torchdisc.study.plan.planning import make_plan


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("draws", "drows", "study: unknown key 'drows'; did you mean 'draws'?"),
        (
            "theta",
            "lenghtscale",
            "models[1]: unknown key 'lenghtscale'; did you mean 'lengthscale'?",
        ),
        ("[candidates]", "[candidate]", "did you mean 'candidates'?"),
        ('"matern"', '"matren"', "did you mean 'matern'?"),
        ('"l2"', '"freshet"', "did you mean 'frechet'?"),
        ('"l2"', '{name = "l2", lable = "a"}', "did you mean 'label'?"),
        ('"l2"', '{name = "l2", worst_case = {smoth = {nu = [1]}}}', "did you mean 'smooth'?"),
        ('"l2"', '{name = "l2", worst_case = {smooth = {nu = {lo = 1}}}}', "did you mean 'low'?"),
        ('"l2"', '"kl"', "stands twice"),
        ("nu = 1.5", "", "models[0]: a matern kernel needs a value for nu"),
        ('kernel = "matern"', "", "models[0]: the key kernel is required"),
        ("nu = 1.5", 'nu = "1.5"', "models[0].nu: Input should be a valid number, not '1.5'"),
        ("nu = 1.5", "nu = nan", "finite"),
        ("nu = 1.5", "nu = 1,5", "not valid TOML"),
        ("nu = 1.5", "nu = 1.5\nperiod = 2", "has no period"),
        ("nu = 1.5", "nu = 1.5\nprior = 0.5", "every model a prior"),
        ("nu = 1.5", "nu = 1.5\nlengthscale = [1, 2, 3]", "3 lengthscales"),
        ("theta = 1.07", "theta = -1", "models[1].theta: Input should be greater than 0"),
        ("theta = 1.07", "theta = 1\nlengthscale = 1", "not both"),
        ("[4, 6]", "[4, 50]", "more than the 49 candidates"),
        ("sizes = [4, 6]", "", "study.sizes"),
        ("points_per_axis = 7", "points_per_axis = 100000", "limit"),
        ("points_per_axis = 7", 'file = "a.csv"', "exactly one"),
        (GRID, '[candidates]\nfile = "absent.csv"\n', "absent.csv"),
        (GRID, "", "no [candidates]"),
        ("5000", "1e14", "work units"),
        ("5000", '5000\nfit = ["theta"]', "entry of fit"),
        ("5000", "5000\n[sweep]\nnoize = [1]", "did you mean 'noise'?"),
        ("5000", "5000\n[sweep]\nsmoth.nu = [1]", "did you mean 'smooth'?"),
        ("5000", "5000\n[sweep]\nnoise = 1", "sweep.noise"),
        ("5000", "5000\n[sweep]\nnoise = [0, -1]", "greater than or equal to 0"),
        ("5000", "5000\n[existing]\npoints = [[1, 1], [1, 1]]", "repeated sites (points 1, 2)"),
    ],
)
def test_mistakes_get_their_cause_and_write_nothing(old, new, cause, tmp_path, capsys):
    assert (
        command("run", write(tmp_path, SMALL.replace(old, new, 1)), "--out", tmp_path / "out") == 1
    )
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_missing_device_is_named(tmp_path, capsys):
    assert command("run", write(tmp_path, SMALL), "--device", "cuda") == 1
    assert "cuda is not available" in capsys.readouterr().err


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_as_windows_saves_them(encoding, tmp_path):
    (tmp_path / "saved.toml").write_bytes(
        f"# Matérn\n{SMALL}".replace("\n", "\r\n").encode(encoding)
    )
    assert read_study(tmp_path / "saved.toml") == read_study(write(tmp_path, SMALL))


def test_kernels_follow_their_documented_formulas(tmp_path):
    text = """
    [[models]]
    kernel = "sum"
    variance = 2
    terms = [
        { kernel = "exponential", theta = [2, 4], variance = 0.3 },
        { kernel = "linear", dims = [1] },
        { kernel = "constant", variance = 5 },
        { kernel = "rq", lengthscale = 0.7, alpha = 3 },
        { kernel = "product", terms = [
            { kernel = "rbf", lengthscale = 1.1 },
            { kernel = "periodic", period = 0.9, lengthscale = 1.7, dims = [0], variance = 4 },
        ] },
    ]
    """
    kernel = models_of(read_study(write(tmp_path, MODELS + text)))[2].kernel
    x = np.array([[0.1, 0.4], [0.6, 1.3]])
    squared = ((x[0] - x[1]) ** 2).sum()
    periodic = 4 * np.exp(-2 * np.sin(np.pi * 0.5 / 0.9) ** 2 / 1.7)
    expected = scipy_matern(x, x, 0.5, [0.5, 0.25], 0.3)[0, 1] + 0.4 * 1.3 + 5
    expected += (1 + squared / (2 * 3 * 0.7**2)) ** -3 + np.exp(-squared / (2 * 1.1**2)) * periodic
    close(kernel(*torch.from_numpy(x).split(1)).to_dense(), [[2 * expected]], 1e-12)


@pytest.mark.parametrize(
    "path", sorted((ROOT / "configs").glob("*.toml")), ids=lambda path: path.stem
)
def test_the_examples_are_valid_and_printed_whole(path, capsys):
    assert make_plan(load_study(path)).cells
    assert command("example", path.stem) == 0
    assert capsys.readouterr().out == path.read_text("utf-8")
