"""A problem from matrices that were assembled elsewhere."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix, AffineVector
from fxprecond.algebra.collective import check_same, collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter, Parameters
from fxprecond.problem.affine_problem import AffineProblem, no_lift, with_real_outputs
from fxprecond.problem.communicators import lasting
from fxprecond.problem.layout import Layout, nodes_of, pairs_in
from fxprecond.problem.levels import Levels, constant_duals
from fxprecond.problem.outputs import Output, Quadratic, QuadraticTerm
from fxprecond.problem.penalties import without_penalties
from fxprecond.problem.singular import listed_vectors, with_nullspace
from fxprecond.problem.vector_space import VectorSpace


def comm_for(operator: Any, comm: MPI.Intracomm | None) -> MPI.Intracomm:
    """The user's, or else that of the PETSc data, or all ranks. Collective."""
    if comm is None:
        first = _first_petsc(operator)
        comm = MPI.COMM_WORLD if first is None else first.comm.tompi4py()
    return lasting(comm)


def _first_petsc(operator: Any) -> PETSc.Mat | None:
    return next((term for _, term in pairs_in(operator) if isinstance(term, PETSc.Mat)), None)


def matrix_problem(
    operator: Any,
    rhs: Any,
    parameters: Iterable[Parameter],
    *,
    comm: MPI.Intracomm,
    product: Any = None,
    outputs: Mapping[str, Any] | None = None,
    nullspace: Any = None,
    near_nullspace: Any = None,
    eliminate: bool = False,
) -> AffineProblem:
    """``fx.from_matrices`` for a steady problem. ``eliminate`` is for penalty rows. Collective."""
    first = _first_petsc(operator)
    with collective(comm):
        space = Parameters(parameters)
        if not isinstance(outputs, Mapping | None):
            raise Error("outputs must map each name to its vector, such as {'y': c}.")
        if not pairs_in(operator) or not pairs_in(rhs):
            raise Error("operator and rhs each need at least one (coefficient, data) pair.")
        layout = Layout.of(comm, _real_pairs(operator)[0][1] if first is None else first)
    check_same(comm, "matrices", layout.size)
    with collective(comm):
        theta, rows = _matrices(layout, operator, space, "The operator")
        norm = scipy.sparse.eye_array(layout.size) if product is None else product
        norm_rows = layout.matrix(norm, "The product")
        load = _load(layout, rhs, space)
        functionals: dict[str, Output] = {}
        quadratics = {}
        for name, given in (outputs or {}).items():
            parts = _parts(name, given)
            functionals |= _outputs(layout, name, parts, space)
            if "quadratic" in parts:
                quadratics[name] = _matrices(
                    layout, parts["quadratic"], space, f"The output {name!r}"
                )
        if near_nullspace is None and first is not None and first.getNearNullSpace().handle:
            near_nullspace = first.getNearNullSpace()
        null = _block(layout, nullspace, "nullspace")
        near = _block(layout, near_nullspace, "near_nullspace")
    for name, (psi, matrices) in quadratics.items():
        side = blocks.zeros(layout.stop - layout.start, 0)
        terms = (
            QuadraticTerm(blocks.from_owned_rows(comm, q), side, side, side[:0]) for q in matrices
        )
        functionals[name] = replace(
            functionals[name], quadratic=Quadratic(psi, tuple(terms), False)
        )
    numbering, size = np.arange(layout.start, layout.stop), _block_size(comm, layout, first, near)
    norm = blocks.from_owned_rows(comm, norm_rows)
    levels = constant_duals(norm)
    problem = AffineProblem(
        comm=comm,
        parameters=space,
        operator=AffineMatrix(
            theta,
            tuple(blocks.from_owned_rows(comm, term) for term in rows),
            near_nullspace=near,
            nodes=nodes_of(numbering, size),
            block_size=size,
        ),
        rhs=load,
        product=norm,
        outputs=functionals,
        space=VectorSpace(comm, numbering),
        lift=no_lift(space, layout.stop - layout.start),
        levels=Levels(levels, blocks.zeros(0, levels.shape[1])),
    )

    def finish(problem: AffineProblem) -> AffineProblem:
        problem = with_real_outputs(problem)
        return with_nullspace(problem, None if null is None else null[problem.space.free])

    return finish(without_penalties(problem, finish=finish) if eliminate else problem)


