"""The sketches, and the propositions of the paper's section 2 on small random systems."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import fxprecond as fx
from fxprecond.algebra.sketches import sparse_embedding
from support.dense_systems import PARAMETERS, Dense
from support.finite_differences import each

SLACK = 1 + 1e-9
SIZES = [2, 5, 10, 20, 50]
RADEMACHER = {
    10**4: [239, 363, 567, 972, 2185],
    10**6: [270, 395, 599, 1005, 2219],
    10**8: [301, 427, 632, 1038, 2253],
}


def columns_for(sketch, unknowns, size, quasi_optimality=10, failure=1e-3):
    options = {"quasi_optimality": quasi_optimality, "failure": failure}
    return fx.paper.theoretical_columns(sketch, unknowns, size, **options)


def distortion_on(matrices, V):
    """The largest ``|‖B V‖² / ‖B‖² − 1|`` over the span of these matrices."""
    basis = scipy.linalg.orth(np.reshape(matrices, (len(matrices), -1)).T).T
    images = (basis.reshape(-1, *matrices[0].shape) @ V).reshape(len(basis), -1)
    return abs(scipy.linalg.svdvals(images) ** 2 - 1).max()


def test_the_table_of_columns():
    for unknowns, row in RADEMACHER.items():
        found = [columns_for("rademacher", unknowns, size) for size in SIZES]
        assert_allclose(found, row, rtol=0, atol=1)
    assert_allclose(columns_for("srht", 10**4, 2), 26294, rtol=0, atol=1)


def test_hadamard_sketches_are_parts_of_sylvesters_matrix():
    whole = scipy.linalg.hadamard(64)
    assert_allclose(fx.paper.sketch_matrix("hadamard", 50, 9), whole[:50, :9] / 3)
    V = fx.paper.sketch_matrix("srht", 64, 16)
    assert_allclose(V.T @ V, 4 * np.eye(16), atol=1e-14)
    # The product of two columns loses the random signs, and is a column of the whole matrix.
    assert_allclose(abs(whole.T @ (16 * V * V[:, :1])).max(axis=0), 64)
    assert not np.array_equal(V, fx.paper.sketch_matrix("srht", 64, 16, seed=1))


@pytest.mark.parametrize("sketch", ["hadamard", "rademacher", "srht"])
@pytest.mark.parametrize("columns", [1, 10, 64])
def test_the_error_of_a_sketch_and_the_welch_bound(sketch, columns):
    V = fx.paper.sketch_matrix(sketch, 100, columns)
    error = fx.paper.sketch_error(V)
    assert_allclose(error, np.linalg.norm(np.eye(100) - V @ V.T) / np.sqrt(9900))
    assert fx.paper.welch_bound(100, columns) <= SLACK * error < 1.1 / np.sqrt(columns)


def test_a_full_srht_meets_the_welch_bound():
    error = fx.paper.sketch_error(fx.paper.sketch_matrix("srht", 128, 32))
    assert_allclose(error, fx.paper.welch_bound(128, 32))


def test_the_sparse_embedding_keeps_norms():
    E = sparse_embedding(np.arange(3000), 250, 0)
    assert_allclose((E**2).sum(axis=0), 1)
    smooth = np.cos(np.outer(np.linspace(0, np.pi, 3000), range(5)))
    assert_allclose(scipy.linalg.svdvals(E @ scipy.linalg.orth(smooth)), 1, atol=0.25)
    assert_array_equal(sparse_embedding(np.array([7, 2]), 250, 0).toarray(), E[:, [7, 2]].toarray())


@pytest.mark.parametrize("sketch", ["rademacher", "srht"])
def test_concentration_for_one_matrix(sketch):
    """With the stated K, ``‖B V‖²`` is within ε of ``‖B‖²`` but for a share δ of the draws."""
    n, epsilon, delta = 2**12, 0.9, 0.2
    columns = 6 * np.log(2 * n / delta) / epsilon**2
    if sketch == "srht":
        spread = (1 + np.sqrt(8 * np.log(4 * n / delta))) ** 2
        columns = 2 * np.log(4 / delta) * spread / (epsilon**2 - epsilon**3 / 3)
    B = np.ones(n) / np.sqrt(n)  # rank one is the hardest, and a plain Hadamard sketch fails here
    draws = [fx.paper.sketch_matrix(sketch, n, int(columns) + 1, seed=seed) for seed in range(10)]
    assert np.mean([abs(np.sum((B @ V) ** 2) - 1) >= epsilon for V in draws]) <= delta


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("constraint", [{}, {"nonnegative": True}, {"max_condition": 2000}])
def test_bounds_for_the_exact_projection(seed, constraint):
    dense = Dense(6 + 3 * seed, seed)
    problem = dense.problem()
    nodes = problem.parameters.sample(2 + seed, seed)
    with fx.interpolate_inverse(problem, nodes, sketch="exact", **constraint) as inverse:
        for point in each(problem.parameters.sample(10, seed + 10)):
            P = dense.preconditioner(inverse, point)
            values = scipy.linalg.svdvals(P @ dense.matrix(point))
            residual, condition = inverse.residual(point), values[0] / values[-1]
            low, high = fx.paper.residual_bounds(values[-1], dense.size)
            assert low <= SLACK * residual <= SLACK**2 * high
            assert condition <= SLACK * fx.paper.condition_bound(values[-1], dense.size)
            assert condition <= SLACK * fx.paper.condition_bound(1 - residual, dense.size)
            if constraint:
                assert np.linalg.eigvalsh(P + P.conj().T)[0] > 0
                assert np.linalg.cond(P) <= constraint.get("max_condition", np.inf)


def test_the_bounds_are_attained():
    """With ``P A = diag(α, 1, ..., 1)`` the lower one is, and with ``P A = I`` all are."""
    assert_allclose(fx.paper.residual_bounds([1, 0, 0.6], 4), [[0, 1, 0.4], [0, 2, 1.6]])
    assert_allclose(fx.paper.condition_bound([1, 0.5, -3], 5), [1, 4, np.inf])
    assert_allclose(fx.paper.residual_bounds(0.5, 16, distortion=0.75), [0.25, 15**0.5])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("sketch", ["rademacher", "srht"])
def test_bounds_for_the_sketched_projection(sketch, nonnegative, seed):
    """The propositions hold with the sketch's actual distortion on ``Y_m A + span(I)``."""
    dense = Dense(24, seed)
    problem = dense.problem()
    nodes = problem.parameters.sample(3, seed)
    V = fx.paper.sketch_matrix(sketch, 24, 8, seed=seed)
    options = {"columns": 8, "side": "right", "seed": seed, "nonnegative": nonnegative}
    with (
        fx.interpolate_inverse(problem, nodes, sketch=sketch, **options) as inverse,
        fx.interpolate_inverse(problem, nodes, sketch="exact", nonnegative=nonnegative) as best,
    ):
        for point in each(problem.parameters.sample(5, seed + 10)):
            distortion = distortion_on(
                [np.eye(24), *dense.inverses(nodes) @ dense.matrix(point)], V
            )
            defect = dense.defect(inverse, point)
            factor = np.sqrt((1 + distortion) / (1 - distortion))
            assert best.residual(point) <= np.linalg.norm(defect) <= factor * best.residual(point)
            values = scipy.linalg.svdvals(np.eye(24) - defect)
            low, high = fx.paper.residual_bounds(values[-1], 24, distortion=distortion)
            assert low <= inverse.residual(point) <= high
            bound = fx.paper.condition_bound(values[-1], 24, distortion=distortion)
            assert values[0] / values[-1] <= bound


