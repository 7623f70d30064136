"""The figures, drawn from plain arrays so that a stored result looks like a fresh one."""

import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxsk.core.units import DAY
from jaxsk.store.results import BURNS

Traces = Mapping[str, Mapping[str, Any]]
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")  # colour-blind safe
_GREY = "#9a9a9a"


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


class _Figure(Figure):
    """Shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(self)


def _figure(width: float, height: float) -> Figure:
    return _Figure((width, height), layout="constrained")


def _literal(text: Any) -> str:
    """A user's name, which Matplotlib must not read as mathematics or hide from a legend."""
    return "\u200b" * str(text).startswith("_") + str(text).replace("$", r"\$")


def _colours(names: Any) -> dict[str, str]:
    return {
        name: _GREY if name == "before" else _COLOURS[i % 6]
        for i, name in enumerate(sorted(names, key=lambda n: n == "before"))
    }


def _tidy(axes: Axes, x: str, y: str, title: str = "") -> None:
    axes.set(xlabel=_literal(x), ylabel=_literal(y))
    axes.set_title(_literal(title), loc="left", fontsize=11)
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        low, high = sorted(axis.get_view_interval())
        if axis.get_scale() == "log" and high < 300 * low:  # plain numbers read better here
            axis.set_major_locator(MaxNLocator(6) if high < 6 * low else LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
            axis.set_minor_formatter(NullFormatter())


def _clock(traces: Traces) -> tuple[float, str]:
    longest = max(trace["time_s"].max(initial=0) for trace in traces.values())
    return (DAY, "time, d") if longest > 2 * DAY else (1.0, "time, s")


def _length(km: float) -> tuple[float, str]:
    return (1e-3, "m") if km < 1 else (1.0, "km") if km < 5e3 else (1e3, "1000 km")


def _orbit(axes: Any, traces: Traces) -> None:
    last, colours = list(traces.values())[-1], _colours(traces)
    reference = last["display_reference_km"]
    centre = (reference.max(0) + reference.min(0)) / 2
    size = (
        max(np.abs(trace["display_position_km"] - centre).max() for trace in traces.values()) or 1.0
    )
    unit, name = _length(size)
    for label, trace in traces.items():
        axes.plot(*((trace["display_position_km"] - centre) / unit).T, color=colours[label], lw=1.6)
    axes.plot(*((reference - centre) / unit).T, "k--", lw=0.7, label="reference")
    axes.plot(
        *((last["display_position_km"][:1] - centre) / unit).T,
        "o",
        color=_COLOURS[1],
        label="start",
    )
    reach = (-size / unit, size / unit)
    axes.set(xlim=reach, ylim=reach, zlim=reach, xlabel="x", ylabel="y", zlabel="z")
    axes.set_box_aspect((1, 1, 1), zoom=0.88)
    axes.view_init(22, -38)
    axes.locator_params(nbins=4)
    axes.set_title(f"Orbit about its centre, {name}", loc="left", fontsize=11)
    axes.legend(frameon=False, loc="upper left")


def _over_time(axes: Axes, traces: Traces, what: str) -> None:
    (second, label), colours = _clock(traces), _colours(traces)
    first = next(iter(traces.values()))
    is_pulsed = first.get("is_pulsed", False)  # pulses all have one size; their mean says more
    unit, _ = _length(max(np.linalg.norm(t["error_km"], axis=1).max() for t in traces.values()) / 5)
    for key, trace in traces.items():
        time = trace["time_s"] / second
        style: dict[str, Any] = {"color": colours[key], "label": _literal(key), "lw": 1.0}
        if what == "error":
            axes.plot(time, np.linalg.norm(trace["error_km"], axis=1) / min(unit, 1.0), **style)
        elif what == "fuel":
            axes.plot(time, trace["delta_v_m_s"], color=colours[key], lw=1.6)
        else:
            size = np.linalg.norm(trace["command" if is_pulsed else "thrust"], axis=1)
            marks: Any = {"ls": "", "marker": "o", "ms": 4} if trace[BURNS] else {"lw": 0.6}
            axes.plot(time, np.where(size > 0, size, np.nan), **(style | marks))
    if what != "fuel" and any(np.any(line.get_ydata() > 0) for line in axes.lines):  # type: ignore[operator]
        axes.set_yscale("log")
        axes.set_ylim(bottom=max(axes.get_ylim()[0], 1e-8 * axes.get_ylim()[1]))
    for index, (onset, end) in enumerate(first["faults_s"] / second):
        axes.axvspan(
            onset,
            min(end, axes.get_xlim()[1]),
            color=_COLOURS[1],
            alpha=0.15,
            lw=0,
            label="fault" * (index == 0),
        )
    if what == "error" and first["score_from_s"]:
        axes.axvline(first["score_from_s"] / second, color="k", lw=0.7, ls=":", label="scored from")
    thrust = "Thrust, commanded mean over each sample" if is_pulsed else "Thrust"
    titles = {
        "error": ("Position error", "m" if unit < 1 else "km"),
        "fuel": ("Fuel spent", "m/s"),
        "thrust": ("Burns", "m/s") if first[BURNS] else (thrust, "m/s²"),
    }
    _tidy(axes, label, titles[what][1], titles[what][0])
    if what == "error":
        axes.legend(ncols=2)


def _progress(axes: Axes, summary: Mapping[str, Any]) -> None:
    trace = np.array(summary["trace"], float).reshape(-1, 2)
    steps, outside = np.arange(len(trace)), trace[:, 1] > 0.01
    axes.plot(steps, trace[:, 0], color=_COLOURS[0])
    if outside.any():
        axes.plot(
            steps[outside],
            trace[outside, 0],
            "o",
            ms=3,
            color=_COLOURS[1],
            label="over a limit by 1 %",
        )
        axes.legend()
    if len(trace) and np.nanmin(np.r_[trace[:, 0], 1]) > 0:
        axes.set_yscale("log")
    _tidy(axes, "iteration", summary["objective"]["metric"], "Objective on the training draws")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def runs(traces: Traces, tuning: Mapping[str, Any] | None = None) -> Figure:
    """The orbit, with error, thrust and fuel through time; for a tune, its progress too."""
    figure = _figure(12.5, 7)
    traces = {name: trace for name, trace in traces.items() if len(trace["time_s"])}
    panels = figure.subplot_mosaic(
        [["orbit", "error", "thrust"], ["orbit", "fuel", "progress" if tuning else "fuel"]],
        per_subplot_kw={"orbit": {"projection": "3d"}},
    )
    _orbit(panels["orbit"], traces)
    for what in ("error", "thrust", "fuel"):
        _over_time(panels[what], traces, what)
    if tuning:
        _progress(panels["progress"], tuning)
    return figure


def distributions(batches: Mapping[str, Mapping[str, Any]]) -> Figure:
    """The share of all runs at or under each value, so failures make a curve stop short."""
    figure, colours = _figure(12.5, 3.8), _colours(batches)
    shown = [
        m
        for m in ("delta_v_m_s", "mean_error_km", "max_error_km")
        if all(m in c for c in batches.values())
    ]
    for axes, metric in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True):
        for name, columns in batches.items():
            values = np.sort(columns[metric][columns["status"] == "ok"])
            failed = len(columns[metric]) - len(values)
            share = np.arange(len(values) + 1) / len(columns[metric])
            label = _literal(name) + f" ({failed:,} failed)" * bool(failed)
            axes.step(
                np.r_[values[:1], values],
                share[: 2 * len(values)],
                where="post",
                color=colours[name],
                label=label,
            )
        if 0 < 10 * axes.dataLim.x0 < axes.dataLim.x1:
            axes.set_xscale("log")
        axes.set_ylim(0, 1.02)
        _tidy(axes, metric, "share of runs at or under")
    figure.axes[0].legend(frameon=False)
    return figure


