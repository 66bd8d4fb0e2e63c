"""The cost of solvers, from counts alone, so that choices are the same on every run.

Work is in units of about a nanosecond of one core. The rates were fitted to MUMPS and GAMG on
problems of 3,000 to 135,000 unknowns in 2D and 3D; only their ratios matter.
"""

from typing import NamedTuple

from fxprecond.algebra import blocks

#: The work of one stored entry in a product with one of a few columns.
PRODUCT = 0.6 * (3 if blocks.IS_COMPLEX else 1)
_ENTRY_BYTES = blocks.SCALAR.itemsize + 4


class FactorCounts(NamedTuple):
    """MUMPS's. A symmetric factor's work counts twice, since it saves memory but little time."""

    bytes: float
    flops: float
    entries: float  # that a solve reads


class SolverCost(NamedTuple):
    """The bytes that a P_i holds, the work of making it, and that of applying it to a column."""

    bytes: float = 0.0
    making: float = 0.0
    applying: float = 0.0


def of_analysis(stored: float, size: int) -> float:
    """The work of nested dissection, which each factor that is kept repeats."""
    return 40 * stored + 8000 * size


def worth_iterating(cost: SolverCost, product: float) -> bool:
    """Whether a new P_i costs more than the 30 or so steps of a solve by iteration."""
    return cost.making > 30 * (cost.applying + product)


def of_factor(counts: FactorCounts, stored: float, size: int, single: bool) -> SolverCost:
    """A factor of a matrix with ``stored`` entries and ``size`` rows."""
    held, flops, entries = counts
    rate = PRODUCT * (0.6 if single else 1)
    making = rate * (flops / 12 + 10 * entries) + 20 * stored + 200 * size
    return SolverCost(held + _ENTRY_BYTES * stored, making, 0.3 * rate * entries + 30 * size)


def of_multigrid(stored: float, size: int, cycles: int = 2) -> SolverCost:
    """A hierarchy whose P_i takes this many ``cycles``. Its making includes a solve."""
    cycle = 6 * PRODUCT * stored + 60 * size
    return SolverCost(
        1.5 * _ENTRY_BYTES * stored + 200 * size,
        150 * stored + 2000 * size + 15 * cycle,
        cycles * cycle,
    )


def of_preconditioner(stored: float) -> SolverCost:
    """One of the user's choice, of which little is known."""
    return SolverCost(4 * _ENTRY_BYTES * stored, 100 * stored, 6 * PRODUCT * stored)
