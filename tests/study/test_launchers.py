"""Jobs as srun and torchrun start them, with real processes on loopback."""

import os
import signal
import subprocess
import sys
import threading

import pytest
import torch

import torchdisc as td
from tests.study.support import (
    SMALL,
    command,
    finish,
    free_port,
    needs_posix,
    start,
    tables,
    wait_for_units,
    write,
)
from torchdisc.cli.output.terminal import ProgressReporter
from torchdisc.study import launch
from torchdisc.study.devices import choose_device
from torchdisc.study.ranks import processes

LONGER = SMALL.replace("5000", "2e6\nunit_scale = 0.004")


def srun(*commands, **exported):
    shared = {"SLURM_NTASKS": "2", "SLURM_STEP_ID": "0", "SLURM_JOB_ID": "7"}
    shared |= {"SLURM_STEP_NODELIST": "node", "MASTER_PORT": str(free_port())} | exported
    tasks = [
        start(
            "run",
            *arguments,
            environment=shared | {"SLURM_PROCID": str(k), "SLURM_LOCALID": str(k)},
        )
        for k, arguments in enumerate(commands)
    ]
    return list(map(finish, tasks))


@pytest.mark.slow
def test_the_tasks_of_srun_share_the_work(unbroken, tmp_path):
    arguments = [unbroken[0], "--out", tmp_path, "--device", "cpu"]
    from_a_shell = {"SLURM_PTY_PORT": "9", "SLURM_STEP_NUM_TASKS": "2"}
    by_the_script = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}
    (status, output), other = srun(arguments, arguments, **from_a_shell, **by_the_script)
    assert (status, other) == (0, (0, ""))
    assert "running 2 ranks on cpu" in output
    assert tables(tmp_path) == tables(unbroken[1])
    (record,) = td.load_results(tmp_path).runs
    assert min(rank["units"] for rank in record["ranks"]) > 0


@pytest.mark.slow
def test_tasks_with_a_shard_each_still_work_alone(tmp_path):
    arguments = [write(tmp_path, SMALL), "--out", tmp_path / "out", "--shard"]
    assert [ending[0] for ending in srun([*arguments, "0/2"], [*arguments, "1/2"])] == [0, 0]
    assert command("merge", tmp_path / "out") == 0


@pytest.mark.slow
@needs_posix
def test_a_restart_on_one_of_two_nodes_carries_on(tmp_path):
    study, out, port = write(tmp_path, LONGER), tmp_path / "out", free_port()
    agents = [
        start(
            *("run", study, "--out", out, "--device", "cpu"),
            program=(
                *("-m", "torch.distributed.run", "--nnodes=2", f"--node-rank={node}"),
                *("--master-addr=127.0.0.1", f"--master-port={port}", "--max-restarts=2"),
                *("-m", "torchdisc"),
            ),
        )
        for node in range(2)
    ]
    try:
        wait_for_units(agents[0], out, 8)
        children = subprocess.check_output(["pgrep", "-P", str(agents[1].pid)], text=True)
        os.kill(int(children.split()[0]), signal.SIGKILL)
        endings = list(map(finish, agents))
    finally:
        for agent in agents:
            agent.terminate()
    assert [status for status, _ in endings] == [0, 0], endings
    results = td.load_results(out)
    assert results.complete
    assert len(results.runs) > 1


@pytest.mark.parametrize(
    ("variables", "size"),
    [
        ({"SLURM_STEP_ID": "3"}, 4),
        ({}, 1),
        ({"SLURM_STEP_ID": "3", "SLURM_STEP_NUM_TASKS": "1"}, 1),
        ({"SLURM_STEP_ID": "3", "SLURM_PTY_PORT": "9"}, 1),
        ({"SLURM_STEP_ID": "3", "WORLD_SIZE": "8"}, 8),
        ({"SLURM_STEP_ID": "3", "WORLD_SIZE": "1"}, 1),
        ({"SLURM_STEP_ID": "3", "SLURM_PTY_PORT": "9", "SLURM_STEP_NUM_TASKS": "2"}, 2),
        ({"SLURM_STEP_ID": "4294967290", "SLURM_STEP_NUM_TASKS": "2"}, 1),
        ({"SLURM_STEP_ID": "-5"}, 1),
        ({"SLURM_STEPID": "-5"}, 1),
        ({"SLURM_STEP_ID": "-6", "SLURM_STEP_NUM_TASKS": "2"}, 1),
    ],
)
def test_only_a_step_of_several_tasks_is_a_team(variables, size, monkeypatch):
    monkeypatch.setattr(os, "environ", {"SLURM_NTASKS": "4", "SLURM_PROCID": "0"} | variables)
    assert launch.world_size() == size
    assert launch.first_host("rack[2-3]n[07,09-11],login") == "rack2n07"


