"""``fx.reduce`` and ``fx.validate`` in time: orders, starts, kinds of outputs, and long runs."""

import numpy as np
import pytest
import scipy.signal
import ufl
from dolfinx import fem, mesh

import fxprecond as fx
from support.rods import SHARES, WAVES, Rod, chain

pytestmark = pytest.mark.filterwarnings("error::fxprecond.AccuracyWarning")

CHAIN, TOL = chain(), 1e-3
TIMES = np.linspace(0, 1, 201)
QUICK = {"duration": 1, "max_frequency": 10, "training": 200, "checks": 8}


@pytest.fixture(scope="module")
def rod():
    return Rod()


def assert_valid(rom, problem, count=4, **options):
    found = fx.validate(rom, problem, count, **options)
    assert rom.report.converged
    assert found.relative_error.max() < rom.report.tol
    assert 0.5 < found.effectivity.min() <= found.effectivity.max() < 2
    return found


@pytest.mark.any_scalar
def test_a_plucked_and_struck_string_has_its_exponential():
    shape, speed = CHAIN.sensors * [[0.01], [0.3]]
    problem, point = CHAIN.string(initial={0: shape, 1: speed}), {"k": 1.5, "d": 0.3}
    rom, force = fx.reduce(problem, TOL, **QUICK), np.sin(20 * TIMES)
    states = CHAIN.string_states(point, TIMES, force, np.append(shape, speed))
    run = rom.simulate(point, TIMES, {"a": force})
    error = np.linalg.norm([run.reconstruct(t).array for t in TIMES] - states, axis=1)
    assert rom.size < 56
    assert error.max() < TOL * np.linalg.norm(states, axis=1).max()
    assert run.error.max() == pytest.approx(error.max(), rel=0.4)


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_a_rod_at_293_k_has_its_fourier_series_and_its_file_on_any_ranks(rod, shared_path):
    problem = rod.problem(initial=293)
    fx.reduce(problem, TOL, **QUICK).save(shared_path / "rod.npz")
    rom = fx.load(shared_path / "rod.npz", problem)
    inputs = {"wall": 293 + 0.2 * TIMES, "source": 0.3}
    run = rom.simulate({"k": 1.3}, TIMES, inputs)
    rates = 1.3 * WAVES**2
    rise = 0.2 * TIMES + 0.1 * -np.expm1(-rates * TIMES[:, None]) / rates @ SHARES
    assert run.outputs["mean"] - 293 == pytest.approx(rise, abs=TOL * rise.max())
    mean = problem.evaluate(run.reconstruct(0.5), {"k": 1.3, "wall": 293.1})["mean"]
    assert mean == pytest.approx(run.outputs["mean"][100], abs=1e-9)
    assert abs(run.outputs["mean"][0] - 293) <= run.output_errors["mean"][0] < 1e-10
    assert abs(assert_valid(rom, problem, 2).inputs["wall"] - 293).max() < 2
    with pytest.raises(fx.Error, match="another problem"):
        fx.validate(rom, rod.problem(initial="steady"), 1)


def test_a_shaken_rod_is_within_tol_for_smooth_signals_and_warns_of_a_corner(rod):
    problem = rod.problem(time_derivatives={1: 0.1 * rod.m, 2: rod.m}, L=0, inputs={rod.wall: "g"})
    rom = fx.reduce(problem, TOL, **QUICK | {"duration": 5, "max_frequency": 3})
    assert fx.validate(rom, problem, 4).relative_error.max() < TOL
    run = rom.simulate({"k": 1}, 5 * TIMES, {"g": np.minimum(5 * TIMES, 1)})
    with pytest.warns(fx.AccuracyWarning, match="even a corner rings"):
        assert run.relative_error.max() > 10 * TOL


