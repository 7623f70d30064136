"""What opens the data that earlier releases stored: scenarios, records and checkpoints.

Each function gives such data in today's form, so that the readers know only that.
"""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsk.analysis.goals import Goal, full_name
from jaxsk.analysis.linear.margins import FOR_THRUST
from jaxsk.core.bare import model_unit_name
from jaxsk.core.errors import InputError
from jaxsk.core.fields import declarations
from jaxsk.core.metric_table import DEFAULT_MARGINS, MARGINS
from jaxsk.core.quantities import NO_MODEL, SI, to_model
from jaxsk.core.units import EARTH_GM
from jaxsk.io.config.documents import Document, TomlTable
from jaxsk.io.config.kinds import LAWS
from jaxsk.io.config.laws import law_class
from jaxsk.io.config.parts import as_table, build, pick_kind
from jaxsk.io.formats.segments import Segment
from jaxsk.io.store.replacing import read_record_in
from jaxsk.models.dynamics.leader import Leader
from jaxsk.models.navigation.kalman import KalmanFilter
from jaxsk.models.orbits.elements import has_node

#: The defaults of release 1.7, by the law's class and in model units.
_DEFAULTS: dict[str, TomlTable] = {
    "LQR": {"q": [1.0] * 6},
    "LQG": {"q": [1.0] * 6},
    "OutputRegulation": {"q": [1.0] * 6},
    "DiscreteLQR": {"q": [1.0] * 6},
    "ObserverLQR": {"q": [1.0] * 6, "observer_bandwidth": 10.0, "boundary_layer": 1e-3},
    "SDRE": {"q": [1.0] * 6, "error_scale": 1.0},
    "NonlinearADRC": {"filter_threshold": 1.0},
    "XCrossing": {"revolutions": 6.5},
}


def is_stored_in_version_1(document: Document) -> bool:
    record = read_record_in(document.path.parent)
    return record.get("version") == 1 and document.path.name == "scenario.toml"


def from_version_1(document: Document) -> Document:
    """Write out the defaults that release 1.7 had, so that the runs of its scenario replay.

    A user's own scenario file gets today's defaults instead. Mistakes are left for the reader.
    """
    document = dataclasses.replace(copy.deepcopy(document), is_of_version_1=True)
    for step in (_run, _no_third_bodies, _laws, _formation, _limits, _no_safeguards):
        with contextlib.suppress(InputError, LookupError, TypeError, AttributeError):
            step(document.tables)
    return document


def segments_of_version_1(segments: list[Segment]) -> list[Segment]:
    """Light time was passed over, and J2000 was turned by the frame bias."""
    frames = ("EME2000" if each.frame == "J2000" else each.frame for each in segments)
    return [
        dataclasses.replace(each, frame=frame, is_geometric=True)
        for each, frame in zip(segments, frames, strict=True)
    ]


def _run(tables: TomlTable) -> None:
    tables["run"].setdefault("refine", False)
    is_cut_off = any(key in tables.get("sensor", ()) for key in ("interval", "delay"))
    if is_cut_off or "sensor-outage" in str(tables.get("faults")).lower().replace("_", "-"):
        exact = {"velocity_noise": 0}
        tables.setdefault("sensor", exact).setdefault("cut_off", False)


def _no_third_bodies(tables: TomlTable) -> None:
    if pick_kind(as_table(tables["system"]), ["earth-orbit"], key="model"):
        tables["system"].setdefault("third_bodies", [])


def _laws(tables: TomlTable) -> None:
    for table in tables["controllers"].values():
        with contextlib.suppress(InputError):  # a class of the user's own
            cls = law_class(kind := pick_kind(as_table(table), LAWS), table.keys() - {"kind"})
            defaults = dict(_DEFAULTS.get(cls.__name__, {}))
            if kind == "target-point":
                defaults["position_weight"] = [1.0] * np.size(table.get("targets", (1, 2)))
            if kind == "mean-elements":
                defaults["k"] = [_mean_element_gain(tables, table)] * 6
            table |= _with_units(defaults | table, cls)
    if "navigation" in tables:
        tables["navigation"] |= _with_units(tables["navigation"], KalmanFilter)


def _with_units(table: TomlTable, cls: type) -> TomlTable:
    """Any bare number was taken to be in model units, however little sense that made."""
    units = {key: getattr(declarations(cls).get(key), "unit", "") for key in table}
    return table | {k: _with_unit(table[k], model_unit_name(u)) for k, u in units.items() if u}


def _with_unit(value: object, unit: str) -> object:
    if isinstance(value, list):
        return [_with_unit(each, unit) for each in value]
    return f"{value!r} {unit}" if isinstance(value, int | float) else value


def _leader(tables: TomlTable) -> Leader:
    return build(Leader, tables["system"]["leader"], NO_MODEL)


def _mean_element_gain(tables: TomlTable, law: TomlTable) -> float:
    mass = law.get("mass", "1 kg")
    if isinstance(mass, dict):
        mass = mass["mean"]
    time_scale = _leader(tables).time_scale
    return 0.1 / time_scale * (EARTH_GM / time_scale) ** (2 / 3) / 4 * to_model(mass, "kg", SI)


