"""The basis on its way to and from a file, in pieces."""

import tracemalloc

from mpi4py import MPI

import numpy as np
import pytest

import fxprecond as fx
from fxprecond.model import archive
from support.finite_differences import Plate, whole

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
PLATE = Plate(side=40)
POINT = {"nu": 0.1, "angle": 0.3, "heat": 0.5}


@pytest.fixture(scope="module")
def built():
    problem = PLATE.problem()
    return problem, fx.reduce(problem, tol=0, max_size=32, training=60, checks=0)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(archive, "PIECE_BYTES", 10_000)


def rewritten(path, change):
    if WORLD.rank == 0:
        entries = dict(np.load(path))
        np.savez(path, **entries | {"basis": change(entries["basis"])})
    WORLD.barrier()


def peak_of(action, *arguments, **options):
    tracemalloc.start()
    try:
        action(*arguments, **options)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("order", ["C", "F"])
def test_numpy_and_any_ranks_read_the_basis(built, shared_path, order):
    (problem, rom), path = built, shared_path / "model.npz"
    rom.save(path)
    expected = whole(rom.reconstruct(POINT))
    basis = np.load(path)["basis"]
    assert basis[:, : rom.size] @ rom.solve(POINT).coefficients == pytest.approx(expected)
    WORLD.barrier()
    rewritten(path, lambda basis: np.asarray(basis, order=order))
    assert whole(fx.load(path, problem).reconstruct(POINT)) == pytest.approx(expected)
    alone = fx.load(path, PLATE.problem(comm=MPI.COMM_SELF))
    assert alone.reconstruct(POINT).array == pytest.approx(expected)
    assert fx.validate(alone, problem, POINT).error == pytest.approx(
        fx.validate(rom, problem, POINT).error
    )


def test_no_rank_holds_more_than_its_rows(built, shared_path):
    (problem, rom), path = built, shared_path / "model.npz"
    saving = [peak_of(rom.save, path, basis=basis) for basis in (False, True)]
    size = np.load(path)["basis"].nbytes
    assert saving[1] - saving[0] < size / 4
    rom.save(shared_path / "bare.npz", basis=False)
    loading = [peak_of(fx.load, p, problem) for p in (shared_path / "bare.npz", path)]
    assert loading[1] - loading[0] < size * (1 / WORLD.size + 1 / 4)


def test_a_fault_part_of_the_way_reaches_every_rank(built, shared_path):
    (problem, rom), path = built, shared_path / "model.npz"
    with pytest.raises(fx.Error, match="Cannot write"):
        rom.save(shared_path / "no folder" / "model.npz")
    rom.save(path)
    rewritten(path, lambda basis: np.where(np.arange(len(basis))[:, None] == 900, np.nan, basis))
    with pytest.raises(fx.Error, match=r"damaged.*NaN"):
        fx.load(path, problem)
