"""Scenario files, from a name or a path to a validated `Scenario`."""

import contextlib
import copy
import dataclasses
import functools
import hashlib
import json
import math
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.step_check import with_stable_step
from jaxsk.analysis.proposal import completed, without_law
from jaxsk.control.base import AbstractLaw
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.fields import Part, left_out
from jaxsk.core.hooks import Meter, Progress, no_meter, silent
from jaxsk.core.physical import as_in_a_file
from jaxsk.core.processes import refuse_fork
from jaxsk.core.quantities import Scales, to_model
from jaxsk.core.units import Units
from jaxsk.io.config import kinds
from jaxsk.io.config.documents import VERSION, Document, TomlTable, named_files
from jaxsk.io.config.families import build_network
from jaxsk.io.config.gains import read_gains, with_own_weights
from jaxsk.io.config.laws import build_law, build_navigator
from jaxsk.io.config.limits import read_limits
from jaxsk.io.config.parts import as_table, build, pick_kind, to_table, written
from jaxsk.io.config.proofreading import proofread
from jaxsk.io.config.references import build_reference
from jaxsk.io.config.schedules import build_scheduled
from jaxsk.io.config.systems import Plant, build_plant
from jaxsk.io.migrate import from_version_1, is_stored_in_version_1
from jaxsk.models.dynamics.base import AbstractDisturbance
from jaxsk.models.hardware.faults import Fault, SensorOutage
from jaxsk.models.hardware.sensor import Sensor
from jaxsk.models.navigation.base import AbstractNavigator
from jaxsk.simulation.refinement import may_be_coarse
from jaxsk.simulation.scenario import Injection, Scenario

Proposed = TypeVar("Proposed", bound=AbstractLaw | AbstractNavigator)


def load(
    source: str | Path,
    controller: str | None = None,
    *,
    gains: str | Path | None = None,
    set: Mapping[str, object] | None = None,
    like: AbstractLaw | None = None,
    navigation: AbstractNavigator | None = None,
    progress: Progress = silent,
) -> Scenario:
    """Read a scenario from a TOML file, or one of those that are built in.

    Args:
        source: a path, or a name that `jaxsk list` prints.
        controller: which of the file's controllers to use; by default the first.
        gains: a file that `tune`, `learn` or `save_gains` wrote.
        set: values by dotted key, with units as in the file or as pint quantities. None removes a
            key.
        like: a law of the same classes as the one in `gains`, if those classes are your own.
        navigation: a navigator of your own class. It takes those of its gains that `gains` holds.
        progress: called as `progress(stage, done, total, note)` while a reference is being found.

    Returns:
        The `Scenario`, in model units.

    Raises:
        InputError: with the file, the key and the remedy for each mistake.

    Example:
        >>> scenario = jaxsk.load("halo-l1", "pid", set={"run.duration": "90 d"})
        >>> round(scenario.run.duration * scenario.units.time / 86400)
        90
    """
    refuse_fork()
    file = ScenarioFile.open(source, controller, gains, as_in_a_file(set or {}), like)
    file = dataclasses.replace(file, meter=lambda: contextlib.nullcontext(progress))
    return dataclasses.replace(file, own_navigator=navigation).scenario


