"""Modes followed along a path by their shapes, whatever their places in the order."""

import numpy as np

from fxprecond.base.arrays import Array

#: Two modes whose squared cosine is under this are different ones.
_ALIKE = 0.3
#: Eigenvalues this close, in the usual step between two points, cross: their modes are mixtures.
_CROSSING = 0.5


def branches(eigenvalues: Array, modes: Array) -> Array:
    """A number for each of ``(points, count)``, which a mode keeps from one point to the next.

    ``modes`` is ``(points, size, count)``, in an orthonormal basis.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import

    modes = np.nan_to_num(modes / np.linalg.norm(modes, axis=1, keepdims=True))
    numbers = np.arange(eigenvalues.size).reshape(eigenvalues.shape)
    steps = np.nan_to_num(abs(np.gradient(eigenvalues, axis=0)))
    shapes = modes[0]
    for point in range(1, len(modes)):
        likeness = abs(shapes.conj().T @ modes[point]) ** 2
        old, new = linear_sum_assignment(likeness, maximize=True)
        gaps = abs(eigenvalues[point, :, None] - eigenvalues[point])
        close = gaps <= _CROSSING * steps[point].max()
        # A mode goes on if it lies in the span of those that have about one eigenvalue.
        alike = (likeness @ close)[old, new] > _ALIKE
        numbers[point, new[alike]] = numbers[point - 1, old[alike]]
        is_mixed = alike & (likeness[old, new] < 0.9) & (close.sum(axis=1)[new] > 1)
        shapes, earlier = modes[point].copy(), shapes
        shapes[:, new[is_mixed]] = earlier[:, old[is_mixed]]
    return numbers
