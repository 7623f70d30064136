"""The `[system]`, `[reference]` and `[run]` tables, which depend on one another."""

import math
from typing import NamedTuple

from jaxsk.core.arrays import Scalar
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import NOT_NEGATIVE, POSITIVE, Nested, Part, keyword, option, quantity
from jaxsk.core.hooks import Meter
from jaxsk.core.quantities import NO_MODEL, Scales
from jaxsk.core.units import DAY, Units
from jaxsk.io.config.documents import Document, TomlTable
from jaxsk.io.config.laws import revolutions_ahead
from jaxsk.io.config.parts import as_table, build, check_keys, pick_kind
from jaxsk.io.config.references import Reshaping, Tabulated, build_reference
from jaxsk.io.formats import epochs
from jaxsk.io.formats.catalogue import Catalogue, catalogue_system
from jaxsk.io.formats.kernels import PLANETS, Kernel, load_ephemeris
from jaxsk.io.formats.orbit_files import read_orbit_file
from jaxsk.io.formats.segments import Segment
from jaxsk.io.formats.trajectories import as_reference, check_covered, in_order
from jaxsk.io.migrate import segments_of_version_1
from jaxsk.io.store.orbit_cache import remembered
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.cr3bp import CR3BP, MASS_RATIOS, SYSTEMS
from jaxsk.models.dynamics.earth import Atmosphere
from jaxsk.models.dynamics.ephemeris import Ephemeris
from jaxsk.models.dynamics.er3bp import ER3BP
from jaxsk.models.dynamics.leader import Leader
from jaxsk.models.dynamics.relative import Hill, RelativeCR3BP
from jaxsk.models.hardware.timetable import LOOKAHEAD
from jaxsk.models.orbits.coasts import EQUINOX, earth_orbit
from jaxsk.models.orbits.reference import AbstractReference
from jaxsk.models.orbits.shooting import into_ephemeris
from jaxsk.models.orbits.trajectory import Trajectory
from jaxsk.simulation.run import Run

MODELS = {
    "cr3bp": (),
    "er3bp": ("eccentricity",),
    "relative": ("leader",),
    "hill": (),
    "earth-orbit": (),
    "ephemeris": (),
}


class Plant(NamedTuple):
    system: AbstractDynamics
    reference: AbstractReference
    run: Run
    scales: Scales


class ThreeBodies(Part):
    name: str | None = option(tuple(SYSTEMS), None)
    mass_ratio: Scalar | None = quantity("", None, bounds=MASS_RATIOS)
    length_unit: float | None = quantity("m", None, bounds=POSITIVE, static=True)
    time_unit: float | None = quantity("s", None, bounds=POSITIVE, static=True)
    radii: tuple[float, float] | None = quantity(
        "m", None, size=2, bounds=NOT_NEGATIVE, static=True
    )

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
        absent = {
            "mass_ratio": mass_ratio is None,
            "length_unit": units.length == 1,
            "time_unit": units.time == 1,
        }
        for key in (key for key, is_absent in absent.items() if is_absent):
            raise InputError(f"is missing; add it, or give a name: {', '.join(SYSTEMS)}", key)
        if isinstance(self.radii, float):
            raise InputError("give two: the primary's and the secondary's", "radii")
        return CR3BP(mass_ratio, units, self.radii or (base.radii if base else None))


class SolarSystem(Part):
    name: str = option(("sun-earth", "earth-moon"), "sun-earth")
    epoch: str | None = option(str, None)
    planets: tuple[str, ...] = option(
        tuple(PLANETS), ("venus", "mars", "jupiter", "saturn"), many=True
    )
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


class AboutEarth(Part):
    leader: Leader = keyword(Nested(Leader))
    zonal_degree: int = option(int, 2, bounds=(0, 4))
    atmosphere: Atmosphere | None = keyword(Nested(Atmosphere), None)
    epoch: str | None = option(str, None)


#: The class that declares a model's keys, if that is not `ThreeBodies`.
KEYS: dict[str, type[Hill | AboutEarth | SolarSystem]] = {
    "hill": Hill,
    "earth-orbit": AboutEarth,
    "ephemeris": SolarSystem,
}


def build_plant(document: Document, meter: Meter) -> Plant:
    tables = document.tables
    with located("reference"):
        reference_table = as_table(tables["reference"])
        file = reference_table.get("file")
        axes = (str(x) if (x := reference_table.get(key)) else None for key in ("centre", "frame"))
        content = read_orbit_file(file, *axes) if isinstance(file, str) else None
        segments, catalogue = (None, content) if isinstance(content, Catalogue) else (content, None)
        if segments and document.is_of_version_1:
            segments = segments_of_version_1(segments)
    with located("system"):
        table = as_table(tables.get("system", {}))
        model = pick_kind(table, MODELS, "ephemeris" if segments else "cr3bp", "model")
        if segments and model != "ephemeris":
            raise InputError("a Horizons table or an OEM needs the model 'ephemeris'", "model")
        if hasattr(table.get("epoch"), "isoformat"):  # TOML's own dates need no quotes
            table["epoch"] = table["epoch"].isoformat().replace("+00:00", "Z")
        found = (
            build(KEYS[model], table, NO_MODEL)
            if model in KEYS
            else _three_bodies(model, table, catalogue)
        )
    if isinstance(found, AbstractDynamics):
        return _plant(found, catalogue, reference_table, tables)
    if isinstance(found, AboutEarth):
        return _about_earth(found, reference_table, tables)
    if segments:
        return _along_table(found, segments, reference_table, tables, meter)
    return _carried_over(found, catalogue, reference_table, tables, meter)


