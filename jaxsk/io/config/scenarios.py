"""Scenario files, from a name or a path to a validated `Scenario`."""

import contextlib
import copy
import dataclasses
import functools
import hashlib
import json
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import tomlkit

from jaxsk.analysis.boxes import least_error
from jaxsk.analysis.goals import Limit
from jaxsk.analysis.linear.step_check import with_stable_step
from jaxsk.analysis.proposal import complete_gains, scenario_without_law
from jaxsk.control.base import AbstractLaw
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.fields import missing_gains
from jaxsk.core.hooks import Meter, Progress, no_meter, silent
from jaxsk.core.physical import to_file_values
from jaxsk.core.processes import refuse_fork
from jaxsk.core.units import Units
from jaxsk.io.config.documents import VERSION, Document, TomlTable, named_files
from jaxsk.io.config.families import build_network
from jaxsk.io.config.gains import read_gains, with_saved_weights
from jaxsk.io.config.limits import read_limits
from jaxsk.io.config.orbit_cases import FileSource
from jaxsk.io.config.parts import as_table, in_model_units, to_table, to_toml_value
from jaxsk.io.config.references import read_reference
from jaxsk.io.config.schedules import build_scheduled
from jaxsk.io.config.sections import read_sections
from jaxsk.io.config.systems import Plant, PlantBuilder
from jaxsk.io.migrate import from_version_1, is_stored_in_version_1
from jaxsk.models.navigation.base import AbstractNavigator
from jaxsk.simulation.refinement import may_be_coarse
from jaxsk.simulation.scenario import Scenario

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
    settings = to_file_values(set or {})
    file = ScenarioFile.open(source, controller, gains, settings, like, navigator=navigation)
    return dataclasses.replace(file, meter=lambda: contextlib.nullcontext(progress)).scenario


