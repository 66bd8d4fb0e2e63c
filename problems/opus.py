"""OPUS: two electronic components on a circuit board, cooled by a flow of air.

This is section 5.2 of Zahm and Nouy's paper, with the data of the Feel++ project's version of
the benchmark (Le Hyaric and Fouquembergh), in SI units. The unknown is the *rise* of the
temperature over the inlet's ``AMBIENT`` = 300 K, and so are the outputs:

- ``component_rise``: the mean over the upper component;
- ``outlet_rise``: the mean over the air at the outlet.

The parameters are the gap ``e`` between two boards, the conductance ``r`` of the contact between
board and components, their conductivity ``kappa_ic``, and the flow rate ``D``.

The mesh is that of the widest gap, and two maps take it to the true geometry. One stretches the
channel to the gap e. The other closes a thin layer of cells between the board and the rest. Under
the components those cells are interface elements of zero thickness, across which the temperature
jumps; elsewhere the two sides of the layer are tied together.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from numpy.typing import NDArray

import fxprecond as fx

AMBIENT = 300.0
HEIGHT, BOARD_WIDTH, COMPONENT_WIDTH, WIDEST_GAP = 0.13, 0.002, 0.002, 0.05
COMPONENT_SPANS = ((0.02, 0.04), (0.07, 0.09))
KAPPA_BOARD, KAPPA_AIR, HEAT_CAPACITY_AIR, SOURCE = 0.2, 0.03, 1100.0, 1e6
#: In J/(m³ K). The benchmark is steady: we chose these, near glass epoxy's and silicon's.
HEAT_CAPACITY_BOARD, HEAT_CAPACITY_COMPONENT = 2.0e6, 1.6e6

LAYER = 1e-6  # its width in the mesh, which has no effect on the solution
CHANNEL_START, CHANNEL_END = BOARD_WIDTH + COMPONENT_WIDTH, BOARD_WIDTH + WIDEST_GAP
CHANNEL_WIDTH = CHANNEL_END - CHANNEL_START
BOARD, LOWER, UPPER, STILL_AIR, CHANNEL, CONTACT, CLOSED = range(1, 8)


def build(
    size: int = 20, *, in_time: bool = False, comm: MPI.Intracomm | None = None
) -> fx.Problem:
    """The problem with ``size`` cells to a centimetre of the board, and about 70 size² unknowns.

    The default gives 28,162, as in the paper; 4 gives about 1,100.

    ``in_time`` adds heat capacities, and makes the sources of the ``lower`` and the ``upper``
    component inputs: 1 is the benchmark's power.
    """
    if not isinstance(size, int | np.integer) or size < 1:
        raise fx.Error(f"size must be a whole number, 1 or more; it is {size!r}.")
    domain = _mesh(MPI.COMM_WORLD if comm is None else comm, size)
    dx = ufl.Measure("dx", domain, subdomain_data=_cell_tags(domain))
    ds = ufl.Measure("ds", domain, subdomain_data=_outlet_tags(domain))
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    e, r, kappa_ic, D = (fem.Constant(domain, default_scalar_type(1)) for _ in range(4))

    stretch = (e - COMPONENT_WIDTH) / CHANNEL_WIDTH
    across = (ufl.SpatialCoordinate(domain)[0] - CHANNEL_START) / CHANNEL_WIDTH
    speed = D * 6 * across * (1 - across) / (stretch * CHANNEL_WIDTH)
    cell_height = HEIGHT / (13 * size)
    upwinded = v + cell_height / 2 * v.dx(1)  # SUPG, with τ = h / (2 speed)
    along_x, along_y = ufl.inner(u.dx(0), v.dx(0)), ufl.inner(u.dx(1), v.dx(1))
    a = (
        KAPPA_BOARD * (along_x + along_y) * dx(BOARD)
        + kappa_ic * (along_x + along_y) * dx((LOWER, UPPER))
        + KAPPA_AIR * (along_x + along_y) * dx(STILL_AIR)
        + KAPPA_AIR * (along_x / stretch + along_y * stretch) * dx(CHANNEL)
        + HEAT_CAPACITY_AIR * speed * ufl.inner(u.dx(1), upwinded) * stretch * dx(CHANNEL)
        + r * LAYER * along_x * dx(CONTACT)  # r ∫ [u][v] dy, since [u] = LAYER ∂u/∂x
    )
    L = ufl.inner(SOURCE, v) * dx((LOWER, UPPER))
    transient: dict[str, Any] = {}
    if in_time:
        lower, upper = (fem.Constant(domain, default_scalar_type(1)) for _ in range(2))
        L = ufl.inner(SOURCE * lower, v) * dx(LOWER) + ufl.inner(SOURCE * upper, v) * dx(UPPER)
        m = (
            HEAT_CAPACITY_BOARD * ufl.inner(u, v) * dx(BOARD)
            + HEAT_CAPACITY_COMPONENT * ufl.inner(u, v) * dx((LOWER, UPPER))
            + HEAT_CAPACITY_AIR * ufl.inner(u, v) * dx(STILL_AIR)
            + HEAT_CAPACITY_AIR * ufl.inner(u, upwinded) * stretch * dx(CHANNEL)
        )
        transient = {"time_derivatives": {1: m}, "inputs": {lower: "lower", upper: "upper"}}

    inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
    bcs: list[fem.DirichletBC | fx.Periodic] = [
        fem.dirichletbc(np.array(0, default_scalar_type), inlet, V),
        fx.Periodic(lambda x: np.isclose(x[0], CHANNEL_END), lambda x: (-LAYER, x[1])),
        fx.Periodic(
            lambda x: np.isclose(x[0], BOARD_WIDTH) & ~_beside_component(x[1]),
            lambda x: (BOARD_WIDTH - LAYER, x[1]),
        ),
    ]
    low, high = COMPONENT_SPANS[1]
    return fx.from_forms(
        a,
        L,
        bcs=bcs,
        parameters={
            e: fx.Parameter("e", 5e-3, WIDEST_GAP, scale="log"),
            r: fx.Parameter("r", 0.1, 100, scale="log"),
            kappa_ic: fx.Parameter("kappa_ic", 0.2, 150, scale="log"),
            D: fx.Parameter("D", 5e-4, 1e-2, scale="log"),
        },
        outputs={
            "component_rise": v / (COMPONENT_WIDTH * (high - low)) * dx(UPPER),
            "outlet_rise": v / e * ds(STILL_AIR) + v * stretch / e * ds(CHANNEL),
        },
        product=(along_x + along_y + ufl.inner(u, v))
        * dx((BOARD, LOWER, UPPER, STILL_AIR, CHANNEL)),
        **transient,
    )


def physical_x(x: NDArray[np.floating], e: float) -> NDArray[np.floating]:
    """Where the mesh's coordinates ``x`` lie on the true geometry with the gap ``e``."""
    on_mesh = [-LAYER, BOARD_WIDTH - LAYER, BOARD_WIDTH, CHANNEL_START, CHANNEL_END]
    return np.interp(x, on_mesh, [0, BOARD_WIDTH, BOARD_WIDTH, CHANNEL_START, BOARD_WIDTH + e])


