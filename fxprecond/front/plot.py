"""Pictures of models and fields, as ``fx.plot``. They need Matplotlib: the extra ``plot``.

Each function draws on the axes ``ax``, or on a new figure, and returns what it drew on.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import fxprecond as fx
from fxprecond.base.arrays import Array
from fxprecond.base.errors import check_choice, check_count, wrong_kind
from fxprecond.base.parameters import Parameter, Parameters, Points
from fxprecond.front.axes import (
    ESTIMATE,
    TRUTH,
    Axes,
    Figure,
    MaxNLocator,
    Triangulation,
    finished,
    given_or_new,
    guide,
    literal,
    plt,
)
from fxprecond.front.branches import branches
from fxprecond.front.time_plots import bode, error_in_time, run_page, time_series

__all__ = [
    "bode",
    "convergence",
    "effectivity",
    "eigenvalues",
    "error_in_time",
    "field",
    "output",
    "points",
    "run_page",
    "summary",
    "time_series",
    "weights",
]

_EVEN = np.linspace(0, 1, 300)


def convergence(rom: "fx.ReducedModel", *, ax: Axes | None = None) -> Axes:
    """The worst estimate over the training points as the basis grew, beside true errors."""
    ax, report = given_or_new(ax), rom.report
    styles: dict[str, dict[str, Any]] = {
        "estimate": {"label": "worst estimate", "color": ESTIMATE, "marker": "."},
        "error": {
            "label": "true error at new snapshots",
            "color": TRUTH,
            "marker": "o",
            "mfc": "none",
        },
        "checked": {"label": "worst true error in a check", "color": "k", "marker": "x"},
    }
    for key, style in styles.items():
        known = [(s.size, getattr(s, key)) for s in report.history if getattr(s, key)]
        if known:
            ax.plot(*np.transpose(known), linestyle="-" if key == "estimate" else "", **style)
    if 0 < report.tol < np.inf:
        ax.axhline(report.tol, **guide("tolerance"))
    _whole_ticks(ax.xaxis)
    ax.set(title="Convergence", xlabel="basis size", ylabel="relative error", yscale="log")
    return finished(ax)


def effectivity(validation: "fx.Validation", *, ax: Axes | None = None) -> Axes:
    """Estimate ÷ true error, against the true error, at the points of ``fx.validate``."""
    ax, ratios = given_or_new(ax), validation.effectivity
    ax.axhspan(0.5, 2, color=ESTIMATE, alpha=0.1, linewidth=0, label="within a factor of 2")
    ax.axhline(1, color=ESTIMATE, linewidth=0.8)
    ax.scatter(np.maximum(validation.relative_error, 1e-17), ratios, s=12, color=TRUTH, zorder=3)
    ax.set(xscale="log", yscale="log", xlabel="true relative error", ylabel="estimate ÷ true error")
    if 0 < validation.tol < np.inf:
        ax.axvline(validation.tol, **guide("tolerance"))
    shown = ratios[np.isfinite(ratios) & (ratios > 0)]
    ax.set_ylim(min(0.2, shown.min(initial=1) / 1.5), max(5, shown.max(initial=1) * 1.5))
    ax.set_title(f"Effectivity at {len(ratios):,} points")
    return finished(ax)


def points(
    rom: "fx.ReducedModel", x: str | None = None, y: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """The points of the snapshots and of the factorizations, in the plane of two parameters.

    The default is the first two. A lone parameter is drawn against the order of choice.
    """
    ax, parameters = given_or_new(ax), rom.parameters
    x = x or next(name for name in parameters.names if name != y)
    y = y or next((name for name in parameters.names if name != x), None)
    _along(ax, "x", parameters[x])
    snapshots, factors = rom.report.snapshots, rom.report.factors
    kept = f"{len(factors[x])} factorizations"
    if y is None:
        heights = np.arange(1, len(snapshots[x]) + 1)
        ax.vlines(factors[x], 0, len(heights) + 1, color=TRUTH, linewidth=0.7, label=kept)
        ax.set_ylabel("order of choice")
        _whole_ticks(ax.yaxis)
    else:
        heights = snapshots[y]
        ax.scatter(factors[x], factors[y], s=60, facecolors="none", edgecolors=TRUTH, label=kept)
        _along(ax, "y", parameters[y])
    ax.scatter(snapshots[x], heights, 12, ESTIMATE, label=f"{len(heights)} snapshots", zorder=3)
    ax.set_title("Chosen points")
    return finished(ax, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=2, frameon=False)


def weights(
    model: "fx.ReducedModel | fx.InterpolatedInverse",
    against: str | None = None,
    *,
    at: Points | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The weights λ of the factorizations along one parameter; the first, by default.

    The other parameters are held at their values in ``at``, or in the middle of their ranges.
    """
    ax, against = given_or_new(ax), against or model.parameters.names[0]
    line = _line(model.parameters, against, at)
    table = model.weights(line).real
    largest = np.sort(np.argsort(-abs(table).max(axis=0))[:6])
    ax.plot(line[against], np.delete(table, largest, axis=1), color="0.75", linewidth=0.6)
    for index in largest:
        ax.plot(line[against], table[:, index], label=rf"$\lambda_{{{index + 1}}}$")
    _along(ax, "x", model.parameters[against])
    ax.set(title=f"Weights of {table.shape[1]} factorizations{_held(line, against)}", ylabel="λ")
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.16 * (high - low))  # room for the legend
    return finished(ax, ncols=3, loc="upper center")


