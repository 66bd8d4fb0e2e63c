"""Null spaces, complex matrices, and the inexact kinds of P_i, against dense algebra."""

import resource
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

import fxprecond as fx
from fxprecond.algebra import blocks, multigrid, strategy
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.machine import memory_budget
from fxprecond.algebra.nullspace import NullSpace
from fxprecond.algebra.pool import FactorPool
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters

WORLD = MPI.COMM_WORLD
GAMG = {"pc_type": "gamg"}
AT = np.array([[1.5]])
everywhere = pytest.mark.parallel
pytestmark = pytest.mark.any_scalar


def owned(size, unit=1):
    """This rank's rows, in whole runs of ``unit``."""
    return np.array_split(np.arange(size).reshape(-1, unit), WORLD.size)[WORLD.rank].ravel()


def family(terms, mine=None, **structure):
    """The operator with these terms, by their coefficients in the one parameter ``a``."""
    mine = owned(next(iter(terms.values())).shape[0]) if mine is None else mine
    coefficients = Coefficients(list(terms), Parameters([fx.Parameter("a", 1, 2)]))
    matrices = [blocks.from_owned_rows(WORLD, sp.csr_array(t)[mine]) for t in terms.values()]
    return AffineMatrix(coefficients, tuple(matrices), **structure)


def whole(block):
    return np.concatenate(WORLD.allgather(block))


def error(found, expected):
    return np.linalg.norm(whole(found).reshape(expected.shape) - expected) / np.linalg.norm(
        expected
    )


def slopes(side, dimension):
    """Differences along the edges of a grid, an array for each direction."""
    slope = sp.eye_array(side - 1, side, k=1) - sp.eye_array(side - 1, side)
    return [
        sp.kron(sp.kron(sp.eye_array(side**k), slope), sp.eye_array(side ** (dimension - 1 - k)))
        for k in range(dimension)
    ]


def neumann(side, dimension=2):
    return sum(slope.T @ slope for slope in slopes(side, dimension)).tocsr()


def dirichlet(side, dimension=3):
    inner = neumann(side, dimension)
    return (inner + sp.diags_array(2 * dimension - inner.diagonal())).tocsr()


def truss(side):
    """The stiffness of a free square of braced bars, and its rigid motions."""
    places = np.argwhere(np.ones((side, side))).astype(float)
    first, second = np.nonzero(np.triu(cdist(places, places) < 1.5, 1))
    along = places[second] - places[first]
    columns = np.column_stack([2 * first, 2 * first + 1, 2 * second, 2 * second + 1])
    rows = np.repeat(np.arange(len(first)), 4)
    strain = sp.csr_array((np.hstack([-along, along]).ravel(), (rows, columns.ravel())))
    turn = (places[:, ::-1] * [-1, 1]).ravel()
    return (strain.T @ strain).tocsr(), np.column_stack([np.tile(np.eye(2), (side**2, 1)), turn])


def null_space(vectors):
    weighted = np.linspace(1, 2, len(vectors))[:, None] * vectors
    duals, mine = weighted @ np.linalg.inv(vectors.T @ weighted), owned(len(vectors))
    return NullSpace(vectors[mine], duals[mine]), duals


def drift(size, back):
    """A walk that drifts away from its first state, where the left null vector is thus tiny."""
    rates = sp.diags_array([back, 1.0], offsets=[-1, 1], shape=(size, size)).tolil()
    rates[0, 1] = 50
    return sp.diags_array(rates.sum(axis=1)) - rates, np.ones((size, 1))


def enclosed_flow():
    gradient = sp.vstack(slopes(5, 2))
    matrix = sp.block_array([[dirichlet(40, 1), gradient], [gradient.T, None]])
    return matrix, np.repeat([0.0, 1.0], [40, 25])[:, None]


