"""One suite for serial runs, for runs inside mpirun, and for both scalar types."""

import functools
import gc
import importlib.metadata
import os
import runpy
import shutil
import sys
import tempfile
import time
from pathlib import Path
from types import SimpleNamespace

# Libraries read these as they load, here and in the programs that tests start.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# MPICH's waiting ranks would spin, and starve the others where ranks outnumber cores.
os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
# Without cached bytecode, every process would compile the package and the tests anew.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
os.environ["MPLBACKEND"] = "agg"
os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
# Forms compile without optimisation, and a worker waits longer for one that another compiles.
os.environ["XDG_CONFIG_HOME"] = str(Path(__file__).parent / "support")
# For each form, setuptools would read the entry points of all installed packages a dozen times.
importlib.metadata.entry_points = functools.cache(importlib.metadata.entry_points)

from mpi4py import MPI  # noqa: E402

import hypothesis  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
from petsc4py import PETSc  # noqa: E402

import fxprecond as fx  # noqa: E402
from fxprecond.front.cli import main  # noqa: E402
from support import processes, small_problem  # noqa: E402

WORLD = MPI.COMM_WORLD
_BETWEEN_TESTS = WORLD.Dup()
_GRACE_SECONDS = 10

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if WORLD.rank > 0:
        reporter = config.pluginmanager.get_plugin("terminalreporter")
        reporter._tw._file = Path(os.devnull).open("w")  # noqa: SIM115


def pytest_collection_modifyitems(config, items):
    """Keep the tests that are meant for this scalar type and this number of ranks."""
    is_complex = np.issubdtype(PETSc.ScalarType, np.complexfloating)

    def suits(item):
        marks = {mark.name for mark in item.iter_markers()}
        scalar = "any_scalar" in marks or ("complex" in marks) == is_complex
        return scalar and (WORLD.size == 1 or "parallel" in marks)

    config.hook.pytest_deselected(items=[item for item in items if not suits(item)])
    items[:] = filter(suits, items)
    gc.freeze()  # the libraries' objects would slow every collection of garbage


def pytest_runtest_logreport(report):
    """Keep the ranks in step, and end the run if one has failed and left the others waiting."""
    if WORLD.size == 1:
        return
    arrived = _BETWEEN_TESTS.Ibarrier()
    deadline = time.monotonic() + _GRACE_SECONDS
    while report.failed and not arrived.Test() and time.monotonic() < deadline:
        time.sleep(0.01)
    stranded = report.failed and not arrived.Test()
    if stranded or (report.failed and WORLD.rank > 0):
        print(f"\n{report.nodeid} failed on rank {WORLD.rank}:", file=sys.__stderr__)
        print(report.longreprtext, file=sys.__stderr__, flush=True)
    if stranded:
        time.sleep(0.5)  # mpirun drops the output that it has not yet passed on
        WORLD.Abort(1)
    arrived.Wait()


@pytest.fixture
def shared_path():
    """An empty folder that is the same on every rank."""
    folder = Path(WORLD.bcast(tempfile.mkdtemp(prefix="fxprecond-") if WORLD.rank == 0 else None))
    yield folder
    WORLD.Barrier()
    if WORLD.rank == 0:
        shutil.rmtree(folder)


@pytest.fixture
def run(tmp_path):
    """``run("python", script, ranks=2)``: see ``support.processes.run``. It works in tmp_path."""
    return lambda *command, cwd=tmp_path, **options: processes.run(*command, cwd=cwd, **options)


@pytest.fixture
def script(tmp_path, monkeypatch, capfd):
    """``script(path, "--size", 2)`` runs it in this process, in tmp_path, and gives its output."""
    monkeypatch.chdir(tmp_path)

    def call(path, *arguments):
        monkeypatch.setattr(sys, "argv", [str(each) for each in (path, *arguments)])
        runpy.run_path(str(path), run_name="__main__")
        return capfd.readouterr().out

    yield call
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """``cli("solve", model, status=0)`` runs a command in this process, in tmp_path."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        ended = main([str(argument) for argument in arguments])
        said = capsys.readouterr()
        assert ended == status, said
        assert "Traceback" not in said.err
        return said

    return call


@pytest.fixture(scope="session")
def public_data():
    """The folder with the anemometer and thermal_bci systems of the MOR Wiki."""
    if "FXPRECOND_DATA" not in os.environ:
        pytest.skip("the MOR Wiki systems are not distributed with fxprecond; set FXPRECOND_DATA")
    return Path(os.environ["FXPRECOND_DATA"]).resolve()


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The small problem's ``toml``, ``problem``, ``rom`` and ``model`` file. Do not change them."""
    toml = small_problem.write(tmp_path_factory.mktemp("small"))
    problem = fx.from_toml(toml)
    rom = fx.reduce(problem, 1e-5, training=300, checks=5)
    rom.save(model := toml.with_name("model.npz"))
    return SimpleNamespace(toml=toml, problem=problem, rom=rom, model=model)
