"""The panels that an operator draws for a geostationary slot or for a ground track."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from jaxsk.core.units import DAY
from jaxsk.report.style import COLOURS, colours_for, literal, tidy
from jaxsk.report.traces import Trace

Traces = Mapping[str, Trace]
#: The cosine of the angle from the ascending node within which the track's error is that at it.
_AT_NODE = 0.98
_LIMIT: dict[str, Any] = {"color": "k", "lw": 0.8, "ls": "--"}


def draw_slot(panels: Mapping[str, Axes], traces: Traces, time: tuple[float, str]) -> None:
    """`time` is the size of the time axis's unit, and its label."""
    colours = colours_for(traces)
    last = list(traces.values())[-1]
    for name, trace in traces.items():
        style: dict[str, Any] = {"color": colours[name], "lw": 1.0}
        curves = {
            "inclination": _daily_means(trace, "inclination_vector_deg")[1].T,
            "eccentricity": 1e4 * _daily_means(trace, "eccentricity_vector")[1].T,
            "drift": _longitude_and_drift(trace),
        }
        for panel, (x, y) in curves.items():
            panels[panel].plot(x, y, **style, label=literal(name))
            if trace is last:
                panels[panel].plot(x[:1], y[:1], "o", color=COLOURS[1], label="start")
    for side, colour in (("latitude", COLOURS[5]), ("longitude", COLOURS[2])):
        times = last["time_s"] / time[0]
        panels["error"].plot(times, last[f"{side}_error_deg"], color=colour, lw=0.4, label=side)
        _draw_limits(panels["error"].axhline, last.get(f"limit_{side}_error_deg"))
    _draw_limits(panels["drift"].axvline, last.get("limit_longitude_error_deg"))
    if "limit_latitude_error_deg" in last:
        radius = float(last["limit_latitude_error_deg"])
        panels["inclination"].add_patch(Circle((0, 0), radius, fill=False, **_LIMIT))
    for panel in ("inclination", "eccentricity"):
        panels[panel].set_aspect("equal", "datalim")
    tidy(panels["inclination"], "i cos Ω, °", "i sin Ω, °", "Inclination vector, daily mean")
    axes = "e cos(Ω + ω), × 10⁻⁴", "e sin(Ω + ω), × 10⁻⁴"
    tidy(panels["eccentricity"], *axes, "Eccentricity vector, daily mean")
    tidy(
        panels["drift"], "east of the slot, °", "drift, ° a day", "Longitude and drift, daily mean"
    )
    tidy(panels["error"], time[1], "°", "Place in the box")
    panels["inclination"].legend(frameon=False)
    for line in panels["error"].legend(ncols=2, loc="lower left").get_lines():
        line.set_linewidth(2)


def _daily_means(trace: Trace, key: str) -> tuple[np.ndarray, np.ndarray]:
    """The times in days, and the running mean over a day. A shorter run is left as it is."""
    days = trace["time_s"] / DAY
    values = trace[key]
    middles = days[(days > 0.5) & (days < days[-1] - 0.5)]
    if len(middles) < 2:
        return days, values
    sums = scipy.integrate.cumulative_trapezoid(values, days, axis=0, initial=0)
    integral = scipy.interpolate.make_interp_spline(days, sums, k=1)
    return middles, integral(middles + 0.5) - integral(middles - 0.5)


def _longitude_and_drift(trace: Trace) -> tuple[np.ndarray, np.ndarray]:
    days, longitude = _daily_means(trace, "mean_longitude_deg")
    return longitude, np.gradient(longitude, days) if len(days) > 1 else 0 * longitude


def draw_track(axes: Axes, traces: Traces, time: tuple[float, str]) -> None:
    colours = colours_for(traces)
    for name, trace in traces.items():
        is_at_node = trace["northwards"] > _AT_NODE
        times = trace["time_s"][is_at_node] / time[0]
        errors = trace["ground_track_error_km"][is_at_node]
        axes.plot(times, errors, ".", ms=3, color=colours[name], label=literal(name))
    if (limit := trace.get("limit_ground_track_error_km")) is not None:
        axes.axhspan(-float(limit), float(limit), color=COLOURS[2], alpha=0.12, lw=0, label="band")
        _draw_limits(axes.axhline, limit)
    tidy(axes, time[1], "km, to the east", "Ground-track error at the ascending node")
    axes.legend(ncols=3)


def _draw_limits(line: Callable[..., object], limit: np.ndarray | None) -> None:
    if limit is not None:
        line(-limit, **_LIMIT)
        line(limit, **_LIMIT)