def _plant(
    system: AbstractDynamics,
    catalogue: Catalogue | None,
    reference_table: TomlTable,
    tables: TomlTable,
) -> Plant:
    with located("reference"):
        reference = build_reference(reference_table, system, catalogue)
    scales = Scales(system.units, None if reference.period is None else float(reference.period))
    return Plant(system, reference, _run(tables, scales), scales)


def _run(tables: TomlTable, scales: Scales) -> Run:
    with located("run"):
        return build(Run, tables["run"], scales)


def _three_bodies(model: str, table: TomlTable, catalogue: Catalogue | None) -> AbstractDynamics:
    check_keys(table, [*ThreeBodies.__dataclass_fields__, *MODELS[model]])
    own = {key: table.pop(key) for key in MODELS[model] if key in table}
    circular = build(ThreeBodies, table, NO_MODEL).make(catalogue)
    if model == "er3bp":
        return build(ER3BP, own, NO_MODEL, circular=circular)
    if model == "cr3bp":
        return circular
    leader = own.get("leader", "L2")
    with located("leader"):
        leader = {"kind": "point", "point": leader} if isinstance(leader, str) else leader
        return RelativeCR3BP(circular, build_reference(leader, circular))


def _about_earth(keys: AboutEarth, reference_table: TomlTable, tables: TomlTable) -> Plant:
    """A `period` is the leader's, since the model must be built before its reference."""
    scales = Scales(Units(), keys.leader.period)
    run = _run(tables, scales)
    with located("system.epoch"):
        epoch = EQUINOX if keys.epoch is None else epochs.parse_epoch(keys.epoch)
    with located("system"):
        system = earth_orbit(keys.leader, run.duration, keys.zonal_degree, keys.atmosphere, epoch)
    with located("reference"):
        return Plant(system, build_reference(reference_table, system), run, scales)


def _along_table(
    sky: SolarSystem,
    segments: list[Segment],
    reference_table: TomlTable,
    tables: TomlTable,
    meter: Meter,
) -> Plant:
    scales = Scales(CR3BP.named(sky.name).units)
    with located("reference"):
        pick_kind(reference_table, {"trajectory": None}, "trajectory")
        keys = build(Tabulated, reference_table, scales)
    with located(file=keys.file):
        parts = in_order(segments)
    start = sky.start(parts[0].start)
    run = _run(tables, scales)
    with located("system.epoch"):
        check_covered(parts, start)
    # A table has no period to count in, so a law that looks far ahead gets as long again.
    ahead = run.duration if revolutions_ahead(tables["controllers"]) else 0.0
    system = sky.load(start, run, parts[-1].stop - start, ahead)
    with located(file=keys.file), meter() as progress:
        progress("following the table", 0, None)
        source = parts, Kernel(sky.kernel), system
        return Plant(system, as_reference(*source, run.duration, keys.solar_pressure), run, scales)


def _carried_over(
    sky: SolarSystem,
    catalogue: Catalogue | None,
    reference_table: TomlTable,
    tables: TomlTable,
    meter: Meter,
) -> Plant:
    with located("system"):
        circular = ThreeBodies(sky.name).make(catalogue)
    if "bias" in reference_table:
        raise InputError("needs the model 'cr3bp'; remove it", "reference.bias")
    units = CR3BP.named(sky.name).units
    with located("reference"):
        stated = {"solar_pressure": reference_table.pop("solar_pressure", 0)}
        pressure = build(Reshaping, stated, Scales(units)).solar_pressure or 0.0
    orbit = _plant(circular, catalogue, reference_table, tables).reference
    if orbit.period is None:
        raise InputError("only a periodic orbit can be carried into the ephemeris", "reference")
    scales = Scales(units, float(orbit.period))
    run = _run(tables, scales)
    ahead = revolutions_ahead(tables["controllers"]) * float(orbit.period)
    system = sky.load(sky.start(None), run, least_ahead=ahead)

    def carry() -> Trajectory:
        with located("reference"), meter() as progress:
            return into_ephemeris(
                system, orbit, system.span, solar_pressure=pressure, progress=progress
            )

    return Plant(system, remembered(Trajectory, (system, orbit, pressure), carry), run, scales)