@dataclasses.dataclass(frozen=True)
class ScenarioFile:
    """A document with its controller chosen, and with any gains file and settings applied."""

    document: Document
    plant_builder: PlantBuilder
    sections: dict[str, Any]  # the other parts, with their values still in the file's units
    unmigrated: TomlTable  # its tables before any migration, by which a job knows its checkpoint
    controller: str
    settings: Mapping[str, object]
    gains_path: str = ""
    gains: TomlTable = dataclasses.field(default_factory=dict)
    like: AbstractLaw | None = None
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
        navigator: AbstractNavigator | None = None,
    ) -> "ScenarioFile":
        """Raise all mistakes at once, and those of `[tune]` and the like only if `is_tuned`."""
        stored = Document.read(source)
        settings = settings or {}
        saved = {} if gains is None else read_gains(gains)
        gains_path = str(gains or "")

        def apply_overrides(document: Document) -> tuple[Document, str | None]:
            name = controller
            if gains is not None:
                document, name = _with_saved_law(document, controller, saved, gains_path)
            return document.with_settings(settings), name

        document, controller = apply_overrides(stored)
        unmigrated = document.tables
        if is_stored_in_version_1(stored):
            document, _ = apply_overrides(from_version_1(stored))
        plant, sections = read_sections(document, like, navigator, is_tuned, controller)
        with document.locating_errors():
            if controller is not None and controller not in sections["controllers"]:
                raise unknown("controller", controller, sections["controllers"], "controllers")
        name = controller or next(iter(sections["controllers"]))
        return cls(document, plant, sections, unmigrated, name, settings, gains_path, saved, like)

    @functools.cached_property
    def plant(self) -> Plant:
        with self.document.locating_errors():
            return self.plant_builder.build(self.meter)

    @functools.cached_property
    def _converted(self) -> dict[str, Any]:
        with self.document.locating_errors():
            return in_model_units(self.sections, self.plant.scales)

    @property
    def _parts(self) -> dict[str, Any]:
        """The spacecraft, sensor, injection, faults and disturbances, by keyword of `Scenario`."""
        proposed = ("controllers", "navigation")
        return {name: part for name, part in self._converted.items() if name not in proposed}

    def _with_proposed_gains(self, part: Proposed, controller: str, **others: object) -> Proposed:
        """Fill in the gains that `part` leaves out, for that controller's limit on the error."""
        if not missing_gains(part):
            return part
        system, reference, run, _ = self.plant
        error = _error_limit(self.document.tables, controller, self.plant)
        with self.document.locating_errors(), _law_errors_under(f"controllers.{controller}"):
            plant = scenario_without_law(system, reference, run, **self._parts, **others)
            return complete_gains(part, plant, error, check=not self.document.is_of_version_1)

    @functools.cached_property
    def _navigator(self) -> AbstractNavigator | None:
        navigator = self._converted["navigation"]
        return None if navigator is None else self._with_proposed_gains(navigator, self.controller)

    def law(self, controller: str) -> AbstractLaw:
        law = self._converted["controllers"][controller]
        return self._with_proposed_gains(law, controller, navigation=self._navigator)

    @functools.cached_property
    def scenario(self) -> Scenario:
        system, reference, run, scales = self.plant
        law = self.law(self.controller)
        weights = self.gains.get("weights", {})
        with located("weights", self.gains_path):
            law = with_saved_weights(law, "law", weights, scales.units)
        with located("schedule", self.gains_path):
            if "schedule" in self.gains:
                unit = self._parts["spacecraft"].command_unit
                law = build_scheduled(self.gains["schedule"], law, scales, unit, self.like)
        with located("reference", self.gains_path):
            if "cosines" in self.gains.get("reference", ()):
                series = read_reference({"kind": "fourier"} | self.gains["reference"])
                reference = series.make(system)
        with located("weights", self.gains_path):
            navigator = with_saved_weights(self._navigator, "navigation", weights, scales.units)
        with self.document.locating_errors(), _law_errors_under(f"controllers.{self.controller}"):
            parts: dict[str, Any] = self._parts | {"navigation": navigator}
            if reference is self.plant.reference:
                parts["orbit_source"] = FileSource.of(self.plant_builder, scales)
            scenario = Scenario(system, reference, law, run, **parts)
        if "family" in self.gains:
            with located("family", self.gains_path):
                network = build_network(self.gains["family"], scenario, scales)
            with self.document.locating_errors():
                scenario = network(scenario, self._limits())
        with self.document.locating_errors(), _law_errors_under(f"controllers.{self.controller}"):
            return with_stable_step(scenario)

    def with_refinement(self, refinement: int) -> "ScenarioFile":
        """A copy with this refinement of the step, which shares all that has been built."""
        other = copy.copy(self)
        if refinement != self.scenario.run.refinement:
            vars(other)["scenario"] = self.scenario.with_run(refinement=refinement)
        return other

    def of_version_1(self) -> "ScenarioFile":
        """The file as it was read by the release that began a job in format version 1."""
        document = from_version_1(self.document)
        plant, sections = read_sections(document)
        return dataclasses.replace(self, document=document, plant_builder=plant, sections=sections)

    def section(self, name: str) -> TomlTable:
        """A tuning section, with its `controllers` entry for the chosen controller laid over it."""
        table = as_table(self.document.tables.get(name, {}))
        with located("controllers"):
            overrides = as_table(table.pop("controllers", {}))
            for controller in overrides:
                if controller not in (known := self.document.tables["controllers"]):
                    raise unknown("controller", controller, known)
            table |= as_table(overrides.get(self.controller, {}))
            if "controllers" in table:
                raise InputError("cannot be nested; remove it", f"{self.controller}.controllers")
        return table

    def _limits(self) -> list[Limit]:
        with located("tune"):
            return read_limits(self.section("tune").get("limits", {}), self.plant.scales)

    def identity(self) -> list[object]:
        """Everything that the scenario is built from, including an orbit file's content."""
        _ = self.plant  # so that a job with no orbit is refused before it claims a folder
        file = self.document.tables["reference"].get("file")
        return [self.unmigrated, self.controller, self.gains, _digest(file) if file else None]

    def details(self) -> list[object]:
        """What `identity` leaves out: the order of the keys, and the content of every file."""
        paths = named_files(self.document.tables)
        return [json.dumps(self.unmigrated, default=str), [*map(_digest, paths)]]

    @property
    def sources(self) -> list[Path]:
        """Every file that the scenario is read from."""
        named = [*named_files(self.document.tables), self.gains_path]
        return [*self.document.layers, *(Path(path) for path in named if path)]

    def toml(self, others: Collection["ScenarioFile"] = ()) -> str:
        """The document on its own, with no `extends` and with the settings applied.

        The gains and steps that were chosen for this controller and for those of `others` are
        written out, so that the runs replay whatever a later release would choose.
        """
        tables = copy.deepcopy(self.document.tables)
        run = self.scenario.run
        units = self.scenario.units
        for file in (self, *(other for other in others if not other.gains_path)):
            written_law = file._converted["controllers"][file.controller]
            law = file.scenario.law.unscheduled
            tables["controllers"][file.controller] |= _proposed_keys(written_law, law, units)
        if "navigation" in tables:
            written_navigator = self._converted["navigation"]
            tables["navigation"] |= _proposed_keys(written_navigator, self._navigator, units)
        steps = {file.scenario.timeline.interval for file in (self, *others)}
        if self.scenario.sample_time is None and len(steps) == 1:  # it follows from the gains
            tables["run"].setdefault("step", to_toml_value(steps.pop(), "s", units))
        if run.refinement > 1 or any(may_be_coarse(file.scenario) for file in (self, *others)):
            note = "so that the runs replay; remove it after any change"
            tables["run"]["refinement"] = run.refinement
            tables["run"]["refine"] = tomlkit.item(False).comment(note)
        if "family" in self.gains:  # the document has the central mission's gains
            for name in self.gains["family"]["gains"]:
                part, _, key = name.rpartition(".")
                gain = self.scenario.gains[name]
                table = tables[part] if part else tables["controllers"][self.controller]
                table[key] = to_toml_value(gain.value, gain.declared.unit, units)
        return tomlkit.dumps({"version": VERSION} | tables)


