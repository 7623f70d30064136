"""The figures, drawn from plain arrays so that a stored result looks like a fresh one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D

from jaxsk.core import words
from jaxsk.core.metric_table import MARGINS
from jaxsk.report.box_figures import draw_slot, draw_track
from jaxsk.report.style import COLOURS, colours_for, literal, new_figure, tidy
from jaxsk.report.summaries import FrontSummary, GridSummary, RankingSummary, TuningSummary
from jaxsk.report.traces import Trace

Traces = Mapping[str, Trace]
#: The nearest body is drawn within the first of these, in orbit widths; others within the second.
_NEAR = 6
_ALSO_NEAR = 2
#: A curve's unit is chosen for this quantile of its values, not for a brief peak.
_TYPICAL = 0.9
#: The foot of a logarithmic axis is at least this share of its top, or near-zeros would fill it.
_DEEPEST = 1e-8
#: The share by which an iteration must exceed a limit to be marked, as the legend says.
_OVER = 0.01
#: Values that span more than this ratio get a logarithmic axis, or the small ones would bunch.
_WIDE = 10
#: More labels on a grid's axis would run together.
_MOST_TICKS = 9
_SOUND_BAR: dict[str, Any] = {"color": COLOURS[0]}
_UNSOUND_BAR: dict[str, Any] = {"fc": "none", "ec": COLOURS[1], "hatch": "//"}
#: The title and the marks that suit each unit of thrust.
_THRUST_STYLES: dict[str, tuple[str, dict[str, Any]]] = {
    "m/s": ("Burns", {"ls": "", "marker": "o", "ms": 4}),
    "m/s^2": ("Thrust", {"lw": 0.6}),
}


def axis_unit(metric: str, values: object) -> tuple[float, str]:
    """The size of the display unit that suits these values, and the label for their axis."""
    sizes = np.abs(np.array(values, float))
    typical = float(np.median(sizes[np.isfinite(sizes)])) if np.isfinite(sizes).any() else 0.0
    unit, name = words.display_unit(typical, words.unit_of(metric))
    return unit, f"{words.label(metric)}, {name}" if name else words.label(metric)


def time_unit(traces: Traces) -> tuple[float, str]:
    longest = max(trace["time_s"].max(initial=0) for trace in traces.values())
    unit, name = words.display_unit(longest, "s")
    return unit, f"time, {name}"


def _length_unit(km: float) -> tuple[float, str]:
    if km < 1:
        return 1e-3, "m"
    return (1.0, "km") if km < 5e3 else (1e3, "1000 km")


def _near_bodies(trace: Trace) -> dict[str, np.ndarray]:
    """The bodies that can be drawn without shrinking the orbit to a speck."""
    reference = trace["display_reference_km"]
    width = np.ptp(reference, axis=0).max()
    middle = reference.mean(0)
    bodies = dict(zip(trace.get("body_names", ()), trace.get("bodies_km", ()), strict=True))
    away = {name: np.abs(place - middle).max() for name, place in bodies.items()}
    reach = np.clip(min(away.values(), default=0.0), _ALSO_NEAR * width, _NEAR * width)
    return {name: place for name, place in bodies.items() if away[name] <= reach}


def _draw_orbit(axes: Axes3D, traces: Traces) -> None:
    last = list(traces.values())[-1]
    colours = colours_for(traces)
    reference = last["display_reference_km"]
    positions = [trace["display_position_km"] for trace in traces.values()]
    near = _near_bodies(last)
    shown = np.vstack([reference, *positions, *near.values()])
    centre = (shown.max(0) + shown.min(0)) / 2
    size = np.abs(shown - centre).max() or 1.0
    unit, name = _length_unit(size)
    for body, place in near.items():
        axes.plot(*((place - centre) / unit)[:, None], "o", color="#555555", ms=8)
        axes.text(*((place - centre) / unit), f"  {literal(body)}", va="bottom")
    for label, position in zip(traces, positions, strict=True):
        axes.plot(*((position - centre) / unit).T, color=colours[label], lw=1.6)
    axes.plot(*((reference - centre) / unit).T, "k--", lw=0.7, label="reference")
    axes.plot(*((positions[-1][:1] - centre) / unit).T, "o", color=COLOURS[1], label="start")
    span = (-size / unit, size / unit)
    axes.set(xlim=span, ylim=span, zlim=span, xlabel="x", ylabel="y", zlabel="z")
    axes.set_box_aspect((1, 1, 1), zoom=0.88)
    axes.view_init(22, -38)
    axes.locator_params(nbins=4)
    axes.set_title(f"Orbit, in {name} from the view's centre", loc="left", fontsize=11)
    axes.legend(frameon=False, loc="upper left")


def _draw_over_time(axes: Axes, traces: Traces, what: str) -> None:
    """Draw `what` against time: the `error`, the `fuel` or the `thrust` of each trace."""
    time_size, time_label = time_unit(traces)
    colours = colours_for(traces)
    first = next(iter(traces.values()))
    thrust_unit = str(first["thrust_unit"])
    heading, marks = _THRUST_STYLES[thrust_unit]
    thrust = heading, "thrust", thrust_unit
    if first.get("is_pulsed", False):  # pulses all have one size; their mean says more
        thrust = "Thrust commanded, sample mean", "command", thrust_unit
    title, column, stored_unit = {
        "error": ("Position error", "error_km", "km"),
        "fuel": ("Fuel spent", "delta_v_m_s", "m/s"),
        "thrust": thrust,
    }[what]
    sizes = {key: np.linalg.norm(np.c_[trace[column]], axis=1) for key, trace in traces.items()}
    typical = max(np.quantile(size, _TYPICAL) or size.max() for size in sizes.values())
    unit, unit_name = words.display_unit(typical, stored_unit)
    for key, trace in traces.items():
        time = trace["time_s"] / time_size
        size = sizes[key] / unit
        style: dict[str, Any] = {"color": colours[key], "label": literal(key), "lw": 1.0}
        if what == "error":
            axes.plot(time, size, **style)
        elif what == "fuel":
            axes.plot(time, size, color=colours[key], lw=1.6)
        else:
            axes.plot(time, np.where(size > 0, size, np.nan), **(style | marks))
    if what != "fuel" and any(np.any(line.get_ydata() > 0) for line in axes.lines):  # type: ignore[operator]
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], _DEEPEST * axes.get_ylim()[1]))
    for index, (onset, end) in enumerate(first["faults_s"] / time_size):
        shown_end = min(end, axes.get_xlim()[1])
        label = "fault" if index == 0 else ""
        axes.axvspan(onset, shown_end, color=COLOURS[1], alpha=0.15, lw=0, label=label)
    if what == "error" and first["score_from_s"]:
        score_from = float(first["score_from_s"] / time_size)
        axes.axvline(score_from, color="k", lw=0.7, ls=":", label="scored from")
    tidy(axes, time_label, unit_name, title)
    if what == "error":
        axes.legend(ncols=2)


def _draw_progress(axes: Axes, tuning: TuningSummary) -> None:
    objective, excess = np.array(tuning.trace, float).reshape(-1, 2).T
    unit, name = axis_unit(tuning.objective.metric, objective)
    objective /= unit
    steps = np.arange(len(objective))
    outside = excess > _OVER
    axes.plot(steps, objective, color=COLOURS[0])
    if outside.any():
        label = "over a limit by 1 %"
        axes.plot(steps[outside], objective[outside], "o", ms=3, color=COLOURS[1], label=label)
        axes.legend()
    if len(objective) and np.nanmin(np.r_[objective, 1]) > 0:
        axes.set_yscale("log")
    tidy(axes, "iteration", name, "Objective on the training draws")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def runs(traces: Traces, tuning: TuningSummary | None = None) -> Figure:
    """Draw the orbit or box, the error, thrust and fuel against time, and any tune's progress."""
    figure = new_figure(12.5, 7)
    traces = {name: trace for name, trace in traces.items() if len(trace["time_s"])}
    last = "progress" if tuning else "fuel"
    if all("latitude_error_deg" in trace for trace in traces.values()):
        top: Any = ["inclination", "eccentricity", "drift"]
        panels = figure.subplot_mosaic([top, ["error", "fuel", "progress" if tuning else "thrust"]])
        draw_slot(panels, traces, time_unit(traces))
        over_time = ["fuel"] if tuning else ["fuel", "thrust"]
    elif all("ground_track_error_km" in trace for trace in traces.values()):
        panels = figure.subplot_mosaic([["track", "track", "thrust"], ["error", "fuel", last]])
        draw_track(panels["track"], traces, time_unit(traces))
        over_time = ["error", "thrust", "fuel"]
    else:
        mosaic: Any = [["orbit", "error", "thrust"], ["orbit", "fuel", last]]
        panels = figure.subplot_mosaic(mosaic, per_subplot_kw={"orbit": {"projection": "3d"}})
        _draw_orbit(panels["orbit"], traces)
        over_time = ["error", "thrust", "fuel"]
    for what in over_time:
        _draw_over_time(panels[what], traces, what)
    if tuning:
        _draw_progress(panels["progress"], tuning)
    return figure