@pytest.mark.parametrize("sketch", ["rademacher", "srht"])
def test_the_theoretical_columns_bound_the_distortion_on_a_subspace(sketch):
    columns = columns_for(sketch, 10, 2, quasi_optimality=1.5, failure=0.01)
    for seed in range(3):
        dense = Dense(10, seed)
        rank_one = [np.outer(*dense.random(2, 10)) for _ in range(3)]
        V = fx.paper.sketch_matrix(sketch, 10, columns, seed=seed)
        assert distortion_on(rank_one, V) < (1.5**2 - 1) / (1.5**2 + 1)


@pytest.mark.parametrize("seed", range(3))
def test_the_greedy_is_a_weak_greedy(seed):
    dense = Dense(10, seed)
    problem = dense.problem()
    training = problem.parameters.sample(25, seed)
    with fx.interpolate_inverse(problem, size=4, training=training, sketch="exact") as inverse:
        *first, last = each(inverse.points)
    nodes = {name: [node[name] for node in first] for name in last}
    with fx.interpolate_inverse(problem, nodes, sketch="exact") as before:
        miss = dense.preconditioner(before, last) - np.linalg.inv(dense.matrix(last))
    span, targets = (dense.inverses(some).reshape(-1, 100).T for some in (nodes, training))
    width = np.linalg.norm(targets - span @ np.linalg.lstsq(span, targets)[0], axis=0).max()
    values = np.linalg.svdvals([dense.matrix(point) for point in each(training)])
    assert np.linalg.norm(miss) >= values.min() / values.max() * width


