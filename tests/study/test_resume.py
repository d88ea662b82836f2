import errno
import os
import random
import shutil
import signal
import time

import pytest

import torchdisc as td
from tests.study.support import (
    GRID,
    SMALL,
    cells,
    command,
    finish,
    needs_posix,
    start,
    tables,
    units,
    wait_for_units,
    write,
)
from tests.support import ROOT, close


def snapshot(folder):
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns)
        for path in folder.rglob("*")
        if path.is_file()
    }


@pytest.mark.slow
@needs_posix
def test_sigkill_at_random_moments_changes_nothing(unbroken, tmp_path):
    study, reference = unbroken
    moments = random.Random(0)
    for count in sorted(moments.sample(range(1, len(units(reference)) - 15), 3)):
        process = start("run", study, "--out", tmp_path, "--device", "cpu")
        wait_for_units(process, tmp_path, count)
        time.sleep(moments.uniform(0, 0.01))
        process.kill()
        assert finish(process)[0] == -signal.SIGKILL
    kept = {path: path.stat().st_mtime_ns for path in units(tmp_path)}
    assert not td.load_results(tmp_path).complete
    assert command("run", study, "--out", tmp_path, "--device", "cpu") == 0
    assert tables(tmp_path) == tables(reference)
    assert all(path.stat().st_mtime_ns == written for path, written in kept.items())


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "SIGTERM",
        "SIGUSR1",
        "SIGINT",
    ],
)
@needs_posix
def test_signals_stop_cleanly(name, tmp_path):
    number = signal.Signals[name]
    process = start(
        "run", write(tmp_path, SMALL.replace("5000", "1e10")), "--out", tmp_path / "out"
    )
    wait_for_units(process, tmp_path / "out", 5)
    process.send_signal(number)
    status, output = finish(process)
    assert status == 128 + number
    assert f"stopped by {number.name}" in output
    assert "Traceback" not in output
    partial = td.load_results(tmp_path / "out")
    assert partial.runs[0]["status"] == "stopped"
    row = partial.results.dropna().iloc[0]
    assert abs(row.hit_rate - row.exact_hit_rate) < 4 * row.stderr


@pytest.mark.slow
def test_two_jobs_on_one_folder(unbroken, tmp_path):
    study, reference = unbroken
    jobs = [start("run", study, "--out", tmp_path / "out", "--device", "cpu") for _ in range(2)]
    assert [finish(job)[0] for job in jobs] == [0, 0]
    assert tables(tmp_path / "out") == tables(reference)


def test_damaged_units_are_reported_and_recomputed(unbroken, tmp_path, capsys):
    study, reference = unbroken
    shutil.copytree(reference / "checkpoint", tmp_path / "checkpoint")
    folder = tmp_path / "checkpoint" / "units"
    rows = [cell.row(cell.sizes[0]) for cell in cells(tmp_path)]
    names = [f"{rows[0]}-search", *(f"{row}-known-0-{{}}" for row in rows[1:4])]
    first, second, third, fourth = (next(folder.glob(f"{name.format('*')}.json")) for name in names)
    first.write_bytes(b"\xff\x00")
    second.write_text(second.read_text().replace("[[[[", "[[[[1"))
    shutil.copy(third, fourth)
    assert td.load_results(tmp_path).missing == [first.stem, second.stem, fourth.stem]
    assert command("run", study, "--out", tmp_path, "--device", "cpu") == 0
    assert capsys.readouterr().err.count("is damaged") == 3
    assert tables(tmp_path) == tables(reference)


