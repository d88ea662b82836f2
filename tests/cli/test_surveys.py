"""`predict`, and the data in hand in `size` and `run`."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchdisc as td
from tests.cli.test_equations import DATA, STUDY
from tests.inference import brute_force
from tests.study.support import GRID, command, write
from tests.support import close, model, numpy_kriging, scipy_law, scipy_matern, scipy_predict
from torchdisc.analysis.comparison import checked_data, weigh
from torchdisc.analysis.mapping import Coverage

RIVALS = [model(0.5, 2, noise=0.02, name="rough"), model(2.5, 1, noise=0.02, name="smooth")]
MODELS = "".join(
    f'[[models]]\nname = "{name}"\nkernel = "matern"\nnu = {nu}\nlengthscale = {length}\n'
    "noise = 0.02\n"
    for name, nu, length in (("rough", 0.5, 2), ("smooth", 2.5, 1))
)
COLUMNS = ["--coords=x,y", "--value=v"]
SITES = td.grid([(0, 3), (0, 3)], 7).numpy()


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = 3 * np.random.default_rng(0).random((9, 2))
    y = td.sample(RIVALS[0], x, 1, seed=1)[0].numpy()
    table = {"x": x[:, 0], "y": x[:, 1], "v": y, "e": np.exp(y), "se": 0.1 + x[:, 0] / 9}
    pd.DataFrame(table).to_csv("data.csv", index=False)
    return x, y


def predicted(folder, study, *flags, data="data.csv"):
    (folder / "out.csv").unlink(missing_ok=True)
    assert command("predict", write(folder, study), data, "--out=out.csv", *flags) == 0
    return pd.read_csv(folder / "out.csv")


def moments(x, y):
    """The posterior (M,), and the field's means and variances (M, P)."""
    values = [rival.hyperparameters for rival in RIVALS]
    logs = [stats.multivariate_normal(*scipy_law(stated, x)).logpdf(y) for stated in values]
    means, covariances = zip(
        *(scipy_predict(stated, x, y, SITES) for stated in values), strict=True
    )
    return special.softmax(logs), np.array(means), np.diagonal(covariances, 0, 1, 2) - 0.02


def mixed(shares, means, variances):
    return shares @ means, np.sqrt(shares @ (variances + means**2) - (shares @ means) ** 2)


def test_predictions_agree_with_numpy(data, tmp_path):
    found, (shares, means, variances) = predicted(tmp_path, MODELS + GRID, *COLUMNS), moments(*data)
    mean, deviation = mixed(shares, means, variances)
    close(found[["x1", "x2"]], SITES)
    close(found[["mean_rough", "mean_smooth", "mean"]].T, [*means, mean])
    close(found[["sd_rough", "sd_smooth", "sd"]].T, [*np.sqrt(variances), deviation])
    close(found[["low", "high"]].T, stats.norm(mean, deviation).interval(0.95), 1e-9, 1e-12)
    close(found.noise_sd, 0.02**0.5)


def test_log_gives_the_moments_in_the_files_units(data, tmp_path, capsys):
    flags = "--coords=x,y", "--value=e", "--log", "--json", "--plot=map.png"
    found, (shares, means, variances) = predicted(tmp_path, MODELS + GRID, *flags), moments(*data)
    laws = stats.lognorm(np.sqrt(variances), scale=np.exp(means))
    close(found[["mean", "sd"]].T, mixed(shares, laws.mean(), laws.var()))
    close(found[["log_mean", "log_sd"]].T, mixed(shares, means, variances))
    close(found.high, np.exp(found.log_mean + stats.norm.ppf(0.975) * found.log_sd))
    printed = json.loads(capsys.readouterr().out)
    assert printed["columns"] == list(found.columns)
    close(printed["predictions"], found)
    assert (tmp_path / "map.png").stat().st_size > 20_000


