"""Full solves for a build: by SLEPc, or by iteration where a factorization is dear. Collective."""

import time

from mpi4py import MPI

import numpy as np
import scipy.linalg
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.pool import Factor, FactorPool
from fxprecond.base.arrays import Array
from fxprecond.eigen.model.reduced_pencil import ReducedPencil
from fxprecond.eigen.model.window import Eigenpairs, unshifted
from fxprecond.eigen.offline.mode_basis import weights
from fxprecond.eigen.problem.eigen_problem import EigenProblem
from fxprecond.eigen.problem.shifted import Shifted

#: Iteration ends at a step that gains this share of the error that matters.
_GAIN = 0.02
#: More steps cost as much as a factorization does, and the point then gets a factor of its own.
_MOST_STEPS = 16


class ModeSolves:
    """Args:
        pool: It holds factors of ``A − σ M``, the first at the survey's point.

    Attributes:
        seconds: The least that a solve by SLEPc has taken.
        iterated: How many solves have needed no factorization.
    """

    def __init__(
        self, problem: EigenProblem, shifted: Shifted, pool: FactorPool[AffineMatrix]
    ) -> None:
        self._problem, self._shifted, self.pool = problem, shifted, pool
        self._full, self._window = problem.pencil, problem.survey.window
        self.seconds, self.iterated = problem.survey.seconds, 0
        is_plain = not self._window.kernel and problem.dtype == blocks.SCALAR
        self._iterates = is_plain and (pool.worth_iterating or bool(pool.options))

    def lacks_modes(self, value: Array, pairs: Eigenpairs | None) -> bool:
        return pairs is None or self._full.missing(self._shifted, self._window, value, pairs) != 0

    def solve(
        self, value: Array, basis: Array, pencil: ReducedPencil, allowed: float, *, counted: bool
    ) -> Eigenpairs:
        """To a small share of the relative error ``allowed``, and of the model's own."""
        [reduced] = pencil.pairs(value[None])
        if reduced is not None and self._iterates:
            found = self._davidson(value, basis, pencil, reduced, allowed)
            if found is not None and not (counted and self.lacks_modes(value, found)):
                self.iterated += 1
                return found
            if found is None and len(self.pool.factors) < self.pool.capacity:
                self.hold(value, min(self._window.shift, 2 * reduced.values[0]))
        guess = reduced and basis @ reduced.modes[:, -self._window.followed :]
        began = time.monotonic()
        found = self._full.solve(self._shifted, self._window, value, guess, counted=counted)
        self.seconds = min(self.seconds, time.monotonic() - began)
        return found

    def hold(self, value: Array, shift: float) -> Factor:
        self.pool.solve(np.append(value, shift)[None], keep=1)
        return self.pool.factors[-1]

    def _davidson(
        self, value: Array, basis: Array, pencil: ReducedPencil, start: Eigenpairs, allowed: float
    ) -> Eigenpairs | None:
        """Rayleigh-Ritz on the whole basis and on the preconditioned residuals of its modes.

        The basis takes away the low end of the spectrum, where P is worst. None if it is slow.
        """
        comm, window, parameters = self._problem.comm, self._window, self._problem.parameters
        places = parameters.to_unit(np.array([value, *(f.value[:-1] for f in self.pool.factors)]))
        nearest = self.pool.factors[int(np.argmin(abs(places[1:] - places[0]).sum(axis=1)))]
        shift = window.under(start.values[0])
        sides = self._full.family.at(np.append(value, shift)), self._full.mass.at(value)
        stiffness, mass = (matrices[0] for matrices in pencil.matrices(value[None]))
        small, found, room = [stiffness - shift * mass, mass], start, basis[:, :0]
        share, zero = weights(window, start), self._full.zero(window, value)
        try:
            for _ in range(_MOST_STEPS):
                modes = basis @ found.modes[: basis.shape[1]] + room @ found.modes[basis.shape[1] :]
                stiff, heavy = (blocks.multiply(side, modes) for side in sides)
                residuals = stiff - heavy * (found.values - shift)
                [(_, new)] = self.pool.apply([nearest], [residuals])
                new = _extension(comm, sides[0], small[0], basis, room, new)
                room = np.hstack([room, new])
                for index, side in enumerate(sides):
                    images = blocks.multiply(side, new)
                    border = np.vstack([blocks.inner(comm, x, images) for x in (basis, room)])
                    corner = border[: len(small[index])]
                    small[index] = np.block([[small[index], corner], [border.conj().T]])
                last = [len(small[0]) - len(start.values), len(small[0]) - 1]
                pairs = scipy.linalg.eigh(small[1], small[0], subset_by_index=last)
                inverses, mix = comm.bcast(pairs)
                before, values = found.values, unshifted(inverses[::-1], shift)
                found = Eigenpairs(values, mix[:, ::-1] * np.sqrt(values - shift), start.first)
                gain, total = (
                    (share * (old - values - zero) / (old - shift)).max()
                    for old in (before, start.values)
                )
                if gain <= _GAIN * max(min(total, allowed), 1e-11):
                    if window.first(values, zero) != start.first:
                        return None
                    return found._replace(modes=np.hstack([basis, room]) @ found.modes)
        except np.linalg.LinAlgError:  # the shift is over an eigenvalue that the basis lacks
            pass
        finally:
            for side in sides:
                side.destroy()
        return None


def _extension(
    comm: MPI.Intracomm, energy: PETSc.Mat, gram: Array, basis: Array, room: Array, new: Array
) -> Array:
    """Orthonormal directions of ``new``, orthogonal to the basis and room with this ``gram``."""
    images = blocks.multiply(energy, new)
    known = np.vstack([blocks.inner(comm, block, images) for block in (basis, room)])
    sizes = np.sqrt(abs(blocks.column_inner(comm, new, images))) + 1e-300
    of_basis, of_room = np.split(np.linalg.solve(gram, known), [basis.shape[1]])
    new = (new - basis @ of_basis - room @ of_room) / sizes
    energies, mix = comm.bcast(
        np.linalg.eigh(blocks.inner(comm, new, blocks.multiply(energy, new)))
    )
    kept = energies > 1e-10
    return new @ (mix[:, kept] / np.sqrt(energies[kept]))
