"""Forms and expressions on a moved mesh: piece by piece where the motion is affine."""

import math
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.forms.interpolation.quadrature import integral_groups
from fxprecond.forms.interpolation.sampling import Region, quadrature_region
from fxprecond.forms.motion import piola
from fxprecond.forms.motion.dependence import equal_rows, sampled, tidy
from fxprecond.forms.motion.displacement import check_one_mesh, split_displacement
from fxprecond.forms.motion.frames import AffinePiece, Frame, scaled, varying_frame
from fxprecond.forms.motion.inversion import check_upright
from fxprecond.forms.motion.positions import Positions, cellwise
from fxprecond.forms.motion.pullback import PullBack
from fxprecond.forms.motion.shape import Shape
from fxprecond.forms.motion.still import Still
from fxprecond.forms.motion.text_to_ufl import in_ufl
from fxprecond.forms.splitting.compiler import Compiler
from fxprecond.forms.symbolic import Expr, entries, expanded, tensor

#: Each piece, and each kind of facet, has its own copy of an integrand and its own terms.
#: Beyond these counts, interpolation gives fewer terms and compiles sooner.
_MOST_PIECES, _MOST_FACET_KINDS = 32, 48
_FEW_TERMS = 120
#: Deformation gradients that differ by less than this are the same.
_SAME = 1e-9