@dataclasses.dataclass(frozen=True)
class ScenarioFile:
    """A document with its controller chosen, and with any gains file and settings applied."""

    document: Document
    asked: TomlTable  # its tables before any migration, by which a job knows its checkpoint
    controller: str
    settings: Mapping[str, object]
    gains_path: str = ""
    gains: TomlTable = dataclasses.field(default_factory=dict)
    like: AbstractLaw | None = None
    own_navigator: AbstractNavigator | None = None
    meter: Meter = no_meter

    @classmethod
    def open(
        cls,
        source: str | Path,
        controller: str | None = None,
        gains: str | Path | None = None,
        settings: Mapping[str, object] | None = None,
        like: AbstractLaw | None = None,
        is_tuned: bool = False,
    ) -> "ScenarioFile":
        read = Document.read(source)
        settings = settings or {}
        saved = {} if gains is None else read_gains(gains)

        def overlaid(document: Document) -> tuple[Document, str | None]:
            name = controller
            if gains is not None:
                document, name = _with_saved_law(document, controller, saved, str(gains))
            return document.changed(settings), name

        asked, controller = overlaid(read)
        document = overlaid(from_version_1(read))[0] if is_stored_in_version_1(read) else asked
        proofread(document, is_tuned)
        with document.blamed():
            for section in ("reference", "run", "controllers"):
                if not document.tables.get(section):
                    raise InputError("is missing; add it ('jaxsk init halo-l1' shows one)", section)
            with located("controllers"):
                names = list(as_table(document.tables["controllers"]))
                if controller is not None and controller not in names:
                    raise unknown("controller", controller, names)
        return cls(
            document, asked.tables, controller or names[0], settings, str(gains or ""), saved, like
        )

    @functools.cached_property
    def plant(self) -> Plant:
        with self.document.blamed():
            return build_plant(self.document, self.meter)

    @functools.cached_property
    def _parts(self) -> dict[str, Any]:
        with self.document.blamed():
            return _other_parts(self.document.tables, self.plant.scales)

    @functools.cached_property
    def _written_laws(self) -> dict[str, AbstractLaw]:
        """All of them, so that a mistake in one does not wait until it is chosen."""
        laws = {}
        for name, table in self.document.tables["controllers"].items():
            with self.document.blamed(), located(f"controllers.{name}"):
                laws[name] = build_law(table, self.plant.scales, self.like)
        return laws

    @functools.cached_property
    def _written_navigator(self) -> AbstractNavigator | None:
        if "navigation" not in self.document.tables:
            return self.own_navigator
        with self.document.blamed(), located("navigation"):
            table = self.document.tables["navigation"]
            return build_navigator(table, self.plant.scales, self.own_navigator)

    def _completed(self, part: Proposed, controller: str, **others: object) -> Proposed:
        """With the gains that it leaves out, proposed for that controller's limit on the error."""
        if not left_out(part):
            return part
        system, reference, run, scales = self.plant
        error = _error_limit(self.document.tables, controller, scales)
        with self.document.blamed(), _law_as(f"controllers.{controller}"):
            plant = without_law(system, reference, run, **self._parts, **others)
            return completed(part, plant, error, check=not self.document.is_of_version_1)

    @functools.cached_property
    def _navigator(self) -> AbstractNavigator | None:
        navigator = self._written_navigator
        return navigator and self._completed(navigator, self.controller)

    def law(self, controller: str) -> AbstractLaw:
        law = self._written_laws[controller]
        return self._completed(law, controller, navigation=self._navigator)

    @functools.cached_property
    def scenario(self) -> Scenario:
        system, reference, run, scales = self.plant
        law = self.law(self.controller)
        weights = self.gains.get("weights", {})
        with located("weights", self.gains_path):
            law = with_own_weights(law, "law", weights, scales.units)
        with located("schedule", self.gains_path):
            if "schedule" in self.gains:
                unit = self._parts["spacecraft"].command_unit
                law = build_scheduled(self.gains["schedule"], law, scales, unit, self.like)
        with located("reference", self.gains_path):
            if "cosines" in self.gains.get("reference", ()):
                reference = build_reference({"kind": "fourier"} | self.gains["reference"], system)
        with located("weights", self.gains_path):
            navigator = with_own_weights(self._navigator, "navigation", weights, scales.units)
        with self.document.blamed(), _law_as(f"controllers.{self.controller}"):
            parts: dict[str, Any] = self._parts | {"navigation": navigator}
            scenario = Scenario(system, reference, law, run, **parts)
        if "family" in self.gains:
            with located("family", self.gains_path):
                network = build_network(self.gains["family"], scenario, scales)
            with self.document.blamed():
                scenario = network(scenario, self._limits())
        with self.document.blamed(), _law_as(f"controllers.{self.controller}"):
            return with_stable_step(scenario)

    def with_refinement(self, refinement: int) -> "ScenarioFile":
        """A copy that shares all that has been built."""
        other = copy.copy(self)
        if refinement != self.scenario.run.refinement:
            vars(other)["scenario"] = self.scenario.with_run(refinement=refinement)
        return other

    def of_version_1(self) -> "ScenarioFile":
        """As the release read it that began a job in that format."""
        return dataclasses.replace(self, document=from_version_1(self.document))

    def section(self, name: str) -> TomlTable:
        """With the part for the chosen controller laid over it."""
        table = as_table(self.document.tables.get(name, {}))
        with located("controllers"):
            parts = as_table(table.pop("controllers", {}))
            for other in parts.keys() - self.document.tables["controllers"].keys():
                raise unknown("controller", other, self.document.tables["controllers"])
            return table | as_table(parts.get(self.controller, {}))

    def _limits(self) -> list[Limit]:
        with located("tune"):
            return read_limits(self.section("tune").get("limits", {}), self.plant.scales)

    def identity(self) -> list[object]:
        """Everything that the scenario is built from, including an orbit file's content."""
        file = self.plant and self.document.tables["reference"].get("file")
        return [self.asked, self.controller, self.gains, file and _digest(file)]

    def details(self) -> list[object]:
        """What `identity` leaves out: the order of the keys, and the content of every file."""
        paths = named_files(self.document.tables)
        return [json.dumps(self.asked, default=str), [*map(_digest, paths)]]

    @property
    def sources(self) -> list[Path]:
        """Every file that it is read from."""
        named = [*named_files(self.document.tables), self.gains_path]
        return [*self.document.layers, *(Path(path) for path in named if path)]

    def toml(self, others: Collection["ScenarioFile"] = ()) -> str:
        """The document on its own, with no `extends` and with the settings applied.

        What was chosen for it and for the controllers of these `others` is written out, so that its
        runs replay whatever a later release would choose.
        """
        import tomlkit

        tables = copy.deepcopy(self.document.tables)
        run = self.scenario.run
        units = self.scenario.units
        for file in (self, *(other for other in others if not other.gains_path)):
            written_law = file._written_laws[file.controller]
            law = file.scenario.law.unscheduled
            tables["controllers"][file.controller] |= _proposed(written_law, law, units)
        if "navigation" in tables:
            tables["navigation"] |= _proposed(self._written_navigator, self._navigator, units)
        steps = {file.scenario.timeline.interval for file in (self, *others)}
        if self.scenario.sample_time is None and len(steps) == 1:  # it follows from the gains
            tables["run"].setdefault("step", written(steps.pop(), "s", units))
        if run.refinement > 1 or any(may_be_coarse(file.scenario) for file in (self, *others)):
            fixed = tomlkit.item(False).comment(
                "so that the runs replay; remove it after any change"
            )
            tables["run"] |= {"refinement": run.refinement, "refine": fixed}
        if "family" in self.gains:  # the document has the central mission's gains
            for name in self.gains["family"]["gains"]:
                part, _, key = name.rpartition(".")
                gain = self.scenario.gains[name]
                table = tables[part] if part else tables["controllers"][self.controller]
                table[key] = written(gain.value, gain.declared.unit, units)
        return tomlkit.dumps({"version": VERSION} | tables)