def output(
    rom: "fx.ReducedModel",
    name: str,
    against: str | None = None,
    *,
    at: Points | None = None,
    ax: Axes | None = None,
) -> Axes:
    """An output and its estimated error along one parameter. A complex one shows its modulus.

    The default parameter is the one that the output varies most with.
    The other parameters are held at their values in ``at``, or in the middle of their ranges.
    """
    check_choice("name", name, rom.output_names)
    ax, against = given_or_new(ax), against or _most_telling(rom, name, at)
    line = _line(rom.parameters, against, at, _resolved(rom, name, against, at))
    answer = rom.solve(line)
    values, errors = answer.outputs[name], answer.output_errors[name]
    label = literal(name)
    if np.iscomplexobj(values):
        label, values = f"|{label}|", abs(values)
    ax.plot(line[against], values, color=ESTIMATE, linewidth=1.2, label="reduced model")
    band = f"± estimated error, at most {errors.max():.2g}"
    low, high = values - errors, values + errors
    ax.fill_between(line[against], low, high, color=TRUTH, alpha=0.3, linewidth=0, label=band)
    _along(ax, "x", rom.parameters[against])
    typical = np.nanmedian(abs(rom.solve(_line(rom.parameters, against, at)).outputs[name]))
    if np.nanmax(abs(values)) > 50 * typical > 0:  # peaks would flatten all the rest
        ax.set_yscale("log") if (values > 0).all() else ax.set_yscale("symlog", linthresh=typical)
    ax.set(title=f"Output {label}{_held(line, against)}", ylabel=label)
    return finished(ax)


def eigenvalues(
    rom: "fx.ReducedModel",
    against: str | None = None,
    *,
    at: Points | None = None,
    hertz: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The eigenvalues along one parameter, with a line for each mode through its crossings.

    The default parameter is the one that the last eigenvalue varies most with. The others are held
    at their values in ``at``, or in the middle of their ranges. ``hertz`` shows ``√λ / 2π``.
    """
    if rom.kind != "eigen":
        raise wrong_kind("A picture of eigenvalues", "model", rom.usage)
    ax = given_or_new(ax)
    against = against or _most_telling(rom, f"eigenvalue[{rom.count - 1}]", at)
    line = _line(rom.parameters, against, at)
    answer: Any = rom.solve(line)
    values = answer.eigenvalues + np.multiply.outer([0, -1, 1], answer.eigenvalue_errors)
    values = np.sqrt(np.maximum(values, 0)) / (2 * np.pi) if hertz else values
    numbers = branches(answer.eigenvalues, answer.coefficients)
    for number in np.unique(numbers):
        rows, modes = np.nonzero(numbers == number)
        places, (value, low, high) = line[against][rows], values[:, rows, modes]
        [drawn] = ax.plot(places, value, linewidth=1.4)
        ax.fill_between(places, low, high, color=drawn.get_color(), alpha=0.3, linewidth=0)
    _along(ax, "x", rom.parameters[against])
    ax.set_title(f"{'Frequencies' if hertz else 'Eigenvalues'}{_held(line, against)}")
    ax.set_ylabel("frequency (Hz)" if hertz else "eigenvalue")
    return finished(ax)


def field(
    solution: Any,
    *,
    part: int = 0,
    warp: Callable[[Array], Array] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A ``fem.Function`` on a 2D mesh. A vector or complex one shows its magnitude. Collective.

    Args:
        solution: The field. Every rank draws all of it. A problem's ``displacement`` is shown.
        part: Which field of a mixed or blocked solution.
        warp: Maps the mesh's coordinates ``(2, points)`` to those to draw at.
        label: For the colour bar.
    """
    if _mesh_of(solution) is None:
        raise fx.Error("A picture of a field needs a fem.Function; matrices have no mesh.")
    from fxprecond.forms.fields import triangulated

    coordinates, triangles, values = triangulated(solution, check_count("part", part, 0))
    x, y = coordinates if warp is None else warp(coordinates)
    is_plain = values.shape[1] == 1 and not values.imag.any()
    shown = values[:, 0].real if is_plain else np.linalg.norm(values, axis=1)
    ax, peak = given_or_new(ax), abs(shown).max()
    colours: dict[str, Any] = {"cmap": "inferno"}
    if min(shown.max(), -shown.min()) > 0.1 * peak:
        colours = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak}
    cells = Triangulation(x, y, triangles)
    drawn = ax.tripcolor(cells, shown, shading="gouraud", rasterized=True, **colours)
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), xlabel="x", ylabel="y")
    aspect = np.ptp(y) / np.ptp(x)
    is_true_to_scale = 0.1 < aspect < 5
    ax.set_aspect("equal" if is_true_to_scale else "auto")
    thickness = 0.05 * max(aspect, 0.3) if is_true_to_scale else 0.03
    bar = ax.inset_axes((1 + thickness, 0, thickness, 1))
    ax.figure.colorbar(drawn, cax=bar, label=label or ("" if is_plain else "magnitude"))
    return ax


