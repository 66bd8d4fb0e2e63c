"""The layout of a model in a file (see docs/model-file.md)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_choice, check_count
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter, Parameters
from fxprecond.base.paths import FilePath, as_path
from fxprecond.model.archive import Archive, Piece, Streamed, write_archive
from fxprecond.model.contents import Contents, Lessons
from fxprecond.model.report import PROJECTIONS, REASONS, Check, Cost, Report, Step
from fxprecond.model.weights import FittedWeights, GivenWeights, Weights
from fxprecond.steady.model.equations import Galerkin, ReducedSystem
from fxprecond.steady.model.quadratics import ReducedQuadratic
from fxprecond.transient.model.setting import Setting

FORMAT = "fxprecond model"
VERSION = 2
_REAL = ("float64",)
_PLAIN = ("tol", "output_tol", "reason", "projection", "choices", "notes", "doubts")
_SYSTEM = "operator rhs functionals constants coupling gram magnitudes interpolation sketched"


def write(path: FilePath, contents: Contents, basis: Streamed | None = None) -> None:
    """``basis`` stands in for that of the contents, if it is spread over ranks."""
    system, report, lessons = contents.system, contents.report, contents.lessons
    parameters = system.theta.parameters
    weights, arrays = _weights_entry(system.weights)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "unknowns": contents.unknowns,
        "has_basis": contents.basis is not None,
        "parameters": [asdict(parameter) for parameter in parameters],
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
        "report": {
            **{name: getattr(report, name) for name in _PLAIN},
            "cost": asdict(report.cost) if report.cost else None,
            "history": [asdict(step) for step in report.history],
            "check": asdict(report.check) if report.check else None,
        },
        "lessons": {f.name: getattr(lessons, f.name) for f in fields(lessons)[2:]},
    }
    arrays |= {n: array for n in _SYSTEM.split() if (array := getattr(system, n)) is not None}
    if system.galerkin is not None:
        arrays["galerkin_operator"], arrays["galerkin_rhs"] = system.galerkin
    for index, each in enumerate(system.quadratics.values()):
        arrays[f"quadratic_{index}"] = each.matrices
        arrays[f"quadratic_magnitudes_{index}"] = each.magnitudes
    arrays |= {
        "snapshots": contents.snapshots,
        "factors": parameters.to_values(report.factors)[0],
        "extra": lessons.extra,
        "stale": lessons.stale,
        "spread": contents.spread,
        "fingerprint": contents.fingerprint,
    }
    if contents.time is not None:
        header["time"], arrays["start"] = contents.time.header, contents.time.start
    last = {} if contents.basis is None else {"basis": basis or contents.basis}
    write_archive(path, header, {**arrays, **last})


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


def read(path: FilePath) -> Contents:
    with opened(path) as (contents, basis):
        return replace(contents, basis=basis.whole() if basis else None)


@contextmanager
def opened(path: FilePath) -> Iterator[tuple[Contents, Streamed | None]]:
    """All but the basis, and the basis as it is yet to be read."""
    try:
        file = as_path(path).open("rb")
    except OSError as error:
        raise Error(f"Cannot open {str(path)!r}: {error.strerror}. Check the path.") from error

    def checked(pieces: Iterator[Piece]) -> Iterator[Piece]:
        with _as_damage(path):
            yield from pieces

    with file:
        with _as_damage(path):
            archive = Archive(file) if file.read(2) == b"PK" else None
            header: Any = archive.header() if archive else None
            ours = isinstance(header, dict) and header.get("format") == FORMAT
            known = ours and check_count("its version", header["version"]) <= VERSION
        if not (archive and ours):
            raise Error(f"{str(path)!r} is not a model file. Give one that rom.save has written.")
        if not known:
            raise Error(
                f"The model file {str(path)!r} has format version {header['version']}, and this "
                f"fxprecond reads up to version {VERSION}. Upgrade fxprecond."
            )
        with _as_damage(path):
            contents = _contents(_upgraded(header), archive)
            shape = (contents.unknowns, contents.system.vectors)
            basis = archive.streamed("basis", shape) if header["has_basis"] else None
        yield contents, basis and replace(basis, pieces=checked(basis.pieces))


@contextmanager
def _as_damage(path: FilePath) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # zipfile, json and NumPy raise a dozen kinds between them
        cause = f"it lacks an entry ({error})" if isinstance(error, KeyError) else error
        raise Error(
            f"The model file {str(path)!r} is damaged or incomplete: {str(cause).rstrip('.')}. "
            "Copy it again, or build the model anew."
        ) from error


def _upgraded(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 is version 2 with the preconditioned projection and no spare vectors."""
    if header["version"] > 1:
        return header
    report: dict[str, Any] = {
        "output_tol": {},
        "projection": "preconditioned",
        "choices": (),
        "cost": None,
    }
    return header | {
        "quadratics": {},
        "galerkin": False,
        "spare": None,
        "report": report | header["report"],
        "lessons": {"singular": 0, "settled": False, "stalled": False} | header["lessons"],
    }


