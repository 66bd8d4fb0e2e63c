import io
import json
import resource
import signal
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest

import fxprecond as fx
from support.finite_differences import Plate, whole

POINT = {"nu": 0.1, "angle": 0.7, "heat": 0.2}
PLATE = Plate(side=4)
#: Written once by ``fx.reduce(PLATE.problem(), 1e-2, training=50).save``. Never write it again.
VERSION_1 = Path(__file__).with_name("model-version-1.npz")


def rewritten(path, header=None, source=VERSION_1, **arrays):
    with np.load(source) as file:
        members = dict(file)
    entries = json.loads(members["header"].tobytes())
    if header:
        header(entries)
    members["header"] = np.frombuffer(json.dumps(entries).encode(), np.uint8)
    np.savez(path, **{k: v for k, v in (members | arrays).items() if v is not None})
    return path


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_version_1_opens_whole():
    problem = PLATE.problem()
    rom = fx.load(VERSION_1, problem=problem)
    exact, answer = PLATE.solve(POINT), rom.solve(POINT)
    error = PLATE.norm(whole(rom.reconstruct(POINT)) - exact)
    assert error < 1e-2 * PLATE.norm(exact)
    assert answer.error == pytest.approx(error, rel=0.2)
    assert abs(answer.outputs["mean"] - PLATE.mean @ exact) < answer.output_errors["mean"]
    assert rom.report.converged
    assert rom.report.check.points == 20
    assert rom.report.history[-1].size == len(rom.report.snapshots["nu"]) == rom.size
    assert fx.reduce(problem, 1e-4, training=50, start=rom).size > rom.size


@pytest.mark.parallel
def test_a_saved_model_is_the_same_model(shared_path):
    problem = PLATE.problem()
    rom = fx.reduce(problem, 1e-2, training=50)
    rom.save(shared_path / "a.model")
    loaded = fx.load(shared_path / "a.model", problem=PLATE.problem())
    assert repr(loaded) == repr(rom)
    assert loaded.report.history == rom.report.history
    assert loaded.solve(POINT).output_errors == pytest.approx(rom.solve(POINT).output_errors)
    assert whole(loaded.reconstruct(POINT)) == pytest.approx(whole(rom.reconstruct(POINT)))


def test_loading_and_saving_loses_nothing(tmp_path):
    fx.load(VERSION_1).save(tmp_path / "copy.npz")
    with np.load(VERSION_1) as old, np.load(tmp_path / "copy.npz") as new:
        assert all(np.array_equal(old[name], new[name]) for name in old if name != "header")
    before, after = fx.load(VERSION_1), fx.load(tmp_path / "copy.npz")
    assert repr(after) == repr(before)
    assert after.solve(POINT).output_errors == before.solve(POINT).output_errors


def test_reconstruction_says_what_it_lacks(tmp_path):
    rom = fx.load(VERSION_1)
    with pytest.raises(fx.Error, match="problem=problem"):
        rom.reconstruct(POINT)
    rom.save(tmp_path / "small.npz", basis=False)
    with pytest.raises(fx.Error, match="basis=True"):
        fx.load(tmp_path / "small.npz", problem=PLATE.problem()).reconstruct(POINT)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda: Plate(side=5).problem(), "16 unknowns, and this has 25"),
        (lambda: Plate(side=4, load=1.0001).problem(), "matrices or vectors differ"),
        (lambda: PLATE.problem(product=None), "matrices or vectors differ"),
        (lambda: PLATE.problem(outputs=None), "its outputs were"),
        (
            lambda: PLATE.problem(rhs=list(zip(["1", "-heat"], PLATE.loads, strict=True))),
            "coefficient functions differ",
        ),
    ],
)
def test_another_problem_is_refused(other, message):
    with pytest.raises(fx.Error, match=message):
        fx.load(VERSION_1, problem=other())


def test_a_save_that_fails_midway_leaves_the_old_file(tmp_path):
    rom, path = fx.load(VERSION_1), tmp_path / "model.npz"
    path.write_bytes(b"precious")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4000, limits[1]))
    try:
        with pytest.raises(fx.Error, match="Cannot write"):
            rom.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == b"precious"
    assert list(tmp_path.iterdir()) == [path]


def test_foreign_missing_and_newer_files(tmp_path):
    np.savez(tmp_path / "other.npz", a=np.ones(3))
    (tmp_path / "text.npz").write_text("nu,angle\n")
    (tmp_path / "empty.npz").touch()
    for name in ("other.npz", "text.npz", "empty.npz"):
        with pytest.raises(fx.Error, match="is not a model file"):
            fx.load(tmp_path / name)
    with pytest.raises(fx.Error, match="Cannot open"):
        fx.load(tmp_path / "absent.npz")
    with pytest.raises(fx.Error, match="format version 4.*Upgrade"):
        fx.load(rewritten(tmp_path / "new.npz", lambda header: header.update(version=4)))


