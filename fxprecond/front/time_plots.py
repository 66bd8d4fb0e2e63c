"""Pictures of runs in time and of frequency responses. ``fx.plot`` has them."""

import math
from typing import Any

import numpy as np

import fxprecond as fx
from fxprecond.base.errors import check_choice
from fxprecond.front.axes import (
    ESTIMATE,
    TRUTH,
    Axes,
    Figure,
    finished,
    given_or_new,
    guide,
    literal,
    plt,
)

#: The most outputs on one page.
_PANELS = 8


def time_series(run: Any, name: str, *, full: Any = None, ax: Axes | None = None) -> Axes:
    """An output of ``rom.simulate`` with its error band, a line for each point.

    ``full`` is a run of ``problem.simulate`` to compare with.
    """
    if not hasattr(run, "times") or not hasattr(run, "output_errors"):
        raise fx.Error(f"Expected the result of rom.simulate; got {type(run).__name__}.")
    check_choice("name", name, run.outputs)
    ax = given_or_new(ax)
    values, errors = np.atleast_2d(run.outputs[name], run.output_errors[name])
    band = f"± estimated error, at most {errors[np.isfinite(errors)].max(initial=0):.2g}"
    for index, (line, width) in enumerate(zip(values, errors, strict=True)):
        model, band = ("reduced model", band) if index == 0 else ("", "")
        ax.plot(run.times, line, color=ESTIMATE, linewidth=1.2, label=model)
        low, high = line - width, line + width
        ax.fill_between(run.times, low, high, color=TRUTH, alpha=0.3, linewidth=0, label=band)
    if full is not None:
        ax.plot(full.times, full.outputs[name], "k:", linewidth=1.2, label="full simulation")
    label = literal(name)
    ax.set(title=f"Output {label}", xlabel="time", ylabel=label, xlim=run.times[[0, -1]])
    return finished(ax)


def bode(response: Any, name: str, input: str | None = None, *, ax: Axes | None = None) -> Axes:
    """An output's gain and phase from ``rom.frequency_response``, for one input or for each.

    Returns the axes of the gain. Those of the phase take the lower third of their place.
    """
    if not hasattr(response, "frequencies"):
        raise fx.Error(f"Expected a rom.frequency_response; got {type(response).__name__}.")
    check_choice("name", name, response.outputs)
    if input is not None:
        check_choice("input", input, response.outputs[name])
    ax, frequencies = given_or_new(ax), np.atleast_1d(response.frequencies)
    if (place := ax.get_subplotspec()) is None:
        lower = ax.inset_axes((0, -0.55, 1, 0.5), sharex=ax)
    else:
        halves = place.subgridspec(2, 1, height_ratios=(2, 1))
        ax.set_subplotspec(halves[0])
        lower = ax.figure.add_subplot(halves[1], sharex=ax)
    order = np.argsort(frequencies)[(frequencies <= 0).sum() :]
    for index, source in enumerate([input] if input else response.outputs[name]):
        values, errors = (
            np.reshape(table[name][source], (-1, len(frequencies)))[:, order]
            for table in (response.outputs, response.output_errors)
        )
        style: dict[str, Any] = {
            "color": (ESTIMATE, TRUTH, *(f"C{k}" for k in range(2, 10)))[index % 10]
        }
        gains = abs(values)
        lines = ax.plot(frequencies[order], gains.T, linewidth=1.2, **style)
        lines[0].set_label(f"from {literal(source)}")
        for gain, width in zip(gains, errors, strict=True):
            low = np.maximum(gain - width, gain / 10)
            ax.fill_between(frequencies[order], low, gain + width, alpha=0.25, linewidth=0, **style)
        phases = np.degrees(np.unwrap(np.angle(values)))
        lower.plot(frequencies[order], phases.T, linewidth=1.2, **style)
    title = f"Response of {literal(name)}, ± its error"
    ax.set(title=title, xscale="log", yscale="log", ylabel="gain")
    ax.tick_params(labelbottom=False)
    finished(lower).set(xlabel="frequency", ylabel="phase (°)")
    return finished(ax)


def error_in_time(validation: Any, *, ax: Axes | None = None) -> Axes:
    """The true error and its estimate at each instant, in the worst run of ``fx.validate``."""
    ax, worst = given_or_new(ax), np.argmax(validation.relative_error)
    scale = validation.relative_error[worst] / (validation.error[worst] or 1)
    ax.plot(validation.times, scale * validation.error_in_time[worst], color=TRUTH, label="true")
    estimate = scale * validation.estimate_in_time[worst]
    ax.plot(validation.times, estimate, color=ESTIMATE, linewidth=0.8, label="estimated")
    if validation.tol:
        ax.axhline(validation.tol, **guide("tolerance"))
    ax.set(title="Error in the worst run", xlabel="time", ylabel="error ÷ peak of the solution")
    return finished(ax)


def run_page(run: Any) -> Figure:
    """The first few outputs of a run, and its estimated error."""
    names = list(run.outputs)[:_PANELS]
    columns = math.ceil((len(names) + 1) / 3)
    rows = math.ceil((len(names) + 1) / columns)
    figure = plt.figure(figsize=(8 * columns**0.7, 3 * rows), layout="constrained")
    for number, name in enumerate(names, 1):
        time_series(run, name, ax=figure.add_subplot(rows, columns, number))
    ax = figure.add_subplot(rows, columns, len(names) + 1)
    ax.plot(run.times, run.relative_error.T, color=TRUTH, linewidth=1)
    finished(ax).set(title="Estimated error ÷ peak of the solution", xlabel="time")
    ax.set_xlim(run.times[[0, -1]])
    return figure
