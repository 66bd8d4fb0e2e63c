"""Problems with a displacement, and DOLFINx's answer on a mesh that was really moved."""

from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from support.cases import Case


@dataclass
class Moving(Case):
    move: Callable = None  # (x, **point) -> the new coordinates, in NumPy

    @contextmanager
    def moved(self, point):
        first = self.a[0][0] if isinstance(self.a, list) else self.a
        geometry = first.ufl_domain().ufl_cargo().geometry
        saved = geometry.x.copy()
        geometry.x[:, : geometry.dim] = np.transpose(self.move(saved.T, **point))
        self.set(point)
        try:
            yield
        finally:
            geometry.x[:] = saved

    def direct(self, point):
        with self.moved(point):
            return super().direct(point)
