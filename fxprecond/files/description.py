"""What a problem's TOML file says, checked, before any matrix is read. It never runs code."""

import math
import re
import tomllib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from fxprecond.base.errors import Error, check_choice, suggestion
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameter, Parameters
from fxprecond.files.petsc_scalars import SCALARS
from fxprecond.files.plain_text import LAYOUTS
from fxprecond.files.stored import Source
from fxprecond.files.symmetry import SYMMETRIES
from fxprecond.files.text import number_in, open_bytes, read_text

MAX_BYTES = 2**20
MAX_TERMS = 1000

# Strings and comments match first, so that only bare numbers are rewritten.
_STRING_OR_NUMBER = re.compile(
    r'"(?:[^"\\\n]|\\.)*+"?|\'[^\'\n]*+\'?|#.*'
    r"|(?<![\w.])(?P<number>(?:\d++\.?\d*+|\.\d++)(?:[eEdD][+-]?\d++)?)(?![\w.])"
)

_VECTOR_KEYS = ("variable", "scalars", "layout", "first_index")
_MATRIX_KEYS = (*_VECTOR_KEYS, "symmetry", "identity")
_EIGEN = ("mass", "eigenvalues")
_CHOICES = {
    "symmetry": SYMMETRIES,
    "scalars": SCALARS,
    "layout": LAYOUTS,
    "first_index": ("0", "1"),
}


@dataclass(frozen=True)
class Term:
    """A coefficient, and where its matrix or vector is. The identity has no source."""

    coefficient: str
    source: Source | None
    is_matrix: bool
    is_bare: bool  # with no coefficient, as the product and null vectors are


def read_description(path: Path) -> dict[str, Any]:
    """The arguments of ``from_matrices`` or its like, with a ``Term`` for each array."""
    with open_bytes(path) as stream:
        text = read_text(stream, str(path), MAX_BYTES)
    try:
        given = _description(_parsed(text), path.parent)
        # A parameter with no effect is the sign of a forgotten coefficient, which counts as 1.
        words = {word for term in terms_in(given) for word in re.split(r"\W", term.coefficient)}
        for name in given["parameters"].names:
            if name not in words:
                raise Error(f"No coefficient uses the parameter {name!r}. Use it, or remove it.")
    except (Error, ValueError) as error:  # Python will not print an integer of 5000 digits
        raise Error(f"In {path}: {error}") from None
    return given


def terms_in(given: Any) -> Iterator[Term]:
    if isinstance(given, Term):
        yield given
    elif isinstance(given, dict | list):
        for part in given.values() if isinstance(given, dict) else given:
            yield from terms_in(part)


def _as_toml(match: re.Match[str]) -> str:
    """Spell ``1.0D-3``, ``1.`` and ``.5`` as TOML does."""
    number = match["number"]
    if number is None or number.isdecimal():
        return match[0]
    return repr(number_in(number))