def test_a_pickle_inside_is_not_run(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    with pytest.raises(fx.Error, match="damaged"):
        fx.load(rewritten(tmp_path / "trap.npz", spread=np.array([Trap(), Trap()])))
    assert not (tmp_path / "ran").exists()


def test_declared_sizes_are_refused_before_allocation(tmp_path):
    path = rewritten(tmp_path / "huge.npz", extra=None)
    member = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": (10**13, 3)}
    np.lib.format.write_array_header_1_0(member, description)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("extra.npy", member.getvalue())
    with pytest.raises(fx.Error, match="not as long as it declares"):
        fx.load(path)
    np.savez_compressed(path, header=np.zeros(10**7, np.uint8))
    with pytest.raises(fx.Error, match="far more than it holds"):
        fx.load(path)


def test_cut_or_flipped_bytes_are_refused_or_harmless(tmp_path):
    good, expected = VERSION_1.read_bytes(), fx.load(VERSION_1).solve(POINT)
    path, rng, refused = tmp_path / "bad.npz", np.random.default_rng(0), 0
    for trial in range(400):
        data = bytearray(good)
        # Half of the trials hit the zip directory, at the end.
        place = rng.integers(len(data) - 900 * (trial % 2) if trial % 2 else 0, len(data))
        data[place] ^= 1 << rng.integers(8)
        path.write_bytes(data if trial % 4 < 3 else good[: rng.integers(len(good))])
        try:
            answer = fx.load(path).solve(POINT)
        except fx.Error:
            refused += 1
        else:
            assert (answer.outputs, answer.error) == (expected.outputs, expected.error)
    assert refused > 300


def places(tree, path=()):
    yield path
    if isinstance(tree, dict | list):
        for key in tree if isinstance(tree, dict) else range(min(len(tree), 1)):
            yield from places(tree[key], (*path, key))


def places_in(source):
    with np.load(source) as file:
        return list(places(json.loads(file["header"].tobytes())))[1:]


@pytest.mark.filterwarnings("ignore::fxprecond.AccuracyWarning")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_any_header_entry_may_be_wrong(tmp_path, version):
    source = VERSION_1.with_name(f"model-version-{version}.npz")
    entries = places_in(source)
    if version < 3:  # one reader serves all, so it is enough to try what differs
        later = places_in(VERSION_1.with_name(f"model-version-{version + 1}.npz"))
        entries = [place for place in entries if len(place) == 1 or place not in later]
    outcomes = []
    for *parents, key in entries:
        for wrong in (None, -1, "x", [], {"a": 1}, 1e400):

            def spoil(tree, parents=parents, key=key, wrong=wrong):
                for parent in parents:
                    tree = tree[parent]
                tree[key] = wrong

            try:
                rom = fx.load(rewritten(tmp_path / "bad.npz", spoil, source))
                outcomes.append(repr(rom) + repr(rom.truncate(1).solve(POINT)))
            except fx.Error:
                outcomes.append(None)
    assert outcomes.count(None) > len(outcomes) / 2


@pytest.mark.parallel
def test_a_model_in_memory_serves_an_equal_problem_on_other_ranks():
    rom = fx.reduce(PLATE.problem(), 1e-2, training=50)
    result = fx.validate(rom, PLATE.problem(comm=MPI.COMM_SELF), 5)
    assert result.effectivity == pytest.approx(1, abs=0.4)


#: The error, the outputs and their errors at POINT. The files were written once, with spare vectors
#: and a quadratic output: version 2 with Galerkin's projection, and 3 with the other. Never again.
STORED = {
    2: [1.12144945e-3, 0.0950529184, 1.03213744, 1.83321767e-6, 7.81107352e-5],
    3: [5.04501400e-4, 0.0950519996, 1.03209412, 2.78865207e-7, 9.50940652e-6],
}


@pytest.mark.parallel
@pytest.mark.parametrize("version", STORED)
def test_later_versions_open_whole(version):
    problem = PLATE.problem(outputs={"mean": PLATE.mean, "energy": {"quadratic": PLATE.product}})
    rom = fx.load(VERSION_1.with_name(f"model-version-{version}.npz"), problem=problem)
    exact, answer = PLATE.solve(POINT), rom.solve(POINT)
    found = [answer.error, *answer.outputs.values(), *answer.output_errors.values()]
    assert found == pytest.approx(STORED[version])
    assert answer.error == pytest.approx(PLATE.norm(whole(rom.reconstruct(POINT)) - exact), rel=0.3)
    assert abs(answer.outputs["energy"] - PLATE.norm(exact) ** 2) < answer.output_errors["energy"]
    assert rom.truncate(2).solve(POINT).error > answer.error
    assert fx.reduce(problem, 1e-3, training=50, start=rom).size > rom.size
