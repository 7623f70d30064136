"""Building the sections of a scenario file. No orbit is searched for, and values keep units."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from jaxsk.analysis.goals import Goal, full_name
from jaxsk.control.base import AbstractLaw
from jaxsk.core.errors import InputError, collecting_errors
from jaxsk.core.fields import Part, declarations
from jaxsk.core.quantities import Scales
from jaxsk.io.config import kinds
from jaxsk.io.config.documents import Document, TomlTable
from jaxsk.io.config.laws import build_law, build_navigator
from jaxsk.io.config.limits import read_limits
from jaxsk.io.config.parts import ANY_SCALES, as_table, build, build_each, check_keys, pick_kind
from jaxsk.io.config.systems import PlantBuilder
from jaxsk.io.formats.text import normalize_key
from jaxsk.models.hardware.faults import Fault, SensorOutage
from jaxsk.models.hardware.sensor import Sensor
from jaxsk.optimize.settings import FamilySettings, LearnSettings, TuneSettings
from jaxsk.simulation.scenario import Injection

_SECTIONS = (
    "description system reference spacecraft disturbances faults injection sensor "
    "navigation run controllers tune learn family"
).split()
#: For each section that only tuning reads, the class of its settings and its other keys.
_TUNING: dict[str, tuple[type[Part], list[str]]] = {
    "tune": (TuneSettings, ["minimize", "over", "limits", "bounds", "scenarios", "controllers"]),
    "learn": (LearnSettings, ["schedule", "baselines", "controllers"]),
    "family": (FamilySettings, ["limits", "controllers"]),
}


def read_sections(
    document: Document,
    like: Any = None,
    navigator: Any = None,
    is_tuned: bool = False,
    controller: str | None = None,
) -> tuple[PlantBuilder, dict[str, Any]]:
    """The plant's builder, and the other parts by section. All mistakes are raised together.

    `like` and `navigator` supply the user's own classes, as in `load`.
    """
    tables: TomlTable = {"spacecraft": {}} | document.tables
    build_disturbance = partial(_build_of_kind, kinds.DISTURBANCES, None)
    builders: dict[str, Callable[[Any], object]] = {
        "injection": partial(build, Injection),
        "sensor": partial(build, Sensor),
        "spacecraft": partial(_build_of_kind, kinds.SPACECRAFT, "thrusters"),
        "navigation": partial(build_navigator, like=navigator),
        "disturbances": partial(_build_list, "disturbances", build_disturbance),
        "faults": partial(_build_list, "faults", _build_fault),
        "controllers": partial(_build_laws, like, controller),
    }
    with document.locating_errors(), collecting_errors() as attempt:
        with attempt():
            check_keys(tables, _SECTIONS)  # a misspelt section is then not also called missing
            for name in ("reference", "run", "controllers"):
                if not tables.get(name):
                    raise InputError("is missing; add it ('jaxsk init halo-l1' shows one)", name)
        with attempt():
            plant = PlantBuilder(document)
        with attempt():
            present = {name: tables[name] for name in builders if name in tables}
            parts = build_each(present, lambda name, table: builders[name](table))
        if is_tuned:
            build_each({name: tables.get(name, {}) for name in _TUNING}, _check_tuning_table)
    return plant, {"navigation": navigator} | parts


def _build_laws(like: Any, chosen: str | None, tables: object) -> dict[str, AbstractLaw]:
    """A law whose class is not at hand does not stand in the way of another that is `chosen`."""

    def build_one(name: str, table: object) -> AbstractLaw | None:
        try:
            return build_law(table, like)
        except InputError as error:
            if chosen in (None, name) or error.key != "kind":
                raise
            warnings.warn(f"the controller '{name}' is left out: {error.problem}", stacklevel=1)
            return None

    laws = build_each(as_table(tables), build_one)
    return {name: law for name, law in laws.items() if law is not None}


def _build_of_kind(classes: dict[str, Any], default: str | None, table: object) -> Part:
    table = as_table(table)
    return build(classes[pick_kind(table, classes, default)], table)


def _build_list(section: str, make: Callable[..., Part], entries: object) -> tuple[Part, ...]:
    if not isinstance(entries, list):
        raise InputError(f"is a list; head each entry with [[{section}]]")
    numbered = {str(number): entry for number, entry in enumerate(entries)}
    return tuple(build_each(numbered, lambda _, entry: make(as_table(entry))).values())


def _build_fault(table: TomlTable) -> Part:
    kind = pick_kind(table, kinds.FAULTS, "outage")
    fault = build(SensorOutage if kind == "sensor-outage" else Fault, table)
    needed = kinds.FAULTS[kind]
    if needed and needed not in table:
        raise InputError(f"is missing; a fault of kind '{kind}' needs it", needed)
    return fault


def read_tuning_table(section: str, table: TomlTable, scales: Scales) -> dict[str, Any]:
    """The settings that the table gives, and for `[tune]` its goal and limits, by keyword."""
    cls, other_keys = _TUNING[section]
    goal: dict[str, Any] = {}
    with collecting_errors() as attempt:
        with attempt():
            settings = build(cls, table, scales, [*other_keys, *declarations(cls)])
        if section == "tune":
            with attempt("minimize"):
                goal["minimize"] = full_name(normalize_key(str(table.get("minimize", "delta_v"))))
            with attempt():
                goal["over"] = Goal("delta_v", table.get("over", "mean")).over
            goal["limits"] = read_limits(table.get("limits", {}), scales)
    return goal | {name: getattr(settings, name) for name in table if name not in other_keys}


def _check_tuning_table(section: str, table: Any) -> None:
    """A `Limit` cannot keep its unit, so the table is read again once the scales are known."""
    with collecting_errors() as attempt:
        with attempt():
            read_tuning_table(section, as_table(table), ANY_SCALES)
        if isinstance(table, dict) and "controllers" in table:
            with attempt("controllers"):
                overrides = as_table(table["controllers"])
                build_each(overrides, lambda _, entry: _check_tuning_table(section, entry))