@pytest.fixture
def all_large(monkeypatch):
    """Treat small problems as large ones are treated."""
    monkeypatch.setattr(strategy, "_LARGE", 0)
    monkeypatch.setattr(strategy, "_LARGE_BYTES", 0)
    monkeypatch.setitem(multigrid._GAMG, "pc_gamg_coarse_eq_limit", 30)


SINGULAR = {
    "neumann": lambda: (neumann(9), np.ones((81, 1))),
    "free body": lambda: truss(7),
    "enclosed flow": enclosed_flow,
    "drift": lambda: drift(60, 0.3),
    "slow drift": lambda: drift(60, 0.97),
    "absorbed": lambda: drift(20, 0.0),
}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(pytest.param(name, None, marks=everywhere) for name in SINGULAR),
        ("neumann", GAMG),
        ("free body", GAMG),
        ("slow drift", GAMG),
    ],
    ids=str,
)
def test_a_null_space_gives_the_pseudo_inverse(name, options, all_large):
    matrix, vectors = SINGULAR[name]()
    space, duals = null_space(vectors)
    mine, (x, y) = owned(len(vectors)), np.random.default_rng(0).normal(size=(2, len(vectors), 1))
    expected = x - vectors @ (duals.T @ x)
    operator = family({"a": matrix}, nullspace=space)
    with FactorPool(operator, petsc_options=options, lean=True) as pool:
        assert error(pool.solve(AT, (1.5 * matrix @ x)[mine], keep=1), expected) < 1e-8
        [(_, image)] = pool.apply(pool.factors, [x[mine]])
        [(_, back)] = pool.apply(pool.factors, [y[mine]], adjoint=True)
        assert abs(duals.T @ whole(image)).max() < 1e-9
        assert y.T @ whole(image) == pytest.approx(whole(back).T @ x)
        with pytest.raises(fx.Error, match="no solution at a=1.5: .* out of balance"):
            pool.solve(AT, scipy.linalg.null_space(matrix.toarray().T)[mine, :1])


@everywhere
def test_a_wrong_or_partial_null_space_is_refused():
    matrix, vectors = truss(4)
    held = family({"a": matrix, "1e-6": sp.eye_array(32)}, nullspace=null_space(vectors)[0])
    with FactorPool(held) as pool, pytest.raises(fx.Error, match="not in the operator's null"):
        pool.solve(AT)
    partial = family({"a": matrix}, nullspace=null_space(vectors[:, :2])[0])
    with FactorPool(partial) as pool, pytest.raises(SingularError, match="nullspace= leaves out"):
        pool.solve(AT)


@everywhere
@pytest.mark.parametrize("options", [None, GAMG], ids=str)
def test_the_pool_outlives_a_singular_point(options, all_large):
    operator = family({"1": neumann(9), "a - 1": sp.eye_array(81)})
    load = np.cos(np.arange(81.0))[:, None]
    loads = np.tile(load - load.mean(), 3)[owned(81)]
    with FactorPool(operator, petsc_options=options, lean=True) as pool:
        with pytest.raises(SingularError, match="at a=1: .*nullspace="):
            pool.solve(np.array([[1.5], [2], [1]]), loads, keep=2)
        assert not pool.factors
        found = pool.solve(AT, load[owned(81)])
    assert error(found, np.linalg.solve(neumann(9).toarray() + np.eye(81) / 2, load)) < 1e-9


