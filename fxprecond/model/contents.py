"""All that a reduced model knows, and its layout in a file (see docs/model-file.md)."""

from dataclasses import asdict, dataclass, fields
from typing import Any

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_choice, check_count
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter, Parameters
from fxprecond.base.paths import FilePath, as_path
from fxprecond.model.archive import Archive, write_archive
from fxprecond.model.equations import ReducedSystem
from fxprecond.model.report import REASONS, Check, Report, Step
from fxprecond.model.weights import FittedWeights, GivenWeights, Weights

FORMAT = "fxprecond model"
VERSION = 1
_REAL = ("float64",)


@dataclass(frozen=True, eq=False, kw_only=True)
class Lessons:
    """What a greedy run has learnt from its full solves. A resumed run starts from it."""

    extra: Array  # fresh points that missed the tolerance, and joined the training points
    draws: int = 0  # how many sets of fresh points are used up
    failures: int = 0  # checks in a row that the model failed
    wary: bool = False  # whether the estimate was poor at the last snapshots
    strictness: float = 1.0  # divides the misfit that is allowed
    margin: float = 1.0  # divides the tolerance


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """A model without its problem."""

    system: ReducedSystem
    spread: Array  # for each output: its true error ÷ the solution's estimate, at most, in a check
    report: Report
    lessons: Lessons
    unknowns: int
    fingerprint: Array
    basis: Array | None  # all rows in the space's own order, or in memory this rank's rows


def write(path: FilePath, contents: Contents) -> None:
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
        "weights": weights,
        "report": {
            **{name: getattr(report, name) for name in ("tol", "reason", "notes", "doubts")},
            "history": [asdict(step) for step in report.history],
            "check": asdict(report.check) if report.check else None,
        },
        "lessons": {f.name: getattr(lessons, f.name) for f in fields(lessons)[1:]},
    }
    for name in ("operator", "rhs", "functionals", "constants", "coupling", "gram"):
        arrays[name] = getattr(system, name)
    arrays |= {
        "snapshots": parameters.to_values(report.snapshots)[0],
        "factors": parameters.to_values(report.factors)[0],
        "extra": lessons.extra,
        "spread": contents.spread,
        "fingerprint": contents.fingerprint,
    }
    if contents.basis is not None:
        arrays["basis"] = contents.basis
    write_archive(path, header, arrays)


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
    try:
        file = as_path(path).open("rb")
    except OSError as error:
        raise Error(f"Cannot open {str(path)!r}: {error.strerror}. Check the path.") from error
    with file:
        try:
            archive = Archive(file) if file.read(2) == b"PK" else None
            header: Any = archive.header() if archive else None
            ours = isinstance(header, dict) and header.get("format") == FORMAT
            if archive and ours and check_count("its version", header["version"]) == VERSION:
                return _contents(header, archive)
        except Exception as error:  # zipfile, json and NumPy raise a dozen kinds between them
            cause = f"it lacks an entry ({error})" if isinstance(error, KeyError) else error
            raise Error(
                f"The model file {str(path)!r} is damaged or incomplete: {str(cause).rstrip('.')}. "
                "Copy it again, or build the model anew."
            ) from error
    if not ours:
        raise Error(f"{str(path)!r} is not a model file. Give one that rom.save has written.")
    raise Error(
        f"The model file {str(path)!r} has format version {header['version']}, and this fxprecond "
        f"reads up to version {VERSION}. Upgrade fxprecond."
    )


def _contents(header: dict[str, Any], archive: Archive) -> Contents:
    parameters = Parameters([Parameter(**entry) for entry in header["parameters"]])
    system = _system(header, archive, parameters)
    unknowns = check_count("its number of unknowns", header["unknowns"])
    learnt = header["lessons"]
    return Contents(
        system=system,
        spread=archive.array("spread", (len(system.outputs),), _REAL),
        report=_report(header["report"], archive, parameters),
        lessons=Lessons(
            extra=archive.array("extra", (None, len(parameters)), _REAL),
            **{f.name: f.type(learnt[f.name]) for f in fields(Lessons)[1:] if callable(f.type)},
        ),
        unknowns=unknowns,
        fingerprint=archive.array("fingerprint", (None, 3)),
        basis=archive.array("basis", (unknowns, system.size)) if header["has_basis"] else None,
    )


def _system(header: dict[str, Any], archive: Archive, parameters: Parameters) -> ReducedSystem:
    theta, phi, gamma = (Coefficients(header[key], parameters) for key in ("theta", "phi", "gamma"))
    outputs = {name: Coefficients(texts, parameters) for name, texts in header["outputs"].items()}
    output_terms = sum(map(len, outputs.values()))
    operator = archive.array("operator", (None, len(theta), None, None))
    factors, terms, size, tests = operator.shape
    rhs = archive.array("rhs", (factors, len(phi), tests))
    # A model that has no numbers along an axis could declare any length for the others.
    if not factors * terms or tests <= size + output_terms or (not len(phi) and tests > 2**20):
        raise ValueError(f"its array 'operator' has shape {operator.shape}")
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


def _report(entry: dict[str, Any], archive: Archive, parameters: Parameters) -> Report:
    def points(name: str) -> dict[str, Array]:
        return parameters.to_points(archive.array(name, (None, len(parameters)), _REAL))

    def numbers(record: dict[str, Any], *optional: str) -> dict[str, Any]:
        for name, value in record.items():
            if not isinstance(value, int | float) and (value is not None or name not in optional):
                raise ValueError(f"its report has {name}={value!r}")
        return record

    check_choice("reason", entry["reason"], REASONS)
    return Report(
        tol=float(entry["tol"]),
        reason=entry["reason"],
        history=tuple(Step(**numbers(step, "error", "checked")) for step in entry["history"]),
        snapshots=points("snapshots"),
        factors=points("factors"),
        check=None if entry["check"] is None else Check(**numbers(entry["check"])),
        notes=tuple(map(str, entry["notes"])),
        doubts=tuple(map(str, entry["doubts"])),
    )
