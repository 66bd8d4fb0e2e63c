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
