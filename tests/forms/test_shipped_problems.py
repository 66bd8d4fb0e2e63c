"""The paper's two problems, against direct assembly and published values."""

from mpi4py import MPI

import numpy as np
import pytest

import fxprecond as fx
from fxprecond.algebra import blocks
from fxprecond.problems import opus, rotating
from support.cases import Case, owned, random_points


@pytest.mark.parametrize(("module", "size", "terms"), [(rotating, 8, 3), (opus, 2, 6)])
def test_the_affine_sum_equals_direct_assembly(monkeypatch, module, size, terms):
    cases, from_forms = [], fx.from_forms

    def recording(a, L, bcs, parameters, **options):
        cases.append(Case(a, L, bcs, parameters))
        return from_forms(a, L, bcs, parameters=parameters, **options)

    monkeypatch.setattr(fx, "from_forms", recording)
    problem = module.build(size)
    assert len(problem.operator.terms) == terms
    for point in random_points(problem, 3):
        assert cases[0].assembly_error(problem, point) < 1e-12


@pytest.mark.parallel
@pytest.mark.parametrize(("module", "size"), [(rotating, 8), (opus, 2)])
def test_full_solves_agree_with_those_on_one_rank(module, size):
    solutions = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        problem = module.build(size, comm=comm)
        whole = np.zeros(problem.size)
        [point] = random_points(problem, 1)
        whole[problem.space.numbering] = problem.space.restrict(problem.solve(point))
        solutions.append(comm.allreduce(whole))
    assert np.linalg.norm(solutions[0] - solutions[1]) < 1e-9 * np.linalg.norm(solutions[1])


def test_rotating_has_the_exact_condition_number():
    """The matrix is block-circulant, so the FFT of a column gives its singular values."""
    problem = rotating.build()
    assert problem.size == 1600
    order, conditions = np.argsort(problem.space.numbering), []
    for xi in np.linspace(0, 1, 9):
        column = blocks.owned_rows(problem.assemble({"xi": xi})[0])[:, [order[0]]].toarray()
        spectrum = abs(np.fft.fft2(column[order].reshape(40, 40)))
        conditions.append(spectrum.max() / spectrum.min())
    assert max(conditions) == pytest.approx(12800.33, abs=0.01)


@pytest.fixture(scope="module")
def board():
    return opus.build()


@pytest.mark.parametrize(
    ("r", "D", "expected", "within"),
    [
        (1e9, 7e-3, (323.876, 310.506), 0.15),  # Feel++'s finest mesh
        (1e9, 1e-3, (376.3, 372.7), 0.5),
        (100, 7e-3, (326.46, 310.52), 0.15),
    ],
)
def test_opus_matches_the_reference_temperatures(board, r, D, expected, within):
    point = {"e": 4e-3, "kappa_ic": 2, "r": r, "D": D}
    rises = board.evaluate(board.solve(point), point)
    found = [opus.AMBIENT + rises[name] for name in ("component_rise", "outlet_rise")]
    assert board.size == 28_162
    assert found == pytest.approx(expected, abs=within)


def test_the_temperature_jumps_at_the_contact_and_nowhere_else(board):
    solution = board.solve({"e": 0.01, "kappa_ic": 2, "r": 1, "D": 1e-3})
    x, y, _ = solution.function_space.tabulate_dof_coordinates().T
    sides = [np.flatnonzero(np.isclose(x, opus.BOARD_WIDTH - gap)) for gap in (0, opus.LAYER)]
    outer, inner = (side[np.argsort(y[side])] for side in sides)
    jump = owned(solution)[outer] - owned(solution)[inner]
    contact = (abs(y[outer] - 0.03) < 0.01001) | (abs(y[outer] - 0.08) < 0.01001)
    assert abs(jump[contact]).min() > 1 and not jump[~contact].any()
    assert opus.physical_x(x[outer], 0.01) == pytest.approx(opus.physical_x(x[inner], 0.01))


@pytest.mark.parametrize("module", [rotating, opus])
def test_a_bad_size_is_refused(module):
    with pytest.raises(fx.Error, match="size must be a whole number"):
        module.build(0.5)