def _added(header: dict[str, Any], archive: Archive, name: str, *shape: int | None) -> Array:
    """A real array that version 1 lacks. Zeros in its place leave that version's answers alone."""
    if header["version"] == 1:
        return np.zeros([length or 0 for length in shape])
    return archive.array(name, shape, _REAL)


def _contents(header: dict[str, Any], archive: Archive) -> Contents:
    parameters = Parameters([Parameter(**entry) for entry in header["parameters"]])
    system = _system(header, archive, parameters)
    unknowns = check_count("its number of unknowns", header["unknowns"])
    learnt = header["lessons"]
    snapshots = archive.array("snapshots", (None, len(parameters)), _REAL)
    return Contents(
        system=system,
        spread=archive.array("spread", (len(system.outputs),), _REAL),
        report=_report(header["report"], archive, parameters, snapshots[: system.size]),
        snapshots=snapshots,
        lessons=Lessons(
            extra=archive.array("extra", (None, len(parameters)), _REAL),
            stale=_added(header, archive, "stale", None),
            **{f.name: f.type(learnt[f.name]) for f in fields(Lessons)[2:] if callable(f.type)},
        ),
        unknowns=unknowns,
        fingerprint=archive.array("fingerprint", (None, 3)),
        basis=None,
        time=Setting.read(header["time"], archive, system) if "time" in header else None,
    )


def _system(header: dict[str, Any], archive: Archive, parameters: Parameters) -> ReducedSystem:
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
        magnitudes=_added(
            header, archive, "magnitudes", terms * (1 if galerkin else factors), size
        ),
        interpolation=_added(header, archive, "interpolation", len(outputs)),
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


def _report(
    entry: dict[str, Any], archive: Archive, parameters: Parameters, snapshots: Array
) -> Report:
    def numbers(record: dict[str, Any], *optional: str) -> dict[str, Any]:
        for name, value in record.items():
            if not isinstance(value, int | float) and (value is not None or name not in optional):
                raise ValueError(f"its report has {name}={value!r}")
        return record

    check_choice("reason", entry["reason"], REASONS)
    check_choice("projection", entry["projection"], PROJECTIONS)
    return Report(
        tol=float(entry["tol"]),
        reason=entry["reason"],
        history=tuple(Step(**numbers(step, "error", "checked")) for step in entry["history"]),
        snapshots=parameters.to_points(snapshots),
        factors=parameters.to_points(archive.array("factors", (None, len(parameters)), _REAL)),
        output_tol=numbers(entry["output_tol"]),
        projection=entry["projection"],
        choices=tuple(map(str, entry["choices"])),
        cost=None if entry["cost"] is None else Cost(**numbers(entry["cost"])),
        check=None if entry["check"] is None else Check(**numbers(entry["check"])),
        notes=tuple(map(str, entry["notes"])),
        doubts=tuple(map(str, entry["doubts"])),
    )
