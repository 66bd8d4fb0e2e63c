"""Small problems on a grid that are hard for the greedy, each in its own way."""

import numpy as np
import scipy.sparse as sp

import fxprecond as fx


def _grid(side, *, walls):
    """The differences along all edges, and the first node's place for each edge and each node."""
    slope = sp.eye_array(side + 1, side) - sp.eye_array(side + 1, side, k=-1)
    slope, same = slope if walls else slope.tocsr()[1:-1], sp.eye_array(side)
    edges = sp.vstack([sp.kron(slope, same), sp.kron(same, slope)]).tocsr()
    nodes = (np.array(np.divmod(np.arange(side**2), side)) + 0.5) / side
    return edges, nodes[:, abs(edges).argmax(axis=1)], nodes


def _conduction(edges, conductivity):
    return edges.T @ sp.diags_array(1.0 * conductivity) @ edges


def patches(side=15):
    """Nine patches with a contrast of 100 in linear ranges, and three loads of either sign."""
    edges, (x, y), (across, along) = _grid(side, walls=False)
    tags, clamp = np.floor(3 * x) + 3 * np.floor(3 * y), sp.diags_array(1.0 * (across < 1 / side))
    terms = [(f"E{i}", _conduction(edges, tags == i)) for i in range(8)]
    terms.append(("1", _conduction(edges, tags == 8) + 10 * clamp))
    ends = [(across > 1 - 1 / side) * (np.floor(3 * along) == j) * 1.0 for j in range(3)]
    ranges = [fx.Parameter(f"E{i}", 1, 100) for i in range(8)]
    ranges += [fx.Parameter(f"F{j}", -1, 1) for j in range(3)]
    loads = [(f"F{j}", end) for j, end in enumerate(ends)]
    return fx.from_matrices(
        terms, loads, ranges, product=edges.T @ edges + clamp, outputs={"y": ends[0]}
    )


def films(side=20):
    """A chip in a poor conductor, with three film coefficients that each span nine decades."""
    edges, (x, y), (across, along) = _grid(side, walls=False)
    body = _conduction(edges, np.where((x < 0.5) & (abs(y - 0.5) < 0.2), 100, 0.5))
    walls = {"top": along > 1 - 1 / side, "bottom": along < 1 / side, "side": across > 1 - 1 / side}
    terms = [("1", body), *((name, sp.diags_array(1e-4 * wall)) for name, wall in walls.items())]
    source = 1.0 * ((across < 0.2) & (abs(along - 0.55) < 0.1))
    ranges = [fx.Parameter(name, 1, 1e9, scale="log") for name in walls]
    return fx.from_matrices(terms, source, ranges, outputs={"y": source})


def room(side=24):
    """An undamped room, swept through some thirty resonances."""
    edges, (x, _), (across, along) = _grid(side, walls=False)
    stiffness = side**2 * _conduction(edges, np.where(np.arange(len(x)) < len(x) / 2, 0.78, 1.6))
    mass, source = (
        sp.eye_array(side**2),
        np.exp(-300 * ((across - 0.12) ** 2 + (along - 0.09) ** 2)),
    )
    terms, ranges = [("1", stiffness), ("-k**2", mass)], [fx.Parameter("k", 1, 19)]
    return fx.from_matrices(
        terms, source, ranges, product=stiffness + mass, outputs={"y": across * along}
    )


def wind(side=16):
    """Advection and diffusion in a wind of any direction."""
    edges, _, _ = _grid(side, walls=True)
    drift = (sp.eye_array(side, k=1) - sp.eye_array(side, k=-1)) / (2 * side)
    same, ones = sp.eye_array(side), np.ones(side**2)
    terms = [("nu", edges.T @ edges), ("cos(turn)", sp.kron(drift, same))]
    terms.append(("sin(turn)", sp.kron(same, drift)))
    ranges = [fx.Parameter("nu", 0.02, 0.2, scale="log"), fx.Parameter("turn", 0, np.pi)]
    return fx.from_matrices(terms, ones, ranges, product=edges.T @ edges, outputs={"y": ones})
