"""Every figure that can be reported, minimised or limited, with its names and its unit."""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple


class MetricInfo(NamedTuple):
    """What is known of a metric. The tables below are keyed by its full name.

    Attributes:
        short_name: as `[tune]` writes it.
        unit: in which its values are given.
        label: as tables and plots show it.
        kind: a `total` grows in proportion to the length of the run. A `peak` is the largest value
            in a run. A `time` is infinite if its event never comes.
        per_axis: whether it is three numbers, and so cannot be minimised or limited as a whole.
    """

    short_name: str
    unit: str
    label: str
    kind: Literal["total", "peak", "time", "other"] = "other"
    per_axis: bool = False


#: What a run measures. A scenario has those that apply to it.
METRICS = {
    "delta_v_m_s": MetricInfo("delta_v", "m/s", "fuel (ΔV)", "total"),
    "delta_v_axes_m_s": MetricInfo("delta_v_axes", "m/s", "fuel on x, y, z", "total", True),
    "scored_delta_v_m_s": MetricInfo("scored_delta_v", "m/s", "fuel once scoring starts", "total"),
    "propellant_kg": MetricInfo("propellant", "kg", "propellant", "total"),
    "mean_error_km": MetricInfo("mean_error", "km", "mean error"),
    "mean_error_axes_km": MetricInfo(
        "mean_error_axes", "km", "mean error on x, y, z", "other", True
    ),
    "max_error_km": MetricInfo("max_error", "km", "largest error", "peak"),
    "max_error_axes_km": MetricInfo(
        "max_error_axes", "km", "largest error on x, y, z", "peak", True
    ),
    "longitude_error_deg": MetricInfo("longitude_error", "deg", "longitude error", "peak"),
    "latitude_error_deg": MetricInfo("latitude_error", "deg", "latitude error", "peak"),
    "ground_track_error_km": MetricInfo("ground_track_error", "km", "ground-track error", "peak"),
    "final_error_km": MetricInfo("final_error", "km", "final error"),
    "settling_time_s": MetricInfo("settling_time", "s", "settling time", "time"),
    "recovery_time_s": MetricInfo("recovery_time", "s", "recovery time", "time"),
    "peak_acceleration_m_s2": MetricInfo("peak_acceleration", "m/s^2", "peak acceleration", "peak"),
    "peak_thrust_n": MetricInfo("peak_thrust", "N", "peak thrust", "peak"),
    "peak_axis_thrust_n": MetricInfo("peak_axis_thrust", "N", "peak thrust on one axis", "peak"),
    "max_burn_m_s": MetricInfo("max_burn", "m/s", "largest burn", "peak"),
    "firings": MetricInfo("firings", "", "firings", "total"),
    "saturation_time_s": MetricInfo("saturation_time", "s", "time in saturation", "total"),
    "chatter_m_s2": MetricInfo("chatter", "m/s^2", "chatter"),
    "capture_time_s": MetricInfo("capture_time", "s", "capture time", "time"),
    "transfer_delta_v_m_s": MetricInfo("transfer_delta_v", "m/s", "transfer fuel"),
    "keeping_delta_v_m_s": MetricInfo("keeping_delta_v", "m/s", "keeping fuel"),
}
#: The parts of a metric that has three, each of which can be limited.
AXIS_METRICS = {
    f"max_error_axes_km.{x}": MetricInfo(
        f"max_error_axes.{x}", "km", f"largest error on {x}", "peak"
    )
    for x in "xyz"
}
#: The sides of a box: each is the largest size in a run of one signed offset.
BOX_METRICS = ("longitude_error_deg", "latitude_error_deg", "ground_track_error_km", *AXIS_METRICS)
#: What the linearised loop gives. A limit on one is a lower limit, except on the multiplier.
MARGINS = {
    "gain_margin_db": MetricInfo("gain_margin", "dB", "gain margin"),
    "phase_margin_deg": MetricInfo("phase_margin", "deg", "phase margin"),
    "delay_margin_s": MetricInfo("delay_margin", "s", "delay margin"),
    "disk_margin": MetricInfo("disk_margin", "", "disk margin"),
    "floquet_multiplier": MetricInfo("floquet_multiplier", "", "Floquet multiplier"),
}
#: The margins that have a value for each axis.
CLASSICAL_MARGINS = ("gain_margin_db", "phase_margin_deg", "delay_margin_s", "disk_margin")
#: The figures that are limited unless a limit of "none" says otherwise.
DEFAULT_MARGINS = ("gain_margin_db", "phase_margin_deg", "floquet_multiplier")
#: How far a tuned reference lies from the nominal one.
REFERENCE_SHIFT = "reference_shift_km"

_SHIFT = {REFERENCE_SHIFT: MetricInfo("reference_shift", "km", "shift of the reference")}
_EVERY_FIGURE = METRICS | AXIS_METRICS | MARGINS | _SHIFT


def with_axes(metrics: Mapping[str, Any]) -> dict[str, Any]:
    """The metrics of one run or of many, and each of their `AXIS_METRICS` too."""
    whole = metrics.get("max_error_axes_km")
    parts = {} if whole is None else {name: whole[..., k] for k, name in enumerate(AXIS_METRICS)}
    return {**metrics, **parts}


def metric_info(name: str) -> MetricInfo:
    """A user's own metric is labelled with its name, and has no unit."""
    return _EVERY_FIGURE.get(name, MetricInfo(name, "", name))
