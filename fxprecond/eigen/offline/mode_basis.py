"""The basis of modes, and the pencil's terms on it. Every method is collective."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.eigen.model.mode_outputs import ModeOutput
from fxprecond.eigen.model.reduced_pencil import ReducedPencil
from fxprecond.eigen.model.window import Eigenpairs, Window
from fxprecond.eigen.problem.eigen_problem import EigenProblem
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.basis import orthonormalize
from fxprecond.problem.outputs import Output

#: The weight of a mode over the wanted ones: it may have a hundred times their error.
_GUARD_WEIGHT = 1e-2
#: An energy under this is what a full solve leaves.
_ROUND_OFF = 1e-17
#: They spare a tenth of the vectors on a frame of six patches, and more rounds gain nothing.
_REWEIGHTINGS, _LEAST_SHARE = 4, 1e-2


def weights(window: Window, pairs: Eigenpairs) -> Array:
    """For each mode of unit energy, the relative error in an eigenvalue for each unit of energy
    that the basis lacks of it."""
    places = np.arange(len(pairs.values))
    scales = window.scales(pairs.values[np.maximum(places, pairs.first)])
    share = np.where(places < pairs.first + window.count, 1, _GUARD_WEIGHT)
    return (
        share
        * (places < window.followed + pairs.first - window.below)
        * (abs(pairs.values - window.shift) / scales)
    )


def _weighted(window: Window, pairs: Eigenpairs) -> Array:
    """The modes, scaled so that an energy that is lost of one is its relative error."""
    return pairs.modes * np.sqrt(weights(window, pairs) / abs(pairs.values - window.shift))


class ModeBasis:
    """Vectors that are orthonormal in the energy ``A − σ M`` of the survey's point.

    With a kernel, each is either in it or orthogonal to it. So the reduced pencil has exact zeros,
    and no spurious value between those and the modes.

    Args:
        normed: The carrier, with the energy as its product.
        null_part: Projects a block on the kernel, if there is one.
    """

    def __init__(
        self,
        problem: EigenProblem,
        normed: AffineProblem,
        probes: Array,
        null_part: Callable[[Array], Array] | None,
        accuracy: float,
    ) -> None:
        self._problem, self._normed, self._comm = problem, normed, problem.comm
        self._probes, self._null_part = probes, null_part
        self.vectors = blocks.zeros(len(probes), 0, problem.dtype)
        full, terms = problem.pencil, len(problem.pencil.family.terms)
        self.pencil = ReducedPencil(
            theta=full.stiffness.coefficients,
            phi=full.mass.coefficients,
            window=problem.survey.window,
            size=0,
            accuracy=accuracy,
            terms=np.zeros((terms, 0, 0), problem.dtype),
            sketched=np.zeros((terms, probes.shape[1], 0), problem.dtype),
            orientation=np.zeros((problem.count, 0), problem.dtype),
            outputs={},
        )

    def __len__(self) -> int:
        return self.vectors.shape[1]

    def add(self, value: Array, pairs: Eigenpairs, enough: float, most: int) -> None:
        """The directions of a point's modes that mend a relative error over ``enough`` there."""
        window = self.pencil.window
        point, block = np.append(value, window.under(pairs.values[0])), _weighted(window, pairs)
        if self._null_part is None:
            self.append(self._new(point, block, enough, most))
            return
        null_part, end = self._null_part, len(self) + most
        for part in (lambda some: some - null_part(some), null_part):
            # Orthogonalization magnifies what the first projection has left of the other part.
            new = part(self._new(point, part(block), enough, end - len(self)))
            self.append(orthonormalize(self._normed, self.vectors, new)[0])

    def _new(self, point: Array, block: Array, enough: float, most: int) -> Array:
        product = self._normed.product
        for _ in range(2):
            known = blocks.inner(self._comm, self.vectors, blocks.multiply(product, block))
            block = block - self.vectors @ known
        # In the point's own energy: in the survey's, a thinner beam's errors look far too small.
        gram = blocks.inner(
            self._comm, block, self._problem.pencil.family.apply(point[None], block)
        )
        energies, mix = self._comm.bcast(np.linalg.eigh(gram))
        mix = mix[:, energies > max(enough, _ROUND_OFF)][:, ::-1][:, : max(most, 0)]
        return orthonormalize(self._normed, self.vectors, block @ mix)[0]

    def append(self, new: Array) -> None:
        """Vectors that are orthonormal, and orthogonal to the basis."""
        old, pencil, comm = len(self), self.pencil, self._comm
        if not new.shape[1]:
            return
        self.vectors = whole = np.asfortranarray(np.hstack([self.vectors, new]))
        terms = np.pad(pencil.terms, ((0, 0), (0, new.shape[1]), (0, new.shape[1])))
        sketched, family = [], self._problem.pencil.family
        is_hermitian = not blocks.IS_COMPLEX and family.is_symmetric
        for term, small in zip(family.terms, terms, strict=True):
            images = blocks.multiply(term, new)
            small[:, old:] = blocks.inner(comm, whole, images)
            sketched.append(blocks.inner(comm, self._probes, images))
            if is_hermitian:
                small[old:, :old] = small[:old, old:].conj().T
            else:
                images = blocks.multiply(term, new, adjoint=True)
                small[old:, :old] = blocks.inner(comm, images, whole[:, :old])
        self.pencil = replace(
            pencil,
            terms=terms,
            sketched=np.concatenate([pencil.sketched, sketched], axis=2),
            orientation=blocks.inner(comm, self._problem.survey.guides, whole),
            outputs={name: self._projected(y) for name, y in self._normed.outputs.items()},
        )

    def _projected(self, output: Output) -> ModeOutput:
        size, quadratic = len(self), output.quadratic
        functionals = blocks.total(self._comm, output.vectors.T @ self.vectors)
        linear = np.column_stack([output.constants, functionals])
        if quadratic is None:
            nothing = Coefficients([], self._problem.parameters)
            matrices = np.zeros((0, 1 + size, 1 + size))
            return ModeOutput(output.coefficients, linear, nothing, matrices, False)
        # A mode has no boundary values, so the lift's only coefficient, if any, is 1.
        matrices = quadratic.project(self.vectors)
        padding = 1 + size - matrices.shape[1]
        matrices = np.roll(np.pad(matrices, ((0, 0), (0, padding), (0, padding))), 1, axis=(1, 2))
        return ModeOutput(
            output.coefficients, linear, quadratic.coefficients, matrices, quadratic.real
        )

    def reorder(self, values: Array, slack: Array, aim: float) -> None:
        """Put first the directions that the modes at these points need most.

        A proper orthogonal decomposition serves the mean error. Given an ``aim``, the modes that
        the first vectors serve worst then gain weight, so that fewer vectors reach it at all.
        """
        modes, comm = self._weighted_modes(values, slack), self._comm
        stiffness, _ = self.pencil.matrices(self._problem.survey.value[None])
        is_null = (stiffness[0].diagonal().real < 1e-6) & (self._null_part is not None)
        shares = np.ones(modes.shape[1])
        for _ in range(_REWEIGHTINGS if 0 < aim < 1 else 1):
            covariance = blocks.total(comm, (modes * shares) @ modes.conj().T)
            mix, energies = np.zeros_like(covariance), np.zeros(len(self))
            for some in (is_null, ~is_null):
                part = np.ix_(some, some)
                energies[some], mix[part] = np.linalg.eigh(covariance[part])
            mix = comm.bcast(mix[:, np.argsort(-energies, kind="stable")])
            lacking = np.cumsum(abs(mix.conj().T @ modes)[::-1] ** 2, axis=0)[::-1]
            worst = np.max(comm.allgather(lacking.max(axis=1, initial=1e-300)), axis=0)
            size = min(int((worst > aim).sum()), len(self) - 1)
            shares = np.maximum(shares * np.sqrt(lacking[size] / worst[size]), _LEAST_SHARE)
            shares /= max(comm.allgather(shares.max(initial=0)))
        self.vectors = np.asfortranarray(self.vectors @ mix)
        self.pencil = self.pencil.in_basis(mix)

    def _weighted_modes(self, values: Array, slack: Array) -> Array:
        """At this rank's share of the points, scaled so that a lost energy is a relative error."""
        mine, columns = np.s_[self._comm.rank :: self._comm.size], [np.zeros((len(self), 0))]
        pencil, window = self.pencil, self.pencil.window
        # What the last vectors weigh at a point tells what any lacking one does.
        last = pencil.terms.diagonal(axis1=1, axis2=2)[:, 3 * len(self) // 4 :].mean(axis=1)
        with collective(self._comm):
            found = pencil.pairs(values[mine])
            for pairs, value, each in zip(found, values[mine], slack[mine], strict=True):
                if pairs is not None:
                    point = np.append(value, window.under(pairs.values[0]))
                    energy = abs(self._problem.pencil.family.coefficients(point[None])[0] @ last)
                    columns.append(_weighted(window, pairs) * np.sqrt(energy / each))
        return np.hstack(columns).astype(self._problem.dtype)
