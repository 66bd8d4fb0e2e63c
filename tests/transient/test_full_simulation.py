"""Problems in time, and ``problem.simulate`` against exponentials and Fourier series."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem

import fxprecond as fx
from support.rods import SHARES, WAVES, Rod, chain

pytestmark = pytest.mark.any_scalar

CHAIN = chain()
POINT = {"k": 0.4, "v": 12.0, "c": 2.0}
TIMES = np.linspace(0, 1, 101)
SIGNALS = np.column_stack([np.sin(30 * TIMES), 1.0 * (TIMES < 0.3)])
INPUTS = dict(zip("ab", SIGNALS.T, strict=True))


def assert_outputs(run, states):
    wanted = CHAIN.sensors @ states.T
    assert abs(np.array([*run.outputs.values()]) - wanted).max() < 2e-6 * abs(wanted).max()


@pytest.fixture(scope="module")
def rod():
    return Rod()


@pytest.mark.parallel
def test_heat_with_a_load_and_a_start_that_holds_a_parameter():
    shape, load = np.linspace(0, 0.01, 60), CHAIN.sensors[0]
    problem = CHAIN.heat(rhs=load, initial=[("c", shape)])
    run = problem.simulate(POINT, TIMES, INPUTS)
    assert_outputs(run, CHAIN.heat_states(POINT, TIMES, SIGNALS, 2 * shape, load))
    outputs = problem.evaluate(run.reconstruct(0.5), POINT)
    assert outputs["y[1]"] == pytest.approx(run.outputs["y[1]"][50])


def test_a_steady_start_at_uneven_times():
    times = TIMES[::4] ** 3
    start = np.linalg.solve(CHAIN.stiffness(POINT), CHAIN.loads @ [3, POINT["k"]])
    run = CHAIN.heat(initial="steady").simulate(POINT, times, {"a": 3 - times, "b": 1})
    signals = np.column_stack([3 - times, 1 + 0 * times])
    assert_outputs(run, CHAIN.heat_states(POINT, times, signals, start))


def test_second_order_with_a_dashpot_from_a_displacement_and_a_velocity():
    point, (shape, speed) = {"k": 1.5, "d": 0.3}, CHAIN.sensors / 100
    run = CHAIN.string(initial={0: shape, 1: speed}).simulate(point, TIMES, {"a": SIGNALS[:, 0]})
    assert_outputs(run, CHAIN.string_states(point, TIMES, SIGNALS[:, 0], np.append(shape, speed)))


def test_a_system_with_no_parameter_and_a_matrix_of_inputs():
    matrix, drive = np.array([[2.0, -1, 0], [0, 1, 3], [0, -3, 1]]), np.eye(3, 2)
    problem = fx.from_matrices(
        matrix,
        None,
        [],
        time_derivatives={1: np.eye(3)},
        inputs={"u": drive},
        outputs={"y": [0, 0, 1]},
    )
    run = problem.simulate({}, [0, 0.8], {"u[0]": 1, "u[1]": -2})
    wanted = (np.eye(3) - scipy.linalg.expm(-0.8 * matrix)) @ np.linalg.solve(matrix, [1, -2, 0])
    assert run.outputs["y"][-1] == pytest.approx(wanted[2], rel=1e-12)


def test_a_rod_whose_wall_jumps_and_then_rises_has_its_fourier_series(rod):
    run = rod.problem(initial=20).simulate({"k": 1.3}, TIMES, {"wall": 25 + 2 * TIMES, "source": 3})
    rates, times = 1.3 * WAVES**2, TIMES[1:, None]
    modes = -5 * np.exp(-rates * times) + (3 - 2) * -np.expm1(-rates * times) / rates
    assert run.outputs["mean"][1:] == pytest.approx(25 + 2 * TIMES[1:] + modes @ SHARES, abs=2e-5)


def test_a_shaken_rod_has_its_fourier_series(rod):
    """The wall's second derivative drives the modes, and it is a pulse at each corner."""
    problem = rod.problem(time_derivatives={1: 0.02 * rod.a, 2: rod.m})
    run = problem.simulate({"k": 1.0}, 3 * TIMES, {"wall": np.minimum(3 * TIMES, 0.6), "source": 0})
    roots = np.sqrt((0.01 * WAVES**2) ** 2 - WAVES**2 + 0j) * [[[1]], [[-1]]] - 0.01 * WAVES**2

    def ramp(times):
        times = np.maximum(times, 0)
        modes = np.subtract(*np.exp(roots * times[:, None])) / np.subtract(*roots)
        return times - modes.real @ SHARES

    assert run.outputs["mean"] == pytest.approx(ramp(3 * TIMES) - ramp(3 * TIMES - 0.6), abs=1e-4)


