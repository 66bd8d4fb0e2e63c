"""Systems in time that are not definite, against Radau's method on the full matrices.

    python benchmarks/descriptors_in_time.py [stokes] [ladder] [biot] [vibration] [--runs 40]

Each model is tried at random points under steps, pulses, chirps and noise. They have sharp edges
for Stokes and Biot, and set in smoothly for the two systems that ring. The truth shares no code
with the product. Errors are in the Euclidean norm for matrices, and in the given product for forms.
"""

import argparse
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from dolfinx import fem, mesh
from measure import timed
from threadpoolctl import threadpool_limits
from ufl import div, dx, grad, inner, sym

import fxprecond as fx

TOL, STEPS = 1e-3, 200


@dataclass
class Case:
    """``mass x' + (fixed + k varied) x = load w``, on the ``free`` unknowns."""

    problem: fx.Problem
    mass: Any
    fixed: Any
    varied: Any
    load: np.ndarray
    product: Any
    fields: dict[str, np.ndarray]
    duration: float
    max_frequency: float
    rings: bool = False
    free: Any = ...


def radau(case: Case, k: float, step: float, signal: np.ndarray, parts: int) -> np.ndarray:
    """Radau IIA of order 5, in ``parts`` of each step. The stages decouple by an eigenbasis."""
    nodes = np.array([4 - 6**0.5, 4 + 6**0.5, 10]) / 10
    powers = nodes[:, None] ** np.arange(3)
    weights = powers * nodes[:, None] / np.arange(1, 4) @ np.linalg.inv(powers)
    rates, stages = np.linalg.eig(np.linalg.inv(weights) * parts / step)
    back, operator = np.linalg.inv(stages), case.fixed + k * case.varied
    rows = 1 / abs(abs(rates[0]) * case.mass + operator).max(axis=1).toarray().ravel()
    solves = {
        j: scipy.sparse.linalg.factorized(sp.csc_array(sp.diags_array(rows) @ matrix))
        for j in np.flatnonzero(rates.imag >= 0)
        for matrix in [rates[j] * case.mass + operator]
    }
    states = [state := 0 * case.load]
    for now, then in zip(signal, signal[1:], strict=False):
        for part in range(parts):
            samples, held = back @ (now + (part + nodes) / parts * (then - now)), case.mass @ state
            state = sum(
                (1 + (rates[j].imag > 0))
                * stages[-1, j]
                * solve(rows * (rates[j] * back[j].sum() * held + samples[j] * case.load))
                for j, solve in solves.items()
            ).real
        states.append(state)
    return np.array(states)


def _from_forms(forms: dict[str, Any], bcs: list, k: fx.Parameter, *band: float) -> Case:
    space = forms["mass"].arguments()[0].ufl_function_space()
    factor, w = fem.Constant(space.mesh, 1.0), fem.Constant(space.mesh, 1.0)
    problem = fx.from_forms(
        forms["fixed"] + factor * forms["varied"],
        w * forms["load"],
        bcs,
        parameters={factor: k},
        time_derivatives={1: forms["mass"]},
        inputs={w: "w"},
        product=forms["product"],
    )
    held, unknowns = np.concatenate([bc.dof_indices()[0] for bc in bcs]), space.dofmap.index_map
    free = np.setdiff1d(np.arange(unknowns.size_local), held)
    mass, fixed, varied, product = (
        fem.assemble_matrix(fem.form(forms[name])).to_scipy()[free][:, free]
        for name in ("mass", "fixed", "varied", "product")
    )
    load = fem.assemble_vector(fem.form(forms["load"])).array[free]
    is_pressure = np.isin(free, space.sub(1).collapse()[1])
    fields = {"u": ~is_pressure, "p": is_pressure}
    return Case(problem, mass, fixed, varied, load, product, fields, *band, free=free)


def _from_matrices(*given: Any, k: fx.Parameter, fields: dict, band: tuple) -> Case:
    mass, fixed, varied = map(sp.csr_array, given[:3])
    options = {"time_derivatives": {1: mass}, "inputs": {"w": given[3]}}
    problem = fx.from_matrices([("1", fixed), ("k", varied)], None, [k], **options)
    product = sp.eye_array(problem.size)
    return Case(problem, mass, fixed, varied, given[3], product, fields, *band, rings=True)


