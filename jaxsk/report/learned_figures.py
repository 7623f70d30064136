"""What networks have learned: a schedule along a run, and a family's gains."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxsk.control.monitor import LEVELS
from jaxsk.core import words
from jaxsk.core.text import Summary
from jaxsk.report.figures import clock, named
from jaxsk.report.style import COLOURS, literal, new_figure, tidy
from jaxsk.report.traces import Trace
from jaxsk.summaries.family import input_label, surplus

_DASHES = ("-", "--", ":")
#: Of panels. More would be too narrow for their labels.
_MOST_IN_A_ROW = 6


def _pen(index: int) -> dict[str, Any]:
    lap, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "ls": _DASHES[lap % len(_DASHES)]}


def schedule(trace: Trace) -> Figure:
    """The factors, and any residual's weights: against time, and against each input."""
    inputs = list(trace["input_names"])
    second, label = clock({"": trace})
    kinds = [
        ("factors", "gain_names", "log", "factor on the base gain"),
        ("weights", "weight_names", "linear", "weight in the residual"),
    ]
    kinds = [kind for kind in kinds if len(trace.get(kind[1], ()))]
    rows = math.ceil(len(inputs) / _MOST_IN_A_ROW)
    blanks = ["."] * (-len(inputs) % rows)
    grid = np.reshape([*inputs, *blanks], (rows, -1)).tolist()
    figure = new_figure(12.5, 2.8 * (1 + rows) * len(kinds))
    parts = figure.subfigures(len(kinds), squeeze=False)[:, 0]
    for part, (column, names, scale, heading) in zip(parts, kinds, strict=True):
        panels = part.subplot_mosaic([[""] * len(grid[0]), *grid], sharey=True)
        panels[""].set_yscale(scale)
        for index, (name, values) in enumerate(zip(trace[names], trace[column].T, strict=True)):
            panels[""].plot(
                trace["time_s"] / second, values, lw=0.9, label=literal(name), **_pen(index)
            )
            dots = {"color": _pen(index)["color"], "ms": 1.5, "alpha": 0.4, "rasterized": True}
            for signal, levels in zip(inputs, trace["inputs"].T, strict=True):
                panels[signal].plot(levels, values, ".", **dots)
        tidy(panels[""], label, heading, "What the schedule does" * (part is parts[0]))
        part.legend(frameon=False, ncols=5, loc="outside lower center")
        for signal in inputs:
            tidy(panels[signal], signal + "\nlog10 over usual" * (signal in LEVELS), "")
    return figure


def family(summary: Summary) -> Figure:
    """The gains along each input, and the objective beside that of tuning each mission alone."""
    inputs = summary["inputs"]
    missions = [m for m in summary["missions"] if surplus(m) is not None]
    figure = new_figure(12.5, 7.2 if missions else 4.0)
    top, *rest = figure.subfigures(2 if missions else 1, squeeze=False)[:, 0]
    panels = top.subplots(1, len(inputs), sharey=True, squeeze=False)[0]
    for axes, each in zip(panels, inputs, strict=True):
        size, unit = words.suited(np.abs(each["values"]).max(), each["unit"])
        for index, (gain, factors) in enumerate(each["factors"].items()):
            axes.plot(np.array(each["values"]) / size, factors, label=literal(gain), **_pen(index))
        axes.set(xscale="log" if each["is_log"] else "linear", yscale="log")
    for axes, each in zip(panels, inputs, strict=True):
        unit = words.suited(np.abs(each["values"]).max(), each["unit"])[1]
        heading = "gain over that of the central mission" * (axes is panels[0])
        tidy(axes, input_label(each["name"]) + f", {unit}" * bool(unit), heading)
    top.legend(
        *panels[0].get_legend_handles_labels(), frameon=False, ncols=5, loc="outside upper left"
    )
    for bottom in rest:
        axes = bottom.subplots()
        alone = np.array([m["alone"]["value"] for m in missions])
        size, heading = named(summary["objective"]["metric"], alone)
        shares, met = (
            np.array([f(m) for m in missions]) for f in (surplus, lambda m: m["feasible"])
        )
        for rows, mark, text in ((met, "o", "limits met"), (~met, "x", "limits not met")):
            if rows.any():
                axes.plot(alone[rows] / size, 100 * shares[rows], mark, label=text)
        axes.axhline(0, color="k", lw=0.7)
        title = "The network on missions that it never saw"
        tidy(axes, f"tuned alone: {heading}", "more than tuned alone, %", title)
        axes.legend(frameon=False)
    return figure