def test_a_small_constant_load_beside_293_k_keeps_its_accuracy():
    """The first input acts as a wall does, and balances all of the start."""
    wall, load = CHAIN.left.sum(axis=1), 1e-3 * CHAIN.loads[:, 1]
    problem = fx.from_matrices(
        [("1", CHAIN.left), ("k", CHAIN.right)],
        load,
        [fx.Parameter("k", 0.1, 10, "log")],
        time_derivatives={1: CHAIN.mass},
        inputs={"wall": [("1", wall), ("k", CHAIN.right.sum(axis=1))]},
        initial=293,
    )
    run = fx.reduce(problem, TOL, **QUICK).simulate({"k": 0.3}, TIMES, {"wall": 293})
    rise = CHAIN.heat_states({"k": 0.3, "c": 1}, TIMES, np.zeros((201, 2)), load=load)[-1]
    assert np.linalg.norm(run.reconstruct(1).array - 293 - rise) < TOL * np.linalg.norm(rise)


def test_a_misfit_from_293_k_has_a_close_band(rod):
    problem = rod.problem(initial=293, outputs={"misfit": (rod.u - 293) ** 2 * ufl.dx})
    inputs = {"wall": 293 + 0.2 * TIMES, "source": 0.3}
    run = fx.reduce(problem, TOL, **QUICK).simulate({"k": 1.3}, TIMES, inputs)
    errors = abs(
        run.outputs["misfit"] - problem.simulate({"k": 1.3}, TIMES, inputs).outputs["misfit"]
    )
    assert 0.5 < run.output_errors["misfit"].max() / errors.max() < 20


def test_a_steady_start_stays_put_until_an_input_moves(rod):
    problem = rod.problem(initial="steady")
    rom = fx.reduce(problem, TOL, **QUICK)
    inputs = {"wall": 293, "source": 2.0 + (TIMES > 0.5)}
    run = rom.simulate({"k": 0.8}, TIMES, inputs)
    assert run.outputs["mean"][:100] == pytest.approx(293 + 2 / (3 * 0.8), abs=TOL)
    full = problem.simulate({"k": 0.8}, TIMES, inputs)
    assert run.outputs["mean"] == pytest.approx(full.outputs["mean"], abs=TOL)
    assert_valid(rom, problem, 2)


def test_a_floating_rod_warms_up_and_has_no_steady_state(rod):
    options = {"bcs": [], "L": ufl.inner(rod.source * rod.x**4, rod.v) * ufl.dx}
    options["inputs"] = {rod.source: "source"}
    rom = fx.reduce(rod.problem(**options), TOL, **QUICK)
    mean = rom.simulate({"k": 1}, TIMES, {"source": 5}).outputs["mean"]
    assert mean == pytest.approx(TIMES, abs=TOL)
    steady = rod.problem(initial="steady", **options)
    with pytest.raises(fx.Error, match="needs a steady state"):
        fx.reduce(steady, TOL, **QUICK)
    with pytest.raises(fx.Error, match="needs a steady state"):
        steady.simulate({"k": 1}, TIMES, {"source": 5})


