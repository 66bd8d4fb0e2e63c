"""The ``displacement=`` argument of ``from_forms``: checked, and split into modes on the nodes."""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.forms.arguments import check_data
from fxprecond.forms.interpolation.sampling import Region
from fxprecond.forms.motion.dependence import independent, sampled
from fxprecond.forms.motion.shape import Shape
from fxprecond.forms.splitting.coefficient_text import ONE
from fxprecond.forms.splitting.compiler import Compiler
from fxprecond.forms.splitting.expansion import Expansion
from fxprecond.forms.symbolic import Expr

#: Every mode is written out in every coefficient that holds the metric.
_MOST_INTERPOLATED_MODES = 30


def checked_displacement(given: Any, spaces: list[fem.FunctionSpace]) -> Expr | None:
    """The displacement as a UFL vector on the spaces' mesh, if there is one."""
    if given is None:
        return None
    domain = spaces[0].mesh
    dim = domain.geometry.dim
    if dim == 1 and isinstance(given, ufl.classes.Expr) and not given.ufl_shape:
        given = ufl.as_vector([given])
    if (
        not isinstance(given, ufl.classes.Expr)
        or given.ufl_shape != (dim,)
        or given.ufl_free_indices
        or ufl.algorithms.extract_arguments(given)
    ):
        raise Error(
            f"displacement must be a UFL vector of {dim} component(s), with no test or trial "
            "function, such as ufl.as_vector([(length - 1) * x[0], 0])."
        )
    check_data(given, "displacement")
    if domain.topology.dim != dim:
        raise Error(
            f"displacement cannot move a mesh of dimension {domain.topology.dim} that lies in "
            f"{dim} dimensions. Write the map into the forms."
        )
    for each in (given, *map(ufl.TestFunction, spaces)):
        check_one_mesh(each, domain)
    return given


def check_one_mesh(expr: ufl.Form | Expr, domain: mesh.Mesh) -> None:
    used: Any = ufl.domain.extract_domains(expr)
    if any(each.ufl_cargo() is not domain._cpp_object for each in used):
        raise Error(
            "displacement moves one mesh, and this problem involves several. Put all fields on "
            "one mesh, or write the map into the forms."
        )


def split_displacement(displacement: Expr, compiler: Compiler, tol: float) -> Shape:
    """The displacement's values at the mesh's nodes, as modes. Collective."""
    domain = compiler.dofs.spaces[0].mesh
    element = compiler.dofs.spaces[0].ufl_domain().ufl_coordinate_element()
    space = fem.functionspace(domain, element)
    cells = np.arange(len(space.dofmap.list), dtype=np.int32)
    families = compiler.pointwise(
        compiler.split(displacement, "displacement"),
        [Region(domain, cells, space.element.interpolation_points)],  # each cell's own nodes
        lambda compiled: compiled.eval(domain, cells).ravel(),
    )
    parts = Expansion("displacement", families, compiler, _MOST_INTERPOLATED_MODES)
    parts.interpolate(target := max(tol / 100, 1e-11))
    error = max((each.error for each in parts.interpolants), default=None)
    if error is not None and error > 10 * target:
        raise Error(
            f"displacement is not a short sum of parameters' functions times fields: with "
            f"{_MOST_INTERPOLATED_MODES} terms its error is {error:.1e}. Keep its kinks at fixed "
            "places of the mesh, narrow the ranges, or raise interpolation_tol."
        )
    terms = parts.affine()
    order = sorted(terms, key=lambda theta: (theta != ONE, len(str(theta)), theta))
    texts, parameters = [str(theta) for theta in order], compiler.splitter.symbols.parameters
    table = sampled(Coefficients(texts, parameters))
    with collective(domain.comm):
        fields = [terms[theta] for theta in order]
        if not all(np.isfinite(field).all() for field in fields):
            raise Error("displacement is NaN or infinite at a node of the mesh. Check its data.")
        if table.imag.any() or any(field.imag.any() for field in fields):
            raise Error("displacement must be real, and so must each of its terms.")
    # The branches of a conditional may spell one function in two ways. Only their sum is smooth.
    chosen, weights = independent(table.real)
    layout = (len(order), *space.dofmap.list.shape, domain.geometry.dim)
    on_cells = np.tensordot(weights, np.reshape(fields, layout).real, 1)
    shape = Shape(
        domain,
        domain.geometry.x.copy(),
        Coefficients([texts[index] for index in chosen], parameters),
        tuple(_continuous(space, values, f"_mode{k}") for k, values in enumerate(on_cells)),
        error,
    )
    _check_whole(shape, on_cells, table.real[:8, chosen])
    return shape


def _continuous(space: fem.FunctionSpace, on_cells: Array, name: str) -> fem.Function:
    function = fem.Function(space, name=name, dtype=blocks.SCALAR)
    function.x.array.reshape(-1, on_cells.shape[-1])[space.dofmap.list] = on_cells
    function.x.scatter_forward()
    return function


def _check_whole(shape: Shape, on_cells: Array, amplitudes: Array) -> None:
    """Refuse a displacement on which the cells around a node disagree."""
    comm, kept = shape.domain.comm, [shape.on_cells(mode) for mode in shape.modes]
    gaps = on_cells - np.reshape(kept, on_cells.shape)
    for row in amplitudes:
        size = comm.allreduce(abs(np.tensordot(row, on_cells, 1)).max(initial=0), MPI.MAX)
        jumps = abs(np.tensordot(row, gaps, 1)).max(axis=-1)
        with collective(comm):
            if jumps.max(initial=0) > 1e-7 * size:
                place = shape.nodes[np.unravel_index(jumps.argmax(), jumps.shape)]
                raise Error(
                    f"displacement jumps by {jumps.max():.3g} between the cells at "
                    f"x = {place.round(6).tolist()}, which would tear the mesh. Make it continuous."
                )