def test_another_study_or_a_changed_file_is_refused_with_the_difference(tmp_path, capsys):
    text, out = SMALL.replace(GRID, '[candidates]\nfile = "sites.csv"\n'), tmp_path / "out"
    write(tmp_path, "x\n" + "\n".join("0123456"), "sites.csv")
    assert command("run", write(tmp_path, text), "--out", out) == 0
    assert command("run", write(tmp_path, f"# A comment is no change.\n{text}"), "--out", out) == 0
    before = snapshot(out)
    assert command("run", write(tmp_path, text.replace("1.07", "1.2")), "--out", out) == 1
    assert "models[1].theta: 1.07 there, 1.2 here" in capsys.readouterr().err
    write(tmp_path, "x\n" + "\n".join("0123457"), "sites.csv")
    assert command("run", write(tmp_path, text), "--out", out) == 1
    assert "sites.csv has changed" in capsys.readouterr().err
    assert snapshot(out) == before


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("results.csv", "mine", "not this study's"),
        ("checkpoint/plan.json", '{"format": 99}', "format 99"),
        ("checkpoint/plan.json", '{"format": 1', "damaged"),
        ("checkpoint/model.pt", "weights", "holds no study"),
    ],
)
def test_a_folder_with_something_else_is_left_alone(name, content, cause, tmp_path, capsys):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    write(tmp_path, content, name)
    study, before = write(tmp_path, SMALL), snapshot(tmp_path)
    assert command("run", study, "--out", tmp_path) == 1
    assert cause in capsys.readouterr().err
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("room", [0, 1, 5, 12])
def test_a_full_disk_loses_nothing_finished(room, tmp_path, monkeypatch, capsys):
    study, out, writes = write(tmp_path, SMALL), tmp_path / "out", iter(range(100))

    def fsync(_):
        if next(writes) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert command("run", study, "--out", out) == 1
    assert "No space left on device" in capsys.readouterr().err
    assert len(units(out)) == min(8, max(0, room - 2))
    assert not list(out.rglob("*.partial"))
    assert command("run", study, "--out", out) == 0
    assert td.load_results(out).complete


def test_a_stored_study_of_format_1_opens_and_resumes(tmp_path):
    """Never regenerate this folder: every later release must open it as it is."""
    shutil.copytree(ROOT / "tests" / "study" / "format_1", tmp_path, dirs_exist_ok=True)
    stored = td.load_results(tmp_path / "out")
    assert stored.complete
    assert stored.runs[0]["seed"] == 3
    expected = tables(tmp_path / "out")
    close(
        stored.results.hit_rate, [float(row.split(",")[4]) for row in expected[0].splitlines()[1:]]
    )
    (tmp_path / "out" / "checkpoint" / "units" / "0-known-4096.json").unlink()
    assert (
        command("run", tmp_path / "study.toml", "--out", tmp_path / "out", "--device", "cpu") == 0
    )
    assert tables(tmp_path / "out") == expected


def test_a_stored_study_keeps_the_verdict_rule_that_it_began_with(tmp_path, capsys):
    """Its rivals fit different numbers of parameters, and its tables are the release's own."""
    shutil.copytree(ROOT / "tests" / "study" / "format_1_uncharged", tmp_path, dirs_exist_ok=True)
    study, out, expected = tmp_path / "study.toml", tmp_path / "out", tables(tmp_path / "out")
    (out / "checkpoint" / "units" / "0-fitted-0.json").unlink()
    assert command("run", study, "--out", out, "--device", "cpu") == 0
    assert 'began with verdict = "likelihood"' in capsys.readouterr().err
    assert tables(out) == expected

    assert command("run", study, "--out", tmp_path / "fresh", "--device", "cpu") == 0
    text = study.read_text()
    write(tmp_path, f'{text}verdict = "bic"\n')
    assert command("run", study, "--out", out) == 1
    assert "study.verdict: 'likelihood' there, 'bic' here" in capsys.readouterr().err
    write(tmp_path, f'{text}verdict = "likelihood"\n')
    assert command("run", study, "--out", tmp_path / "chosen", "--device", "cpu") == 0
    chosen, fresh = (td.load_results(tmp_path / name).results for name in ("chosen", "fresh"))
    assert chosen.hit_rate[0] == fresh.hit_rate[0]
    assert chosen.fitted_hit_rate_two[0] != fresh.fitted_hit_rate_two[0]
