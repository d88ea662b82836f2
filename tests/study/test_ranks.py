import shutil
import signal

import pytest

import torchdisc as td
from tests.study.support import (
    SMALL,
    command,
    finish,
    free_port,
    needs_posix,
    start,
    tables,
    units,
    wait_for_units,
    write,
)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_any_number_of_ranks_gives_the_same_tables(ranks, unbroken, tmp_path):
    study, reference = unbroken
    if ranks == 3:  # Carries on from another job's first units.
        shutil.copytree(reference / "checkpoint", tmp_path / "checkpoint")
        for path in units(tmp_path)[7:]:
            path.unlink()
    status, output = finish(start("run", study, "--out", tmp_path, "--device", "cpu", ranks=ranks))
    assert status == 0, output
    assert tables(tmp_path) == tables(reference)
    shares = [rank["units"] for rank in td.load_results(tmp_path).runs[0]["ranks"]]
    assert len(shares) == ranks
    assert min(shares) > 0
    assert sum(shares) == len(units(reference)) - 7 * (ranks == 3)


def separate_nodes(*commands):
    """Ranks with no common torchrun to kill the survivors, as on different nodes."""
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(free_port()),
        "WORLD_SIZE": str(len(commands)),
    }
    return [
        start("run", *arguments, environment=shared | {"RANK": str(rank)})
        for rank, arguments in enumerate(commands)
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "cause"),
    [(["--device", "tpu"], "unknown device"), (["--out", "elsewhere"], "shared file system")],
)
def test_a_failure_on_one_rank_ends_all_with_its_cause(fault, cause, tmp_path):
    sound = [write(tmp_path, SMALL), "--out", tmp_path / "out", "--device", "cpu"]
    for status, output in map(finish, separate_nodes(sound, sound + fault)):
        assert status == 1
        assert cause in output
        assert "Traceback" not in output


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "cause"), [("SIGKILL", "lost contact"), ("SIGUSR1", "stopped by SIGUSR1")]
)
@needs_posix
def test_a_signal_to_one_rank_ends_the_other(name, cause, tmp_path):
    number = signal.Signals[name]
    status = 1 if name == "SIGKILL" else 128 + number
    study = write(tmp_path, SMALL.replace("5000", "1e9\nunit_scale = 0.1"))
    arguments = [study, "--out", tmp_path / "out", "--device", "cpu"]
    leader, other = separate_nodes(arguments, arguments)
    wait_for_units(leader, tmp_path / "out", 6)
    other.send_signal(number)
    finish(other)
    ending, output = finish(leader)
    assert ending == status
    assert cause in output
    assert len(units(tmp_path / "out")) < 100


@pytest.mark.slow
@pytest.mark.parametrize(("numbers", "apart"), [((0, 2, 1), False), ((1, 2, 3), True)])
def test_shards_merge_into_the_same_tables(numbers, apart, unbroken, tmp_path, capsys):
    study, reference = unbroken
    for number in numbers:
        assert command("merge", tmp_path) == 1
        refusal = capsys.readouterr().err.splitlines()[-1]
        out = tmp_path / f"shard{number}" if apart else tmp_path
        assert command("run", study, "--out", out, "--shard", f"{number}/3", "--device", "cpu") == 0
    assert refusal.count("shard ") == 1
    assert f"{numbers[-1]}/3" in refusal
    assert not (tmp_path / "results.csv").exists()
    assert command("merge", tmp_path) == 0
    assert tables(tmp_path) == tables(reference)


def test_bad_shards(unbroken, tmp_path, capsys):
    study = write(tmp_path, SMALL)
    assert command("run", study, "--shard", "4/3") == 1
    assert command("run", study, "--out", tmp_path / "other", "--shard", "0/2") == 0
    assert command("merge", unbroken[1], tmp_path / "other", "--out", tmp_path / "merged") == 1
    errors = capsys.readouterr().err
    assert "--shard must be i/k" in errors
    assert "different study" in errors
