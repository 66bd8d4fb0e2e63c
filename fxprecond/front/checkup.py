"""Checks of the installation. Each runs in a process of its own, since a bad library can crash."""

import os
import platform
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

_INSTALL = (
    "Install fxprecond with the extra 'real' (pip install '.[real]' in its source folder), or "
    "into an environment that has DOLFINx 0.11. 'solve' and 'info' work without it."
)

_MPI = """
from mpi4py import MPI, __version__
name, release = MPI.get_vendor()
print(f"mpi4py {__version__} on {name} {'.'.join(map(str, release))}")
"""
_PETSC = """
from mpi4py import MPI
import numpy, petsc4py.PETSc as PETSc, slepc4py.SLEPc as SLEPc
petsc, slepc = (".".join(map(str, library.Sys.getVersion())) for library in (PETSc, SLEPc))
scalar, index = numpy.dtype(PETSc.ScalarType), numpy.dtype(PETSc.IntType)
import fxprecond.base.versions as versions
versions.require("PETSc", petsc)
assert numpy.finfo(scalar).bits == 64, f"PETSc's scalars are {scalar}, not of double precision"
print(f"PETSc {petsc}, SLEPc {slepc}, {scalar} scalars, {index} indices")
"""
_MUMPS = """
import fxprecond as fx
problem = fx.from_matrices([("k", [[2, 1], [0, 1]])], [3, 1], [fx.Parameter("k", 1, 2)])
assert abs(problem.solve({"k": 1}).array - 1).max() < 1e-12, "a solve gives a wrong answer"
print("factorizes and solves")
"""
_DOLFINX = """
from mpi4py import MPI
import dolfinx
assert dolfinx.__version__.startswith("0.11."), f"this is DOLFINx {dolfinx.__version__}"
assert dolfinx.has_petsc4py, "DOLFINx was built without PETSc"
print(dolfinx.__version__)
"""
_RANKS = "from mpi4py import MPI; MPI.COMM_WORLD.rank or print(MPI.COMM_WORLD.size)"


@dataclass(frozen=True)
class Finding:
    subject: str
    state: str  # "ok", "note" or "FAILED"
    detail: str
    mend: str = ""


def examine() -> Iterator[Finding]:
    """Check each part, leaving out those that rest on one that has failed."""
    libraries = f"NumPy {version('numpy')}, SciPy {version('scipy')}"
    python = f"Python {platform.python_version()}"
    yield Finding("fxprecond", "ok", f"{version('fxprecond')}, {python}, {libraries}")
    yield (mpi := _probe("MPI", _MPI, _INSTALL))
    if mpi.state == "ok":
        yield _launcher()
        yield (petsc := _probe("PETSc", _PETSC, _INSTALL))
        if petsc.state == "ok":
            yield _probe("MUMPS", _MUMPS, "Use a PETSc configured with --download-mumps.")
        yield _probe("DOLFINx", _DOLFINX, _INSTALL)
    yield _compiler()
    yield from _stale_locks()
    if find_spec("matplotlib"):
        yield Finding("Matplotlib", "ok", version("matplotlib"))
    else:
        yield Finding("Matplotlib", "note", "not installed", "For pictures: pip install matplotlib")


def _run(*command: str) -> tuple[bool, str]:
    """Whether a program succeeds, and the last line that it prints."""
    # A child that inherits a launcher's variables would try to join its parent's job.
    job = ("PMI_", "PMIX_", "HYDRA_", "OMPI_COMM_", "OMPI_MCA_ess", "OMPI_MCA_orte")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(job)}
    try:
        done = subprocess.run(
            command, input="", capture_output=True, errors="replace", env=environment, timeout=60
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return False, getattr(error, "strerror", "no answer in a minute")
    lines = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    last = (
        re.sub(r"^(AssertionError|fxprecond\S+): ", "", lines[-1])
        if lines
        else f"status {done.returncode}"
    )
    return done.returncode == 0, last


def _probe(subject: str, code: str, mend: str) -> Finding:
    works, said = _run(sys.executable, "-c", code)
    return Finding(subject, "ok", said) if works else Finding(subject, "FAILED", said, mend)


def _launcher() -> Finding:
    own = Path(sys.executable).with_name("mpirun")
    mend = (
        f"Use {own}: activate this environment, or put its folder first on PATH."
        if own.exists()
        else "Put the mpirun of mpi4py's own MPI library first on PATH."
    )
    found = shutil.which("mpirun")
    if found is None:
        return Finding("mpirun", "note", "not on PATH; serial runs work", mend)
    works, said = _run(found, "-n", "2", sys.executable, "-c", _RANKS)
    if works and said == "2":
        return Finding("mpirun", "ok", f"{found} starts 2 ranks")
    cause = "belongs to another MPI library: each rank runs alone" if works else f"fails: {said}"
    return Finding("mpirun", "FAILED", f"{found} {cause}", mend)


def _compiler() -> Finding:
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    headers = Path(sysconfig.get_path("include"))
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.c")
        source.write_text("#include <Python.h>\n")
        flags = ["-shared", "-fPIC", f"-I{headers}", str(source), "-o", f"{folder}/probe.so"]
        works, said = _run(*command, *flags)
    if works:
        return Finding("compiler", "ok", f"{command[0]} builds Python extensions")
    cause = f"{command[0]}: {said}" if (headers / "Python.h").exists() else "Python.h is missing"
    mend = "DOLFINx compiles forms. On Debian: apt install gcc libc6-dev python3-dev. Or set CC."
    return Finding("compiler", "FAILED", cause, mend)


def _stale_locks() -> Iterator[Finding]:
    """FFCx takes a source file with no finished mark for a compilation that is still running."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", "~/.cache"), "fenics").expanduser()
    stale = [
        source
        for source in cache.glob("*.c")
        if not source.with_suffix(".c.cached").exists()
        and time.time() - source.stat().st_mtime > 600
    ]
    if stale:
        detail = f"{len(stale)} compilation(s) were killed, and those forms will time out"
        yield Finding("form cache", "note", detail, f"Delete the folder {cache}")
