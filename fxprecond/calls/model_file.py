"""The layout of a model in a file (see docs/model-file.md)."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields, replace
from typing import Any

from fxprecond.base.errors import Error, check_choice, check_count
from fxprecond.base.parameters import Parameter, Parameters
from fxprecond.base.paths import FilePath, as_path
from fxprecond.calls.kinds import KINDS, model_type
from fxprecond.model.archive import REAL, Archive, Streamed, Tile, write_archive
from fxprecond.model.contents import Contents, GreedyState, Model, with_contents
from fxprecond.model.report import PROJECTIONS, REASONS, Check, Cost, Report, Step

FORMAT = "fxprecond model"
VERSION = 3
_PLAIN = ("tol", "output_tol", "reason", "projection", "choices", "varying", "notes", "doubts")
_COUNTERS = fields(GreedyState)[2:]


def write(path: FilePath, model: Model, basis: Streamed | None = None) -> None:
    """``basis`` stands in for the model's, if that is spread over ranks."""
    contents, (header, arrays) = model.contents, model.entries()
    report, state = contents.report, contents.state
    header |= {
        "format": FORMAT,
        "version": VERSION,
        "kind": model.kind,
        "unknowns": contents.unknowns,
        "has_basis": contents.basis is not None,
        "parameters": [asdict(parameter) for parameter in contents.coordinates],
        "report": {
            **{name: getattr(report, name) for name in _PLAIN},
            "cost": asdict(report.cost) if report.cost else None,
            "history": [asdict(step) for step in report.history],
            "check": asdict(report.check) if report.check else None,
        },
        "state": {each.name: getattr(state, each.name) for each in _COUNTERS},
    }
    arrays |= {
        "snapshots": contents.snapshots,
        "factors": contents.coordinates.to_values(report.factors)[0],
        "extra": state.extra,
        "stale": state.stale,
        "fingerprint": contents.fingerprint,
    }
    last = {} if contents.basis is None else {"basis": basis or contents.basis}
    write_archive(path, header, {**arrays, **last})


@contextmanager
def opened(path: FilePath) -> Iterator[tuple[Model, Streamed | None]]:
    """All but the basis, and the basis as it is yet to be read."""
    try:
        file = as_path(path).open("rb")
    except OSError as error:
        raise Error(f"Cannot open {str(path)!r}: {error.strerror}. Check the path.") from error

    def checked(tiles: Iterator[Tile]) -> Iterator[Tile]:
        with _as_damage(path):
            yield from tiles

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
            model = _model(_upgraded(header, archive), archive)
            shape = (model.contents.unknowns, model.vectors)
            basis = archive.streamed("basis", shape) if header["has_basis"] else None
        yield model, basis and replace(basis, tiles=checked(basis.tiles))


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


def _upgraded(header: dict[str, Any], archive: Archive) -> dict[str, Any]:
    """The header as the present version has it."""
    if header["version"] == 1:  # it has the preconditioned projection, and no spare vectors
        archive.absent = ("stale", "magnitudes", "interpolation")
        report: Any = {
            "output_tol": {},
            "projection": "preconditioned",
            "choices": (),
            "cost": None,
        }
        header = header | {
            "quadratics": {},
            "galerkin": False,
            "spare": None,
            "report": report | header["report"],
            "lessons": {"singular": 0, "settled": False, "stalled": 0} | header["lessons"],
        }
    if header["version"] <= 2:
        kind, state = "transient" if "time" in header else "steady", header["lessons"]
        header = header | {"kind": kind, "state": state, "settled": state["settled"]}
    return header


def _model(header: dict[str, Any], archive: Archive) -> Model:
    check_choice("its kind", header["kind"], KINDS)
    coordinates = Parameters([Parameter(**entry) for entry in header["parameters"]])
    snapshots = archive.array("snapshots", (None, len(coordinates)), REAL)
    contents = Contents(
        report=_report(header["report"], archive, coordinates),
        state=GreedyState(
            extra=archive.array("extra", (None, len(coordinates)), REAL),
            stale=archive.array("stale", (None,), REAL),
            **{f.name: f.type(header["state"][f.name]) for f in _COUNTERS if callable(f.type)},
        ),
        coordinates=coordinates,
        snapshots=snapshots,
        unknowns=check_count("its number of unknowns", header["unknowns"]),
        fingerprint=archive.array("fingerprint", (None, 3)),
        basis=None,
    )
    model = model_type(header["kind"]).read(header, archive, contents)
    report = replace(contents.report, snapshots=coordinates.to_points(snapshots[: model.size]))
    return with_contents(model, report=report)


def _report(entry: dict[str, Any], archive: Archive, parameters: Parameters) -> Report:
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
        snapshots={},
        factors=parameters.to_points(archive.array("factors", (None, len(parameters)), REAL)),
        output_tol=numbers(entry["output_tol"]),
        projection=entry["projection"],
        choices=tuple(map(str, entry["choices"])),
        cost=None if entry["cost"] is None else Cost(**numbers(entry["cost"])),
        check=None if entry["check"] is None else Check(**numbers(entry["check"])),
        varying=float(entry.get("varying", 1)),
        notes=tuple(map(str, entry["notes"])),
        doubts=tuple(map(str, entry["doubts"])),
    )