def _taylor_hood(side: float, cells: int) -> tuple[fem.FunctionSpace, Callable]:
    domain = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [side, side]], [cells, cells])
    parts = basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)

    def zero(part: fem.FunctionSpace, where: Callable) -> fem.DirichletBC:
        facets = mesh.locate_entities_boundary(domain, 1, where)
        return fem.dirichletbc(0.0, fem.locate_dofs_topological(part, 1, facets), part)

    return fem.functionspace(domain, basix.ufl.mixed_element(list(parts))), zero


def stokes() -> Case:
    """A box that is open at x = 1, and is stirred off centre. k is the viscosity."""
    space, zero = _taylor_hood(1, 12)
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    x = ufl.SpatialCoordinate(space.mesh)
    forms = {
        "mass": inner(u, v) * dx,
        "fixed": -(p * div(v) + q * div(u)) * dx,
        "varied": inner(grad(u), grad(v)) * dx,
        "load": ufl.exp(-30 * ((x[0] - 0.4) ** 2 + (x[1] - 0.7) ** 2)) * v[0] * dx,
        "product": (inner(grad(u), grad(v)) + p * q) * dx,
    }
    bcs = [zero(space.sub(0).sub(i), lambda x: x[0] * x[1] * (1 - x[1]) < 1e-9) for i in (0, 1)]
    return _from_forms(forms, bcs, fx.Parameter("k", 0.01, 1, "log"), 2, 5)


def biot() -> Case:
    """Soil under a footing of 10 kPa, in SI units. k is the permeability over the viscosity."""
    space, zero = _taylor_hood(10, 12)
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    x = ufl.SpatialCoordinate(space.mesh)
    elastic = 1e7 * (inner(sym(grad(u)), sym(grad(v))) + 0.5 * div(u) * div(v))
    forms = {
        "mass": (1e-10 * p + div(u)) * q * dx,
        "fixed": (elastic - p * div(v)) * dx,
        "varied": inner(grad(p), grad(q)) * dx,
        "load": -1e4 * ufl.conditional(ufl.And(x[1] > 9.99, x[0] < 10 / 3), 1, 0) * v[1] * ufl.ds,
        "product": (elastic + 1e-7 * p * q) * dx,
    }
    bcs = [
        zero(space.sub(0).sub(0), lambda x: abs(x[0] - 5) > 4.99),
        zero(space.sub(0).sub(1), lambda x: x[1] < 0.01),
        zero(space.sub(1), lambda x: x[1] > 9.99),
    ]
    return _from_forms(forms, bcs, fx.Parameter("k", 1e-11, 1e-9, "log"), 1e5, 1e-4)


def _slope(cells: int) -> sp.csr_array:
    return sp.csr_array(sp.eye_array(cells, cells - 1) - sp.eye_array(cells, cells - 1, k=-1))


def ladder(sections: int = 200) -> Case:
    """Modified nodal analysis in SI units, with a voltage source. k is each conductance."""
    nodes, currents = 2 * sections + 1, sections + 1
    resistors, coils = _slope(nodes)[:, ::2], _slope(nodes)[:, 1::2]
    branches = sp.hstack([coils, -sp.eye_array(nodes, 1)])
    capacities = (
        2e-10 * np.random.default_rng(0).uniform(0.5, 2, nodes) * (1 - np.arange(nodes) % 2)
    )
    capacities[0] = 0
    end = sp.diags_array(0.02 * (np.arange(nodes) == nodes - 1))
    is_voltage = np.arange(nodes + currents) < nodes
    return _from_matrices(
        sp.diags_array(np.concatenate([capacities, np.full(sections, 2e-7), [0]])),
        sp.block_array([[end, branches], [-branches.T, None]]),
        sp.block_diag([resistors @ resistors.T, sp.csr_array((currents, currents))]),
        np.eye(nodes + currents)[-1],
        k=fx.Parameter("k", 0.5, 10, "log"),
        fields={"voltages": is_voltage, "currents": ~is_voltage},
        band=(5e-6, 2e6),
    )


