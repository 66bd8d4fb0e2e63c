from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

import fxprecond as fx
from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.algebra.norm import Norm
from fxprecond.algebra.pool import FactorPool
from fxprecond.problem.full_problem import values_of
from support.finite_differences import Plate, each

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD


@pytest.mark.any_scalar
@pytest.mark.parametrize("ranks_per_factor", [None, WORLD.size], ids=["apart", "together"])
def test_factors_and_their_adjoints_match_dense_solves(ranks_per_factor):
    plate = Plate(side=5, shift=3j if blocks.IS_COMPLEX else 3)
    problem = plate.problem()
    points, mine = problem.parameters.sample(4), problem.space.numbering
    given = np.random.default_rng(0).normal(size=(25, 3)) * (1 + plate.shift)
    with FactorPool(problem.operator, ranks_per_factor=ranks_per_factor) as pool:
        pool.solve(values_of(problem, points), keep=4)
        for adjoint in (False, True):
            results = dict(pool.apply(pool.factors, [given[mine]] * 4, adjoint=adjoint))
            for index, point in enumerate(each(points)):
                dense = plate.matrix(point).toarray()
                expected = np.linalg.solve(dense.conj().T if adjoint else dense, given)
                assert results[index] == pytest.approx(expected[mine])


def test_a_factor_is_distributed_only_when_memory_demands_it():
    operator = Plate(side=30).problem().operator
    with FactorPool(operator) as roomy, FactorPool(operator, memory="100kB") as tight:
        assert (roomy.ranks_per_factor, tight.ranks_per_factor) == (1, WORLD.size)


def test_mumps_short_of_workspace_is_retried():
    # A zero diagonal delays pivots, and the fill then far exceeds the analysis's forecast.
    noise = sp.random_array((600, 600), density=0.006, rng=1)
    matrix = (noise + 2 * sp.eye_array(600, k=1) + 2 * sp.eye_array(600, k=-599)).tocsr()
    problem = fx.from_matrices(matrix, np.ones(600), [fx.Parameter("a", 0, 1)])
    options = {"mat_mumps_icntl_14": 0, "mat_mumps_icntl_6": 0, "mat_mumps_cntl_1": 0.9}
    with FactorPool(problem.operator, petsc_options=options) as pool:
        solution = pool.solve(np.zeros((1, 1)), problem.rhs.terms, keep=1)
        solver = pool.factors[0].inverse
        assert solver is None or solver.solver._options["mat_mumps_icntl_14"] > 0
    expected = np.linalg.solve(matrix.toarray(), np.ones(600))
    assert solution[:, 0] == pytest.approx(expected[problem.space.numbering])


@pytest.mark.any_scalar
def test_probes_of_the_identity_are_a_square_root_of_the_product():
    plate = Plate(side=8)
    grading = sp.diags_array(np.geomspace(1e-4, 1e4, 64))
    product = (grading @ plate.product @ grading).toarray()
    problem = plate.problem(product=product)
    mine = problem.space.numbering
    with FactorPool(problem.operator) as pool, Norm(problem.product, mine, pool) as norm:
        root = np.vstack(WORLD.allgather(norm.probes(np.eye(64)[mine])))
    ratios = np.linalg.svdvals(np.linalg.solve(np.linalg.cholesky(product), root))
    assert abs(ratios - 1).max() < 0.04


def test_an_exception_on_one_rank_reaches_all():
    with pytest.raises(fx.Error, match="ZeroDivisionError"), collective(WORLD):
        _ = 1 / (WORLD.rank - WORLD.size + 1)
