"""The terms of the preconditioned projection in fewer bytes, for ``fx_compact.h``.

Their sum is most of a query's work, and at a single point it goes at the speed of the memory.

- Each factor inverts A at some point, so ``Σ_k θ_k P_i A_k = I`` there: for every factor but one,
  a term is a sum of the others.
- What serves only the estimates, which are the probes and the spare vectors, is in single
  precision. The answer and its outputs stay in double.

A point whose estimate could feel either change is answered again from the model's own terms.
"""

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.compiled.c_program import Room, real
from fxprecond.compiled.layouts import PANEL, Fields, terms
from fxprecond.model.stacks import squares
from fxprecond.model.weights import FittedWeights, pairs
from fxprecond.steady.model.equations import ReducedSystem

#: Fewer bytes than this stay in a processor's second cache, and gain little.
_LEAST_BYTES = 2**19
#: A sum of terms that is this small is the round-off of full solves: on OPUS, 1e-12.
_DEPENDENT = 1e-11
#: An error of this share of the terms keeps two digits in single precision, and usually four.
_DOUBT = 100 * float(np.finfo(np.float32).eps)
#: Of a few points, this share must do without a second answer, or else nothing is gained.
_TRIALS, _LEAST_SHARE = 32, 0.85


def _repays(system: ReducedSystem, doubts: Array) -> bool:
    solved = next(system.solve(system.theta.parameters.draw(_TRIALS, 0)))
    least = squares(pairs(solved.weights, solved.theta) * doubts) * squares(solved.finer)
    return bool(np.mean(solved.error**2 >= least) >= _LEAST_SHARE)


def compact_fields(system: ReducedSystem, chunk: int) -> Fields | None:
    """``fx_compact``, if it is the quicker."""
    is_suited = system.galerkin is None and isinstance(system.weights, FittedWeights)
    if not is_suited or system.operator.nbytes < _LEAST_BYTES:
        return None
    size, probes, first = system.size, system.probes, system.probes + len(system.constants)
    operator = real(system.operator).reshape(-1, *system.operator.shape[2:])
    # Outputs come in any units, and so do terms.
    units = np.ones(operator.shape[2])
    units[probes:first] = abs(operator[..., probes:first]).max(axis=(0, 1)) + 1e-300
    rows = (operator / units).reshape(len(operator), -1)
    sizes = np.linalg.norm(rows, axis=1)[:, None] + 1e-300
    doubts = _DOUBT * sizes[:, 0] / np.sqrt(system.vectors)
    if not _repays(system, doubts):
        return None
    _, values, rotation = np.linalg.svd(np.linalg.qr((rows / sizes).T, mode="r"))
    rotation = rotation[: (values > _DEPENDENT * values[0]).sum()]
    operator = np.tensordot(rotation, operator / sizes[..., None], 1)

    count, matrix = len(operator), operator[..., first:]
    is_leading = np.zeros(matrix.shape[1:], bool)
    is_leading[:size, :size] = True
    exact = terms(
        np.hstack([matrix[:, is_leading], operator[..., probes:first].reshape(count, -1)])
    )
    single = np.hstack([matrix[:, ~is_leading], operator[..., :probes].reshape(count, -1)])
    singles, weights = terms(single.astype(np.float32), 2 * PANEL), terms(sizes * rotation.T)
    return {
        "count": count,
        "size": size,
        "vectors": system.vectors,
        "probes": probes,
        "output_terms": first - probes,
        "doubts": doubts,
        "rotation": weights,
        "exact": exact,
        "single_length": singles["length"],
        "single": singles["panels"],
        "weights": Room(chunk * weights["length"]),
        "exact_sums": Room(chunk * exact["length"]),
        "single_weights": Room(chunk * count, "float"),
        "single_sums": Room(chunk * singles["length"], "float"),
    }
