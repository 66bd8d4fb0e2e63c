"""Penalty rows, against dense solves with the fixed unknowns taken out by hand."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

import fxprecond as fx
from fxprecond.problem.matrices import matrix_problem
from fxprecond.problem.penalties import without_penalties
from support.finite_differences import whole

N = 24
K = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
M = (4 * np.eye(N) + np.eye(N, k=1) + np.eye(N, k=-1)) / 6
LEFT, RIGHT = np.eye(N)[[0, -1]]
INSIDE, ENDS = slice(1, -1), LEFT + RIGHT
RANGES = [fx.Parameter("k", 0.5, 2), fx.Parameter("wall", 10, 30)]
POINT = {"k": 1.5, "wall": 20.0}


def held(matrix, load, left, right):
    u = left * LEFT + right * RIGHT + 0 * load
    u[INSIDE] = np.linalg.solve(matrix[INSIDE, INSIDE], (load - matrix @ u)[INSIDE])
    return u


def rod(penalty=1e36, **options):
    """Both terms have a penalty at the left end, and one has it at the right."""
    terms = [("k", K + np.diag(penalty * ENDS)), ("1", M + np.diag(3 * penalty * LEFT))]
    loads = [("1", np.ones(N)), ("wall", penalty * LEFT), ("k", 5 * penalty * RIGHT)]
    problem = fx.from_matrices(terms, loads, RANGES, **options)
    return problem, held(1.5 * K + M, np.ones(N), 20 / 4.5, 5)


@pytest.mark.parallel
@pytest.mark.any_scalar
@pytest.mark.parametrize("penalty", [1e12, -1e20, 1e36, 1e100])
def test_solutions_outputs_and_norms_hold_the_fixed_values(penalty):
    skew = M + np.eye(N, k=1)
    outputs = {"sum": np.ones(N), "end": LEFT, "square": {"quadratic": [("k", skew)]}}
    problem, u = rod(penalty, outputs=outputs, product=M)
    assert problem.size == N - 2
    assert "eliminated 2 unknown(s)" in repr(problem)
    solution = problem.solve(POINT)
    assert whole(solution) == pytest.approx(u, rel=1e-10)
    expected = {"sum": u.sum(), "end": u[0], "square": 1.5 * u @ skew @ u}
    assert problem.evaluate(solution, POINT) == pytest.approx(expected)
    if penalty == 1e36:
        rom = fx.reduce(problem, 1e-8, training=50)
        assert rom.solve(POINT).outputs == pytest.approx(expected)
        assert whole(rom.reconstruct(POINT)) == pytest.approx(u)
        wrong = u + 0.5 * LEFT + 0.1
        mine = slice(*solution.getOwnershipRange())
        with pytest.warns(fx.AccuracyWarning, match="Your solve differs"):
            found = fx.validate(rom, problem, POINT, solve=lambda _: wrong[mine])
        miss = np.sqrt((wrong - u) @ M @ (wrong - u) / (wrong @ M @ wrong))
        assert found.relative_error == pytest.approx(miss)


def test_a_penalty_in_the_norm_hides_nothing():
    problem, u = rod(product=K + np.diag(1e36 * ENDS))
    assert whole(fx.reduce(problem, 1e-6, training=50).reconstruct(POINT)) == pytest.approx(u, 1e-5)


def test_the_preconditioner_suits_the_matrix_as_it_was_given():
    problem, u = rod()
    matrix = 1.5 * K + M + np.diag(1e36 * (4.5 * LEFT + 1.5 * RIGHT))
    with fx.interpolate_inverse(problem, POINT) as inverse:
        assert inverse.linear_operator(POINT) @ (matrix @ (u * (1 - ENDS))) == pytest.approx(
            u * (1 - ENDS)
        )


UNITS = np.diag(np.where(np.arange(N) == 7, 1e14, 1))
TINY = K.copy()
TINY[0, 0], TINY[1, 0] = 1e12, 0


@pytest.mark.parametrize(
    ("terms", "output"),
    [
        pytest.param([("k", UNITS @ K @ UNITS)], np.ones(N), id="an unknown in other units"),
        pytest.param([("k", K + np.diag(1e30 * LEFT))], 1e30 * LEFT, id="a reaction force"),
        pytest.param([("k", TINY)], LEFT, id="a tiny quantity"),
        pytest.param([("k", K + np.diag(1e8 * LEFT))], np.ones(N), id="a stiff spring"),
        pytest.param([("1", K), ("k > 1.9", np.diag(1e36 * LEFT))], np.ones(N), id="a switch"),
        pytest.param([("k", np.diag(np.logspace(0, 30, N)))], np.ones(N), id="a diagonal"),
    ],
)
def test_a_huge_entry_stays_if_its_row_matters(terms, output):
    problem = fx.from_matrices(terms, 1 - LEFT, RANGES, outputs={"y": output})
    assert problem.size == N


@pytest.mark.parametrize(
    ("stiffness", "mass", "load", "size"),
    [
        (1e36, 0, 1e36, N - 1),
        (1e36, 1e36, 0, N - 1),  # it never moves
        (1e36, 1e36, 1e36, N),  # it lags behind its load
        (0, 1e36, 0, N),
    ],
)
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_mass_fixes_nothing_in_any_unit_of_time(stiffness, mass, load, size, unit):
    terms = [("1", K + np.diag(stiffness * LEFT)), ("k", unit * (M + np.diag(mass * LEFT)))]
    pencil = matrix_problem(terms, 1 + load * LEFT, RANGES, comm=rod()[0].comm)
    assert without_penalties(pencil, lambda text: int(text == "k")).size == size


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e36])
def test_multigrid_takes_any_penalty(penalty):
    side = 15  # a cube that is held on one face, so its solution is that of a rod
    line = sp.csr_array(K[:side, :side] - np.diag(np.eye(side)[[0, -1]].sum(axis=0)))
    face, cube = np.arange(side**3) < side**2, sp.kronsum(sp.kronsum(line, line), line)
    terms = [("1", cube + sp.diags_array(penalty * face)), ("k/100", sp.eye_array(side**3))]
    loads = [("1", 1.0 * ~face), ("wall", penalty * face)]
    problem = fx.from_matrices(terms, loads, RANGES)
    spring = sp.diags_array(0.015 + penalty * face[:: side**2])
    load = np.append(20 * penalty, np.ones(side - 1))
    u = scipy.sparse.linalg.spsolve(sp.csc_array(line + spring), load).repeat(side**2)
    rom = fx.reduce(problem, 1e-5, training=30, checks=2, petsc_options={"pc_type": "gamg"})
    assert rom.report.converged
    assert whole(rom.reconstruct(POINT)) == pytest.approx(u, rel=1e-5)