def _mesh(comm: MPI.Intracomm, size: int) -> mesh.Mesh:
    """Triangles on a grid that is graded towards both walls of the channel."""
    board, component = max(round(0.4 * size), 1), max(round(0.6 * size), 1)
    graded = (1 - np.cos(np.linspace(0, np.pi, round(4.4 * size) + 1))) / 2
    lines = np.concatenate(
        [
            np.linspace(0, BOARD_WIDTH, board + 1) - LAYER,
            np.linspace(BOARD_WIDTH, CHANNEL_START, component, endpoint=False),
            CHANNEL_START + CHANNEL_WIDTH * graded,
        ]
    )
    columns = len(lines) - 1
    domain = mesh.create_rectangle(comm, [(0, 0), (columns, HEIGHT)], [columns, 13 * size])
    x = domain.geometry.x
    x[:, 0] = lines[np.rint(x[:, 0]).astype(int)]
    return domain


def _beside_component(y: NDArray[np.floating]) -> NDArray[np.bool_]:
    """The ends count too: left joined, they would short-circuit the contact."""
    return np.any([(y > low - 1e-9) & (y < high + 1e-9) for low, high in COMPONENT_SPANS], axis=0)


def _tags(domain: mesh.Mesh, dim: int, entities: NDArray[np.int32]) -> mesh.MeshTags:
    x, y, _ = mesh.compute_midpoints(domain, dim, entities).T
    beside = _beside_component(y)
    regions = {
        BOARD: x < BOARD_WIDTH - LAYER,
        CONTACT: (x < BOARD_WIDTH) & beside,
        CLOSED: x < BOARD_WIDTH,
        CHANNEL: x > CHANNEL_START,
        UPPER: beside & (y > COMPONENT_SPANS[1][0]),
        LOWER: beside,
    }
    tags = np.select(list(regions.values()), list(regions), STILL_AIR)  # the first that holds
    return mesh.meshtags(domain, dim, entities, tags.astype(np.int32))


def _cell_tags(domain: mesh.Mesh) -> mesh.MeshTags:
    return _tags(domain, 2, mesh.locate_entities(domain, 2, lambda x: np.full(x.shape[1], True)))


def _outlet_tags(domain: mesh.Mesh) -> mesh.MeshTags:
    outlet = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], HEIGHT))
    return _tags(domain, 1, np.sort(outlet))
