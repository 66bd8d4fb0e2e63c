"""A rod whose left end a penalty holds at ``wall``, steady or in time."""

import numpy as np

import fxprecond as fx

N, PENALTY = 12, 1e12
K = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
LEFT = np.eye(N)[0]
POINT = {"k": 1.5, "wall": 20.0}


def build(**in_time):
    return fx.from_matrices(
        [("k", K), ("1", np.eye(N) + np.diag(PENALTY * LEFT))],
        [("1", np.ones(N)), ("wall", PENALTY * LEFT)],
        [fx.Parameter("k", 0.5, 2), fx.Parameter("wall", 10, 30)],
        outputs={"sum": np.ones(N)},
        **in_time,
    )


def solution():
    """The steady one at ``POINT``."""
    matrix, load = 1.5 * K + np.eye(N), np.ones(N)
    matrix[0], load[0] = LEFT, 20
    return np.linalg.solve(matrix, load)
