"""Studies that are edited, given a target, or carried over from format 1."""

import builtins
import io
import json
import random
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchdisc as td
from tests.study.support import (
    GRID,
    MODELS,
    SMALL,
    cells,
    command,
    finish,
    start,
    tables,
    units,
    write,
)
from tests.support import ROOT
from torchdisc.study.folder.folder import StudyFolder
from torchdisc.study.plan import resources
from torchdisc.study.plan.work import random_block
from torchdisc.study.plan.worker import Worker

CHOICES = {
    "sizes": [[4], [6, 4], [4, 5, 6], [5]],
    "criteria": [["kl"], ["predictive_kl", "kl"], ["kl_gain", "random", "predictive_kl"]],
    "draws": [300, 4500, 700],
    "runs": [3, 9],
    "fit_draws": [6, 15],
    "replicates": [1, 2],
    "unit_scale": [1, 0.0005, 0.004],
    "noise": [[0.0], [0.01, 0.0]],
}


def text_of(settings):
    lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items() if key != "noise"]
    study = "\n".join(['[study]\nfit = ["lengthscale"]\nfit_runs = 1\nstarts = 1', *lines])
    return f"{MODELS}{GRID}{study}\n[sweep]\nnoise = {settings['noise']}\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr("torchdisc.cli.output.report.save", lambda *_: None)
    for name in ("draw_hit_rates", "draw_designs"):
        monkeypatch.setattr(f"torchdisc.cli.output.report.{name}", lambda *_: None)

    def once(text, out="out", *more):
        study = write(tmp_path, text)
        assert command("run", study, "--out", tmp_path / out, "--device", "cpu", *more) == 0
        return td.load_results(tmp_path / out).results

    return once


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in units(folder)}


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_edits_kills_and_ranks_end_at_a_fresh_run_of_the_last_file(
    seed, run, tmp_path, monkeypatch
):
    choose, out, kept = random.Random(seed), tmp_path / "out", {}
    settings = {key: values[0] for key, values in CHOICES.items()}
    for edit in range(5):
        settings |= {key: choose.choice(CHOICES[key]) for key in choose.sample(list(CHOICES), 3)}
        if edit == seed:
            arguments = ["run", write(tmp_path, text_of(settings)), "--out", out, "--device", "cpu"]
            assert finish(start(*arguments, ranks=2))[0] == 0
        elif choose.random() < 0.6:
            left, real = iter(range(choose.randrange(1, 12))), StudyFolder.write

            def write_or_die(*arguments, left=left, real=real):
                if next(left, None) is None:
                    raise OSError("killed")
                real(*arguments)

            with monkeypatch.context() as patch:
                patch.setattr(StudyFolder, "write", write_or_die)
                command("run", write(tmp_path, text_of(settings)), "--out", out, "--device", "cpu")
        else:
            run(text_of(settings))
        assert kept.items() <= stamps(out).items()
        kept = stamps(out)
    run(text_of(settings))
    assert kept.items() <= stamps(out).items()
    run(text_of(settings | {"unit_scale": 1}), "fresh")
    assert tables(out) == tables(tmp_path / "fresh")


def test_only_what_is_new_is_computed(run, tmp_path, monkeypatch):
    done, real = [], Worker.compute
    monkeypatch.setattr(Worker, "compute", lambda *call: done.append(call[1]) or real(*call))
    sites = "x\n" + "\n".join("0123456")
    text = MODELS + '[candidates]\nfile = "sites.csv"\n[study]\nsizes = [4]\ndraws = 5000\n'
    write(tmp_path, sites, "sites.csv")
    first = run(text)
    done.clear()
    (tmp_path / "sites.csv").write_bytes(sites.replace("\n", ".0\r\n").replace("x.0", "x").encode())
    run(text.replace('"sites', '"./sites') + "unit_scale = 7")
    assert not done
    assert run(text.replace("[4]", "[5, 4]")).hit_rate[1] == first.hit_rate[0]
    assert [(task.kind, task.sizes) for task in done] == [("search", (5,)), ("known", (5,))]
    done.clear()
    run(text.replace("5000", "6000"))
    assert [(task.start, task.stop) for task in done] == [(5000, 6000)]
    assert run(text).equals(first)
    assert len(done) == 1