@needs_posix
def test_a_shell_of_several_tasks_runs_alone_and_its_own_srun_does_not(monkeypatch):
    step = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}
    step |= {"SLURM_PTY_PORT": "9"}
    terminal = os.openpty()
    with subprocess.Popen(["sleep", "60"], stdin=terminal[1]) as shell:
        monkeypatch.setattr(os, "environ", step | {"SLURM_TASK_PID": str(shell.pid)})
        in_the_shell = launch.world_size()
        shell.kill()
    for end in terminal:
        os.close(end)
    monkeypatch.setattr(os, "environ", step | {"SLURM_TASK_PID": str(os.getpid())})
    assert (in_the_shell, launch.world_size()) == (1, 2)


@pytest.mark.parametrize(
    ("exported", "rank"),
    [
        ({"WORLD_SIZE": "2"}, 1),
        ({"WORLD_SIZE": "2", "RANK": "0"}, 1),
        ({"WORLD_SIZE": "2", "RANK": "0", "TORCHELASTIC_RUN_ID": "a"}, 0),
        ({"WORLD_SIZE": "8", "RANK": "5"}, 5),
    ],
)
def test_ranks_come_from_slurm_unless_a_launcher_gives_them(exported, rank, monkeypatch):
    step = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1"}
    monkeypatch.setattr(os, "environ", step | exported)
    assert launch.global_rank() == rank


@pytest.mark.parametrize("step", [{}, {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0"}])
def test_a_world_size_that_nothing_fills_is_refused(step, monkeypatch):
    monkeypatch.setattr(os, "environ", step | {"WORLD_SIZE": "4"})
    with pytest.raises(ValueError, match=r"WORLD_SIZE is 4.*nothing has set RANK"):
        launch.meeting_place(None)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variables", "awaited"),
    [
        ({"SLURM_STEP_ID": "0", "SLURM_PROCID": "0"}, "rank(s) 1, 2 of 3 to call in"),
        ({"SLURM_STEP_ID": "0", "SLURM_PROCID": "2"}, "rank 0 to gather all 3 ranks"),
        ({"WORLD_SIZE": "3", "RANK": "0"}, "rank(s) 1, 2 of 3 to call in"),
    ],
)
def test_a_wait_for_ranks_that_never_come_says_so_and_ends(variables, awaited, monkeypatch):
    port, notes = free_port(), []
    shared = {"SLURM_NTASKS": "3", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port)}
    for name, value in (shared | variables).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(processes, "_FIRST_NOTE", 0.0)
    monkeypatch.setattr(processes, "_LIMIT", 1.0)
    with pytest.raises(processes.RankError, match="WORLD_SIZE=1 to run alone") as ending:
        processes.Arrival(notes.append).store()
    # The command would exit at once. Here, torch's own wait has to end before Python does.
    for thread in threading.enumerate():
        if thread.name == "arrival":
            thread.join()
    assert all(f"{awaited} at 127.0.0.1:{port}" in text for text in (notes[0], str(ending.value)))


IMPATIENT = """
from torchdisc.cli import main
from torchdisc.study.ranks import processes

def connected(self, connect, patient=processes.Arrival.connected):
    processes._LIMIT = processes.time.monotonic() - self._started + 0.5
    return patient(self, connect)

processes.Arrival.connected = connected
main()
"""


@pytest.mark.slow
def test_a_rank_that_calls_in_and_never_connects_ends_the_job(tmp_path, monkeypatch):
    shared = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port())}
    arguments = ["run", write(tmp_path, SMALL), "--out", tmp_path / "out"]
    leader = start(*arguments, environment=shared | {"RANK": "0"}, program=("-c", IMPATIENT))
    for name, value in (shared | {"RANK": "1"}).items():
        monkeypatch.setenv(name, value)
    processes.Arrival(print).store()
    status, output = finish(leader)
    assert status == 1
    assert "in vain for all 2 ranks to connect" in output
    assert "GLOO_SOCKET_IFNAME" in output


@pytest.mark.parametrize("variables", [{"LOCAL_RANK": "1"}, {"SLURM_LOCALID": "1"}])
@pytest.mark.parametrize(("visible", "index"), [(1, 0), (4, 1)])
def test_each_task_takes_its_own_gpu(variables, visible, index, monkeypatch):
    step = {"SLURM_STEP_ID": "0", "SLURM_PROCID": "1"} if "SLURM_LOCALID" in variables else {}
    monkeypatch.setattr(os, "environ", variables | step)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    assert choose_device("auto") == torch.device("cuda", index)


def test_a_log_gives_the_time_left(monkeypatch, capsys):
    clock, reporter = [0.0], ProgressReporter()
    monkeypatch.setattr("time.monotonic", lambda: clock[0])
    monkeypatch.setattr(sys.stderr, "isatty", lambda: False)
    reporter.progress("draws", 0, 10)
    clock[0] = 120
    reporter.progress("draws", 2, 10)
    reporter._log.show()
    reporter.close()
    assert "draws: 2/10 units, about 8 min left" in capsys.readouterr().err
