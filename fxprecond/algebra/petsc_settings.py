"""The user's ``petsc_options``: defaults that suit them, and what PETSc made of them."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from fxprecond.algebra.solver import Options
from fxprecond.base.errors import Error

_PREFIXES = (f"fxprecond_{number}_" for number in itertools.count())
_MULTIGRID = ("mg", "gamg", "hmg", "ml")
_SMOOTHERS = ("preonly", "richardson", "chebyshev")
_TRANSPOSABLE = ("none", "jacobi", "pbjacobi", "vpbjacobi", "ilu", "icc", "lu", "cholesky", "svd")


def is_direct(options: Options) -> bool:
    """Whether these ``petsc_options`` ask for a sparse factorization, exact or compressed."""
    return options.get("pc_type", "lu") in ("lu", "cholesky")


def with_defaults(given: Options, mumps: Options, ranks: int) -> dict[str, object]:
    """The user's ``petsc_options``, on top of ours for ``mumps`` and of others that suit them."""
    options: dict[str, object] = {"ksp_type": "preonly", "pc_type": "lu"}
    if is_direct(given):
        options |= {"pc_factor_mat_solver_type": "mumps", **mumps}
        if ranks > 1:
            # Centralized right-hand sides: the distributed ones fail on a rank with no rows.
            options["mat_mumps_icntl_20"] = 0
    if given:
        options |= {"ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_rtol": 1e-11}
    if given.get("pc_type") == "gamg":
        # P_i must not depend on the matrices that this solver has seen before.
        options["pc_gamg_reuse_interpolation"] = False
    options |= given
    if options["pc_type"] == "eisenstat":
        raise Error("pc_type 'eisenstat' works only inside PETSc's own KSP. Use 'sor'.")
    if options["pc_type"] in ("ilu", "icc") and ranks > 1:
        # PETSc's incomplete factorizations are serial, so each rank takes its diagonal block.
        options = {f"sub_{k}" if k.startswith("pc_") else k: v for k, v in options.items()}
        options["pc_type"] = "bjacobi"
    return options


def new_ksp(comm: PETSc.Comm) -> PETSc.KSP:
    """A KSP with an options prefix of its own."""
    ksp = PETSc.KSP().create(comm)
    ksp.setOptionsPrefix(next(_PREFIXES))
    return ksp


@contextmanager
def offered(ksp: PETSc.KSP, options: Options) -> Iterator[set[str]]:
    """Put ``options`` in PETSc's database for a while. The set then holds those that it read."""
    database, read = PETSc.Options(ksp.getOptionsPrefix()), set[str]()
    for name, value in options.items():
        database[name] = value
    try:
        yield read
    finally:
        for name in options:
            if PETSc.Options().used(ksp.getOptionsPrefix() + name):  # it ignores its own prefix
                read.add(name)
            del database[name]


def may_transpose(pc: PETSc.PC, options: Options, *, in_cycle: bool = False) -> bool:
    """Whether it is safe, as far as this rank sees, to try the transpose of a PC that is set up.

    A multigrid cycle that fails part of the way leaves PETSc's memory corrupt.
    """
    kind = pc.getType()
    if kind in _MULTIGRID:
        if pc.getMGType() not in (PETSc.PC.MGType.MULTIPLICATIVE, PETSc.PC.MGType.ADDITIVE):
            return False
        # Asking for the upward smoother would make PETSc create one.
        parts = [pc.getMGSmoother(level) for level in range(pc.getMGLevels())]
        if any("mg_levels_up" in name or "distinct_smoothup" in name for name in options):
            return False
        in_cycle = True
    elif kind == "bjacobi":
        parts = pc.getBJacobiSubKSP()
    elif kind == "asm":
        parts = pc.getASMSubKSP()
    elif kind == "fieldsplit":
        parts = pc.getFieldSplitSubKSP()
    elif kind in (*_TRANSPOSABLE, "redundant"):
        return True
    else:  # its parts cannot be inspected
        return not in_cycle and not any(value in _MULTIGRID for value in options.values())
    return all(
        (part.getType() in _SMOOTHERS or not in_cycle)
        and may_transpose(part.pc, options, in_cycle=in_cycle)
        for part in parts
    )