def _formation(tables: TomlTable) -> None:
    reference = tables["reference"]
    kind = pick_kind(as_table(reference), dict.fromkeys(("projected-circle", "relative-elements")))
    if kind == "projected-circle":
        radius = to_model(reference["radius"], "m", SI)
        phase = to_model(reference.get("phase", 0), "rad", SI)
        cos = radius * math.cos(phase)
        sin = radius * math.sin(phase)
        vectors = {"eccentricity_vector": [-sin / 2, -cos / 2], "inclination_vector": [cos, -sin]}
        reference |= {key: _with_unit(vector, "m") for key, vector in vectors.items()}
        reference["kind"] = "relative-elements"
        for key in ("radius", "phase"):
            reference.pop(key, None)
    if not has_node(_leader(tables)):
        reference["counted_from"] = "equinox"


def _limits(tables: TomlTable) -> None:
    for section in (tables["tune"], *tables["tune"].get("controllers", {}).values()):
        for name, limit in section.get("limits", {}).items():
            if Goal(name).kind == "peak":
                whole = limit if isinstance(limit, dict) else {"limit": limit}
                section["limits"][name] = {"over": "mean"} | whole


def _no_safeguards(tables: TomlTable) -> None:
    tables.setdefault("learn", {}).setdefault("same_peak", False)
    tune = tables.setdefault("tune", {})
    tune.setdefault("limits", {})
    tune.setdefault("search_settings", False)
    tune.setdefault("validation_horizon", 2)
    for section in (tune, *tune.get("controllers", {}).values()):
        named = [full_name(name) for name in section.get("limits", DEFAULT_MARGINS)]
        for name in (name for name in DEFAULT_MARGINS if name not in named):
            section["limits"][MARGINS[name].short_name] = "none"


def upgrade_record(record: dict[str, Any]) -> dict[str, Any]:
    """Add the keys that the `result.json` of an earlier release lacks."""
    summary = record["summary"]
    if record["command"] == "pareto":
        for points in summary["fronts"].values():
            _add_to_each(points, binds=True, notes=[])
    if record["command"] == "family":
        for mission in summary["missions"]:
            _add_to_each(mission["checks"], scale=None)
    if record["command"] in ("tune", "learn"):
        for tuning in (summary, *summary.get("controllers", {}).values()):
            _upgrade_tuning(tuning)
    if record["command"] == "learn":
        _add_to_each([summary], guarded_runs=None, worse_than_base=None)
        _add_to_each([summary["schedule"]], per_axis=[], command_unit="")
        _add_to_each([summary["schedule"]], residual_limit=None, command_limit=None)
        _add_to_each(summary["frozen"], weights=[])
        for law in (law for laws in summary["comparison"].values() for law in laws.values()):
            means = [{"metric": m, "over": "mean", "value": x} for m, x in law["means"].items()]
            law.setdefault("statistics", means)
    return {"loop": None} | record


def _upgrade_tuning(tuning: dict[str, Any]) -> None:
    _add_to_each([tuning], search={}, slack_limits=[])
    _add_to_each([tuning["objective"]], ci95=None)
    _add_to_each([tuning.get("fuel_floor")], is_bound=False, doubt=None)
    _add_to_each([tuning.get("margins")], is_linear=True, covers_period=True)
    _add_to_each([tuning.get("margins")], sample_time_s=None, all_axes={}, usual=FOR_THRUST)
    for check in tuning["checks"]:
        _add_to_each([check], draws=1, bound=None, confidence=None, share_beyond=None, scale=None)
        check.setdefault("status", "met" if check["met"] else "missed")


def _add_to_each(tables: list[Any], **defaults: object) -> None:
    for table in filter(None, tables):
        table |= defaults | table


def upgrade_history(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Up to release 1.1.0, a history had a flag in place of the unit of its thrust."""
    return {"thrust_unit": "m/s" if arrays.get("is_impulsive") else "m/s^2"} | arrays


def earlier_points(load: Callable[[str], Any], prefix: str) -> dict[str, np.ndarray] | None:
    """The `points` that an earlier release's solver reached, the latest first, and its `steps`."""
    if training := load(f"{prefix}training"):  # a schedule, up to release 1.7
        latest_and_best = np.array([training["x"], training["best"]])
        return {"points": latest_and_best, "steps": np.array(len(training["trace"]))}
    if stages := list(filter(None, (load(f"{prefix}family-{n}") for n in range(5)))):
        arrays = [stages[-1][str(i)] for i in range(len(stages[-1]))]
        hidden, biases, readout, linear, offsets, *_, trace = arrays
        x = np.concatenate([each.ravel() for each in (biases, hidden, linear, offsets, readout)])
        return {"points": x[None], "steps": np.array(len(trace))}
    # Release 1.0.0 tuned from several starts, each in stages.
    names = ["recovery", *map(str, range(8)), *(f"again-{stage}" for stage in range(8))]
    points: list[np.ndarray] = []
    while stages := list(filter(None, (load(f"{prefix}start-{len(points)}-{x}") for x in names))):
        points.append(stages[-1]["x"])
    return {"points": np.array(points), "steps": np.array(0)} if points else None
