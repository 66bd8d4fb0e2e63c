from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

import fxprecond as fx
from support.finite_differences import PARAMETERS, Plate, whole

pytestmark = pytest.mark.parallel
PLATE = Plate(side=5)
POINT = {"nu": 0.1, "angle": 0.7, "heat": 0.2}


def test_the_full_solve_and_its_outputs_match_scipy():
    problem, expected = PLATE.problem(), PLATE.solve(POINT)
    solution = problem.solve(POINT)
    assert whole(solution) == pytest.approx(expected)
    flux = (0.1 * PLATE.mean + 0.2 * PLATE.loads[1]) @ expected
    outputs = {"mean": PLATE.mean @ expected, "flux": flux}
    assert problem.evaluate(solution, POINT) == pytest.approx(outputs)
    assert "4 affine term(s): nu; cos(angle); sin(angle); 1" in repr(problem)


def test_distributed_petsc_data():
    matrix, vector = PLATE.problem().assemble(POINT)
    problem = fx.from_matrices([("2", matrix)], vector, PARAMETERS)
    assert 2 * whole(problem.solve(POINT)) == pytest.approx(PLATE.solve(POINT))


@pytest.mark.parametrize("form", [np.asarray, np.transpose, sp.csr_array, sp.coo_matrix])
def test_vectors_are_rows_or_columns_dense_or_sparse(form):
    outputs = np.vstack([PLATE.mean, PLATE.loads[1]])
    problem = PLATE.problem(rhs=form(PLATE.rhs(POINT)[None]), outputs={"y": form(outputs)})
    values = problem.evaluate(problem.solve(POINT), POINT)
    assert [values["y[0]"], values["y[1]"]] == pytest.approx(outputs @ PLATE.solve(POINT))


def test_a_fault_in_one_rank_s_rows_reaches_all():
    load = np.ones(25)
    load[-1] = np.nan
    with pytest.raises(fx.Error, match="right-hand side holds NaN or infinity"):
        PLATE.problem(rhs=load)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"operator": np.full((25, 25), np.inf)}, "NaN or infinity"),
        ({"operator": [("1", np.eye(25)), ("nu", np.eye(24))]}, "'nu' has shape \\(24, 24\\)"),
        ({"rhs": np.ones(24)}, "operator has 25 rows"),
        ({"product": np.eye(3)}, "The product has shape"),
        ({"outputs": {"y": np.ones(3)}}, "The output 'y' has shape"),
        ({"rhs": [("het", np.ones(25))]}, "Did you mean 'heat'"),
        ({"product": 1j * np.eye(25)}, "extra 'complex'"),
        ({"operator": "A.mtx"}, "must be a NumPy, SciPy or PETSc"),
        ({"parameters": []}, "at least one"),
    ],
)
def test_bad_data(changes, message):
    with pytest.raises(fx.Error, match=message):
        PLATE.problem(**changes)


@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="needs ranks that can disagree")
def test_ranks_with_different_points_are_refused():
    with pytest.raises(fx.Error, match="different points"):
        PLATE.problem().solve(POINT | {"heat": MPI.COMM_WORLD.rank})


def chain(size=12):
    """A free chain of springs, which can slide, and the norm of a chain of unequal masses."""
    stretch = sp.eye_array(size - 1, size, k=1) - sp.eye_array(size - 1, size)
    return sp.csr_array(stretch.T @ stretch), sp.diags_array(np.arange(1.0, size + 1))


@pytest.mark.any_scalar
def test_a_null_space_and_a_quadratic_output():
    (K, M), load = chain(), np.linspace(-1, 1, 12)
    energy = {"quadratic": [("nu/2", K)], "linear": -load, "constant": "2*heat"}
    options = {"product": M, "outputs": {"energy": energy}, "nullspace": np.ones(12)}
    problem = fx.from_matrices([("nu", K)], load, PARAMETERS, **options)
    true = np.linalg.pinv(0.1 * K.toarray()) @ load
    true -= np.average(true, weights=M.diagonal())
    assert whole(problem.solve(POINT)) == pytest.approx(true)
    answer = fx.reduce(problem).solve(POINT)
    assert answer.outputs == pytest.approx({"energy": 0.4 - load @ true / 2})
    with pytest.raises(fx.Error, match="not balanced"):
        fx.from_matrices(K, [("1", load), ("heat", np.ones(12))], PARAMETERS, **options)
    scaled = fx.from_matrices([("nu", M @ K)], M @ load, PARAMETERS, **options)
    assert whole(scaled.solve(POINT)) == pytest.approx(true)  # its adjoint has another null space


@pytest.mark.any_scalar
def test_complex_data_on_either_build():
    (K, M), load = chain(), np.exp(1j * np.arange(12))
    operator = [("1 + 0.1j", K), ("nu", (2j - 1) * M)]
    problem = fx.from_matrices(operator, load, PARAMETERS, outputs={"y": load})
    true = np.linalg.solve(((1 + 0.1j) * K + 0.1 * (2j - 1) * M).toarray(), load)
    solution = problem.solve(POINT)
    entries = solution if isinstance(solution, np.ndarray) else solution.array
    assert np.concatenate(problem.comm.allgather(entries)) == pytest.approx(true)
    assert problem.evaluate(solution, POINT) == pytest.approx({"y": load @ true})


def test_translations_tell_the_block_size():
    K, M = chain()
    near = np.tile(np.eye(3), 4)
    operator = fx.from_matrices(K + M, np.ones(12), PARAMETERS, near_nullspace=near).operator
    assert operator.block_size == 3
    assert np.array_equal(operator.nodes[:, 1], operator.near_nullspace.argmax(axis=1))