class MeshMotion(Still):
    """The motion of the mesh's nodes by a displacement. Every method is collective."""

    shape: Shape

    def __init__(self, displacement: Expr, compiler: Compiler, tol: float) -> None:
        self.shape = shape = split_displacement(displacement, compiler, tol)
        self._compiler, self._comm = compiler, shape.domain.comm
        self._marks: set[classes.Label] = set()
        amplitudes = in_ufl(shape.amplitudes, compiler.splitter.symbols)
        self._positions = Positions(shape, amplitudes)
        table, gradients = sampled(shape.amplitudes).real, shape.gradients()
        sizes = abs(table).max(axis=0)[:, None, None]
        rows = gradients.reshape(math.prod(gradients.shape[:2]), *gradients.shape[2:])
        centres = shape.nodes.mean(axis=1)
        self._pieces: list[AffinePiece] = []
        if found := self._affine_pieces(gradients * sizes):
            self._labels, least = found
            cells = np.unique(self._labels, return_index=True)[1]
            check_upright(shape, gradients[cells, 0], centres[cells])
            for each in least.reshape(len(least), *gradients.shape[2:]):
                numbers = tidy(each / sizes, abs(each) > _SAME / 10)
                self._pieces.append(AffinePiece(numbers, amplitudes, table))
        else:
            check_upright(shape, rows, np.repeat(centres, gradients.shape[1], axis=0))
        if self._pieces and _are_few(self._pieces):
            self._label = cellwise(shape, self._labels)
            self.notes = (
                f"the displacement is affine on {len(self._pieces)} piece(s) of the mesh",
            )
        else:
            self._pieces, self._frame = [], self._varying(rows, sizes, amplitudes)
            self.notes = ("the displacement is not affine on a few pieces of the mesh",)
        if shape.error is not None:
            count, error = len(shape.modes), shape.error
            self.notes += (f"interpolated the displacement with {count} term(s), to {error:.1e}",)

    def _affine_pieces(self, gradients: Array) -> tuple[Array, Array] | None:
        spread = np.ptp(gradients, axis=1).max(initial=0)
        if self._comm.allreduce(spread, MPI.MAX) > _SAME:
            return None
        rows = gradients[:, 0].reshape(len(gradients), math.prod(gradients.shape[2:]))
        return equal_rows(self._comm, rows, _SAME, _MOST_PIECES)

    def _varying(self, rows: Array, sizes: Array, amplitudes: list[Expr]) -> Frame:
        """Entries of the modes' gradients that are the same everywhere become numbers."""
        low = np.min(self._comm.allgather(rows.min(axis=0, initial=np.inf)), axis=0)
        high = np.max(self._comm.allgather(rows.max(axis=0, initial=-np.inf)), axis=0)
        numbers = tidy(low, abs(low) * sizes > _SAME / 10).astype(object)
        is_uniform = (high - low) * sizes <= _SAME
        total = np.zeros(low.shape[1:], object)
        for k, (amplitude, mode) in enumerate(zip(amplitudes, self.shape.modes, strict=True)):
            gradient = np.where(is_uniform[k], numbers[k], entries(ufl.grad(mode)))
            total = total + scaled(gradient, amplitude)
        return varying_frame(total, self.shape.has_affine_cells)

    def form(self, form: ufl.Form) -> ufl.Form:
        with collective(self._comm):
            check_one_mesh(form, self.shape.domain)
        # The quadrature degrees are fixed first, as those of the user's forms.
        groups = integral_groups(piola.marked(form, self._marks))
        return ufl.Form([self._integral(integral) for group in groups for integral in group])

    def _integral(self, integral: ufl.Integral) -> ufl.Integral:
        cases = list(self._cases(integral))
        with collective(self._comm):
            parts = [indicator * pull.integrand(integral) for indicator, pull in cases]
        return integral.reconstruct(sum(parts)) if parts else integral

    def expression(self, expr: Expr) -> Expr:
        return self._pointwise(expr, lambda pulled, frame: pulled)

    def boundary_value(self, expr: Expr, space: fem.FunctionSpace) -> Expr:
        def unmapped(pulled: Expr, frame: Frame) -> Expr:
            element, domain = space.ufl_element(), space.ufl_domain()
            return tensor(piola.mapped(entries(pulled), element, domain, frame, back=True))

        return self._pointwise(expr, unmapped)

    def _pointwise(self, expr: Expr, finish: Callable[[Expr, Frame], Expr]) -> Expr:
        with collective(self._comm):
            check_one_mesh(expr, self.shape.domain)
            lowered = expanded(piola.marked(expr, self._marks))
            frames = [piece.frame for piece in self._pieces] or [self._frame]
            parts = [finish(self._pull(frame, frame)(lowered), frame) for frame in frames]
        if any(part != parts[0] for part in parts):
            parts = [self._inside(label) * part for label, part in enumerate(parts)]
            return sum(parts[1:], parts[0])
        return parts[0]

    def _pull(self, plus: Frame, minus: Frame, stretch: Expr | None = None) -> PullBack:
        return PullBack(self._positions, {"+": plus, "-": minus}, self._marks, stretch)

    def _inside(self, label: int) -> Expr:
        if len(self._pieces) == 1:
            return ufl.as_ufl(1)
        return ufl.conditional(ufl.eq(ufl.real(self._label), label), 1.0, 0.0)

    def _cases(self, integral: ufl.Integral) -> Iterator[tuple[Expr, PullBack]]:
        """The parts of an integral's region that have one formula, each with its indicator."""
        if not self._pieces:
            yield 1, self._pull(self._frame, self._frame)
            return
        kind, region = integral.integral_type(), quadrature_region(integral)
        cells = region.entities if region.entities.ndim == 2 else region.entities[:, None]
        sides = self._labels[cells[:, [0, 2 if kind == "interior_facet" else 0]]]
        pairs = sorted(set().union(*self._comm.allgather(set(map(tuple, sides.tolist())))))
        kinds = self._facet_kinds(region, sides) if kind.endswith("facet") else None
        for plus, minus in pairs:
            # Either side gives the stretch, but the partition decides which of them is '+'.
            piece, indicator = self._pieces[min(plus, minus)], self._inside(plus)
            if kind == "interior_facet":
                indicator = indicator("+") * self._inside(minus)("-")
            frames = self._pieces[plus].frame, self._pieces[minus].frame
            if kinds is None:
                yield indicator, self._pull(*frames)
                continue
            normal = ufl.FacetNormal(self.shape.domain)
            normal = normal("+") if kind == "interior_facet" else normal
            normals = kinds[plus, minus]
            for among, each in zip(_apart(normal, piece.metric, normals), normals, strict=True):
                yield indicator * among, self._pull(*frames, piece.stretch(each))

    def _facet_kinds(self, region: Region, sides: Array) -> dict[tuple[int, int], Array] | None:
        """For each pair of pieces, a normal for each way in which their facets are stretched."""
        domain = self.shape.domain
        normal = self._compiler.expression(ufl.FacetNormal(domain), region.points)
        with collective(self._comm):
            normals = normal.eval(domain, np.ascontiguousarray(region.entities[:, :2])).real
        normals = normals.reshape(-1, domain.geometry.dim)
        sides = np.repeat(sides, len(region.points), axis=0)
        metrics = np.array([piece.metric for piece in self._pieces])[sides.min(axis=1)]
        marks = np.einsum("ni,nij,nj->n", normals, metrics, normals)
        rows = np.column_stack([sides, np.log(marks)])
        if not (found := equal_rows(self._comm, rows, _SAME / 10, _MOST_FACET_KINDS)):
            return None
        kinds: dict[tuple[int, int], list[Array]] = {}
        for label, (plus, minus, _) in enumerate(found[1]):
            members = np.vstack(self._comm.allgather(_last(normals[found[0] == label])))
            kinds.setdefault((int(plus), int(minus)), []).append(_last(members)[0])
        return {pair: np.array(some) for pair, some in kinds.items()}


def _are_few(pieces: list[AffinePiece]) -> bool:
    """False if interpolation is far shorter, as for a smooth motion of a coarse, regular mesh."""
    terms = len(set().union(*(piece.terms for piece in pieces)))
    if terms <= _FEW_TERMS:
        return True
    table = np.vstack([piece.products for piece in pieces])
    return terms <= 2 * np.linalg.matrix_rank(table, rtol=1e-8)


def _last(rows: Array) -> Array:
    """The last row, if any, in an order that round-off does not change."""
    return rows[np.lexsort(rows.round(9).T)[-1:]]


def _apart(normal: Expr, metric: Array, normals: Array) -> list[Expr]:
    """For each of ``normals``, in rising order of stretch, 1 on facets of its kind and else 0."""
    metric = metric.round(14)
    marks = np.einsum("ni,ij,nj->n", normals, metric, normals)
    mark = ufl.real(entries(normal) @ metric.astype(object) @ entries(normal))
    limits = tidy((marks[1:] + marks[:-1]) / 2, np.array(True)).tolist()
    under = [0, *(ufl.conditional(ufl.lt(mark, limit), 1.0, 0.0) for limit in limits), 1]
    return [high - low for low, high in zip(under[:-1], under[1:], strict=True)]