@pytest.mark.parametrize("options", [pytest.param(None, marks=everywhere), GAMG], ids=str)
@pytest.mark.parametrize("shift", ["a", "a * (0.1 + 0.2j)"])
def test_complex_blocks_and_coefficients(shift, options, all_large, monkeypatch):
    monkeypatch.setattr(blocks, "MOST_ENTRIES", 400)  # so that blocks go in pieces
    stiffness, mass = dirichlet(9, 2) + 0.2 * sp.eye_array(81, k=1), sp.eye_array(81)
    operator, mine = family({"1": stiffness, shift: mass}), owned(81)
    dense = (stiffness + operator.coefficients(AT)[0, 1] * mass).toarray()
    given = np.random.default_rng(0).normal(size=(81, 5, 2)) @ [1, 1j]
    assert error(operator.apply(AT.repeat(5, 0), given[mine]), dense @ given) < 1e-14
    with FactorPool(operator, petsc_options=options, lean=True) as pool:
        solved = pool.solve(AT.repeat(2, 0), given[mine, :2], keep=2)
        assert error(solved, np.linalg.solve(dense, given[:, :2])) < 1e-9
        for adjoint, matrix in ((False, dense), (True, dense.conj().T)):
            sent = [given[mine], given[mine].real]
            images = dict(pool.apply(pool.factors, sent, adjoint=adjoint, converged=True))
            assert error(images[0], np.linalg.solve(matrix, given)) < 1e-9
            assert error(images[1], np.linalg.solve(matrix, given.real)) < 1e-9