def _parsed(text: str) -> dict[str, Any]:
    text = re.sub(r"[\u00a0\u202f]", " ", text).replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"(?m)^```.*", "", text)  # pasted from Markdown
    try:
        return tomllib.loads(_STRING_OR_NUMBER.sub(_as_toml, text))
    except RecursionError:
        raise Error("Its brackets are nested too deeply. Remove some.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
        raise Error(f"{error}: {line!r}. {_mend(line)}") from None


def _mend(line: str) -> str:
    if re.search("[“”‘’„]", line):
        return 'Use straight quotes, "like these".'
    if "\\" in line:
        return "Write paths with forward slashes."
    if re.search(r"\d,\d", line):
        return "Write numbers with a decimal point and no separator of thousands."
    return "Each line is a [table], a key = value with text in quotes, or a # comment."


def _table(
    given: Any, subject: str, needed: Collection[str], optional: Collection[str]
) -> dict[str, Any]:
    """A table with these keys and no others, in any letter case."""
    if not isinstance(given, dict):
        raise Error(f"{subject} must be a table with the keys {', '.join(needed)}.")
    table = {key.strip().lower(): value for key, value in given.items()}
    if len(table) != len(given):
        raise Error(f"{subject} has a key twice, in different letter case. Remove one.")
    known = [*needed, *optional]
    for key in table:
        if key not in known:
            raise Error(f"{subject} has the unknown key {key!r}. {suggestion(key, known)}")
    for key in needed:
        if key not in table:
            raise Error(f"{subject} has no {key!r}. Add it.")
    return table


def _named(given: Any, key: str) -> dict[str, Any]:
    if not isinstance(given, dict) or len(given) > MAX_TERMS:
        raise Error(f"[{key}] must be a table of names, at most {MAX_TERMS}.")
    return {name.strip(): value for name, value in given.items()}


def _description(document: dict[str, Any], folder: Path) -> dict[str, Any]:
    in_time = ("time_derivatives", "inputs", "initial", "feedthrough")
    nulls = ("nullspace", "near_nullspace")
    optional = ("rhs", "outputs", "product", "title", *nulls, *in_time, *_EIGEN)
    table = _table(document, "The file", ("operator",), ("parameters", *optional))
    is_transient = bool(table.keys() & in_time)
    is_eigen = bool(table.keys() & _EIGEN)
    if is_eigen and (others := sorted(table.keys() & {"rhs", "product", *in_time})):
        raise Error(f"An eigenproblem, with [[mass]] or [eigenvalues], takes no {others[0]!r}.")
    for key in ("parameters", "mass" if is_eigen else "rhs"):
        if key not in table and not is_transient:
            raise Error(f"The file has no {key!r}. Add it.")
    ranges = _named(table.get("parameters", {}), "parameters")
    parameters = Parameters(map(_parameter, ranges, ranges.values()), may_be_empty=is_transient)

    def terms(
        given: Any, subject: str, keys: Collection[str] = ("coefficient", *_VECTOR_KEYS)
    ) -> list[Term]:
        listed = given if isinstance(given, list) else [given]
        if not 1 <= len(listed) <= MAX_TERMS:
            raise Error(f"{subject} must have from 1 to {MAX_TERMS} terms; it has {len(listed)}.")
        found = [
            _term(term, f"Term {number} of {subject}", folder, keys)
            for number, term in enumerate(listed, 1)
        ]
        Coefficients([term.coefficient for term in found], parameters)
        return found

    def by_name(key: str, *keys: Collection[str]) -> dict[str, list[Term]]:
        named = _named(table.get(key, {}), key)
        return {name: terms(given, f"[{key}.{name}]", *keys) for name, given in named.items()}

    def gain(given: Any, subject: str) -> Any:
        if type(given) in (int, float):
            return given
        # It has not the operator's size, so a text can only be a table.
        return [
            replace(term, source=term.source and replace(term.source, layout="table"))
            for term in terms(given, subject, ("coefficient", "variable", "scalars"))
        ]

    if not _named(table.get("time_derivatives", {}), "time_derivatives").keys() <= {"1", "2"}:
        raise Error("The keys of [time_derivatives] are orders: 1 for u', and 2 for u''.")
    matrix_keys, start = ("coefficient", *_MATRIX_KEYS), table.get("initial")
    is_plain = start in (None, "steady") or type(start) in (int, float)
    found: dict[str, Any] = {
        "parameters": parameters,
        "operator": terms(table["operator"], "[[operator]]", matrix_keys),
        "rhs": terms(table["rhs"], "[[rhs]]") if "rhs" in table else None,
        "outputs": by_name("outputs"),
        **{key: terms(table[key], f"[[{key}]]", _VECTOR_KEYS) for key in nulls if key in table},
        "inputs": by_name("inputs") or None,
        "initial": start if is_plain else terms(start, "[[initial]]"),
    }
    if is_eigen:
        found = {key: given for key, given in found.items() if given is not None}
        found["mass"] = terms(table["mass"], "[[mass]]", matrix_keys)
        found |= _table(table.get("eigenvalues", {}), "[eigenvalues]", (), ("count", "above"))
    if derivatives := by_name("time_derivatives", matrix_keys):
        found["time_derivatives"] = {int(order): some for order, some in derivatives.items()}
    for y, row in _named(table.get("feedthrough", {}), "feedthrough").items():
        found.setdefault("feedthrough", {})[y] = {
            w: gain(given, f"[feedthrough.{y}.{w}]")
            for w, given in _named(row, f"feedthrough.{y}").items()
        }
    if "product" in table:
        found["product"] = _term(table["product"], "[product]", folder, _MATRIX_KEYS)
    return found


def _parameter(name: str, given: Any) -> Parameter:
    table = _table(given, f"Parameter {name!r}", ("low", "high"), ("scale",))
    low, high = (number_in(str(table[end])) for end in ("low", "high"))
    if math.isnan(low) or math.isnan(high):
        raise Error(f"The range of parameter {name!r} must be two numbers, with decimal points.")
    scale: Any = str(table.get("scale", "linear")).strip().lower()
    return Parameter(name, low, high, scale)


def _term(given: Any, subject: str, folder: Path, optional: Collection[str]) -> Term:
    if not isinstance(given, str | dict):
        raise Error(f"{subject} must be a path in quotes, or a table with the key file.")
    table = _table(
        {"file": given} if isinstance(given, str) else given, subject, [], ["file", *optional]
    )
    is_identity = table.pop("identity", False)
    if not isinstance(is_identity, bool):
        raise Error(f"{subject} needs true or false, without quotes, for 'identity'.")
    for key, value in table.items():
        if type(value) not in (str, int, float):
            raise Error(f"{subject} needs text in quotes for {key!r}.")
    texts: dict[str, Any] = {key: str(value).strip() for key, value in table.items()}
    coefficient = texts.pop("coefficient", "1")
    if is_identity and texts:
        raise Error(f"{subject} is the identity, and takes no {min(texts)!r}. Remove one.")
    if not is_identity and "file" not in texts:
        raise Error(f"{subject} has no 'file'. Add it.")
    for key in sorted(texts.keys() & _CHOICES):
        texts[key] = texts[key].lower()
        check_choice(f"{subject}: {key}", texts[key], _CHOICES[key])
    if "first_index" in texts:
        texts["first_index"] = int(texts["first_index"])
    source = None if is_identity else Source(folder / texts.pop("file").replace("\\", "/"), **texts)
    return Term(coefficient, source, "symmetry" in optional, "coefficient" not in optional)
