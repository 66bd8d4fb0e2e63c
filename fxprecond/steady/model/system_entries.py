"""A reduced system's part of a model file (see docs/model-file.md)."""

from typing import Any

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_choice, check_count
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters
from fxprecond.model.archive import REAL, Archive
from fxprecond.model.contents import Entries
from fxprecond.model.weights import FittedWeights, GivenWeights, Weights
from fxprecond.steady.model.equations import Galerkin, ReducedSystem
from fxprecond.steady.model.quadratics import ReducedQuadratic

_ARRAYS = "operator rhs functionals constants coupling gram magnitudes interpolation sketched"


def system_entries(system: ReducedSystem) -> Entries:
    weights, arrays = _weights_entry(system.weights)
    header = {
        "theta": system.theta.texts,
        "phi": system.phi.texts,
        "gamma": system.gamma.texts,
        "outputs": {name: output.texts for name, output in system.outputs.items()},
        "quadratics": {
            name: {"coefficients": each.coefficients.texts, "real": each.real}
            for name, each in system.quadratics.items()
        },
        "weights": weights,
        "galerkin": system.galerkin is not None,
        "spare": None if system.sketched is None else system.spare,
    }
    arrays |= {n: array for n in _ARRAYS.split() if (array := getattr(system, n)) is not None}
    if system.galerkin is not None:
        arrays["galerkin_operator"], arrays["galerkin_rhs"] = system.galerkin
    for index, each in enumerate(system.quadratics.values()):
        arrays[f"quadratic_{index}"] = each.matrices
        arrays[f"quadratic_magnitudes_{index}"] = each.magnitudes
    return header, arrays


def _weights_entry(weights: Weights) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(weights, GivenWeights):
        return {"kind": "given", "coefficients": weights.coefficients.texts}, {}
    if isinstance(weights, FittedWeights):
        kind = "nonnegative" if weights.nonnegative else "fitted"
        return {"kind": kind}, {"triangle": weights.triangle}
    raise Error(
        "A model file holds least-squares weights, free or non-negative, and this model has "
        "others. Build it with one of those to save it."
    )


def read_system(header: dict[str, Any], archive: Archive, parameters: Parameters) -> ReducedSystem:
    theta, phi, gamma = (Coefficients(header[key], parameters) for key in ("theta", "phi", "gamma"))
    outputs = {name: Coefficients(texts, parameters) for name, texts in header["outputs"].items()}
    output_terms = sum(map(len, outputs.values()))
    operator = archive.array("operator", (None, len(theta), None, None))
    factors, terms, size, tests = operator.shape
    rhs = archive.array("rhs", (factors, len(phi), tests))
    # A model that has no numbers along an axis could declare any length for the others.
    is_galerkin, spare = header["galerkin"] is True, header["spare"]
    probes = tests - output_terms - (0 if is_galerkin else size)
    if not factors * terms or probes <= 0 or (not len(phi) and tests > 2**20):
        raise ValueError(f"its array 'operator' has shape {operator.shape}")
    if spare is not None and check_count("its number of spare vectors", spare, 0) > size:
        raise ValueError(f"it has {spare} spare vectors of {size}")
    galerkin = None
    if is_galerkin:
        galerkin = Galerkin(
            archive.array("galerkin_operator", (terms, size, size)),
            archive.array("galerkin_rhs", (len(phi), size)),
        )
    quadratics, length = {}, size + len(gamma)
    for index, (name, entry) in enumerate(header["quadratics"].items()):
        check_choice("a quadratic output", name, outputs)
        psi = Coefficients(entry["coefficients"], parameters)
        shape = (check_count("its number of quadratic terms", len(psi)), length, length)
        matrices = archive.array(f"quadratic_{index}", shape)
        sizes = abs(archive.array(f"quadratic_magnitudes_{index}", shape[:2]))
        quadratics[name] = ReducedQuadratic(psi, matrices, sizes, entry["real"] is True)
    return ReducedSystem(
        theta=theta,
        phi=phi,
        gamma=gamma,
        outputs=outputs,
        weights=_weights(header["weights"], archive, theta, factors),
        operator=operator,
        rhs=rhs,
        functionals=archive.array("functionals", (size, output_terms)),
        constants=archive.array("constants", (output_terms,)),
        coupling=archive.array("coupling", (size, len(gamma))),
        gram=archive.array("gram", (len(gamma), len(gamma))),
        magnitudes=archive.array("magnitudes", (terms * (1 if galerkin else factors), size), REAL),
        interpolation=archive.array("interpolation", (len(outputs),), REAL),
        galerkin=galerkin,
        quadratics=quadratics,
        spare=spare or 0,
        sketched=None if spare is None else archive.array("sketched", (size, probes)),
    )


def _weights(entry: dict[str, Any], archive: Archive, theta: Coefficients, factors: int) -> Weights:
    check_choice("the weights' kind", entry["kind"], ("given", "fitted", "nonnegative"))
    if entry["kind"] == "given":
        coefficients = Coefficients(entry["coefficients"], theta.parameters)
        if len(coefficients) != factors:
            raise ValueError("its weights do not match its factors")
        return GivenWeights(coefficients)
    triangle = archive.array("triangle", (None, factors * len(theta) + 1))
    check_count("the number of rows in its 'triangle'", len(triangle))
    return FittedWeights(triangle, factors, entry["kind"] == "nonnegative")