@pytest.mark.parallel
@pytest.mark.any_scalar
@pytest.mark.parametrize("size", [2, 9])
def test_singular_values_match_dense_algebra(size):
    dense = Dense(size)
    problem, point = dense.problem(), {"a": 0.9, "b": 0.11}
    with fx.interpolate_inverse(problem, {"a": [-1, 0], "b": 1}) as inverse:
        found = fx.paper.singular_values(inverse, point)
        values = scipy.linalg.svdvals(np.eye(size) - dense.defect(inverse, point))
        assert_allclose([found.largest, found.smallest], values[[0, -1]], rtol=1e-8)
        assert_allclose(fx.paper.singular_values(inverse, inverse.points).condition, 1)


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_an_assembler_and_coefficients_give_m_and_s():
    dense, calls = Dense(9), []

    def assemble(point):
        calls.append(point)
        held.data[:] = dense.matrix(point).ravel()
        return held

    held = scipy.sparse.csr_array(dense.matrix({"a": 1, "b": 1}))
    problem = fx.paper.from_assembler(assemble, ["1", "a", "b", "2*a - b"], dense.load, PARAMETERS)
    assert len(calls) == 3 + 2
    nodes, point = problem.parameters.sample(3), {"a": 0.3, "b": 0.4}
    with fx.interpolate_inverse(problem, nodes, sketch="exact") as inverse:
        M, S = fx.paper.decompose_normal_equations(inverse)
    products = (dense.inverses(nodes) @ dense.matrix(point)).reshape(3, -1)
    assert (len(M), len(S)) == (6, 3)
    assert_allclose(M(point), products.conj() @ products.T)
    assert_allclose(S(point), products.conj() @ np.eye(9).ravel())
    with pytest.raises(fx.Error, match="not a combination with these coefficients"):
        fx.paper.from_assembler(assemble, ["a", "b"], dense.load, PARAMETERS)


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_an_assembler_may_return_petsc_matrices():
    dense = Dense(7)
    original, point = dense.problem(), {"a": 0.3, "b": 0.4}
    problem = fx.paper.from_assembler(
        lambda at: original.assemble(at)[0], dense.texts, dense.load, PARAMETERS
    )
    assert_allclose(problem.solve(point).array, original.solve(point).array)
    with fx.interpolate_inverse(problem, point, sketch="exact") as inverse:
        M, S = fx.paper.decompose_normal_equations(inverse)
    assert_allclose([M(point)[0, 0], S(point)[0]], 7)
