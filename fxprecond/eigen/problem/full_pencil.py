"""The matrices of ``A(ξ) x = λ M(ξ) x``, and solves that miss no eigenvalue. All is collective."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array
from fxprecond.eigen.model.window import GUARD, Eigenpairs, Window, unshifted
from fxprecond.eigen.problem.shifted import Shifted, shifted_family

#: The most modes under ``above`` that are followed.
MOST_BELOW = 40
#: Each round of Lanczos's method finds one copy of a repeated eigenvalue at least.
_ROUNDS = MOST_BELOW + 20
#: Its modes are orthogonal, or else multiples of each other but for round-off.
_APART = 1e-2


@dataclass(frozen=True, eq=False)
class FullPencil:
    stiffness: AffineMatrix
    mass: AffineMatrix
    numbering: Array

    @property
    def comm(self) -> MPI.Intracomm:
        return self.stiffness.comm

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.family.dtype

    @cached_property
    def family(self) -> AffineMatrix:
        return shifted_family(self.stiffness, self.mass)

    def shifted(self) -> Shifted:
        return Shifted(self.family, self.mass)

    def random(self, columns: int, seed: int = 0) -> Array:
        return random_uniform(self.numbering, columns, seed, Stream.START).astype(blocks.SCALAR)

    def zero(self, window: Window, value: Array) -> float:
        theta, phi = (each.coefficients(value[None])[0] for each in (self.stiffness, self.mass))
        return float(window.zero(theta, phi))

    def projected(self, value: Array, block: Array) -> list[Array]:
        """``blockᴴ A block`` and ``blockᴴ M block``."""
        images = (each.apply(value[None], block) for each in (self.stiffness, self.mass))
        return [blocks.inner(self.comm, block, image) for image in images]

    def ritz(self, value: Array, shift: float, block: Array) -> tuple[Array, Array]:
        """The eigenvalues on the span of some modes, in order, and their modes of unit mass."""
        stiffness, mass = self.projected(value, block)
        energy = stiffness - shift * mass
        sizes = np.sqrt(abs(energy.diagonal()))
        squares, span = np.linalg.eigh(energy / np.outer(sizes, sizes))
        span = span[:, squares > _APART] / np.sqrt(squares[squares > _APART]) / sizes[:, None]
        inverses, mix = np.linalg.eigh(span.conj().T @ mass @ span)
        # Repeated eigenvalues must have the same modes on all ranks.
        inverses, mix = self.comm.bcast((inverses, span @ mix))
        values = unshifted(inverses[::-1], shift)
        mix = mix[:, ::-1][:, : len(values)] * np.sqrt(values - shift)
        return values, np.asfortranarray(block @ mix)

    def solve(
        self,
        shifted: Shifted,
        window: Window,
        value: Array,
        guess: Array | None = None,
        *,
        counted: bool = True,
    ) -> Eigenpairs:
        """The modes that are followed, by shift and invert, from the columns of a ``guess``.

        If ``counted``, a second factorization makes sure that none is missing up to the last that
        is wanted. Lanczos's method can pass over the copies of a repeated eigenvalue.

        Raises:
            SingularError: If the point has no such eigenvalues.
        """
        zero, start = self.zero(window, value), self.random(1)[:, 0]
        if guess is not None and guess.shape[1]:
            sizes = blocks.column_norms(self.comm, np.column_stack([guess, start]))
            start = guess @ (1 / sizes[:-1]) + 1e-3 * start / sizes[-1]
        for shift in self._shifts(window):
            if shifted.count(value, shift) != window.kernel:
                continue
            found = self._lowest(shifted, window, value, shift, start, zero, counted)
            if found is not None:
                return found
        raise SingularError(
            f"No shift σ makes a − σ m positive definite at {self.stiffness.describe(value)}, so "
            "there is no lowest eigenvalue. Look for a stiffness that vanishes where the mass "
            "does too, or for one that turns negative; narrow the ranges to leave them out."
        )

    @staticmethod
    def _shifts(window: Window) -> list[float]:
        """Over a kernel, whose copies would crowd out all else, but under the other eigenvalues."""
        if window.kernel:
            return [-window.shift / 8**power for power in range(6)]
        return list(window.shifts())

    def _lowest(
        self,
        shifted: Shifted,
        window: Window,
        value: Array,
        shift: float,
        start: Array,
        zero: float,
        counted: bool,
    ) -> Eigenpairs | None:
        """None if the shift, at which ``shifted`` stands, is too near to an eigenvalue."""
        modes, missing = blocks.zeros(len(start), 0), window.followed
        for attempt in range(1, _ROUNDS):
            new = shifted.modes(missing, start, modes, definite=not window.kernel)
            before, start = modes.shape[1], self.random(1, attempt)[:, 0]
            values, modes = self.ritz(value, shift, np.hstack([modes, new]))
            if not window.is_clear(shift, values):
                return None
            first = int(np.searchsorted(values, window.level(zero), "right"))
            found = Eigenpairs(values, modes, first)
            if first > MOST_BELOW or len(values) == before:
                break
            if (missing := first + window.count - len(values)) > 0:
                missing += GUARD
            elif counted and (missing := self.missing(shifted, window, value, found)) > 0:
                missing = min(missing, MOST_BELOW)
                shifted.count(value, shift)
            else:
                return found
        raise _too_few(self.stiffness.describe(value), window, found)

    def missing(self, shifted: Shifted, window: Window, value: Array, found: Eigenpairs) -> int:
        """How many eigenvalues these lack, up to just over the last that is wanted.

        They may be Ritz values, which lie over the true ones.
        """
        values = found.values[found.first + window.count - 1 :][: 1 + GUARD]
        least = self.zero(window, value) + 1e-7 * window.scales(values[-1])
        gaps = np.diff(values, append=values[-1] + least)
        place = int(np.argmax(gaps >= 0.2 * gaps.max()))
        level = values[place] + max(0.1 * gaps[place], least)
        while (count := shifted.count(value, level)) is None:
            if (least := 2 * least) > window.typical:
                return MOST_BELOW
            level += least
        return count - window.kernel - int(np.searchsorted(found.values, level))


def _too_few(point: str, window: Window, found: Eigenpairs) -> SingularError:
    if found.first > MOST_BELOW:
        return too_many_below(point, window.above)
    over = "" if window.above is None else f" over {window.above:g}"
    return SingularError(
        f"At {point}, SLEPc found {len(found.values) - found.first} eigenvalue(s){over}, and could "
        f"not make sure of the lowest {window.count}. Lower count, or refine the mesh. In "
        "buckling, see that m is positive where the load compresses: it may need a minus sign."
    )


def too_many_below(point: str, above: float | None) -> SingularError:
    return SingularError(
        f"At {point}, more than {MOST_BELOW} eigenvalues lie under above={above}, and they are not "
        "one null space that is the same at all points. A reduced model would put spurious values "
        "among those in the middle of a spectrum. Lower above, and raise count."
    )
