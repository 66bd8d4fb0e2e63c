"""The methods of Zahm and Nouy's paper that are for study and comparison. See docs/paper.md."""

from fxprecond.paper.baselines import nearest_neighbour, shepard
from fxprecond.paper.black_box import from_assembler
from fxprecond.paper.designs import latin_hypercube
from fxprecond.paper.given_space import project
from fxprecond.paper.gram_systems import decompose_normal_equations, normal_equations
from fxprecond.paper.greedy_basis import weak_greedy
from fxprecond.paper.intervals import smallest_interval
from fxprecond.paper.paper_snapshots import Snapshots
from fxprecond.paper.projection import Projection
from fxprecond.paper.reduced_space import Basis
from fxprecond.paper.sketch_theory import (
    sketch_error,
    sketch_matrix,
    theoretical_columns,
    welch_bound,
)
from fxprecond.paper.spectrum import condition_bound, residual_bounds, singular_values

__all__ = [
    "Basis",
    "Projection",
    "Snapshots",
    "condition_bound",
    "decompose_normal_equations",
    "from_assembler",
    "latin_hypercube",
    "nearest_neighbour",
    "normal_equations",
    "project",
    "residual_bounds",
    "shepard",
    "singular_values",
    "sketch_error",
    "sketch_matrix",
    "smallest_interval",
    "theoretical_columns",
    "weak_greedy",
    "welch_bound",
]
