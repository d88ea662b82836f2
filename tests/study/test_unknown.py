import json
import tomllib

import numpy as np
import pandas as pd
import pytest
import torch

import torchdisc as td
from tests.study.support import GRID, MODELS, cells, command, finish, start, tables, units, write
from tests.support import EXAMPLE, UNKNOWN, close, model

PRIORS = "unknown = { lengthscale = [0.3, 3], noise_ratio = [1e-4, 0.1], "
PRIORS += 'variance = "any", mean = "any" }'
RIVALS = "seed = 3\n" + "".join(
    f'[[models]]\nname = "{name}"\nkernel = "matern"\nnu = {nu}\n{PRIORS}\n'
    for name, nu in (("rough", 0.5), ("smooth", 2.5))
)
STUDY = f"""{RIVALS}{GRID}
[study]
criteria = ["evidence", "random", "mutual_information"]
sizes = [5, 8]
draws = 128
runs = 8
threshold = 0.7
unit_scale = 0.01
"""
SITES = td.grid([(0, 3), (0, 3)], 7)


def run(folder, text, out="out"):
    assert command("run", write(folder, text), "--out", folder / out, "--device", "cpu") == 0
    return [pd.read_csv(folder / out / name) for name in ("results.csv", "designs.csv")]


@pytest.mark.slow
def test_a_study_gives_the_librarys_numbers_on_ranks_and_after_a_restart(tmp_path, capsys):
    results, designs = run(tmp_path, STUDY)
    assert "recognised least often" in capsys.readouterr().out
    design = td.optimize(UNKNOWN, SITES, 5, seed=3)
    close(designs.iloc[:5, 2:], design.points)
    seeds = [cell.draw_seed for cell in cells(tmp_path / "out")]
    rates = td.simulate(UNKNOWN, design.points, draws=128, seed=seeds[0], threshold=0.7)
    columns = ["hit_rate_rough", "hit_rate_smooth", "wrong", "undecided"]
    close(
        results.loc[0, columns].astype(float),
        [*rates.right, rates.wrong.mean(), rates.undecided.mean()],
    )
    runs = td.simulate_sequential(
        UNKNOWN, SITES, [5, 8], start=SITES[24:25], runs=8, seed=seeds[4], threshold=0.7
    )
    close(results.mean_size[4:], runs.mean_size.mean(-1))
    assert results.exact_hit_rate.isna().all()

    expected = tables(tmp_path / "out")
    for path in units(tmp_path / "out")[::3]:
        path.unlink()
    arguments = ["run", tmp_path / "study.toml", "--out", tmp_path / "out", "--device", "cpu"]
    assert finish(start(*arguments, ranks=2))[0] == 0
    assert tables(tmp_path / "out") == expected


@pytest.mark.slow
def test_the_default_criterion_and_truths_at_their_stated_values(tmp_path):
    results, designs = run(
        tmp_path, f'{RIVALS}{GRID}[study]\nsizes = [6]\ndraws = 3000\ntruth = "stated"'
    )
    assert list(results.criterion) == ["evidence"]
    rates = td.simulate(
        UNKNOWN, designs.iloc[:, 2:].to_numpy(), draws=3000, seed=0, truth=model(2.5)
    )
    close(results.hit_rate_smooth[0], rates.confusion[0, 1], 0, 0.035)


@pytest.mark.slow
def test_random_rows_average_over_designs_and_count_their_scatter(tmp_path):
    text = f'{MODELS}{GRID}[study]\ncriteria = ["random"]\nsizes = [5]\ndraws = 640_000\n'
    row = run(tmp_path, text)[0].iloc[0]
    keys = torch.rand(2000, 49, generator=torch.Generator().manual_seed(0))
    rates = td.exact_hit_rate(EXAMPLE, SITES[keys.topk(5).indices])
    close(row.stderr, rates.std() / 32**0.5, 0.4)
    close(row.hit_rate, rates.mean(), 0, 3 * row.stderr)
    close(row.hit_rate, row.exact_hit_rate, 0, 0.002)
    run(tmp_path, text + "unit_scale = 9", "larger")
    assert tables(tmp_path / "larger") == tables(tmp_path / "out")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("runs = 8", 'fit = ["noise"]', "Use unknown or fit"),
        ("[5, 8]", "[2]", "at least 3 sites"),
        ('mean = "any"', 'mean = "anything"', "unknown.mean"),
        ("[0.3, 3]", '{ distribution = "lognorm" }', "LogNormal"),
        ("[0.3, 3]", '{ distribution = "Gamma", shape = 2 }', "takes concentration and rate"),
        ("[0.3, 3]", '{ distribution = "HalfNormal", scale = -1 }', "no valid HalfNormal"),
        ("lengthscale =", "theta =", "1/theta"),
    ],
)
def test_mistakes(old, new, cause, tmp_path, capsys):
    assert command("run", write(tmp_path, STUDY.replace(old, new)), "--dry-run") == 1
    assert cause in capsys.readouterr().err


@pytest.fixture
def data(tmp_path):
    x = SITES[::3]
    y = 20 + td.sample(model(2.5, noise=0.01), x, 1, seed=0)[0]
    np.savetxt(tmp_path / "data.csv", np.c_[x, y], delimiter=",", header="x1,x2,v", comments="")
    return x, y, [tmp_path / "data.csv", "--coords", "x1,x2", "--value", "v"]


def test_compare_with_a_distribution_in_the_file(data, tmp_path, capsys):
    x, y, arguments = data
    text = RIVALS.replace("[0.3, 3]", '{ distribution = "LogNormal", loc = 0, scale = 0.5 }')
    assert command("compare", write(tmp_path, text), *arguments, "--json") == 0
    printed = json.loads(capsys.readouterr().out)["models"]
    priors = tomllib.loads(PRIORS)["unknown"] | {
        "lengthscale": torch.distributions.LogNormal(0.0, 0.5)
    }
    expected = td.compare([td.Model(td.matern(nu), unknown=priors) for nu in (0.5, 2.5)], x, y)
    close([row["log_evidence"] for row in printed], expected.log_evidence, 0, 1e-3)
    close(printed[1]["intervals"]["lengthscale"], expected.intervals[1]["lengthscale"], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["compare", "next", "size"])
def test_ranges_from_the_sites_are_printed_as_toml_that_gives_the_same_answer(
    name, data, tmp_path, capsys
):
    arguments = ["--hit-rate=0.51", "--draws=200"] if name == "size" else data[2]
    assert command(name, write(tmp_path, MODELS + GRID), *arguments, "--unknown", "all") == 0
    lines, answer = capsys.readouterr().out.split("\n\n", 1)
    line = lines.splitlines()[1]
    assert tomllib.loads(line)["unknown"]["lengthscale"] == [0.42, 4.2]
    pasted = MODELS.replace('kernel = "matern"', f'kernel = "matern"\n{line}')
    assert command(name, write(tmp_path, pasted + GRID), *arguments) == 0
    assert capsys.readouterr().out == answer