def distributions(batches: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """Draw the share of all runs at or under each value. Failed runs make a curve stop short."""
    figure = new_figure(12.5, 3.8)
    colours = colours_for(batches)
    wanted = ("delta_v_m_s", "mean_error_km", "max_error_km")
    shown = [metric for metric in wanted if all(metric in batch for batch in batches.values())]
    for axes, metric in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        unit, heading = axis_unit(metric, np.concatenate([c[metric] for c in batches.values()]))
        for name, columns in batches.items():
            values = np.sort(columns[metric][columns["status"] == "ok"]) / unit
            failed = len(columns[metric]) - len(values)
            share = np.arange(len(values) + 1) / len(columns[metric])
            label = f"{literal(name)} ({failed:,} failed)" if failed else literal(name)
            edges = np.r_[values[:1], values]
            axes.step(edges, share[: len(edges)], where="post", color=colours[name], label=label)
        if 0 < _WIDE * axes.dataLim.x0 < axes.dataLim.x1:
            axes.set_xscale("log")
        axes.set_ylim(0, 1.02)
        tidy(axes, heading, "share of runs at or under")
    figure.axes[0].legend(frameon=False)
    return figure


def grid(summary: GridSummary) -> Figure:
    """Draw mean fuel and error over one or two gains. A point where any run failed is blank."""
    figure = new_figure(12.5, 4.6)
    names = list(summary.axes)
    values = [np.array(axis) for axis in summary.axes.values()]
    for axes, metric in zip(figure.subplots(1, 2), ("delta_v_m_s", "mean_error_km"), strict=True):
        means = np.where(summary.failed, np.nan, np.array(summary.means[metric], float))
        unit, heading = axis_unit(metric, means)
        means /= unit
        if len(names) == 1:
            axes.plot(values[0], means, "o-", color=COLOURS[0])
            tidy(axes, names[0], heading)
            continue
        norm = LogNorm() if np.any(means > 0) else None
        image = axes.imshow(means.T, origin="lower", aspect="auto", norm=norm)
        figure.colorbar(image, ax=axes, label=heading)
        for axis, ticks in zip((axes.xaxis, axes.yaxis), values, strict=True):
            every = len(ticks) // _MOST_TICKS + 1
            axis.set_ticks(range(0, len(ticks), every), [f"{tick:.3g}" for tick in ticks[::every]])
        title = "The mean over the runs; blank where any failed"
        axes.set(xlabel=names[0], ylabel=names[1], title=title)
    return figure


def front(summary: FrontSummary) -> Figure:
    figure = new_figure(7.5, 4.8)
    colours = colours_for(summary.fronts)
    axes = figure.subplots()
    all_points = [point for points in summary.fronts.values() for point in points]
    x_unit, x_label = axis_unit(summary.metric, [point.reached for point in all_points])
    y_unit, y_label = axis_unit(summary.objective, [point.objective for point in all_points])
    for name, points in summary.fronts.items():
        x = np.array([point.reached for point in points], float) / x_unit
        y = np.array([point.objective for point in points], float) / y_unit
        met = np.array([point.feasible for point in points], bool)
        axes.plot(x[met], y[met], "o-", color=colours[name], label=literal(name))
        slack = met & ~np.array([point.binds for point in points])
        if slack.any():
            label = f"{literal(name)}, limit does not bind"
            axes.plot(x[slack], y[slack], "o", ms=11, mfc="none", color=colours[name], label=label)
        if not met.all():
            label = f"{literal(name)}, limit missed"
            axes.plot(x[~met], y[~met], "x", color=colours[name], label=label)
    if axes.dataLim.x0 > 0 and axes.dataLim.y0 > 0:
        axes.set(xscale="linear" if summary.metric in MARGINS else "log", yscale="log")
    tidy(axes, x_label, y_label, "Tuned at each limit, on fresh draws")
    axes.legend(frameon=False)
    return figure


def ranking(summary: RankingSummary) -> Figure:
    """Draw each law's objective as a bar with its 95 % interval, the best at the top."""
    laws = summary.laws
    figure = new_figure(7.5, 1.3 + 0.5 * len(laws))
    axes = figure.subplots()
    metric = summary.objective.metric
    unit, heading = axis_unit(metric, [law.objective for law in laws])
    for place, law in enumerate(laws):
        value, *ends = np.array([law.objective, *(law.ci95 or [None, None])], float) / unit
        is_sound = law.feasible and not law.failed
        style = _SOUND_BAR if is_sound else _UNSOUND_BAR
        axes.barh(place, value, 0.6, **style)
        axes.plot(ends, [place, place], "k|-", lw=1.2)
        remark = "" if law.feasible else ", limits not met"
        remark += f", {law.failed:,} runs failed" if law.failed else ""
        tip = np.nanmax([0.0, value, *ends])
        axes.text(tip, place, f"  {words.figure(metric, law.objective)}{remark}", va="center")
    axes.set_yticks(range(len(laws)), [literal(law.controller) for law in laws])
    axes.invert_yaxis()
    axes.margins(x=0.3)
    title = "The tuned laws"
    if summary.runs > 1:
        heading += f", {words.statistic(summary.objective.over)}"
        title += f" on the same {summary.runs:,} draws, with 95 % intervals"
    tidy(axes, heading, "", title)
    axes.grid(False, axis="y")
    return figure