def test_unknown_parameters_are_integrated_out(data, tmp_path):
    unknown = "unknown = { lengthscale = [0.3, 3], noise_ratio = [1e-4, 0.1], "
    unknown += 'variance = "any", mean = "any" }'
    found = predicted(tmp_path, MODELS.replace("noise = 0.02", unknown) + GRID, *COLUMNS)
    weights, locations, scales = brute_force.mixture(*data, SITES, 0.5, (0.3, 3), (1e-4, 0.1))
    close(found.mean_rough, weights @ locations, 0, 2e-3)
    assert (found.sd_rough < mixed(weights, locations, scales**2 * 8 / 6)[1]).all()
    close(found.sd_rough, mixed(weights, locations, scales**2 * 8 / 6)[1], 0.08)


def test_a_fitted_trend_with_error_bars_is_universal_kriging(data, tmp_path):
    (x, y), study = data, MODELS.replace("noise", 'covariates = ["x"]\nnoise')
    write(tmp_path, "y;x\n0,5;1\n2;7,5\n", "sites.csv")
    found = predicted(tmp_path, study, *COLUMNS, "--sites=sites.csv", "--fit=mean", "--errors=se")
    sites, values = np.array([[1, 0.5], [7.5, 2]]), RIVALS[0].hyperparameters
    within = scipy_law(values, x)[1] + np.diag((0.1 + x[:, 0] / 9) ** 2)
    terms = (np.column_stack([np.ones(len(points)), points[:, 0]]) for points in (x, sites))
    weights, removed = numpy_kriging(within, scipy_matern(x, sites, **values), *terms)
    close(found[["x", "y"]], sites)
    close(found[["mean_rough", "sd_rough"]].T, [y @ weights, np.sqrt(1 - removed)])


def test_dates_and_factors_stay_as_they_are_written(data, tmp_path, capsys):
    study = MODELS.replace("noise", 'factors = ["soil"]\nnoise')
    rows = [f"2024-03-{day:02},{'=clay' if day % 2 else 'sand'},{day % 5}" for day in range(1, 13)]
    write(tmp_path, "\n".join(["day,soil,v", *rows]), "days.csv")
    write(tmp_path, "day,soil\n2024-03-04,sand\n2025-01-01,=clay\n", "sites.csv")
    flags = "--coords=day", "--value=v", "--sites=sites.csv", "--fit=mean"
    found = predicted(tmp_path, study, *flags, "--plot=map.svg", data="days.csv")
    assert found[["day", "soil"]].values.tolist() == [
        ["2024-03-04", "sand"],
        ["2025-01-01", "'=clay"],
    ]
    close(found["mean"][0], 4, 0, 0.5)
    write(tmp_path, "day,soil\n2024-03-04,peat\n", "sites.csv")
    assert command("predict", "study.toml", "days.csv", *flags) == 1
    assert "level 'peat'" in capsys.readouterr().err


def test_the_globe_has_no_seam(data, tmp_path):
    write(tmp_path, "lon,lat,v\n179.995,10,1\n20,-30,0\n", "globe.csv")
    write(tmp_path, "lon,lat\n-179.995,10\n179.985,10\n", "sites.csv")
    flags = "--coords=lon,lat", "--value=v", "--sites=sites.csv", "--lonlat"
    found = predicted(tmp_path, MODELS, *flags, data="globe.csv")
    close(
        found.mean_rough, np.exp(-6371 * np.radians(0.01) * np.cos(np.radians(10)) / 2) / 1.02, 1e-5
    )


@pytest.mark.slow
def test_each_output_of_an_equation_is_predicted(data, tmp_path):
    write(tmp_path, DATA, "rates.csv")
    write(tmp_path, "p,q\n55,50\n", "sites.csv")
    flags = "--coords=p,q", "--value=u,v", "--sites=sites.csv", "--plot=map.png"
    found = predicted(tmp_path, STUDY, *flags, data="rates.csv")
    close(found[["u_mean", "v_mean"]], [[39.0, 3.9]], 0.03)


@pytest.mark.parametrize(("scale", "verdict"), [(1, "sound"), (2, "too narrow"), (0.4, "too wide")])
def test_leave_one_out_says_whether_the_intervals_hold(scale, verdict):
    x = 9 * np.random.default_rng(0).random((120, 2))
    y = scale * td.sample(RIVALS[0], x, 1, seed=0)[0].numpy()
    precision = np.linalg.inv(scipy_law(RIVALS[0].hyperparameters, x)[1])
    misses = np.abs(precision @ y) / np.sqrt(precision.diagonal())
    found = Coverage.of(weigh(*checked_data([RIVALS[0], model(0.5, 2, noise=0.02)], x, y)))
    assert (*found, found.verdict) == (120, (misses < 1.96).sum(), (misses < 0.6745).sum(), verdict)