@pytest.mark.slow
def test_a_target_takes_the_first_total_that_meets_it(run, tmp_path):
    text = f'{MODELS}{GRID}[study]\nsizes = [4, 9]\ncriteria = ["kl"]\nstderr = 0.002\n'
    found = run(text)
    ladder = [4096 * k for k in (1, 2, 3, 4, 6, 8, 12)]
    assert (found.stderr <= 0.002).all()
    for row in found.itertuples():
        fixed = text.replace("stderr = 0.002", "draws = {}")
        assert run(fixed.format(row.draws), "fixed").hit_rate[row.Index] == row.hit_rate
        fewer = run(fixed.format(ladder[ladder.index(row.draws) - 1]), "fixed")
        assert fewer.stderr[row.Index] > 0.002

    text = text.replace('["kl"]', '["kl", "predictive_kl"]').replace("0.002", "0.03")
    run(text + "unit_scale = 0.01")
    for number in range(2):
        run(text, "shards", "--shard", f"{number}/2")
    assert command("merge", tmp_path / "shards") == 0
    assert finish(start("run", tmp_path / "study.toml", "--out", tmp_path / "two", ranks=2))[0] == 0
    assert tables(tmp_path / "out") == tables(tmp_path / "shards") == tables(tmp_path / "two")


def test_random_designs_take_equal_turns():
    draws, start = [0] * 32, 0
    while start < 2**16:
        design, stop = random_block(start)
        assert random_block(stop - 1) == (design, stop)
        draws[design], start = draws[design] + stop - start, stop
    assert draws == [2048] * 32


def same_results(found, stored, recomputed):
    """Counts match exactly. So does the rest, unless this processor has computed it anew."""
    real = ["value", "exact_hit_rate"] if recomputed else []
    found, stored = (table.reset_index(drop=True) for table in (found, stored))
    assert all("log_score" in name for name in found.columns.difference(stored.columns))
    assert found[stored.columns].drop(columns=real).equals(stored.drop(columns=real))
    np.testing.assert_allclose(found[real], stored[real], rtol=1e-12)


@pytest.mark.parametrize("name", ["format_2", "format_2_unknown", "format_3", "format_3_equations"])
def test_a_stored_study_opens_whole(name):
    out = ROOT / "tests" / "study" / name / "out"
    loaded = td.load_results(out)
    assert loaded.complete
    for frame, file in ((loaded.results, "results.csv"), (loaded.designs, "designs.csv")):
        pd.testing.assert_frame_equal(frame, pd.read_csv(out / file), check_dtype=False, rtol=1e-11)


@pytest.mark.parametrize("is_partial", [False, True])
def test_a_study_of_format_3_is_resumed_with_its_traces_and_paths(is_partial, run, tmp_path):
    shutil.copytree(ROOT / "tests" / "study" / "format_3", tmp_path, dirs_exist_ok=True)
    out, files = tmp_path / "out", ("results.csv", "designs.csv", "traces.csv", "paths.csv")
    stored, count = {name: pd.read_csv(out / name) for name in files}, len(units(out))
    for path in units(out)[::2] if is_partial else ():
        path.unlink()
    kept, loaded = stamps(out), run((tmp_path / "study.toml").read_text())
    assert (len(units(out)), kept.items() <= stamps(out).items()) == (count, True)
    now = td.load_results(out)
    for name, frame in zip(files, (loaded, now.designs, now.traces, now.paths), strict=True):
        pd.testing.assert_frame_equal(frame, stored[name], check_dtype=False, rtol=1e-7)


@pytest.mark.slow
def test_a_study_of_equations_is_computed_anew_and_grows_to_a_fresh_one(run, tmp_path, capsys):
    shutil.copytree(ROOT / "tests" / "study" / "format_3_equations", tmp_path, dirs_exist_ok=True)
    text, kept = (tmp_path / "study.toml").read_text(), stamps(tmp_path / "out")
    run(text)
    assert "stored before a correction" in " ".join(capsys.readouterr().err.split())
    assert kept.items() < stamps(tmp_path / "out").items()
    larger = text.replace("runs = 6", "runs = 23").replace("draws = 40", "draws = 100")
    run(larger)
    run(larger.replace("unit_scale = 0.06", ""), "fresh")
    assert tables(tmp_path / "out") == tables(tmp_path / "fresh")


def test_stored_runs_of_a_rule_that_read_placeholders_are_not_pooled(run, tmp_path, capsys):
    shutil.copytree(ROOT / "tests" / "study" / "format_2_unknown", tmp_path, dirs_exist_ok=True)
    out = tmp_path / "out"
    stored, kept = td.load_results(out).results, stamps(out)
    found = run((tmp_path / "study.toml").read_text())
    assert "rows of predictive_kl were stored before a correction" in " ".join(
        capsys.readouterr().err.split()
    )
    assert kept.items() < stamps(out).items()
    assert len(stamps(out)) == len(kept) + 1
    same_results(found[:2], stored[:2], recomputed=False)
    assert td.load_results(out).complete


