"""One solve in the middle of the ranges, which tells what kind of pencil this is. Collective."""

import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from fxprecond.algebra import blocks
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.eigen.model.window import ZERO_OVER_NOISE, Eigenpairs, Window, turns
from fxprecond.eigen.problem.full_pencil import MOST_BELOW, FullPencil, too_many_below
from fxprecond.eigen.problem.shifted import Shifted

#: More zero eigenvalues than two bodies' rigid motions are a kernel, and are not followed.
_MOST_ZEROS = 12
#: A row whose ratio of A to M is this many times the usual holds a penalty, and so no motion.
_PENALTY = 1e7
#: The share of its neighbours in the functional that gives a mode its sign. They decide once the
#: mode has crossed to another's place.
_NEIGHBOURS = 0.03


class Survey(NamedTuple):
    window: Window
    value: Array  # the point
    pairs: Eigenpairs
    guides: Array  # (owned rows, count): each mode's product with its guide is positive
    seconds: float


def survey(pencil: FullPencil, count: int, above: float | None) -> Survey:
    began, parameters = time.monotonic(), pencil.stiffness.coefficients.parameters
    # Just off the centre, where symmetries would make eigenvalues repeat or vanish.
    unit = parameters.to_unit(parameters.draw(1, 0, Stream.START))
    value = parameters.from_unit(0.45 + 0.1 * unit)[0]
    round_off, masses, largest = _sizes(pencil, value)
    window = Window(
        count=count, above=above, shift=0.0, typical=0.0, round_off=round_off, masses=masses
    )
    with pencil.shifted() as shifted:
        if above is not None:
            window = _with_counts(pencil, shifted, window, value, largest)
        window, modes = _with_shift(pencil, shifted, window, value, largest)
        seconds = time.monotonic() - began
        pairs = _confirmed(pencil, shifted, window, value, modes)
    zeros = int((abs(pairs.values[: pairs.first]) <= pencil.zero(window, value)).sum())
    window = replace(window, below=pairs.first, zeros=zeros if zeros == pairs.first else 0)
    return Survey(window, value, pairs, _guides(pencil, window, value, pairs), seconds)


def _confirmed(
    pencil: FullPencil, shifted: Shifted, window: Window, value: Array, modes: Array
) -> Eigenpairs:
    """The first modes are exact, unless their shift was too near to an eigenvalue."""
    if window.shift == 0 and window.above is None and modes.shape[1] == window.followed:
        pairs = Eigenpairs(*pencil.ritz(value, 0.0, modes), 0)
        if len(pairs.values) >= window.count and not pencil.missing(shifted, window, value, pairs):
            return pairs
    return pencil.solve(shifted, window, value, modes)


def _sizes(pencil: FullPencil, value: Array) -> tuple[Array, Array, float]:
    """The window's ``round_off`` and ``masses``, and about the largest eigenvalue."""
    comm, sides = pencil.comm, (pencil.stiffness, pencil.mass)
    # Whole rows, since the diagonal of m vanishes in buckling under shear.
    tables = [np.array([abs(blocks.owned_rows(t)).sum(axis=1) for t in s.terms]) for s in sides]
    stiff, heavy = (
        abs(side.coefficients(value[None])[0]) @ table
        for side, table in zip(sides, tables, strict=True)
    )
    both = (stiff > 0) & (heavy > 0)
    ratios = stiff[both] / heavy[both]
    logarithms, rows = blocks.total(comm, np.array([np.log(ratios).sum(), len(ratios)]))
    if not rows:  # as where m only couples two fields
        sizes = [np.array([term.norm() for term in side.terms]) for side in sides]
        largest = sizes[0].sum() / sizes[1].sum()
    else:
        usual = np.exp(logarithms / rows)
        moving = ~both | (stiff <= _PENALTY * usual * heavy)
        sizes = [blocks.total(comm, table[:, moving].sum(axis=1)) for table in tables]
        largest = max(comm.allgather(ratios[moving[both]].max(initial=0)))
    return ZERO_OVER_NOISE * np.finfo(float).eps / 2 * sizes[0], sizes[1], float(largest)


def _definite_shift(pencil: FullPencil, shifted: Shifted, value: Array, zero: float) -> float:
    """Nearly the highest of the negative shifts that make the matrix definite, as it now is."""
    for shift in -zero * 30.0 ** np.array([1, *range(5, 14)]):
        if shifted.count(value, shift) == 0:
            return shift
    raise Error(
        f"No shift σ makes a − σ m positive definite at {pencil.stiffness.describe(value)}, so "
        "the eigenvalues have no lowest, and need not be real. One of a and m must be positive "
        "definite. A saddle point, such as Stokes's or a mixed method's, is not: eliminate its "
        "multiplier, or put a penalty in its place. For a waveguide, make the propagation "
        "constant a parameter, and solve for the frequency. Otherwise check the signs of a and m, "
        "and that no unknown is left out of both."
    )


