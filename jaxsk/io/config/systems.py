"""The `[system]`, `[reference]` and `[run]` tables, which depend on one another."""

import math
from typing import Any, NamedTuple

from jaxsk.core import epochs
from jaxsk.core.arrays import Scalar
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError, collecting_errors, located
from jaxsk.core.fields import NOT_NEGATIVE, Part, declarations, option, quantity
from jaxsk.core.hooks import Meter, no_meter
from jaxsk.core.quantities import NO_MODEL, Scales
from jaxsk.core.units import DAY, Units
from jaxsk.io.config import earth
from jaxsk.io.config.documents import Document, TomlTable
from jaxsk.io.config.laws import revolutions_ahead
from jaxsk.io.config.parts import as_table, build, in_model_units, pick_kind
from jaxsk.io.config.references import Tabulated, read_reference, static
from jaxsk.io.formats import earth_files
from jaxsk.io.formats.catalogue import Catalogue, catalogue_system
from jaxsk.io.formats.kernels import PLANETS, USUAL_PLANETS, EphemerisKernel, load_ephemeris
from jaxsk.io.formats.orbit_files import read_orbit_file
from jaxsk.io.formats.segments import Segment
from jaxsk.io.formats.text import normalize_key
from jaxsk.io.formats.trajectories import as_reference, check_covered, order_segments
from jaxsk.io.migrate import segments_of_version_1
from jaxsk.io.store.orbit_cache import cached_orbit
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.cr3bp import CR3BP, MASS_RATIOS, SYSTEMS
from jaxsk.models.dynamics.ephemeris import Ephemeris
from jaxsk.models.dynamics.er3bp import ER3BP
from jaxsk.models.dynamics.relative import Hill, RelativeCR3BP
from jaxsk.models.hardware.timetable import LOOKAHEAD
from jaxsk.models.orbits.reference import AbstractReference, FixedPoint
from jaxsk.models.orbits.shooting import into_ephemeris
from jaxsk.models.orbits.trajectory import Trajectory
from jaxsk.simulation.run import Run

MODELS = ("cr3bp", "er3bp", "relative", "hill", "earth-orbit", "ephemeris")
#: The keys that a model takes besides those of `ThreeBodies`.
_EXTRA_KEYS = {"er3bp": ["eccentricity"], "relative": ["leader"]}


class Plant(NamedTuple):
    system: AbstractDynamics
    reference: AbstractReference
    run: Run
    scales: Scales


class ThreeBodies(Part):
    """The keys of the models `cr3bp`, `er3bp` and `relative`."""

    name: str | None = option(tuple(SYSTEMS), None)
    mass_ratio: Scalar | None = quantity("", None, bounds=MASS_RATIOS)
    length_unit: float | None = static("m", None)
    time_unit: float | None = static("s", None)
    radii: tuple[float, float] | None = static("m", None, size=2, bounds=NOT_NEGATIVE)

    def make(self, catalogue: Catalogue | None) -> CR3BP:
        """Values given here come first, then a catalogue file's, then the named system's."""
        base = CR3BP.named(self.name) if self.name else None
        if catalogue is not None:
            explicit = None if self.mass_ratio is None else float(nominal(self.mass_ratio))
            fallback = float(base.mass_ratio) if base and catalogue.mass_ratio is None else None
            base = catalogue_system(catalogue, explicit or fallback, base.units if base else None)
            if self.name and base.name != self.name:
                raise InputError("the reference's file is for another system; remove this", "name")
        known = base.units if base else Units()
        mass_ratio = base.mass_ratio if base and self.mass_ratio is None else self.mass_ratio
        units = Units(self.length_unit or known.length, self.time_unit or known.time)
        missing = f"is missing; add it, or give a name: {', '.join(SYSTEMS)}"
        if mass_ratio is None:
            raise InputError(missing, "mass_ratio")
        if units.length == 1:
            raise InputError(missing, "length_unit")
        if units.time == 1:
            raise InputError(missing, "time_unit")
        if isinstance(self.radii, float):
            raise InputError("give two: the primary's and the secondary's", "radii")
        return CR3BP(mass_ratio, units, self.radii or (base.radii if base else None))