def test_an_initial_expression_may_be_linear_in_a_parameter(rod):
    options = {"L": 0, "inputs": {rod.wall: "wall"}}
    problem = rod.problem(initial=rod.k * ufl.sin(WAVES[0] * rod.x), **options)
    run = problem.simulate({"k": 1.5}, TIMES, {"wall": 0})
    wanted = 1.5 * np.exp(-1.5 * WAVES[0] ** 2 * TIMES) / WAVES[0]
    assert run.outputs["mean"] == pytest.approx(wanted, abs=1e-6)
    between = problem.evaluate(run.reconstruct(0.123), {"k": 1.5, "wall": 0})["mean"]
    assert between == pytest.approx(np.exp(np.interp(0.123, TIMES, np.log(wanted))), abs=1e-6)
    with pytest.raises(fx.Error, match="linear in its parameters"):
        rod.problem(initial=rod.k**2 * ufl.sin(WAVES[0] * rod.x), **options)


def test_what_is_not_linear_in_an_input_is_refused(rod):
    with pytest.raises(fx.Error, match="'source' does not enter linearly"):
        rod.problem(L=rod.source * rod.L)
    with pytest.raises(fx.Error, match="'source' and 'wall'|'wall' and 'source'"):
        rod.problem(L=rod.wall * rod.L)
    with pytest.raises(fx.Error, match="'source' multiplies the solution"):
        rod.problem(a=rod.source * rod.a)


def test_the_last_steps_solution_is_named_if_it_is_left_in(rod):
    [note] = rod.problem(L=rod.L + ufl.action(rod.m, fem.Function(rod.V, name="u_n"))).notes
    assert "'u_n'" in note
    assert "such as u_old, take it out" in note
    assert "solve=" not in note


def test_bad_arguments_from_forms_are_named(rod):
    for options, message in [
        ({"time_derivatives": rod.m}, "must map the order"),
        ({"time_derivatives": {3: rod.m}}, "1 or 2"),
        ({"time_derivatives": {1: rod.L}}, r"time_derivatives\[1\] must be a bilinear"),
        ({"time_derivatives": None}, "Give time_derivatives="),
        ({"inputs": {rod.k: "power"}}, "both parameters and inputs"),
        ({"inputs": {rod.wall: "k"}}, "both a parameter and an input"),
        ({"inputs": {fem.Function(rod.V): "f"}}, "boundary_values="),
        ({"inputs": {"wall": rod.wall}}, "Swap them"),
        ({"initial": rod.wall}, "initial holds an input.* initial='steady'"),
        ({"a": rod.a - rod.L}, r"^a is not linear.{,400}ufl.system.$"),
        ({"outputs": {"y": rod.u * ufl.ds(7)}}, "^The output 'y' has tagged exterior"),
        ({"initial": "stedy"}, "or 'steady'"),
        ({"initial": {1: 0.5}}, "second order only"),
        ({"initial": np.ones(3)}, "cannot be put in the solution's space"),
        ({"nullspace": [fem.Function(rod.V)]}, "needs no nullspace="),
    ]:
        with pytest.raises(fx.Error, match=message):
            rod.problem(**options)


def test_a_complex_mass_is_refused():
    with pytest.raises(fx.Error, match="must be real"):
        fx.from_matrices(np.eye(2), np.ones(2), [], time_derivatives={1: [("1j", np.eye(2))]})


def test_calls_for_steady_problems_say_what_to_use():
    problem = CHAIN.heat()
    for call in (problem.solve, problem.assemble, lambda _: fx.interpolate_inverse(problem, 2)):
        with pytest.raises(fx.Error, match="in time"):
            call(POINT)
    steady = fx.from_matrices([("k", np.eye(2))], np.ones(2), [fx.Parameter("k", 1, 2)])
    with pytest.raises(fx.Error, match="time_derivatives="):
        steady.simulate({"k": 1}, TIMES)


def test_blocks_have_their_own_masses_and_starts(rod):
    """Two insulated rods exchange heat: their difference decays, and their mean stays."""
    both = ufl.MixedFunctionSpace(rod.V, rod.V.clone())
    (u, p), (v, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    problem = fx.from_forms(
        rod.k * (ufl.inner(u - p, v) + ufl.inner(p - u, q)) * ufl.dx,
        None,
        parameters={rod.k: fx.Parameter("k", 1, 2)},
        time_derivatives={1: (ufl.inner(u, v) + 3 * ufl.inner(p, q)) * ufl.dx},
        initial=[4, None],
    )
    first, second = problem.simulate({"k": 1.5}, TIMES).reconstruct(0.5)
    assert first.x.array == pytest.approx(1 + 3 * np.exp(-1))
    assert second.x.array == pytest.approx(1 - np.exp(-1))
