"""Signals, resumed runs, and memory over many calls."""

import os
import signal

import numpy as np
import pytest

import fxprecond as fx
from support.finite_differences import Plate
from support.processes import ROOT

OPTIONS = {"tol": 1e-3, "training": 150, "seed": 2}
ENV = {"PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")])}

SIGNALLED = f"""
import os, sys
import fxprecond as fx
from support.finite_differences import Plate

problem = Plate().problem()

def progress(step):
    if step.size >= 8 and problem.comm.rank == problem.comm.size - 1:
        os.kill(os.getpid(), int(sys.argv[1]))

fx.reduce(problem, **{OPTIONS}, checkpoint="checkpoint.npz", progress=progress).save("model.npz")
"""


def test_a_signal_to_one_rank_leaves_a_usable_model(run, tmp_path):
    result = run("python", "-c", SIGNALLED, int(signal.SIGINT), ranks=2, env=ENV)
    assert "the run was interrupted" in result.stderr
    problem = Plate().problem()
    rom = fx.load(tmp_path / "model.npz", problem=problem)
    assert (rom.size, rom.report.reason) == (8, "interrupted")
    assert fx.validate(rom, problem, 10).relative_error.max() < 0.2
    with pytest.warns(fx.AccuracyWarning, match="unchecked"):
        rom.solve(problem.parameters.sample(1))


def assert_same(resumed, unbroken):
    for kind in ("snapshots", "factors"):
        assert np.array_equal(*(getattr(rom.report, kind)["nu"] for rom in (resumed, unbroken)))
    assert [s.size for s in resumed.report.history] == [s.size for s in unbroken.report.history]
    points = unbroken.parameters.sample(20)
    ours, theirs = resumed.solve(points), unbroken.solve(points)
    assert ours.outputs["mean"] == pytest.approx(theirs.outputs["mean"], rel=1e-9)
    assert ours.output_errors["mean"] == pytest.approx(theirs.output_errors["mean"], rel=1e-4)
    assert ours.error == pytest.approx(theirs.error, rel=1e-5)


def test_a_killed_run_resumes_to_the_same_model_on_other_ranks(run, tmp_path):
    result = run("python", "-c", SIGNALLED, int(signal.SIGKILL), ranks=2, env=ENV, status=None)
    assert result.returncode != 0
    problem, start = Plate().problem(), fx.load(tmp_path / "checkpoint.npz")
    assert start.size == 8
    assert_same(fx.reduce(problem, **OPTIONS, start=start), fx.reduce(problem, **OPTIONS))


def test_every_checkpoint_resumes_to_the_same_model(tmp_path):
    problem, path, checkpoints = Plate(side=9).problem(), tmp_path / "model.npz", []
    # So few training points that fresh points and checks have to add to them.
    options = {"tol": 1e-2, "training": 6}
    unbroken = fx.reduce(
        problem, **options, checkpoint=path, progress=lambda _: checkpoints.append(fx.load(path))
    )
    assert fx.load(path).report.converged
    for start in checkpoints:
        assert_same(fx.reduce(problem, **options, start=start), unbroken)


RECONSTRUCTIONS = """
import resource
import fxprecond as fx
from fxprecond.problems import rotating

problem = rotating.build(120)
rom = fx.reduce(problem, tol=0, max_size=3, training=10, checks=0)
point = problem.parameters.sample(1)
peaks = []
for count in (50, 350):
    for _ in range(count):
        rom.reconstruct(point)
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
growth = max(problem.comm.allgather(peaks[1] - peaks[0]))
if problem.comm.rank == 0:
    print(growth)
"""


def test_reconstructions_leak_nothing(run):
    # One leaked vector a call would come to 20,000 kB.
    assert int(run("python", "-c", RECONSTRUCTIONS, ranks=2).stdout) < 3000
