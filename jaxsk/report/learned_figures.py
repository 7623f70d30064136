"""Figures of what networks have learned: a schedule along a run, and a family's gains."""

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxsk.control.monitor import LOG_SIGNALS
from jaxsk.core import words
from jaxsk.report.figures import axis_unit, time_unit
from jaxsk.report.style import COLOURS, literal, new_figure, tidy
from jaxsk.report.summaries import FamilySummary
from jaxsk.report.text.family import input_label
from jaxsk.report.traces import Trace

_DASHES = ("-", "--", ":")
#: More panels in a row would be too narrow for their labels.
_MOST_IN_A_ROW = 6


def _line_style(index: int) -> dict[str, Any]:
    lap, colour = divmod(index, len(COLOURS))
    return {"color": COLOURS[colour], "ls": _DASHES[lap % len(_DASHES)]}


def schedule(trace: Trace) -> Figure:
    """Draw the gains' factors and any residual's weights, against time and against each input."""
    inputs = list(trace["input_names"])
    time_size, time_label = time_unit({"": trace})
    times = trace["time_s"] / time_size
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
            style = _line_style(index)
            panels[""].plot(times, values, lw=0.9, label=literal(name), **style)
            dots = {"color": style["color"], "ms": 1.5, "alpha": 0.4, "rasterized": True}
            for signal, levels in zip(inputs, trace["inputs"].T, strict=True):
                panels[signal].plot(levels, values, ".", **dots)
        tidy(panels[""], time_label, heading, "What the schedule does" if part is parts[0] else "")
        part.legend(frameon=False, ncols=5, loc="outside lower center")
        for signal in inputs:
            label = f"{signal}\nlog10 over usual" if signal in LOG_SIGNALS else signal
            tidy(panels[signal], label, "")
    return figure


def family(summary: FamilySummary) -> Figure:
    """Draw the gains along each input, and the objective beside that of missions tuned alone."""
    compared = [x for x in summary.missions if x.surplus is not None]
    figure = new_figure(12.5, 7.2 if compared else 4.0)
    top, *rest = figure.subfigures(2 if compared else 1, squeeze=False)[:, 0]
    panels = top.subplots(1, len(summary.inputs), sharey=True, squeeze=False)[0]
    labels = []
    for axes, each in zip(panels, summary.inputs, strict=True):
        size, unit = words.display_unit(np.abs(each.values).max(), each.unit)
        labels.append(f"{input_label(each)}, {unit}" if unit else input_label(each))
        values = np.array(each.values) / size
        for index, (gain, factors) in enumerate(each.factors.items()):
            axes.plot(values, factors, label=literal(gain), **_line_style(index))
        axes.set(xscale="log" if each.is_log else "linear", yscale="log")
    for axes, label in zip(panels, labels, strict=True):  # once all have set the shared range
        tidy(axes, label, "gain over that of the central mission" if axes is panels[0] else "")
    lines, names = panels[0].get_legend_handles_labels()
    top.legend(lines, names, frameon=False, ncols=5, loc="outside upper left")
    if compared:
        axes = rest[0].subplots()
        alone = np.array([x.alone.value for x in compared if x.alone], float)
        shares = np.array([x.surplus for x in compared], float)
        met = np.array([x.feasible for x in compared])
        size, heading = axis_unit(summary.objective.metric, alone)
        for rows, mark, text in ((met, "o", "limits met"), (~met, "x", "limits not met")):
            if rows.any():
                axes.plot(alone[rows] / size, 100 * shares[rows], mark, label=text)
        axes.axhline(0, color="k", lw=0.7)
        title = "The network on missions that it never saw"
        tidy(axes, f"tuned alone: {heading}", "more than tuned alone, %", title)
        axes.legend(frameon=False)
    return figure