def grid(summary: Mapping[str, Any]) -> Figure:
    """Mean fuel and error over one or two gains. A point where any run failed is left blank."""
    figure, names = _figure(12.5, 4.6), list(summary["axes"])
    values = [np.array(axis) for axis in summary["axes"].values()]
    for axes, metric in zip(figure.subplots(1, 2), ("delta_v_m_s", "mean_error_km"), strict=True):
        means = np.where(summary["failed"], np.nan, np.array(summary["means"][metric], float))
        if len(names) == 1:
            axes.plot(values[0], means, "o-", color=_COLOURS[0])
            _tidy(axes, names[0], metric)
            continue
        norm = LogNorm() if np.any(means > 0) else None
        figure.colorbar(
            axes.imshow(means.T, origin="lower", aspect="auto", norm=norm), ax=axes, label=metric
        )
        for axis, ticks in zip((axes.xaxis, axes.yaxis), values, strict=True):
            every = len(ticks) // 9 + 1
            axis.set_ticks(range(0, len(ticks), every), [f"{tick:.3g}" for tick in ticks[::every]])
        axes.set(
            xlabel=names[0], ylabel=names[1], title="The mean over the runs; blank where any failed"
        )
    return figure


def front(summary: Mapping[str, Any]) -> Figure:
    figure, colours = _figure(7.5, 4.8), _colours(summary["fronts"])
    axes = figure.subplots()
    for name, points in summary["fronts"].items():
        table = np.array([[p["reached"], p["objective"], p["feasible"]] for p in points], float)
        met = table[:, 2] == 1
        axes.plot(*table[met, :2].T, "o-", color=colours[name], label=_literal(name))
        slack = met & ~np.array([p.get("binds", True) for p in points])
        if slack.any():
            label = f"{_literal(name)}, limit does not bind"
            axes.plot(*table[slack, :2].T, "o", ms=11, mfc="none", color=colours[name], label=label)
        if not met.all():
            axes.plot(
                *table[~met, :2].T,
                "x",
                color=colours[name],
                label=f"{_literal(name)}, limit missed",
            )
    if axes.dataLim.x0 > 0 and axes.dataLim.y0 > 0:
        axes.set(xscale="log", yscale="log")
    _tidy(axes, summary["metric"], summary["objective"], "Tuned at each limit, on fresh draws")
    axes.legend(frameon=False)
    return figure


def schedule(trace: Mapping[str, Any]) -> Figure:
    """Each gain's factor against time, and against each input along the same run."""
    inputs, (second, label) = list(trace["input_names"]), _clock({"": trace})
    figure = _figure(12.5, 6.4)
    panels = figure.subplot_mosaic([["time"] * len(inputs), inputs], sharey=True)  # type: ignore[arg-type]
    for index, (gain, factors) in enumerate(
        zip(trace["gain_names"], trace["factors"].T, strict=True)
    ):
        colour = _COLOURS[index % 6]
        panels["time"].semilogy(
            trace["time_s"] / second, factors, color=colour, lw=0.8, label=_literal(gain)
        )
        for name, values in zip(inputs, trace["inputs"].T, strict=True):
            panels[name].plot(
                values, factors, ".", color=colour, ms=1.5, alpha=0.4, rasterized=True
            )
    _tidy(panels["time"], label, "factor on the base gain", "What the schedule does")
    panels["time"].legend(frameon=False, ncols=3)
    for name in inputs:
        is_level = name in ("error", "innovation", "disturbance")
        _tidy(
            panels[name],
            f"log10 {name} / usual" if is_level else name,
            "factor" * (name == inputs[0]),
        )
    return figure
