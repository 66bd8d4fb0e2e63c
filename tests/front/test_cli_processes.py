"""The commands as programs: under mpirun, and meeting signals."""

import json
import signal
from xml.etree import ElementTree

import numpy as np
import pytest

import fxprecond as fx
from support import processes

OPUS = ("opus", "--size", 2)
LONG = ("fxprecond", "reduce", *OPUS, "--training", 100, "--checks", 3)


def signalled(number, *command, cwd, ranks=1):
    """Send a signal once the basis has begun to grow. Returns the exit status and the log."""
    with processes.started(*command, cwd=cwd, ranks=ranks) as process:
        assert any("size   2" in line for line in process.stderr)
        process.send_signal(number)
        _, log = process.communicate(timeout=120)
    return process.returncode, log


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_leaves_a_usable_model(tmp_path, number, ranks):
    status, log = signalled(number, *LONG, "--tol", 1e-9, cwd=tmp_path, ranks=ranks)
    assert status == 130 and log.count("was not reached") == 1 and "Traceback" not in log
    rom = fx.load(tmp_path / "model.npz")
    assert rom.report.reason == "interrupted" and rom.size >= 2
    with pytest.warns(fx.AccuracyWarning, match="interrupted"):
        assert rom.solve(rom.report.snapshots).relative_error.max() < 1e-6


def test_after_kill_9_resume_gives_the_unbroken_runs_model(tmp_path, cli):
    command = (*LONG, "--tol", 0.05, "--resume")
    signalled(signal.SIGKILL, *command, cwd=tmp_path)
    assert "Resuming from model.npz.checkpoint" in cli(*command[1:]).err
    cli(*command[1:], "-o", "unbroken.npz")
    resumed, unbroken = fx.load("model.npz"), fx.load("unbroken.npz")
    np.testing.assert_array_equal(resumed.report.snapshots["e"], unbroken.report.snapshots["e"])


def test_reduce_and_export_on_two_ranks(run, tmp_path, cli):
    quick = ("--training", 60, "--checks", 3)
    done = run("fxprecond", "reduce", "rotating", "--size", 8, *quick, "--json", ranks=2)
    assert json.loads(done.stdout)["converged"] and done.stderr.count("Problem:") == 1
    arguments = ("model.npz", "rotating", "--size", 8)
    run("fxprecond", "export", *arguments, "--at", "xi=0.1:0.3:2", "--full", "-o", "u.pvd", ranks=2)
    steps = list(ElementTree.parse(tmp_path / "u.pvd").iter("DataSet"))
    pieces = list(ElementTree.parse(tmp_path / steps[-1].get("file")).iter("Piece"))
    assert len(steps) == len(pieces) == 2
    arrays = ElementTree.parse(tmp_path / pieces[1].get("Source")).find(".//PointData")
    fields = {array.get("Name"): np.array(array.text.split(), float) for array in arrays}
    np.testing.assert_allclose(fields["reduced"], fields["full"], rtol=1e-3)
    assert np.ptp(fields["full"]) > 0
    cli("validate", *arguments, "--points", 20)


@pytest.mark.parametrize(
    ("guilty", "message"),
    [
        ("True", "error: In mine.py, line 2: OSError: no mesh"),
        ("MPI.COMM_WORLD.rank == 1", "error on rank 1: In mine.py, line 2: OSError: no mesh"),
    ],
)
def test_a_failure_ends_all_ranks_with_one_message(run, tmp_path, guilty, message):
    script = f"from mpi4py import MPI\nif {guilty}: raise OSError('no mesh')\n"
    (tmp_path / "mine.py").write_text(script + "MPI.COMM_WORLD.Barrier()")
    log = run("fxprecond", "reduce", "mine.py", ranks=2, status=1, timeout=60).stderr
    assert message in log and log.count("no mesh") == 1 and "Traceback" not in log


def test_a_wrong_command_line_is_reported_once(run):
    assert run("fxprecond", "reduce", ranks=2, status=2).stderr.count("Missing argument") == 1


def test_a_launcher_of_another_mpi_is_refused(cli, monkeypatch):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "2")
    assert "another MPI library" in cli("reduce", "opus", status=1).err


def test_copies_under_a_plain_srun_are_refused_once(cli, monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "8")
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert "Did you mean" in cli("reduce", "opsu", status=1).err  # serial, in a batch script
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "8")
    assert "--mpi=pmi2" in cli("reduce", "opus", status=1).err
    monkeypatch.setenv("SLURM_PROCID", "3")
    assert cli("reduce", "opus", status=1).err == ""