@pytest.mark.parametrize(
    "options",
    [pytest.param(GAMG, marks=everywhere), GAMG | {"ksp_max_it": 40}],
    ids=["ours", "PETSc's"],
)
def test_multigrid_keeps_its_nodes_where_one_component_is_fixed(options, all_large):
    matrix, motions = truss(30)
    # Rollers along two sides.
    free = np.setdiff1d(np.arange(1800), [*range(0, 60, 2), *range(1, 1800, 60)])
    mine = np.flatnonzero(np.isin(free, owned(1800, 2)))
    nodes = np.column_stack(np.divmod(free[mine] - free[mine[0]] // 2 * 2, 2))
    matrix, load = matrix[free][:, free], np.ones((len(free), 1))
    operator = family({"a": matrix}, mine, nodes=nodes, block_size=2)
    operator = replace(operator, near_nullspace=motions[free[mine]])
    expected = spsolve(1.5 * matrix.tocsc(), load)
    with FactorPool(
        operator, petsc_options=options, lean=True, ranks_per_factor=WORLD.size
    ) as pool:
        assert error(pool.solve(AT, load[mine], keep=1), expected) < 1e-8
        if pool.multigrid:
            [(_, image)] = pool.apply(pool.factors, [load[mine].repeat(3, axis=1)])
            assert error(image[:, 2], expected) < 0.3
            assert pool.factors[0].inverse.solver._polynomial[0] <= 3


@pytest.mark.parametrize(
    ("shift", "memory", "methods"),
    [
        pytest.param("0", None, ["single"], marks=everywhere),
        ("0", "8MB", ["multigrid"]),
        ("-1", "30MB", ["multigrid", "single"]),  # indefinite
        ("lowest", None, ["single", "double"]),  # next to a resonance
    ],
)
def test_a_lean_pool_chooses_and_falls_back(shift, memory, methods, all_large, monkeypatch):
    monkeypatch.setattr(strategy.work, "worth_iterating", lambda *_: True)
    monkeypatch.setattr(strategy, "_SEPARATOR_WORK", 0)
    monkeypatch.setattr(strategy, "_ROOM", 100 if memory else 4)
    shift = repr(float(-6 * (1 - np.cos(np.pi / 13)) + 1e-8)) if shift == "lowest" else shift
    matrix = -1e-45 * (dirichlet(12) + float(shift) * sp.eye_array(12**3))
    load = np.linspace(0, 1e-50, 12**3)[:, None]
    settings = {"memory": memory, "ranks_per_factor": WORLD.size, "lean": True}
    with FactorPool(family({"a": matrix}), **settings) as pool:
        found = pool.solve(AT, load[owned(12**3)], keep=1)
        assert error(found, spsolve(1.5 * matrix.tocsc(), load)) < 1e-6
        assert all(method in note for method, note in zip(methods, pool.notes, strict=True))


@everywhere
def test_shared_factors_give_way_to_multigrid_sooner(all_large, monkeypatch):
    monkeypatch.setattr(strategy, "_SEPARATOR_WORK", 0)
    monkeypatch.setattr(strategy, "_build_work", lambda cost: 1e30)  # equal work on one rank
    monkeypatch.setattr(strategy, "_SAFE_GAIN", 1.2)
    monkeypatch.setattr(strategy.work, "worth_iterating", lambda *_: True)
    with FactorPool(family({"a": dirichlet(12)}), ranks_per_factor=WORLD.size, lean=True) as pool:
        assert pool.multigrid == (WORLD.size > 1)


@everywhere
def test_a_product_whose_columns_are_all_on_one_rank():
    count = 4 if WORLD.rank == 0 else 0
    matrix = blocks.from_owned_rows(WORLD, sp.csr_array(np.ones((9, 4))), count)
    assert blocks.multiply(matrix, np.ones((count, 3))) == pytest.approx(np.full((9, 3), 4))


def test_small_problems_keep_exact_factors():
    with FactorPool(family({"a": dirichlet(30, 2)}), lean=True, memory="10kB") as pool:
        pool.solve(AT)
        assert pool.exact
        assert not pool.worth_iterating
        assert not pool.notes


def test_a_saddle_point_that_does_not_fit_is_refused_at_once(all_large):
    matrix = sp.block_array([[dirichlet(8), sp.eye_array(512)], [sp.eye_array(512), None]])
    with pytest.raises(fx.Error, match="too large to factorize.*needs .*Raise memory="):
        FactorPool(family({"a": matrix}), lean=True, memory="100kB")


@everywhere
def test_a_preconditioner_that_fails_on_one_rank_fails_on_all():
    operator = family({"a": sp.diags_array([1.0] * 11 + [0.0])})
    options = {"pc_type": "ilu", "pc_factor_shift_type": "none"}
    with (
        FactorPool(operator, petsc_options=options, ranks_per_factor=WORLD.size) as pool,
        pytest.raises(fx.Error, match="set-up failed"),
    ):
        pool.solve(AT)


@pytest.mark.parametrize(
    "options", [{"pc_type": "mg"}, {"pc_type": "hmg"}, GAMG | {"pc_mg_type": "FULL"}], ids=str
)
def test_a_cycle_without_a_transpose_is_never_tried(options):
    operator = family({"a": dirichlet(20, 2) + 0.1 * sp.eye_array(400, k=1)})
    with FactorPool(operator, petsc_options=options) as pool:
        pool.solve(AT, keep=1)
        with pytest.raises(fx.Error, match="cannot apply the adjoint"):
            list(pool.apply(pool.factors, [np.ones((400, 1))], adjoint=True))


def test_petsc_options_are_blamed_for_their_own_faults():
    operator = family({"a": dirichlet(20, 2)})
    with (
        FactorPool(operator, petsc_options={"pc_typ": "gamg", "ksp_rtol": 1e-9}) as pool,
        pytest.warns(UserWarning, match=r"did not use these petsc_options: pc_typ\."),
    ):
        pool.solve(AT)
    with (
        FactorPool(operator, petsc_options={"ksp_type": "preonly", "pc_type": "ilu"}) as pool,
        pytest.raises(fx.Error, match="iterative solver failed.*petsc_options"),
    ):
        pool.solve(AT)


@everywhere
def test_ranks_with_problems_of_their_own_share_the_memory():
    assert WORLD.allreduce(memory_budget(MPI.COMM_SELF, None)) == pytest.approx(
        memory_budget(WORLD, None)
    )


@everywhere
@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux's count of pages")
@pytest.mark.parametrize(("kind", "field"), [(resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)])
def test_the_budget_is_half_of_what_one_rank_s_limit_leaves(kind, field):
    used = int(Path("/proc/self/statm").read_text().split()[field]) * resource.getpagesize()
    before = resource.getrlimit(kind)
    try:
        if WORLD.rank == WORLD.size - 1:
            resource.setrlimit(kind, (used + 400_000_000, before[1]))
        budget = memory_budget(WORLD, None)
    finally:
        resource.setrlimit(kind, before)
    assert budget == pytest.approx(WORLD.size * 2e8, rel=0.05)