def summary(rom: "fx.ReducedModel", validation: "fx.Validation", *, solution: Any = None) -> Figure:
    """All of these pictures on one page. With a 2D ``solution`` to draw, it is collective."""
    panels: list[Callable[..., object]] = [
        partial(convergence, rom),
        partial(effectivity, validation),
    ]
    if len(rom.parameters):
        panels += [partial(points, rom)]
    if hasattr(validation, "times"):
        panels += [partial(error_in_time, validation)]
    elif rom.kind == "eigen":
        panels += [partial(eigenvalues, rom)]
    else:
        panels += [partial(weights, rom)] * (rom.kind == "steady")
        panels += [partial(output, rom, name) for name in rom.output_names[:1]]
    mesh = _mesh_of(solution)
    if mesh is not None and mesh.topology.dim == mesh.geometry.dim == 2:
        several = isinstance(solution, list) or solution.ufl_element().is_mixed
        title = "Reduced solution" + ", first field" * several
        panels.append(lambda ax: field(solution, ax=ax).set_title(title))
    columns = math.ceil(len(panels) / 2)
    figure = plt.figure(figsize=(5 * columns, 8.5), layout="constrained")
    for number, draw in enumerate(panels, 1):
        draw(ax=figure.add_subplot(2, columns, number))
    figure.suptitle(
        f"{rom.size} basis vectors: worst true relative error "
        f"{validation.relative_error.max():.2g} at {len(validation.error):,} points",
        fontweight="bold",
    )
    return figure


def _mesh_of(solution: Any) -> Any:
    first = solution[0] if isinstance(solution, list) else solution
    return first.function_space.mesh if hasattr(first, "function_space") else None


def _whole_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))


def _along(ax: Axes, axis: str, parameter: Parameter) -> None:
    """Give an axis a parameter's name and scale."""
    is_log = parameter.scale == "log" and parameter.low > 0
    ax.set(**{f"{axis}label": parameter.name, f"{axis}scale": "log" if is_log else "linear"})


def _resolved(rom: "fx.ReducedModel", name: str, against: str, at: Points | None) -> Array:
    """Places along a range, made closer at each peak of an output, which may be very narrow."""
    places = _EVEN
    for _ in range(3):
        sizes = abs(rom.solve(_line(rom.parameters, against, at, places)).outputs[name])
        peaks = 1 + np.flatnonzero((sizes[1:-1] > sizes[:-2]) & (sizes[1:-1] > sizes[2:]))
        places = np.union1d(places, np.linspace(places[peaks - 1], places[peaks + 1], 18))
    return places


def _line(
    parameters: Parameters, against: str, at: Points | None, places: Array = _EVEN
) -> dict[str, Array]:
    """Points at these places, from 0 to 1, in the range of one parameter."""
    unit = np.full((len(places), len(parameters)), 0.5)
    unit[:, parameters.names.index(parameters[against].name)] = places
    middle = parameters.to_points(parameters.from_unit(unit))
    values, _ = parameters.to_values({**middle, **(at or {}), against: middle[against]})
    return parameters.to_points(values)


def _held(line: dict[str, Array], against: str) -> str:
    held = [f"{name} = {column[0]:.3g}" for name, column in line.items() if name != against]
    return f"\nat {', '.join(held[:3])}{', …' * (len(held) > 3)}" if held else ""


def _most_telling(rom: "fx.ReducedModel", name: str, at: Points | None) -> str:
    def spread(against: str) -> float:
        return np.nanstd(rom.solve(_line(rom.parameters, against, at)).outputs[name])

    free = [other for other in rom.parameters.names if other not in (at or {})]
    with warnings.catch_warnings(action="ignore"):
        return max(free or rom.parameters.names, key=spread)