@pytest.mark.parametrize("is_partial", [False, True])
def test_a_study_of_format_2_is_resumed_and_extended(is_partial, run, tmp_path):
    shutil.copytree(ROOT / "tests" / "study" / "format_2", tmp_path, dirs_exist_ok=True)
    text, out = (tmp_path / "study.toml").read_text(), tmp_path / "out"
    rows, count = td.load_results(out).results, len(units(out))
    for path in units(out)[::2] if is_partial else ():
        path.unlink()
    kept = stamps(out)
    same_results(run(text), rows, recomputed=is_partial)
    assert len(units(out)) == count
    grown = run(text.replace("[3, 5]", "[3, 4, 5]"))
    same_results(grown.query("n != 4"), rows, recomputed=is_partial)
    assert kept.items() <= stamps(out).items()


@pytest.mark.parametrize("is_partial", [False, True])
def test_a_study_of_format_1_is_extended_on_its_own_streams(is_partial, run, tmp_path):
    shutil.copytree(ROOT / "tests" / "study" / "format_1", tmp_path, dirs_exist_ok=True)
    text, out = (tmp_path / "study.toml").read_text(), tmp_path / "out"
    before, rows = tables(out), td.load_results(out).results
    for path in units(out)[::2] if is_partial else ():
        path.unlink()
    assert td.load_results(out).complete != is_partial
    kept = stamps(out)
    sites = tmp_path / "sites.csv"
    sites.write_bytes(sites.read_bytes().replace(b"\n", b"\r\n"))
    grown = run(
        text.replace("[3]", "[2, 3]").replace("[0.01]", "[0.1, 0.01]").replace("0.0001", "1")
    )
    same_results(grown.query("n == 3 and noise == 0.01"), rows, recomputed=is_partial)
    assert json.loads((out / "checkpoint" / "plan.json").read_text())["format"] == 4

    more = run(text.replace("8192", "9000"))
    points = td.load_results(out).designs[["x"]]
    models = [td.Model(td.matern(*shape), noise=0.01) for shape in ((1.5,), (2.5, 1 / 1.07))]
    assert more.hit_rate[0] == pytest.approx(
        td.simulate(models, points, draws=9000, seed=3).average
    )
    same_results(run(text), rows, recomputed=is_partial)
    assert tables(out)[is_partial:] == before[is_partial:]
    assert kept.items() <= stamps(out).items()
    sites.write_text("x\n0\n1\n2\n3\n")
    assert command("run", tmp_path / "study.toml", "--out", out) == 1


def test_a_resume_opens_no_finished_draws_before_it_works(run, tmp_path, monkeypatch):
    run(SMALL)
    opened, real = [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: opened.append(path.name) or real(path))
    monkeypatch.setattr(Worker, "compute", lambda *_: (_ for _ in ()).throw(OSError("begun")))
    study = write(tmp_path, SMALL.replace("[4, 6]", "[4, 5, 6]"))
    assert command("run", study, "--out", tmp_path / "out") == 1
    assert "plan.json" in opened
    assert not [name for name in opened if "_n4" in name or "_n6" in name]


def test_a_file_system_that_hides_new_files_does_no_harm(run, tmp_path, monkeypatch):
    expected, real = run(SMALL, "plain"), io.open

    def hiding(path, mode="r", *arguments, **options):
        if "r" in mode and Path(str(path)).parent.name == "units":
            raise FileNotFoundError(path)
        return real(path, mode, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(io, "open", hiding)
        patch.setattr(builtins, "open", hiding)
        assert command("run", tmp_path / "study.toml", "--out", tmp_path / "out") == 0
    assert tables(tmp_path / "out") == tables(tmp_path / "plain")
    assert len(expected) == 4


def test_a_study_that_cannot_fit_is_refused_before_it_starts(tmp_path, monkeypatch, capsys):
    assert resources.memory_available(td.grid([(0, 1)], 2).device) > 2**29
    monkeypatch.setattr(resources, "memory_available", lambda _: 2**31)
    study = write(tmp_path, SMALL.replace("[4, 6]", "[10000]").replace("= 7", "= 101"))
    assert command("run", study, "--out", tmp_path / "out", "--device", "cpu") == 1
    assert "there are 2;" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_names_and_streams_are_part_of_the_format(run, tmp_path):
    """Folders that users have stored are found by these values, so they must never change."""
    run(SMALL)
    cell = cells(tmp_path / "out")[0]
    assert (cell.name, cell.draw_seed) == (
        "e682fdfd2ff39c5284ee",
        143662955063851727115773952873360342227,
    )
