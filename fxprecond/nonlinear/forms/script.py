"""The arguments of ``from_residual``, checked, and their forms frozen."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fxprecond.algebra.collective import check_same, collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms import arguments
from fxprecond.forms.motion.displacement import checked_displacement
from fxprecond.forms.splitting.imaginary import holds_unit
from fxprecond.forms.splitting.parameter_constants import Symbol, Symbols
from fxprecond.forms.splitting.regions import Materials
from fxprecond.forms.splitting.scalar_tree import Expr
from fxprecond.forms.unknowns.dirichlet import Boundary
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.nonlinear.forms.output_integrands import asked_outputs


class Script:
    """What the user has written. Making one is collective, and compiles nothing.

    Args:
        others: Further states, each given as ``u`` is. A block that the forms lack may be None.
        also: Further expressions in which a parameter may be.

    Attributes:
        states: The user's Functions ``[slot][block]``.
        forms: The blocks of the residual that are not zero, by ``(row,)``.
        used: The Constants and Functions that are neither states nor ours.
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        bcs: Any,
        *,
        parameters: Any,
        outputs: Any = None,
        boundary_values: Any = None,
        displacement: Any = None,
        others: Sequence[Any] = (),
        also: Sequence[Expr] = (),
    ) -> None:
        self.is_blocked = isinstance(u, list | tuple)
        self.states = [list(x) if isinstance(x, list | tuple) else [x] for x in (u, *others)]
        unknowns = self.states[0]
        if not unknowns or not all(isinstance(each, fem.Function) for each in unknowns):
            raise Error(
                "u must be the fem.Function that F is written in, or for blocks a list of them; "
                f"it is a {type(u).__name__}. For forms with a TrialFunction, use fx.from_forms."
            )
        spaces = [each.function_space for each in unknowns]
        self.dofs = dofs = Dofs(spaces)
        with collective(dofs.comm):
            self.symbols = Symbols(parameters)
            if len(spaces) > 1 and not arguments.is_blocked(F):
                raise Error(f"u has {len(spaces)} blocks, and F has one. Give a list of forms.")
            self.forms = arguments.form_blocks(F, 1, spaces, "F")
            self.outputs = asked_outputs(outputs, unknowns)
            self.boundary = Boundary(bcs, boundary_values, dofs)
            self.displacement = checked_displacement(displacement, spaces)
            self._check_unknowns()
            given = [*self.forms.values(), *(each.given for each in self.outputs), *also]
            given += [] if self.displacement is None else [self.displacement]
            used = [x for each in given for x in extract_type(each, (fem.Constant, fem.Function))]
            used += self.boundary.data(list(self.symbols.entries))
            self.symbols.check_used(used)
            own = {id(function) for functions in self.states for function in functions}
            self.used = [each for each in used if id(each) not in own]
        check_same(dofs.comm, "parameters", repr(list(self.symbols.parameters)))

    def _check_unknowns(self) -> None:
        held = {id(x) for form in self.forms.values() for x in form.coefficients()}
        for block, function in enumerate(self.states[0]):
            which = f"Block {block} of " if self.is_blocked else ""
            if (block,) not in self.forms:
                raise Error(f"{which}F is zero. Give an equation for each unknown.")
            if id(function) not in held:
                raise Error(
                    f"{which}u is not in F. Write F with that very Function, and for a mixed "
                    "space with ufl.split(u), not u.split()."
                )
            if not np.isfinite(function.x.array).all():
                raise Error(f"{which}u holds NaN or infinity. Its values are the first guess.")

    def check_real(self) -> None:
        """Refuse what only a linear problem may have."""
        given = [*self.forms.values(), *(each.given for each in self.outputs)]
        if self.states[0][0].dtype.kind == "c" or any(map(holds_unit, given)):
            raise Error(
                "A nonlinear problem must be real, on a real build of PETSc. Write a complex "
                "field as its two parts, in a mixed space."
            )
        if len({domain for each in given for domain in _domains(each)}) > 1:
            raise Error(
                "The forms hold fields of several meshes, which from_residual cannot take. Put "
                "all on one mesh, and hold a field at zero where it does not belong."
            )

    def present(self) -> Array:
        """The variables' values in the user's Constants. Those in regions are NaN."""
        found = dict.fromkeys(self.symbols.parameters.names, np.nan)
        for constant, entries in self.symbols.entries.items():
            pairs = zip(entries.flat, constant.value.flat, strict=True)
            found |= {x.name: float(value) for x, value in pairs if isinstance(x, Symbol)}
        return np.array(list(found.values()))

    def owned(self, slot: int = 0) -> Array:
        """The values that one state holds now, on the owned dofs."""
        found = np.zeros(self.dofs.owned)
        for function, rows in zip(self.states[slot], self.dofs.slices, strict=True):
            if function is not None:
                found[rows] = function.x.array[: rows.stop - rows.start]
        return found


def _domains(given: Any) -> list[ufl.Mesh]:
    own = list(given.ufl_domains()) if isinstance(given, ufl.Form) else []
    return own + [x.function_space.ufl_domain() for x in extract_type(given, fem.Function)]


class Freezer:
    """Rewrites expressions in our own states and symbols, and in copies of all other data.

    Making one is collective.

    Attributes:
        states: Our Functions ``[slot][block]``.
    """

    def __init__(self, script: Script) -> None:
        symbols = script.symbols
        self.states = [[fem.Function(V) for V in script.dofs.spaces] for _ in script.states]
        self._new: dict[Expr, Expr] = {
            old: new
            for olds, news in zip(script.states, self.states, strict=True)
            for old, new in zip(olds, news, strict=True)
            if old is not None
        }
        for constant, entries in symbols.entries.items():
            self._new[constant] = (
                ufl.as_tensor(entries.tolist()) if entries.ndim else ufl.as_ufl(entries[()])
            )
        for function, regions in symbols.regions.items():
            self._new[function] = Materials({function: regions}).expanded(function)

    def __call__(self, expr: Expr, more: Mapping[Expr, Expr] | None = None) -> Expr:
        """``expr`` has no derivative left to expand. ``more`` are further replacements."""
        # In the order of their making, which is the same on all ranks.
        for old in sorted(extract_type(expr, fem.Function), key=lambda x: x.count()):
            if old not in self._new:
                self._new[old] = old.copy()
        for old in sorted(extract_type(expr, fem.Constant), key=lambda x: x.count()):
            if old not in self._new and not isinstance(old, Symbol):
                self._new[old] = fem.Constant(old.ufl_domain(), old.value.copy())
        return ufl.replace(expr, {**self._new, **(more or {})})