def _proposed(as_written: object, part: object, units: Units) -> TomlTable:
    """The keys of a law or navigator that had no value as it was written."""
    table = to_table(part, units) if left_out(as_written) else {}
    return {key: value for key, value in table.items() if getattr(as_written, key) is None}


def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def _law_as(table: str) -> Iterator[None]:
    """A scenario knows its law as `law`, and a file by its table."""
    try:
        yield
    except InputError as error:
        error.key = re.sub(r"^law\b", lambda _: table, error.key)
        raise


def _error_limit(tables: TomlTable, controller: str, scales: Scales) -> float | None:
    """The least limit on an error in `[tune]`. Mistakes there are for `tune` to name."""
    found = []
    with contextlib.suppress(AttributeError, TypeError):
        tune = tables.get("tune", {})
        limits = (tune | tune.get("controllers", {}).get(controller, {})).get("limits", {})
        for name, limit in limits.items():
            if name.removesuffix("_km") in ("mean_error", "max_error"):
                with contextlib.suppress(InputError):  # as a percentage, it is no length
                    value = limit.get("limit") if isinstance(limit, dict) else limit
                    found.append(to_model(value, "m", scales))
    return min((error for error in found if 0 < error < math.inf), default=None)


def _with_saved_law(
    document: Document, controller: str | None, saved: TomlTable, path: str
) -> tuple[Document, str]:
    """Put the saved law in its controller's place. Without a `kind`, it changes some gains only."""
    document = copy.deepcopy(document)
    with document.blamed(), located("controllers"):
        controllers = document.tables["controllers"] = as_table(
            document.tables.get("controllers", {})
        )
    name = controller or str(saved.get("controller") or next(iter(controllers), "law"))
    old = controllers.get(name)
    same = isinstance(old, dict) and saved["law"].get("kind", old.get("kind")) == old.get("kind")
    if controller and not same and controller != saved.get("controller"):
        problem = f"is {saved['law'].get('kind')!r}, which controller '{controller}' is not"
        remedy = "give that controller's own gains file, or leave out --controller"
        raise InputError(f"{problem}; {remedy}", "law.kind", path)
    controllers[name] = (old if same and "kind" not in saved["law"] else {}) | saved["law"]  # type: ignore[operator]
    document.origins[f"controllers.{name}"] = path
    if "navigation" in saved:
        document.tables["navigation"] = saved["navigation"]
        document.origins["navigation"] = path
    if "bias" in saved.get("reference", ()):
        document = document.changed({"reference.bias": saved["reference"]["bias"]}, path)
    return document, name


def _other_parts(tables: TomlTable, scales: Scales) -> dict[str, Any]:
    def disturbance(table: TomlTable) -> AbstractDisturbance:
        return build(kinds.DISTURBANCES[pick_kind(table, kinds.DISTURBANCES)], table, scales)

    def fault(table: TomlTable) -> Part:
        kind = pick_kind(table, kinds.FAULTS, "outage")
        built = build(SensorOutage if kind == "sensor-outage" else Fault, table, scales)
        if (needed := kinds.FAULTS[kind]) and needed not in table:
            raise InputError(f"is missing; a fault of kind '{kind}' needs it", needed)
        return built

    parts: dict[str, Any] = {}
    for section, make in (("disturbances", disturbance), ("faults", fault)):
        if not isinstance(listed := tables.get(section, []), list):
            raise InputError(f"is a list; head each entry with [[{section}]]", section)
        for number, table in enumerate(listed):
            with located(f"{section}.{number}"):
                parts.setdefault(section, []).append(make(as_table(table)))
    for section, cls in (("sensor", Sensor), ("injection", Injection)):
        if section in tables:
            with located(section):
                parts[section] = build(cls, tables[section], scales)
    with located("spacecraft"):
        table = as_table(tables.get("spacecraft", {}))
        parts["spacecraft"] = build(
            kinds.SPACECRAFT[pick_kind(table, kinds.SPACECRAFT, "thrusters")], table, scales
        )
    return parts
