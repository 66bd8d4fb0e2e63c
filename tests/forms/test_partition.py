"""What is saved on some ranks serves on others, or is refused."""

import resource
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from ufl import dx, inner

import fxprecond as fx
from support.cases import Case, arguments, constant, integral
from support.gallery import GALLERY

WORLD = MPI.COMM_WORLD


def projection(comm, element):
    coarse = mesh.create_unit_square(comm, 3, 2)
    coarse.topology.create_entities(1)
    domain = mesh.uniform_refine(coarse)  # its cells' numbers depend on the partition
    V, u, v = arguments(domain, element)
    mu, ones = constant(domain), constant(domain, np.ones(V.value_shape))
    a, L = mu * inner(u, v) * dx, inner(ones, v) * dx
    return Case(a, L, [], {mu: fx.Parameter("mu", 1, 2)}).problem(product=a)


def gap(left, right):
    left, right = left.fingerprint(), right.fingerprint()
    return (abs(left - right) / left[:, 2:]).max()


@pytest.mark.parallel
@pytest.mark.parametrize("element", [("Lagrange", 3, (2,)), ("DG", 1)])
def test_the_numbering_does_not_depend_on_the_partition(element):
    shared, alone = projection(WORLD, element), projection(MPI.COMM_SELF, element)
    numbers = np.concatenate(WORLD.allgather(shared.space.numbering))
    assert sorted(numbers) == list(range(shared.size))
    assert gap(shared, alone) < 1e-12


@pytest.mark.parallel
def test_interpolation_does_not_depend_on_the_partition():
    shared, alone = GALLERY["transport"](), GALLERY["transport"](MPI.COMM_SELF)
    assert shared.operator.coefficients.texts == alone.operator.coefficients.texts
    assert gap(shared, alone) < 1e-12


@pytest.mark.parallel
def test_edge_elements_reconstruct_rightly_on_other_ranks_or_are_refused(shared_path):
    """DOLFINx orients edges by the vertices' numbers, which the partition changes."""
    shared, alone = (projection(comm, ("N1curl", 1)) for comm in (WORLD, MPI.COMM_SELF))
    fx.reduce(shared, training=5).save(shared_path / "model.npz")
    try:
        rom = fx.load(shared_path / "model.npz", problem=alone)
    except fx.Error:
        assert WORLD.size > 1
    else:
        error = rom.reconstruct({"mu": 2}) - constant(alone.space.function_space.mesh, [0.5, 0.5])
        assert integral(inner(error, error) * dx, MPI.COMM_SELF) < 1e-24


def test_thousands_of_solutions_take_no_memory_and_no_communicators():
    problem = GALLERY["thermal_block"]()
    free, value = np.ones(len(problem.space.numbering)), np.ones(4)
    resident = []
    for count in (100, 2200):  # MPICH has 2,048 communicators
        for _ in range(count):
            problem.expand(free, value)
        resident.append(
            int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()
        )
    assert resident[1] - resident[0] < 1e6