def _proposed_keys(as_written: object, part: object, units: Units) -> TomlTable:
    """The keys of a law or navigator that had no value as it was written."""
    table = to_table(part, units) if missing_gains(as_written) else {}
    return {key: value for key, value in table.items() if getattr(as_written, key) is None}


def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextlib.contextmanager
def _law_errors_under(table: str) -> Iterator[None]:
    """Reword the key of an error: what a scenario calls `law` is this table in the file."""
    try:
        yield
    except InputError as error:
        error.key = re.sub(r"^law\b", lambda _: table, error.key)
        raise


def _error_limit(tables: TomlTable, controller: str, plant: Plant) -> float | None:
    """The least limit on an error in `[tune]`. Mistakes there are left for `tune` to report."""
    known = []
    with contextlib.suppress(AttributeError, TypeError):
        tune = tables.get("tune", {})
        limits = (tune | tune.get("controllers", {}).get(controller, {})).get("limits", {})
        for name, limit in limits.items():
            with contextlib.suppress(InputError):
                known += read_limits({name: limit}, plant.scales)
    return least_error(known, plant.system)


def _with_saved_law(
    document: Document, controller: str | None, saved: TomlTable, path: str
) -> tuple[Document, str]:
    """Put the saved law in its controller's place. Without a `kind`, it changes some gains only."""
    document = copy.deepcopy(document)
    with document.locating_errors(), located("controllers"):
        controllers = as_table(document.tables.get("controllers", {}))
    document.tables["controllers"] = controllers
    name = controller or str(saved.get("controller") or next(iter(controllers), "law"))
    old = controllers.get(name)
    law = saved["law"]
    is_same_kind = isinstance(old, dict) and law.get("kind", old.get("kind")) == old.get("kind")
    if controller and not is_same_kind and controller != saved.get("controller"):
        problem = f"is {law.get('kind')!r}, which controller '{controller}' is not"
        remedy = "give that controller's own gains file, or leave out --controller"
        raise InputError(f"{problem}; {remedy}", "law.kind", path)
    kept = controllers[name] if is_same_kind and "kind" not in law else {}
    controllers[name] = kept | law
    document.origins[f"controllers.{name}"] = path
    if "navigation" in saved:
        document.tables["navigation"] = saved["navigation"]
        document.origins["navigation"] = path
    if "bias" in saved.get("reference", ()):
        document = document.with_settings({"reference.bias": saved["reference"]["bias"]}, path)
    return document, name
