"""The derivatives of an answer's outputs by the parameters, with one adjoint solve for each output.

A real objective f has the *slope* g at a value z if ``df = Re(g dz)``. A complex output is two
objectives, its real and imaginary parts. Slopes are ``(points, objectives, ...)``.
"""

from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.derivatives import pull_back
from fxprecond.base.errors import Error, warn
from fxprecond.base.expressions import Coefficients
from fxprecond.base.threads import blas_threads, known_libraries
from fxprecond.model.stacks import solve_stack, times
from fxprecond.model.weights import RIDGE, FittedWeights, GivenWeights, pairs
from fxprecond.steady.model.equations import ReducedSystem

_CHUNK_BYTES = 24_000_000


def gradient(
    system: ReducedSystem, values: Array, coefficients: Array
) -> dict[str, dict[str, Any]]:
    """Each output's derivative by each parameter, given the answer's ``coefficients`` there."""
    if not isinstance(system.weights, FittedWeights | GivenWeights):
        raise Error(
            "This model's weights follow a rule that has no derivative here. Build it with "
            "weights that are free or nonnegative, or take differences of rom.solve."
        )
    parameters, pick = system.theta.parameters, 0 if coefficients.ndim == 1 else slice(None)
    coefficients = coefficients.reshape(len(values), system.size)
    if not system.outputs:
        return {}
    adjoint = _Adjoint(system)
    with blas_threads(known_libraries()), np.errstate(all="ignore"):
        starts = range(0, max(len(values), 1), adjoint.chunk)
        chunks = (slice(start, start + adjoint.chunk) for start in starts)
        table = np.concatenate([adjoint(values[some], coefficients[some]) for some in chunks])
    is_solved = np.isfinite(coefficients).all(axis=1)
    table[~is_solved] = np.nan
    if len(places := np.argwhere(~np.isfinite(table[is_solved]))):
        row, _, column = places[0]
        warn(
            f"A coefficient has no finite derivative by {parameters.names[column]} at "
            f"{parameters.describe(values[is_solved][row])}, as a root has none at 0. Keep clear "
            "of that point."
        )
    found = {}
    for index, name in enumerate(system.outputs):
        own = table[pick, index]
        own = own.real if name in system.quadratics and system.quadratics[name].real else own
        found[name] = dict(zip(parameters.names, own.T, strict=True))
    return found