@pytest.mark.slow
def test_size_starts_from_a_file_or_from_the_study(data, tmp_path, capsys):
    expected = td.sample_size(RIVALS, SITES, 0.8, given=data, draws=500, map_loss=0.3)
    table = '[given]\nfile = "data.csv"\ncolumns = ["x", "y"]\nvalue = "e"\nlog = true\n'
    for text, flags in (("", ["--given=data.csv", *COLUMNS]), (table, [])):
        study = write(tmp_path, MODELS + GRID + text)
        assert (
            command(
                "size", study, "--hit-rate=0.8", "--draws=500", "--map-loss=0.3", "--json", *flags
            )
            == 0
        )
        found = json.loads(capsys.readouterr().out)
        assert found["sites"] == expected.points.tolist() != []
        close(found["hit_rate"], expected.hit_rate)


@pytest.mark.slow
def test_a_study_starts_from_the_data_and_notices_when_they_change(data, tmp_path, capsys):
    criteria = '["kriging_variance", { name = "kl", map_loss = 0.1 }, "predictive_kl"]'
    settings = f"[study]\ncriteria = {criteria}\nsizes = [3]\ndraws = 20_000\nruns = 2000\n"
    run = (
        "run",
        write(tmp_path, MODELS + GRID + settings),
        "--out=out",
        "--given=data.csv",
        "--coords=x,y",
    )
    assert command(*run, "--value=v") == 0
    found = td.load_results("out").results.set_index("criterion")
    design = td.optimize(RIVALS, SITES, 3, given=data, map_loss=0.1)
    fixed = td.simulate(RIVALS, design.points, draws=20_000, seed=0, given=data)
    runs = td.simulate_sequential(RIVALS, SITES, [3], runs=2000, seed=0, given=data)
    for name, rates in (("kl_map_loss_0.1", fixed), ("predictive_kl", runs)):
        close(found.hit_rate[name], rates.average.item(), 0, 5 * found.stderr[name])
    whole = torch.cat([torch.tensor(data[0]), design.points])
    variance = -td.score(RIVALS, whole, td.criteria.KrigingVariance(SITES), prior=moments(*data)[0])
    close(found.kriging_variance["kl_map_loss_0.1"], variance)
    assert found.exact_hit_rate.isna().all()
    assert (tmp_path / "out" / "trade_off.png").exists()
    assert command(*run, "--value=e") == 1
    assert "given.value: 'v' there, 'e' here" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "arguments", "cause"),
    [
        ("", ["predict", "data.csv", *COLUMNS], "give --sites"),
        (GRID, ["predict", "data.csv", *COLUMNS, "--out=data.csv"], "new file"),
        (GRID, ["predict", "data.csv", *COLUMNS, "--log"], "--log needs positive"),
        (GRID, ["size", "--hit-rate=0.9", "--given=data.csv"], "needs --value"),
        (GRID, ["size", "--hit-rate=0.9", "--log"], "belong to --given"),
        (GRID, ["run", "--given=data.csv", "--coords=x", "--value=v"], "--coords is x but"),
        (
            GRID + '[given]\nfile = "data.csv"\ncolumns = ["x"]\nvalue = "v"',
            ["run"],
            "given.columns is x",
        ),
        (GRID + '[given]\nfile = "data.csv"', ["run"], "given.value"),
        (
            GRID + '[study]\nsizes = [2]\ncriteria = [{ name = "predictive_kl", map_loss = 0 }]',
            ["run"],
            "static",
        ),
    ],
)
def test_mistakes_are_named(data, tmp_path, capsys, text, arguments, cause):
    assert command(arguments[0], write(tmp_path, MODELS + text), *arguments[1:]) == 1
    assert cause in capsys.readouterr().err