class SolarSystem(Part):
    """The keys of the model `ephemeris`."""

    name: str = option(("sun-earth", "earth-moon"), "sun-earth")
    epoch: str | None = option(str, None)
    planets: tuple[str, ...] = option(tuple(PLANETS), USUAL_PLANETS, many=True)
    kernel: str | None = option(str, None)

    def start(self, default: float | None) -> float:
        with located("system.epoch"):
            if self.epoch is not None:
                return epochs.parse_epoch(self.epoch)
            if default is None:
                raise InputError('is missing; give a date, as "2026-01-01"')
            return default

    def load(
        self, start: float, run: Run, most_seconds: float = math.inf, least_ahead: float = 0.0
    ) -> Ephemeris:
        ahead = min((LOOKAHEAD + 1) * (run.sample_time or 0.0), run.duration)  # for burn laws
        ahead = max(ahead if run.burn_at is None else run.duration, least_ahead)
        seconds = (run.duration + ahead + 0.05) * CR3BP.named(self.name).units.time
        with located("system.epoch"):
            days = min(seconds, most_seconds) / DAY
            return load_ephemeris(start, days, self.name, self.planets, self.kernel)


#: The class that declares a model's keys, if that is not `ThreeBodies`.
_KEYS: dict[str, type] = {"hill": Hill, "ephemeris": SolarSystem}


