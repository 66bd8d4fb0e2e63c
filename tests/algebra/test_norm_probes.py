"""The probes against a dense Cholesky factor: ‖Bᴴ v‖ must be near ‖v‖_X for every v."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

import fxprecond as fx
from fxprecond.algebra.norm import Norm
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.square_roots import ROOT_ERROR, polynomial_root

pytestmark = pytest.mark.any_scalar


def rod(conductances, mass):
    """The H1 product of a chain with free ends."""
    count = len(conductances)
    difference = sp.eye_array(count, count + 1) - sp.eye_array(count, count + 1, k=1)
    return difference.T @ sp.diags_array(conductances) @ difference + mass * sp.eye_array(count + 1)


def solid(mass, conductances=(1.0,) * 4):
    line = rod(np.array(conductances), mass / 3)
    return sp.kronsum(sp.kronsum(line, line), line)


UNITS = sp.diags_array(np.geomspace(1e-6, 1e6, 125))
#: Each product, and whether its probes take a factorization.
PRODUCTS = {
    "plain": (solid(0.1), False),
    "mixed units": (UNITS @ solid(0.1) @ UNITS, False),
    "a tiny free body": (solid(1e-10), False),
    "three components": (sp.kron(solid(1e-8, [1.0] * 3), sp.eye_array(3)), False),
    "loose inclusions": (solid(1e-7, [1, 1e-6, 1, 1]), False),
    "a long rod": (rod(np.ones(200), 1e-5), True),
    "a graded rod": (rod(np.geomspace(1, 1e8, 150), 1e-3), False),
    "many inclusions": (rod(np.tile([1, 1, 1e-7], 30), 1e-9), True),
}


def root_of(product, comm=MPI.COMM_WORLD):
    """The whole of B, whether R was factorized for it, and R⁻¹ of a vector of ones."""
    size = product.shape[0]
    problem = fx.from_matrices(
        [("a", product)], np.ones(size), [fx.Parameter("a", 1, 2)], product=product, comm=comm
    )
    mine = problem.space.numbering
    with FactorPool(problem.operator) as pool, Norm(problem.product, mine, pool) as norm:
        root, factorized = norm.probes(np.eye(size)[mine]), norm._pool is not None
        solved = norm.solve(np.ones((len(mine), 1)))
    return np.vstack(comm.allgather(root)), factorized, np.vstack(comm.allgather(solved))[:, 0]


@pytest.mark.parametrize("name", PRODUCTS)
def test_probes_of_the_identity_are_a_square_root(name):
    product, takes_factors = PRODUCTS[name]
    root, factorized, solved = root_of(product)
    ratios = np.linalg.svdvals(np.linalg.solve(np.linalg.cholesky(product.toarray()), root))
    assert abs(ratios - 1).max() < 0.035
    assert factorized == takes_factors
    assert solved == pytest.approx(np.linalg.solve(product.toarray(), np.ones(len(root))), 1e-3)


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["plain", "three components", "a long rod"])
def test_probes_do_not_depend_on_the_partition(name):
    product, _ = PRODUCTS[name]
    shared, alone = root_of(product)[0], root_of(product, MPI.COMM_SELF)[0]
    assert abs(shared - alone).max() < 1e-6 * abs(alone).max()


@pytest.mark.parametrize("low", [0.9, 1e-1, 1e-3, 1e-5])
def test_the_polynomial_keeps_its_relative_error_at_the_low_end(low):
    x = np.geomspace(low, 1, 5000)
    series = np.polynomial.Chebyshev(polynomial_root(low, 1), domain=(low, 1))
    assert abs(series(x) / np.sqrt(x) - 1).max() < ROOT_ERROR