def test_every_kind_of_output_on_regions_of_a_moving_mesh(rod):
    """Against the forms themselves, assembled by DOLFINx on the moved mesh."""
    cells = np.arange(32, dtype=np.int32)
    tags = mesh.meshtags(rod.mesh, 1, cells, 1 + cells // 16)
    kappa, stretch = fem.Function(fem.functionspace(rod.mesh, ("DG", 0))), rod.constant(0)
    kappa.x.array[:] = 1
    a = kappa * rod.u.dx(0) * rod.v.dx(0) * ufl.dx
    problem = rod.problem(
        a=a,
        parameters={
            kappa: fx.Regions(tags, {2: fx.Parameter("k", 0.2, 5, "log")}),
            stretch: fx.Parameter("stretch", 0, 0.5),
        },
        outputs={"at": fx.At((0.3,)), "energy": a, "excess": (rod.u - rod.wall - 1) * ufl.dx},
        displacement=ufl.as_vector([stretch * rod.x]),
    )
    rom, point = fx.reduce(problem, TOL, **QUICK), {"k": 3.0, "stretch": 0.4}
    signals = np.column_stack([np.sin(9 * TIMES), 4 * TIMES])
    inputs = dict(zip(rom.input_names, signals.T, strict=True))
    run, full = rom.simulate(point, TIMES, inputs), problem.simulate(point, TIMES, inputs)
    for name, wanted in full.outputs.items():
        errors = abs(run.outputs[name] - wanted)
        assert errors.max() < TOL * abs(wanted).max()
        assert np.mean(errors <= run.output_errors[name]) > 0.95
    field = run.reconstruct(1)
    with problem.moved(point):
        excess = fem.assemble_scalar(fem.form(field * ufl.dx)) - 1.4 * (np.sin(9) + 1)
    assert run.outputs["excess"][-1] == pytest.approx(excess, rel=1e-8)
    # The quadratic output has no transfer function, and the others lose their constant parts.
    _, linear, _ = scipy.signal.lsim(rom.state_space(point), signals, TIMES)
    assert pytest.approx(np.array([run.outputs["at"], run.outputs["excess"] + 1.4])) == linear.T
    gains = rom.frequency_response(point, 0).outputs
    assert list(gains) == ["at", "excess"]
    assert [gains[name]["wall"] for name in gains] == pytest.approx([1, 0], abs=TOL)
    with pytest.raises(fx.Error, match="displacement holds an input"):
        rod.problem(displacement=ufl.as_vector([rod.wall * rod.x]))


def test_a_checkpoint_resumes_and_a_model_extends(tmp_path):
    problem, path = CHAIN.heat(initial=CHAIN.sensors[0] / 100), tmp_path / "checkpoint.npz"

    def stop(step):
        if step.size > 8:
            raise RuntimeError("the machine went down")

    with pytest.raises(fx.Error, match="went down"):
        fx.reduce(problem, 1e-2, checkpoint=path, progress=stop, **QUICK)
    partial = fx.load(path, problem)
    with pytest.warns(fx.AccuracyWarning, match="interrupted"):
        partial.simulate(problem.parameters.sample(1), TIMES, {"a": 1, "b": 1})
    resumed = fx.reduce(problem, 1e-2, start=partial, **QUICK)
    finer = fx.reduce(problem, 1e-4, start=resumed, **QUICK | {"max_frequency": 20})
    assert partial.size <= resumed.size < finer.size
    assert_valid(finer, problem)


def test_a_system_with_no_parameter_and_given_signals_to_validate():
    problem = fx.from_matrices(
        CHAIN.stiffness({"k": 2}),
        None,
        [],
        time_derivatives={1: CHAIN.mass},
        inputs={"u": CHAIN.loads},
    )
    rom = fx.reduce(problem, TOL, **QUICK)
    found = assert_valid(rom, problem, 1, times=TIMES, inputs={"u[0]": np.sin, "u[1]": 1})
    assert found.error_in_time.shape == found.inputs["u[0]"].shape == (1, 201)
    assert rom.simulate({}, TIMES, {"u[0]": np.sin, "u[1]": 1}).error.max() == found.estimate


def test_an_unstable_system_is_found_as_it_is_built():
    problem = fx.from_matrices(
        [("1", CHAIN.stiffness({"k": 1})), ("-g", CHAIN.mass)],
        CHAIN.loads[:, 0],
        [fx.Parameter("g", 0, 20)],
        time_derivatives={1: CHAIN.mass},
    )
    with pytest.warns(fx.AccuracyWarning, match="unstable at .* points, such as g="):
        rom = fx.reduce(problem, TOL, **QUICK)
    with pytest.warns(fx.AccuracyWarning):
        assert rom.simulate({"g": [2, 15]}, TIMES).failed.tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"duration": -1}, "duration must be a number"),
        ({"max_frequency": np.inf}, "max_frequency must be a number"),
        ({"output_tol": {"y": 1}}, "grows with the signals"),
        ({"projection": "preconditioned"}, "needs Galerkin's"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(fx.Error, match=message):
        fx.reduce(CHAIN.heat(), **QUICK | options)