def vibration(masses: int = 300) -> Case:
    """A lightly damped chain as ``[x; x']``, with unequal masses that have been solved for."""
    eye, springs = sp.eye_array(masses), masses * _slope(masses + 1)
    inverse = sp.diags_array(np.random.default_rng(0).uniform(0.5, 2, masses))
    left, right = (inverse @ s.T @ s for s in (springs[: masses // 2], springs[masses // 2 :]))
    force = inverse @ np.exp(-200 * (np.linspace(0, 1, masses) - 0.3) ** 2)
    is_position = np.arange(2 * masses) < masses
    return _from_matrices(
        sp.eye_array(2 * masses),
        sp.block_array([[None, -eye], [left, 0.05 * eye + 1e-4 * (left + right)]]),
        sp.block_array([[None, 0 * eye], [right, None]]),
        np.pad(force, (masses, 0)),
        k=fx.Parameter("k", 0.5, 2),
        fields={"positions": is_position, "velocities": ~is_position},
        band=(5, 2),
    )


CASES = {make.__name__: make for make in (stokes, ladder, biot, vibration)}


def signal(case: Case, kind: int, cycles: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """At times that are given in periods of ``max_frequency``."""
    place, share = cycles - random.uniform(0.05, 1), cycles / cycles[-1]
    tones = np.sin(2 * np.pi * (random.uniform(0, 0.7, (8, 1)) * cycles + random.random((8, 1))))
    step = np.sin(np.pi / 2 * np.clip(place / 3, 0, 1)) ** 4 if case.rings else place > 0
    wave = np.sin(2 * np.pi * random.uniform(0.15, 0.3) * place)
    pulses = wave**2 if case.rings else wave > 0
    return step * [1.0, 1.0 * pulses, np.sin(0.7 * np.pi * share * cycles), tones.sum(axis=0)][kind]


def measure(name: str, runs: int) -> None:
    case, random = CASES[name](), np.random.default_rng(1)
    band = {"duration": case.duration, "max_frequency": case.max_frequency}
    rom, seconds = timed(lambda: fx.reduce(case.problem, TOL, **band))
    print(f"{name}: {case.problem.size:,} unknowns, r = {rom.size}, {seconds:.0f} s", flush=True)
    # The corners between samples ring, so those systems are sampled more finely.
    fine, parts = (5, 1) if case.rings else (1, 4)
    times, masks = np.linspace(0, case.duration, fine * STEPS + 1), [1, *case.fields.values()]

    def peaks(states: np.ndarray) -> np.ndarray:
        return np.sqrt([np.vecdot(x @ case.product, x).max() for x in map(states.__mul__, masks)])

    errors, effectivities, failed = [], [], 0
    for index, k in enumerate(case.problem.parameters.sample(runs, seed=1)["k"]):
        w = signal(case, index % 4, times * case.max_frequency, random)
        run, truth = rom.simulate({"k": k}, times, {"w": w}), radau(case, k, times[1], w, parts)
        if run.failed:
            failed += 1
            continue
        if not index:
            doubt = peaks(truth - radau(case, k, times[1], w, 2 * parts))[0] / peaks(truth)[0]
        found = map(run.reconstruct, times[::fine])
        states = np.array([getattr(u, "x", u).array[case.free].copy() for u in found])
        missed = peaks(states - truth[::fine])
        errors.append(missed / peaks(truth) / TOL)
        effectivities.append(run.error[::fine].max() / missed[0])
    whole, *fields = np.transpose(errors)
    print(
        f"  {np.sum(whole <= 1)} of {runs} runs under tol, {failed} failed; worst error ÷ tol "
        f"{whole.max():.2f}; estimate ÷ true error {min(effectivities):.2f} to "
        f"{max(effectivities):.2f}\n  by each field's own peak: "
        + ", ".join(f"{n} {e.max():.2f}" for n, e in zip(case.fields, fields, strict=True))
        + f"; halving the truth's steps moves it by {doubt / TOL:.1g} tol"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int, default=40)
    given = parser.parse_args()
    warnings.simplefilter("ignore", fx.AccuracyWarning)
    with threadpool_limits(1, user_api="blas"):
        for name in given.cases:
            measure(name, given.runs)
