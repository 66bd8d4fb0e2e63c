"""The distance between points."""

from scipy.spatial.distance import cdist

from fxprecond.base.arrays import Array
from fxprecond.base.parameters import Parameters


def distances(parameters: Parameters, values: Array, others: Array) -> Array:
    """``(values, others)``, in the unit cube on which every parameter's law is uniform."""
    return cdist(parameters.to_unit(values), parameters.to_unit(others))