class _Adjoint:
    """Differentiates ``cᵀ U a + cᵀ P (b − A U a)`` or ``cᵀ U a + zᴴ Q z``, for the solution a."""

    def __init__(self, system: ReducedSystem) -> None:
        self._system, size = system, system.size
        self._shares = sum(system.outputs.values(), Coefficients([], system.theta.parameters))
        counts = [len(each) for each in system.outputs.values()]
        self._owners = np.repeat(np.eye(len(counts)), counts, axis=1)  # (outputs, their terms)
        tests = slice(system.probes, system.probes + len(system.constants))
        # The same flat layout for both: (mixes, basis, columns) and (mixes, columns).
        operator, rhs = (x.reshape(-1, *x.shape[2:]) for x in (system.operator, system.rhs))
        is_corrected = system.corrected * (not isinstance(system.weights, GivenWeights))
        self._measures = is_corrected * operator[:, :size, tests], is_corrected * rhs[:, tests]
        matrix, load = system.galerkin or (operator[..., tests.stop :], rhs[..., tests.stop :])
        self._equations = np.ascontiguousarray(matrix[:, :size, :size]), load[:, :size]
        # The largest arrays of one point; those of the weights' fit are seldom larger.
        entries = (len(operator) + size + sum(counts)) * (size + sum(counts))
        self.chunk = int(np.clip(_CHUNK_BYTES // (8 * entries + 1), 8, 256))

    def __call__(self, values: Array, a: Array) -> Array:
        """The derivatives ``(points, outputs, parameters)``."""
        system, count = self._system, len(self._owners)
        theta, phi, gamma = system.theta(values), system.phi(values), system.gamma(values)
        shares, weights = self._shares(values), system.weights(values, theta)
        mixes = pairs(weights, theta), pairs(weights, phi)
        functionals = system.functionals[: system.size]
        matrix, load = self._measures
        applied = (a @ matrix).transpose(1, 0, 2)  # (points, mixes, output terms)
        terms = a @ functionals + system.constants + mixes[1] @ load - times(applied.mT, mixes[0])

        data = [terms, shares, gamma, *(q.matrices for q in system.quadratics.values())]
        data += [q.coefficients(values[:1]) for q in system.quadratics.values()]
        parts = np.array([1, -1j] if any(map(np.iscomplexobj, data)) else [1.0])
        owners = np.kron(parts[:, None], self._owners)  # (objectives, output terms)
        by_term = owners * shares[:, None]
        by_a = by_term @ (functionals - np.tensordot(mixes[0], matrix, 1)).mT
        by_mixes = [-by_term @ applied.mT, by_term @ load.T]
        slopes = [(self._shares, owners * terms[:, None])]

        by_z = np.zeros((len(a), len(owners), system.size + gamma.shape[1]), parts.dtype)
        total = np.zeros((len(a), len(owners), values.shape[1]))
        for name in system.quadratics:
            own = slice(list(system.outputs).index(name), None, count)
            by_z[:, own], total[:, own] = self._quadratic(name, values, a, gamma, parts)
        slopes.append((system.gamma, by_z[..., system.size :]))

        tested = theta if system.galerkin else mixes[0]
        by_matrix, by_load = self._through_equations(tested, a, by_a + by_z[..., : system.size])
        if system.galerkin:
            slopes += [(system.theta, by_matrix), (system.phi, by_load)]
        else:
            by_mixes = [by_mixes[0] + by_matrix, by_mixes[1] + by_load]

        by_weights = np.zeros((len(a), len(owners), weights.shape[1]))
        for slope, table, functions in zip(
            by_mixes, (theta, phi), (system.theta, system.phi), strict=True
        ):
            slope = slope.reshape(*slope.shape[:2], weights.shape[1], table.shape[1])
            by_weights = by_weights + times(slope, table[:, None])
            slopes.append((functions, times(slope.mT, weights[:, None])))
        if isinstance(system.weights, FittedWeights):
            slopes.append((system.theta, _through_fit(system.weights, theta, weights, by_weights)))
        elif isinstance(system.weights, GivenWeights):
            slopes.append((system.weights.coefficients, by_weights))

        summed: dict[Coefficients, Array] = {}
        for functions, slope in slopes:
            summed[functions] = summed.get(functions, 0) + slope
        for functions, slope in summed.items():
            total += _by_parameter(functions, values, slope)
        return total if len(parts) == 1 else total[:, :count] + 1j * total[:, count:]

    def _through_equations(self, mix: Array, a: Array, by_a: Array) -> tuple[Array, Array]:
        """The slopes at the coefficients of the equations' matrix and load."""
        matrix, load = self._equations
        adjoints = solve_stack(np.tensordot(mix, matrix, 1), by_a.mT).mT
        return -adjoints @ (a @ matrix).transpose(1, 2, 0), adjoints @ load.T

    def _quadratic(
        self, name: str, values: Array, a: Array, gamma: Array, parts: Array
    ) -> tuple[Array, Array]:
        """One output's slopes at ``z = [a; γ]``, and its derivatives through ψ alone."""
        system = self._system
        quadratic = system.quadratics[name].truncated(system.vectors, system.size)
        z, psi = np.hstack([a, gamma]), quadratic.coefficients(values)
        right, left = z @ quadratic.matrices.mT, z.conj() @ quadratic.matrices  # (terms, points, z)
        by_psi = parts[:, None] * np.vecdot(z, right).T[:, None]
        right, left = (
            parts[:, None] * np.einsum("ps,spz->pz", psi, x)[:, None] for x in (right, left)
        )
        return left + right.conj(), _by_parameter(quadratic.coefficients, values, by_psi)


def _by_parameter(functions: Coefficients, values: Array, slopes: Array) -> Array:
    return pull_back(functions, values, slopes.conj().swapaxes(0, 1)).swapaxes(0, 1)


def _through_fit(fit: FittedWeights, theta: Array, weights: Array, slopes: Array) -> Array:
    """The slopes at θ from those at the weights.

    With ``B = Σ θ_k C_k``, ``r = t − B λ`` and D the diagonal of ``Bᴴ B``, the weights have
    ``(Bᴴ B + ridge D) dλ = dBᴴ r − Bᴴ dB λ − ridge dD λ``. Those held at zero stay there.
    """
    terms = fit.term_columns  # C: (terms, factors, rows)
    columns = np.tensordot(theta, terms, 1)
    normal = columns.conj() @ columns.mT
    sizes = normal.diagonal(axis1=1, axis2=2).real
    is_free = (weights > 0) if fit.nonnegative else (sizes > 0)
    if fit.nonnegative:
        normal, slopes = normal.real, slopes.real
    scales = np.where(is_free, sizes, np.inf)[:, :, None] ** -0.5
    normal = scales * normal * scales.mT
    normal[:, *np.diag_indices(fit.factors)] = 1 + RIDGE
    adjoints = (scales * solve_stack(normal, scales * slopes.conj().mT)).mT
    # The products with C that follow are (points, factors, terms).
    residuals = fit.triangle[:, -1] - times(columns.mT, weights)
    by_change = (residuals.conj() @ terms.mT).transpose(1, 2, 0)  # rᴴ C_k
    moved = columns.conj() @ (weights @ terms).transpose(1, 2, 0)  # Bᴴ C_k λ
    found = adjoints @ by_change - adjoints.conj() @ moved
    if fit.nonnegative:
        return found
    grown = (columns.conj().swapaxes(0, 1) @ terms.transpose(1, 2, 0)).swapaxes(0, 1)
    return found - 2 * RIDGE * (adjoints.conj() * weights[:, None]).real @ grown
