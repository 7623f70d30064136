"""Every mistake that a scenario's keys show on their own, found before any orbit is."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxsk.analysis.goals import Goal, full_name
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import Declaration, Nested, Quantity, declarations
from jaxsk.core.quantities import Scales
from jaxsk.io.config import kinds, references, systems
from jaxsk.io.config.documents import Document
from jaxsk.io.config.laws import CUSTOM, form_of
from jaxsk.io.config.limits import read_limit
from jaxsk.io.config.parts import (
    as_table,
    check_keys,
    missing_keys,
    pick_kind,
    read_value,
)
from jaxsk.io.formats.keys import spelled
from jaxsk.models.hardware.faults import Fault, SensorOutage
from jaxsk.models.hardware.sensor import Sensor
from jaxsk.simulation.run import Run
from jaxsk.simulation.scenario import Injection
from jaxsk.tuner.settings import FamilySettings, LearnSettings, TuneSettings

SECTIONS = (
    "description system reference spacecraft disturbances faults injection sensor "
    "navigation run controllers tune learn family"
).split()
TUNE_KEYS = ("minimize", "over", "limits", "bounds", "scenarios", "controllers")
LEARN_KEYS = ("schedule", "baselines")
#: Model units are not known yet, and do not decide whether a unit is of the right kind.
_ANY_SCALES = Scales(period=1.0)
#: About a screenful.
_MOST_MISTAKES = 20


def proofread(document: Document, is_tuned: bool) -> None:
    """Raise the first mistake, with the others in it. `[tune]` matters only if `is_tuned`."""
    reader = _Reader(document)
    tables = document.tables
    reader.table("", tables, [], SECTIONS)
    for section, cls in (("run", Run), ("injection", Injection), ("sensor", Sensor)):
        if section in tables:
            reader.table(section, tables[section], [cls], is_whole=True)
    reference = tables.get("reference")
    has_file = not isinstance(reference, dict) or "file" in reference
    reader.system(tables.get("system"), None if has_file else "cr3bp")
    if not has_file:
        reader.of_kind("reference", reference, references.RECIPES, also=[references.Reshaping])
    reader.of_kind("spacecraft", tables.get("spacecraft", {}), kinds.SPACECRAFT, "thrusters")
    if "navigation" in tables:
        reader.of_kind("navigation", tables["navigation"], kinds.NAVIGATORS)
    faults = dict.fromkeys(kinds.FAULTS, Fault) | {"sensor-outage": SensorOutage}
    for section, known, default in (
        ("disturbances", kinds.DISTURBANCES, None),
        ("faults", faults, "outage"),
    ):
        listed = tables.get(section)
        for number, table in enumerate(listed if isinstance(listed, list) else ()):
            reader.of_kind(f"{section}.{number}", table, known, default, is_whole=True)
    for name, table in _entries(tables.get("controllers")):
        reader.of_kind(f"controllers.{name}", table, kinds.LAWS)
    if is_tuned:
        reader.goals("tune", tables.get("tune", {}))
        reader.table(
            "learn", tables.get("learn", {}), [LearnSettings], (*LEARN_KEYS, "controllers")
        )
        reader.table(
            "family", tables.get("family", {}), [FamilySettings], ("limits", "controllers")
        )
    if reader.mistakes:
        first, *others = reader.mistakes[:_MOST_MISTAKES]
        first.others = others
        raise first


def _entries(table: object) -> list[tuple[str, Any]]:
    return list(table.items()) if isinstance(table, dict) else []


class _Reader:
    def __init__(self, document: Document) -> None:
        self.document = document
        self.mistakes = list[InputError]()

    @contextlib.contextmanager
    def _noting(self, *path: str) -> Iterator[None]:
        try:
            with self.document.blamed(), located(".".join(filter(None, path))):
                yield
        except InputError as error:
            self.mistakes.append(error)

    def table(
        self,
        path: str,
        table: Any,
        classes: Sequence[type],
        others: Sequence[str] = (),
        is_whole: bool = False,
    ) -> None:
        """`others` are keys that something else reads. A table that `is_whole` may lack none."""
        declared = {name: each for cls in classes for name, each in declarations(cls).items()}
        before = len(self.mistakes)
        with self._noting(path):
            table = as_table(table)
        for key, value in _entries(table):
            with self._noting(path):
                check_keys({key: value}, [*others, *declared])
            if isinstance(found := declared.get(key), Nested):
                self.table(f"{path}.{key}", value, [found.kind])
            elif found is not None:
                with self._noting(path, key):
                    _check_value(value, found)
        # A missing key beside an unknown one is most often the same mistake.
        for key in (
            missing_keys(classes[0], table) if is_whole and len(self.mistakes) == before else ()
        ):
            with self._noting(path, key):
                raise InputError("is missing; add it")

    def of_kind(
        self,
        path: str,
        table: object,
        known: Mapping[str, type],
        default: str | None = None,
        also: Sequence[type] = (),
        is_whole: bool = False,
    ) -> None:
        with self._noting(path):
            table = as_table(table)
            if table.get("kind") in (CUSTOM, "trajectory"):
                return
            kind = pick_kind(table, known, default)
            classes = [known[kind], *also]
            if known is kinds.LAWS and kind in kinds.BANDWIDTH_FORMS:
                classes.append(kinds.BANDWIDTH_FORMS[kind])
                shared = {key for cls in classes for key in declarations(cls) if key in table}
                classes.append(form_of(kind, dict.fromkeys(shared)))
            self.table(path, table, classes, is_whole=is_whole)

    def system(self, table: object, default: str | None) -> None:
        if not isinstance(table, dict) or not (default or "model" in table):
            return  # the reference's file may decide the model
        with self._noting("system"):
            table = dict(table)
            model = pick_kind(table, systems.MODELS, default, "model")
            cls = systems.KEYS.get(model, systems.ThreeBodies)
            if hasattr(table.get("epoch"), "isoformat"):
                table["epoch"] = ""  # TOML's own dates need no quotes
            self.table("system", table, [cls], systems.MODELS[model])

    def goals(self, path: str, table: object) -> None:
        self.table(path, table, [TuneSettings], TUNE_KEYS)
        table = dict(_entries(table))
        with self._noting(path, "minimize"):
            full_name(spelled(str(table.get("minimize", "delta_v"))))
        with self._noting(path):
            Goal("delta_v", table.get("over", "mean"))
        for name, limit in _entries(table.get("limits")):
            with self._noting(path, "limits"):
                read_limit(name, limit, _ANY_SCALES)
        for name, own in _entries(table.get("controllers")):
            self.goals(f"{path}.controllers.{name}", own)


def _check_value(value: object, declared: Declaration) -> None:
    """A range is checked here only if it is the same in any units."""
    if isinstance(declared, Quantity) and declared.unit not in ("", "rad"):
        low, high = declared.bounds
        bounds = low if abs(low) < 1e-300 else -math.inf, high if high == 0 else math.inf
        declared = dataclasses.replace(declared, bounds=bounds)
    ends = (
        isinstance(value, dict)
        and len(value) == 1
        and value.get("uniform", value.get("log_uniform"))
    )
    if isinstance(declared, Quantity) and not declared.static and isinstance(ends, list):
        return declared.check_range(declared.read(ends, _ANY_SCALES))  # in either order
    return declared.check(declared.convert(read_value(value, declared, _ANY_SCALES)))
