"""The quadrature rules of a form, fixed so that its terms are integrated as the whole is."""

import basix
import numpy as np
import ufl
from ffcx.element_interface import create_quadrature
from ufl.algorithms.apply_integral_scaling import apply_integral_scaling
from ufl.algorithms.compute_form_data import attach_estimated_degrees
from ufl.algorithms.domain_analysis import group_form_integrals

from fxprecond.base.arrays import Array
from fxprecond.forms.symbolic import expanded

_ESTIMATE = "estimated_polynomial_degree"


def integral_groups(form: ufl.Form) -> list[list[ufl.Integral]]:
    """The form's integrals with no derivative left to expand, in groups to compile together.

    FFCx 0.11 takes a field's value at a one-point rule to hold in the whole cell, and may reuse it
    for another rule on the same cells. Such rules are kept apart.
    """
    integrals = _integrals(form)
    finer = {place for each in integrals if not _has_one_point(each) for place in _places(each)}
    groups: dict[bool, list[ufl.Integral]] = {}
    for each in integrals:
        groups.setdefault(_has_one_point(each) and bool(finer & _places(each)), []).append(each)
    return list(groups.values())


def _has_one_point(integral: ufl.Integral) -> bool:
    return len(quadrature_points(integral)) == 1


def _places(integral: ufl.Integral) -> set[tuple[str, object]]:
    return {(integral.integral_type(), tag) for tag in np.ravel(integral.subdomain_id())}


def _integrals(form: ufl.Form) -> list[ufl.Integral]:
    """The form's integrals as FFCx groups them, each with the quadrature degree that it gets.

    Left to itself, FFCx would choose other degrees for the terms than for their sum.
    """
    data = {
        integral.integral_type(): integral.subdomain_data()
        for integral in form.integrals()
        if integral.subdomain_data() is not None
    }
    lowered = expanded(form)
    grouped = group_form_integrals(
        lowered, form.ufl_domains(), do_append_everywhere_integrals=False
    )
    integrals = []
    for integral in attach_estimated_degrees(grouped).integrals():
        metadata = dict(integral.metadata())
        del metadata[_ESTIMATE]
        if metadata.get("quadrature_degree", -1) < 0:
            scaled = apply_integral_scaling(integral)  # the Jacobian adds to the degree
            metadata["quadrature_degree"] = int(np.max(scaled.metadata()[_ESTIMATE]))
        tags = tuple(tag for tag in integral.subdomain_id() if tag != "otherwise")
        places = [tags] * bool(tags) + ["everywhere"] * ("otherwise" in integral.subdomain_id())
        markers = data.get(integral.integral_type())
        integrals += [
            integral.reconstruct(subdomain_id=place, metadata=metadata, subdomain_data=markers)
            for place in places
        ]
    return integrals


def dimension(integral: ufl.Integral) -> int:
    """The dimension of the mesh entities that an integral runs over."""
    tdim = integral.ufl_domain().topological_dimension
    return {"cell": tdim, "vertex": 0, "ridge": tdim - 2}.get(integral.integral_type(), tdim - 1)


def quadrature_points(integral: ufl.Integral) -> Array:
    """The points of an integral from ``integral_groups``, on its reference cell or facet."""
    return quadrature_rule(integral)[0]


def quadrature_rule(integral: ufl.Integral) -> tuple[Array, Array]:
    """Those points, and their weights."""
    whole = integral.ufl_domain().ufl_coordinate_element().cell_type
    cell = basix.cell.subentity_types(whole)[dimension(integral)][0]
    metadata, elements = integral.metadata(), ufl.algorithms.extract_elements(integral)
    rule = metadata.get("quadrature_rule", "default")
    for element in elements:
        if element.has_custom_quadrature:
            return element.custom_quadrature()
    if cell == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if rule == "custom":
        return np.asarray(metadata["quadrature_points"]), np.asarray(metadata["quadrature_weights"])
    if rule == "vertex":
        corners = basix.geometry(cell)
        return corners, np.full(len(corners), basix.cell.volume(cell) / len(corners))
    points, weights = create_quadrature(cell.name, metadata["quadrature_degree"], rule, [])
    return np.asarray(points), np.asarray(weights)
