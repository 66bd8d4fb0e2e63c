"""What must be refused on every rank, and what must simply work."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

import fxprecond as fx
from support.finite_differences import Plate, whole

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]
WORLD = MPI.COMM_WORLD
PLATE = Plate(side=8)
A = [fx.Parameter("a", 1, 2)]


def neumann(size):
    slope = sp.eye_array(size - 1, size) - sp.eye_array(size - 1, size, k=1)
    return slope.T @ sp.diags_array(np.sqrt(np.arange(2.0, size + 1))) @ slope


def test_a_singular_operator_names_the_point():
    problem = fx.from_matrices([("a", neumann(50))], np.arange(50.0), A)
    with pytest.raises(fx.Error, match="singular at a=1.5: .*boundary condition"):
        problem.solve({"a": 1.5})
    with pytest.raises(fx.Error, match="singular at a=1"):
        fx.reduce(problem)


def test_an_operator_that_is_singular_at_one_training_point():
    terms = [("1", sp.diags_array([1.5, 3, 4, 5])), ("-a", sp.eye_array(4))]
    with pytest.raises(fx.Error, match="singular at a=1.5"):
        fx.reduce(fx.from_matrices(terms, np.ones(4), A), training={"a": np.linspace(1, 2, 11)})


@pytest.mark.parametrize(
    ("product", "cause"),
    [
        (-PLATE.product, "diagonal is not positive"),
        (PLATE.product + sp.eye_array(64, k=1), "not symmetric"),
        (PLATE.product - sp.eye_array(64), "negative eigenvalues"),
        (neumann(64), "singular|negative"),
    ],
)
def test_a_product_that_is_no_norm(product, cause):
    with pytest.raises(fx.Error, match=f"not positive definite.*({cause})"):
        fx.reduce(PLATE.problem(product=product))


def test_a_coefficient_that_is_undefined_in_the_ranges():
    problem = PLATE.problem(rhs=[("sqrt(heat)", PLATE.loads[0])])
    with pytest.raises(fx.Error, match="'sqrt\\(heat\\)' is nan at nu="):
        fx.reduce(problem)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol must be"),
        ({"tol": np.nan}, "tol must be"),
        ({"max_size": 0}, "max_size must be"),
        ({"training": 0}, "training must be"),
        ({"training": {"nu": [], "angle": 0, "heat": 0}}, "training is empty"),
        ({"training": {"nu": np.nan, "angle": 0, "heat": 0}}, "'nu' is nan"),
        ({"training": {"nu": 5, "angle": 0, "heat": 0}}, "outside the ranges"),
        ({"training": {"mu": 1, "angle": 0, "heat": 0}}, "Did you mean 'nu'"),
        ({"memory": "plenty"}, "such as '4GB'"),
        ({"ranks_per_factor": 7}, "must divide"),
        ({"petsc_options": {"pc_type": "none_such"}}, "Check petsc_options"),
        ({"start": "model.npz"}, "fx.load"),
        ({"progress": "bar"}, "progress must be a function"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(fx.Error, match=message):
        fx.reduce(PLATE.problem(), **options)


def test_an_unwritable_checkpoint_is_found_before_any_work(shared_path):
    singular = fx.from_matrices([("a", neumann(50))], np.arange(50.0), A)
    for path in (shared_path / "absent" / "model.npz", shared_path):
        with pytest.raises(fx.Error, match="Cannot write"):
            fx.reduce(singular, checkpoint=path)


def test_an_exception_on_one_rank_leaves_the_checkpoint(shared_path):
    def progress(step):
        if step.size >= 4 and WORLD.rank == WORLD.size - 1:
            raise OSError("disk on fire")

    with pytest.raises(fx.Error, match="disk on fire"):
        fx.reduce(PLATE.problem(), training=50, progress=progress, checkpoint=shared_path / "m")
    assert fx.load(shared_path / "m").size == 4


@pytest.mark.skipif(WORLD.size == 1, reason="needs ranks that can disagree")
def test_ranks_with_different_seeds_are_refused():
    with pytest.raises(fx.Error, match="different training or seeds"):
        fx.reduce(PLATE.problem(), seed=WORLD.rank)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize("ranks_per_factor", [1, WORLD.size], ids=["apart", "together"])
def test_a_rank_with_no_unknowns(size, ranks_per_factor, shared_path):
    diagonal = np.arange(1.0, size + 1)
    problem = fx.from_matrices(
        [("1", np.diag(diagonal)), ("a", np.eye(size))], np.ones(size), A, product=np.eye(size) + 1
    )
    fx.reduce(problem, training=30, ranks_per_factor=ranks_per_factor).save(shared_path / "m")
    rom = fx.load(shared_path / "m", problem=problem)
    assert whole(rom.reconstruct({"a": 1.25})) == pytest.approx(1 / (diagonal + 1.25))


def test_a_zero_load(shared_path):
    problem = Plate(side=8, load=0).problem()
    fx.reduce(problem, training=50).save(shared_path / "m")
    rom, point = fx.load(shared_path / "m", problem=problem), {"nu": 1, "angle": 0, "heat": 1}
    answer = rom.solve(point)
    assert rom.report.converged
    assert rom.size == answer.outputs["mean"] == answer.error == answer.relative_error == 0
    assert not whole(rom.reconstruct(point)).any()


def test_a_load_that_vanishes_at_the_first_point():
    problem = PLATE.problem(rhs=[("heat", PLATE.loads[1])])
    points = problem.parameters.sample(80)
    points["heat"][0] = 0
    rom = fx.reduce(problem, tol=1e-2, training=points)
    assert fx.validate(rom, problem, points).relative_error.max() < 1.5e-2


def test_a_tolerance_below_round_off_stops_and_says_so():
    problem = fx.from_matrices(
        [("1", PLATE.terms[0]), ("a", PLATE.terms[1])], PLATE.loads[0], A, product=PLATE.product
    )
    with pytest.warns(fx.AccuracyWarning, match="reached round-off"):
        rom = fx.reduce(problem, tol=1e-20, training=100)
    assert rom.size < 15
    assert fx.validate(rom, problem, 10).relative_error.max() < 1e-12


def test_a_product_with_one_smooth_negative_mode():
    # The Laplacian's lowest eigenvalues are 2π² and 5π², so the one nearest to 0 is positive.
    plate = Plate(side=60)
    with pytest.raises(fx.Error, match="negative eigenvalues"):
        fx.reduce(plate.problem(product=plate.terms[0] - 45 * sp.eye_array(3600)))