class PlantBuilder:
    """Reads the three tables when it is created. Only `build` searches for the reference orbit."""

    def __init__(self, document: Document) -> None:
        tables = document.tables
        self.document = document
        self.catalogue: Catalogue | None = None
        self.segments: list[Segment] = []
        self.orbit: earth.AbstractOrbit | None = None
        self.has_earth_orbit = False  # whether the reference brings one
        is_file_read = False
        with collecting_errors() as attempt:
            with attempt("run"):
                if tables.get("run"):  # `read_sections` reports a missing section
                    self.run = build(Run, tables["run"])
            with attempt("reference"):
                table = as_table(tables.get("reference") or {})
                self._read_file(table, document.is_of_version_1)
                kind = normalize_key(str(table.get("kind"))).replace("_", "-")
                self.has_earth_orbit = kind in earth.ORBITS
                is_file_read = True
                if self.segments:
                    pick_kind(table, ["trajectory"], "trajectory")
                    self._read_table_of_states(table, document)
                elif self.has_earth_orbit:
                    self.orbit = earth.read_orbit(pick_kind(table, earth.ORBITS), table)
                elif table:
                    self.reference = read_reference(table, self.catalogue)
            with attempt("system"):
                table = as_table(tables.get("system", {}))
                if is_file_read or "model" in table:  # the file decides the default model
                    self._read_system(table)

    def _read_file(self, table: TomlTable, is_of_version_1: bool) -> None:
        if not isinstance(table.get("file"), str):
            return
        centre, frame = (str(table[key]) if table.get(key) else None for key in ("centre", "frame"))
        content = read_orbit_file(table["file"], centre, frame)
        if isinstance(content, Catalogue):
            self.catalogue = content
        else:
            self.segments = segments_of_version_1(content) if is_of_version_1 else content

    def _read_table_of_states(self, table: TomlTable, document: Document) -> None:
        """States near the Earth are by default for `earth-orbit`, and others for `ephemeris`."""
        system = document.tables.get("system")
        system = system if isinstance(system, dict) else {}
        is_for_earth = earth_files.is_near_earth(self.segments) and not document.is_of_version_1
        is_for_earth &= system.keys().isdisjoint(("name", "planets", "kernel"))
        model = normalize_key(str(system.get("model", "earth_orbit" if is_for_earth else "")))
        self.has_earth_orbit = model == "earth_orbit"
        self.tabulated: Any = build(earth.OrbitFile if self.has_earth_orbit else Tabulated, table)
        with located(file=self.tabulated.file):
            self.segments = earth_files.of_one_object(self.segments, self.tabulated.name)
        if self.has_earth_orbit:
            self.orbit = earth.FromFile(self.segments, self.tabulated.file)

    def _read_system(self, table: TomlTable) -> None:
        needed = "earth-orbit" if self.has_earth_orbit else "ephemeris" if self.segments else None
        self.model = pick_kind(table, MODELS, needed or "cr3bp", "model")
        if needed and self.model != needed:
            models = "'ephemeris' or 'earth-orbit'" if self.segments else f"'{needed}'"
            raise InputError(f"this reference needs the model {models}", "model")
        if hasattr(table.get("epoch"), "isoformat"):  # TOML's own dates need no quotes
            table["epoch"] = table["epoch"].isoformat().replace("+00:00", "Z")
        if self.model == "earth-orbit":
            self.keys: Any = earth.read_keys(table)
            return
        cls = _KEYS.get(self.model, ThreeBodies)
        extra_keys = _EXTRA_KEYS.get(self.model, [])
        self.keys = build(cls, table, NO_MODEL, [*extra_keys, *declarations(cls)])
        self.extra = {key: table[key] for key in extra_keys if key in table}

    @property
    def keyed_parts(self) -> list[tuple[str, Part]]:
        """The parts that hold the keys of `[system]` and `[reference]`, each after its table."""
        parts = [self.orbit] if self.orbit else [self.tabulated] if self.segments else []
        parts = parts or [self.reference.recipe, self.reference.reshaping]
        return [("system", self.keys), *(("reference", part) for part in parts)]

    def build(self, meter: Meter = no_meter) -> Plant:
        if isinstance(self.keys, earth.AboutEarth):
            return self._about_earth(self.keys, meter)
        if self.segments:
            return self._along_table(self.keys, meter)
        if isinstance(self.keys, SolarSystem):
            return self._carried_into_ephemeris(self.keys, meter)
        with located("system"):
            system = self.keys if isinstance(self.keys, Hill) else self._three_bodies(self.keys)
        with located("reference"):
            reference = self.reference.make(system)
        scales = Scales(system.units, None if reference.period is None else float(reference.period))
        return Plant(system, reference, self._run_in(scales), scales)

    def _revolutions_ahead(self) -> float:
        return revolutions_ahead(self.document.tables["controllers"], self.document.is_of_version_1)

    def _run_in(self, scales: Scales) -> Run:
        with located("run"):
            return in_model_units(self.run, scales)

    def _three_bodies(self, keys: ThreeBodies) -> AbstractDynamics:
        circular = keys.make(self.catalogue)
        if self.model == "cr3bp":
            return circular
        if self.model == "er3bp":
            return build(ER3BP, self.extra, NO_MODEL, circular=circular)
        leader = self.extra.get("leader", "L2")
        with located("leader"):
            leader = {"kind": "point", "point": leader} if isinstance(leader, str) else leader
            return RelativeCR3BP(circular, read_reference(leader).make(circular))

    def _about_earth(self, keys: earth.AboutEarth, meter: Meter) -> Plant:
        """Here a `period` is the orbit's, since the model must be built before its reference."""
        orbit = earth.chosen_orbit(keys, self.orbit)
        scales = Scales(Units(), orbit.period(keys.forces))
        run = self._run_in(scales)
        with meter() as progress:
            progress("finding the orbit", 0, None)
            system = orbit.make(run.duration, keys.forces)
        with located("reference"):
            reference = FixedPoint() if self.orbit else self.reference.make(system)
        earth.warn_of_a_drifting_slot(system, reference)
        return Plant(system, reference, run, scales)

    def _along_table(self, keys: SolarSystem, meter: Meter) -> Plant:
        """The plant whose reference follows a file of states, in the ephemeris model."""
        scales = Scales(CR3BP.named(keys.name).units)
        with located("reference"):
            pressure = in_model_units(self.tabulated, scales).solar_pressure
        with located(file=self.tabulated.file):
            segments = order_segments(self.segments)
        start = keys.start(segments[0].start)
        run = self._run_in(scales)
        with located("system.epoch"):
            check_covered(segments, start)
        # A table has no period to count in, so a law that looks far ahead gets as long again.
        ahead = run.duration if self._revolutions_ahead() else 0.0
        system = keys.load(start, run, segments[-1].stop - start, ahead)
        with located(file=self.tabulated.file), meter() as progress:
            progress("following the table", 0, None)
            kernel = EphemerisKernel(keys.kernel)
            reference = as_reference(segments, kernel, system, run.duration, pressure)
        return Plant(system, reference, run, scales)

    def _carried_into_ephemeris(self, keys: SolarSystem, meter: Meter) -> Plant:
        """The plant whose reference is a three-body orbit, corrected in the ephemeris model."""
        with located("system"):
            circular = ThreeBodies(keys.name).make(self.catalogue)
        units = CR3BP.named(keys.name).units
        reshaping = self.reference.reshaping
        with located("reference"):
            if reshaping.bias is not None:
                raise InputError("needs the model 'cr3bp'; remove it", "bias")
            # Solar pressure acts in the ephemeris model, so the first orbit is found without it.
            pressure = in_model_units(reshaping, Scales(units)).solar_pressure or 0.0
            request = self.reference._replace(reshaping=reshaping.replace(solar_pressure=None))
            orbit = request.make(circular)
            if orbit.period is None:
                raise InputError("only a periodic orbit can be carried into the ephemeris")
        scales = Scales(units, float(orbit.period))
        run = self._run_in(scales)
        ahead = self._revolutions_ahead() * float(orbit.period)
        system = keys.load(keys.start(None), run, least_ahead=ahead)

        def carry() -> Trajectory:
            with located("reference"), meter() as progress:
                return into_ephemeris(
                    system, orbit, system.span, solar_pressure=pressure, progress=progress
                )

        reference = cached_orbit(Trajectory, (system, orbit, pressure), carry)
        return Plant(system, reference, run, scales)