def _real_pairs(given: Any) -> list[tuple[str, Any]]:
    """``pairs_in``, in which complex data make two real terms if PETSc is real."""
    pairs = []
    for text, data in pairs_in(given):
        if isinstance(data, PETSc.Mat | PETSc.Vec):
            pairs.append((text, data))
            continue
        array = data if scipy.sparse.issparse(data) else np.asarray(data)
        if not blocks.is_foreign(array):
            pairs.append((text, data))
            continue
        array = scipy.sparse.csr_array(array) if scipy.sparse.issparse(array) else array
        parts = [(text, array.real), ("1j" if text == "1" else f"1j*({text})", array.imag)]
        pairs += [(c, part.copy()) for c, part in parts if abs(part).sum() != 0] or parts[:1]
    return pairs


def _matrices(
    layout: Layout, given: Any, parameters: Parameters, subject: str
) -> tuple[Coefficients, list[scipy.sparse.csr_array]]:
    pairs = _real_pairs(given)
    if not pairs:
        raise Error(f"{subject} needs at least one (coefficient, matrix) pair.")
    coefficients = Coefficients([text for text, _ in pairs], parameters)
    return coefficients, [layout.matrix(term, f"{subject}'s term {c!r}") for c, term in pairs]


def _load(layout: Layout, rhs: Any, parameters: Parameters) -> AffineVector:
    pairs = _real_pairs(rhs)
    coefficients = Coefficients([text for text, _ in pairs], parameters)
    terms = [layout.vectors(b, f"The right-hand side's term {c!r}") for c, b in pairs]
    if any(term.shape[1] != 1 for term in terms):
        raise Error("A right-hand side term holds several vectors. Give each its own coefficient.")
    return AffineVector(coefficients, np.asfortranarray(np.hstack(terms)))


def _parts(name: str, given: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        return {"linear": given}
    if not set(given) <= {"quadratic", "linear", "constant"} or not set(given) - {"constant"}:
        raise Error(
            f"The output {name!r} has the keys {list(given)}. Give 'quadratic', 'linear' or both, "
            "and perhaps 'constant'."
        )
    return given


def _outputs(
    layout: Layout, name: str, parts: Mapping[str, Any], parameters: Parameters
) -> dict[str, Output]:
    """The linear and constant parts."""
    pairs = _real_pairs(parts.get("linear", scipy.sparse.csr_array((1, layout.size))))
    terms = [layout.vectors(data, f"The output {name!r}") for _, data in pairs]
    if not isinstance(name, str) or len({term.shape[1] for term in terms}) != 1:
        raise Error(f"The output {name!r} needs a name that is text, and terms of one shape.")
    texts, constants, count = [text for text, _ in pairs], [0.0] * len(pairs), terms[0].shape[1]
    if "quadratic" in parts and count > 1:
        raise Error(f"The output {name!r} is quadratic, so its linear part must be one vector.")
    if "constant" in parts:
        texts, constants = [*texts, str(parts["constant"])], [*constants, 1.0]
        terms.append(np.zeros_like(terms[0]))
    stacked = np.stack(terms, axis=2)  # (owned rows, outputs, terms)
    names = [name] if count == 1 else [f"{name}[{j}]" for j in range(count)]
    phi = Coefficients(texts, parameters)
    return {each: Output(phi, stacked[:, j], np.array(constants)) for j, each in enumerate(names)}


def _block(layout: Layout, given: Any, name: str) -> Array | None:
    items = [] if given is None else listed_vectors(given, layout.size)
    items = [items] if items and all(map(np.isscalar, items)) else items
    if not items:
        return None
    return np.asfortranarray(np.hstack([layout.vectors(item, name) for item in items]))


def _block_size(comm: MPI.Intracomm, layout: Layout, matrix: Any, near: Array | None) -> int:
    """PETSc's, or the period of a translation among the vectors of little energy."""
    if matrix is not None and matrix.getBlockSize() > 1:
        return matrix.getBlockSize()
    if near is None:
        return 1
    rows, gram = np.arange(layout.start, layout.stop), blocks.inner(comm, near, near)
    with collective(comm):
        if not np.isfinite(gram).all():
            raise Error("near_nullspace holds NaN or infinity. Check the data that make it.")
    for size in (size for size in (6, 3, 2) if layout.size % size == 0):
        shares = blocks.inner(comm, near, rows % size == 0)
        if np.vdot(shares, np.linalg.lstsq(gram, shares)[0]).real > 0.999 * layout.size / size:
            return size
    return 1
