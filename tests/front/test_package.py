"""The built package, in an environment with no DOLFINx, PETSc, MPI or Matplotlib."""

import shutil
import sys
import sysconfig
import tarfile
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from support import processes
from support.small_problem import MEAN, solution


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The sdist, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("package")
    leftovers = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "output")
    source = shutil.copytree(processes.ROOT, folder / "source", ignore=leftovers)
    processes.run(sys.executable, "-m", "build", "--no-isolation", "-o", folder, cwd=source)
    return next(folder.glob("*.tar.gz")), next(folder.glob("*.whl"))


def needed_by(distribution):
    """The distributions that one needs, however indirectly, when it is installed with no extra."""
    for requirement in map(Requirement, distribution.requires or []):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            yield (needed := metadata.distribution(requirement.name))
            yield from needed_by(needed)


@pytest.fixture(scope="module")
def bare(built, tmp_path_factory):
    """The command in a new environment, with the wheel and links to what the wheel asks for."""
    home = tmp_path_factory.mktemp("bare")
    venv.create(home, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    zipfile.ZipFile(built[1]).extractall(site)
    [wheel] = metadata.distributions(path=[str(site)])
    for needed in needed_by(wheel):
        for top in {file.parts[0] for file in needed.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(needed.locate_file(top))
    return home / "bin" / "python", "-m", "fxprecond"


def test_the_archives_hold_what_they_should(built):
    names = set(zipfile.ZipFile(built[1]).namelist())
    [information] = {name.split("/")[0] for name in names} - {"fxprecond"}
    assert {"fxprecond/py.typed", "fxprecond/problems/opus.py"} <= names
    assert f"{information}/licenses/LICENSE" in names
    files = (processes.ROOT / "fxprecond").rglob("*")
    modules = [path for path in files if path.suffix in (".py", ".h", ".c", ".in")]
    assert {str(path.relative_to(processes.ROOT)) for path in modules} <= names
    with tarfile.open(built[0]) as sdist:
        inside = {name.partition("/")[2] for name in sdist.getnames()}
    assert {"CITATION.cff", "Makefile", "scripts/setup.sh", "tests/conftest.py"} <= inside


def test_a_saved_model_answers_without_the_stack(bare, run, small):
    table = "nu;v\n0,1;1\n"
    header, row = run(*bare, "solve", small.model, "-", stdin=table).stdout.split()
    answer = dict(zip(header.split(","), map(float, row.split(",")), strict=True))
    assert answer["mean"] == pytest.approx(MEAN @ solution(0.1, 1), rel=1e-5)
    assert "true error" in run(*bare, "info", small.model, env={"PYTHONIOENCODING": "ascii"}).stdout


def test_a_saved_model_becomes_a_c_program_without_the_stack(bare, run, small):
    run(*bare, "export", small.model, "-o", "small.c")
    run("cc", "small_example.c", "small.c", "-lm", "-o", "small")
    mean = float(run("./small", 0.1, 1, env={"PATH": ""}).stdout.split()[2])
    assert mean == pytest.approx(MEAN @ solution(0.1, 1), rel=1e-5)
    script = f"import fxprecond as fx; rom = fx.load('{small.model}').compiled(); "
    said = run(
        bare[0], "-I", "-c", script + "print(rom.solve({'nu': 0.1, 'v': 1}).outputs['mean'])"
    )
    assert float(said.stdout) == pytest.approx(mean, rel=1e-12)


def test_the_rest_says_what_to_install(bare, run):
    [message] = run(*bare, "reduce", "opus", status=1).stderr.splitlines()
    assert "mpi4py is not installed" in message and "'.[real]'" in message
    assert "FAILED  MPI" in run(*bare, "doctor", status=1).stdout
    log = run(bare[0], "-c", "import fxprecond as fx; fx.plot", status=1).stderr
    assert "pip install matplotlib" in log


def test_help_loads_nothing_heavy(run):
    log = run(sys.executable, "-X", "importtime", "-m", "fxprecond", "reduce", "--help").stderr
    loaded = {line.split("|")[-1].strip().split(".")[0] for line in log.splitlines()}
    assert "typer" in loaded
    assert not loaded & {"mpi4py", "petsc4py", "dolfinx", "scipy", "matplotlib", "rich"}