def _with_counts(
    pencil: FullPencil, shifted: Shifted, window: Window, value: Array, largest: float
) -> Window:
    """With the number of eigenvalues under ``above``, and any kernel."""
    zero = pencil.zero(window, value)
    below = shifted.count(value, window.level(zero)) or 0
    if below <= _MOST_ZEROS:
        return replace(window, below=below)
    if _definite_shift(pencil, shifted, value, zero) > -1e-6 * largest:
        null, parameters = pencil.random(1), pencil.stiffness.coefficients.parameters
        for _ in range(6):
            null = shifted.solve(pencil.mass.apply(value[None], null))
            null /= blocks.column_norms(pencil.comm, null)
        others = parameters.draw(3, 0, Stream.START)
        energies = (np.ravel(pencil.projected(other, null)) for other in others)
        levels = (100 * pencil.zero(window, other) for other in others)
        if all(abs(a) <= level * abs(m) for (a, m), level in zip(energies, levels, strict=True)):
            kernel = shifted.count(value, _over_kernel(zero, largest)) or 0
            if kernel > _MOST_ZEROS:
                window, below = replace(window, kernel=kernel), max(below - kernel, 0)
    if below > MOST_BELOW:
        raise too_many_below(pencil.stiffness.describe(value), window.above)
    return replace(window, below=below)


def _over_kernel(zero: float, largest: float) -> float:
    """A kernel has vectors on the smallest cells, whose round-off is the greatest."""
    return max(1e4 * zero, 1e-12 * largest)


def _with_shift(
    pencil: FullPencil, shifted: Shifted, window: Window, value: Array, largest: float
) -> tuple[Window, Array]:
    """With ``shift`` and ``typical`` from rough modes, and those modes."""
    zero, point = pencil.zero(window, value), pencil.stiffness.describe(value)
    if window.kernel:
        shifted.count(value, shift := _over_kernel(zero, largest))
    else:
        shift = _definite_shift(pencil, shifted, value, zero)
    start = pencil.random(1)
    modes = shifted.modes(window.followed, start[:, 0], start[:, :0], definite=not window.kernel)
    stiff, heavy = (matrix.diagonal().real for matrix in pencil.projected(value, modes))
    values = np.sort(stiff[heavy > 0] / heavy[heavy > 0])
    # Where m is singular, round-off leaves a little mass in modes that have none.
    values = values[(values > (shift if window.kernel else -np.inf)) & (values < 1e6 * largest)]
    if not len(values):
        raise Error(
            f"SLEPc found no positive eigenvalue at {point}. In buckling, m is positive where the "
            "load compresses: it may need a minus sign."
        )
    if window.above is None and (abs(values[: window.count]) <= 100 * zero).all():
        raise Error(
            f"The lowest {window.count} eigenvalue(s) are zero at {point}, as those of rigid "
            "motions or of gradients in Maxwell's equations are. Give above=0 to pass over them, "
            "or add a boundary condition."
        )
    level = window.level(zero)
    if -np.inf < level < min(shift, 0) and shifted.count(value, level):
        raise Error(
            f"m is indefinite, and has eigenvalues between above={level:g} and 0. Only the "
            "positive ones can be found together: leave above out, and for the negative ones "
            "change the sign of m."
        )
    lowest, typical = float(values[0]), float(max(abs(values).max(), 100 * zero))
    if window.kernel:  # a reduced null vector is less exact than a full one
        raised = window.round_off * max(1e-6 * lowest / zero, 1)
        return replace(window, shift=-lowest / 2, typical=typical, round_off=raised), modes
    shift = 0.0 if lowest > 100 * zero else lowest - max(abs(lowest) / 2, typical / 20)
    return replace(window, shift=shift, typical=typical), modes


def _guides(pencil: FullPencil, window: Window, value: Array, pairs: Eigenpairs) -> Array:
    """M times each mode here, with a little of the others and of a random field.

    The random field, which is positive on average, also picks these modes' own signs, and their
    directions where an eigenvalue repeats. So they are the same on any number of ranks.
    """
    comm, values, modes = pencil.comm, pairs.values[pairs.first :], pairs.modes[:, pairs.first :]
    fields = 0.1 + pencil.random(len(values), 1)
    fields[:, 0] += 0.9
    heavy = pencil.mass.apply(value[None], modes)
    overlaps = blocks.inner(comm, heavy, fields)
    apart = np.diff(values) > 1e-8 * window.scales(values[1:])
    mixes = []
    for rows in np.split(overlaps, 1 + np.flatnonzero(apart)):
        mix, triangle = np.linalg.qr(rows[:, : len(rows)])
        mixes.append(mix * turns(triangle.diagonal()).conj())
    heavy = heavy @ comm.bcast(scipy.linalg.block_diag(*mixes))
    others = heavy[:, : window.count + 1]
    others = others @ np.linspace(1, 0.5, others.shape[1])[:, None]
    anywhere = pencil.mass.apply(value[None], fields[:, :1])
    anywhere *= 1e-3 * (blocks.column_norms(comm, others) / blocks.column_norms(comm, anywhere))
    return np.asfortranarray(heavy[:, : window.count] + _NEIGHBOURS * (others + anywhere))
