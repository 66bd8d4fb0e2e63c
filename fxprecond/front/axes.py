"""Matplotlib, and the look that all pictures share."""

from typing import Any

from fxprecond.base.errors import Error

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter
    from matplotlib.tri import Triangulation
except ModuleNotFoundError as error:
    raise Error("Pictures need Matplotlib. Install it: pip install matplotlib") from error

__all__ = ["Axes", "Figure", "MaxNLocator", "Triangulation", "plt"]

ESTIMATE, TRUTH, _GUIDE = "#0072b2", "#d55e00", "0.35"


def given_or_new(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(5.5, 4.2), layout="constrained")[1] if ax is None else ax


def literal(name: str) -> str:
    """A user's name, which Matplotlib would set as mathematics between two dollar signs."""
    return name.replace("$", r"\$")


def guide(label: str | None) -> dict[str, Any]:
    return {"color": _GUIDE, "linestyle": "--", "linewidth": 1, "label": label}


def finished(ax: Axes, **legend: Any) -> Axes:
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        # Over few decades, Matplotlib's own labels run into each other.
        if axis.get_scale() == "log" and high < 200 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(NullFormatter())
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    if ax.get_legend_handles_labels()[0]:  # a projection on a given basis has no history
        ax.legend(fontsize="small", **legend)
    return ax
