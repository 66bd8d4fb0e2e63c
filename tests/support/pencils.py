"""Small eigenproblems as matrices, and their eigenvalues by dense algebra."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.sparse

import fxprecond as fx

QUICK = {"training": 60, "checks": 5}


@dataclass
class Pencil:
    """Coefficients are Python text in the parameters' names."""

    a: list
    m: list
    parameters: list
    options: dict = field(default_factory=dict)

    def problem(self, **options):
        return fx.from_eigenproblem(
            self.a, self.m, parameters=self.parameters, **(self.options | options)
        )

    def matrices(self, point):
        names = {"exp": np.exp, **point}
        return [sum(eval(c, names) * term.toarray() for c, term in s) for s in (self.a, self.m)]

    def truth(self, points):
        """``(points, count)``."""
        rows, above = [], self.options.get("above")
        for point in each_of(points):
            a, m = self.matrices(point)
            if np.linalg.eigvalsh(m)[0] > 0:
                values = scipy.linalg.eigh(a, m, eigvals_only=True)
            else:
                inverses = scipy.linalg.eigh(m, a, eigvals_only=True)
                values = np.sort(1 / inverses[inverses > 1e-14])
            values = values if above is None else values[values > above + 1e-6]
            rows.append(values[: self.options["count"]])
        return np.array(rows)


def each_of(points):
    return [dict(zip(points, row, strict=True)) for row in zip(*points.values(), strict=True)]


def with_corners(parameters, count, seed=1):
    ends = np.meshgrid(*([each.low, each.high] for each in parameters))
    points = parameters.sample(count, seed)
    return {name: np.append(points[name], e) for name, e in zip(points, ends, strict=True)}


def springs(stiffness, held=True):
    """A chain with these springs, which is held at both ends or free."""
    cells = len(stiffness)
    difference = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(cells, cells + 1))
    matrix = (difference.T @ scipy.sparse.diags_array(cells * stiffness) @ difference).tocsr()
    return matrix[1:-1, 1:-1] if held else matrix


def diagonal(entries):
    return scipy.sparse.diags_array(np.asarray(entries, float)).tocsr()


def rod(cells=60, held=True, **options):
    """Three materials, and a heavy end."""
    x, nodes = (np.arange(cells) + 0.5) / cells, np.linspace(0, 1, cells + 1)
    nodes = nodes[1:-1] if held else nodes
    waves = 1 + 0.5 * np.sin(9 * x)
    parts = [("1", waves * (x < 0.3)), ("k", (x > 0.3) * np.ones(cells)), ("k*g", x**2)]
    return Pencil(
        [(text, springs(part, held)) for text, part in parts],
        [("1", diagonal(1 + 0 * nodes) / cells), ("w", diagonal(nodes**4) / cells)],
        [fx.Parameter("k", 0.2, 5, "log"), fx.Parameter("g", 0, 2), fx.Parameter("w", 0, 4)],
        {"count": 3} | options,
    )


def with_a_hidden_mode():
    """Beside the rod, a mass on a spring that touches nothing. It is soft only at one corner."""
    whole = rod()
    sides = [
        [(text, scipy.sparse.block_diag([term, [[0.0]]], "csr")) for text, term in side]
        for side in (whole.a, whole.m)
    ]
    alone = diagonal(np.arange(60) == 59)
    sides[0].append(("2 + 1e6*((5 - k)/4.8 + g/2 + w/4 + s)", alone))
    sides[1].append(("1", alone))
    return Pencil(*sides, [*whole.parameters, fx.Parameter("s", 0, 1)], whole.options)
