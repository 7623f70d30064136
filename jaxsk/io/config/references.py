"""The `[reference]` table: its kinds and their keys."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxsk.core.arrays import PerAxis, PerState
from jaxsk.core.distributions import nominal
from jaxsk.core.errors import InputError, collecting_errors, located
from jaxsk.core.fields import ANY, NOT_NEGATIVE, POSITIVE, Part, declarations, option, quantity
from jaxsk.core.quantities import Scales, factor, split_quantity
from jaxsk.io.config.documents import TomlTable
from jaxsk.io.config.earth import ORBITS, OrbitFile
from jaxsk.io.config.parts import as_table, build, in_model_units, pick_kind
from jaxsk.io.formats.catalogue import Catalogue, read_catalogue
from jaxsk.io.store.orbit_cache import cached_orbit
from jaxsk.models.dynamics.base import AbstractDynamics
from jaxsk.models.dynamics.cr3bp import CR3BP, POINTS, require_circular
from jaxsk.models.dynamics.er3bp import ER3BP
from jaxsk.models.orbits import formations
from jaxsk.models.orbits.families import FAMILIES, NoMemberError, find_orbit
from jaxsk.models.orbits.fourier import HIGHEST_ORDER, Fourier, spinning_pair
from jaxsk.models.orbits.periodic import PeriodicOrbit, correct_orbit
from jaxsk.models.orbits.reference import AbstractReference, FixedPoint
from jaxsk.models.orbits.resonant import resonant_halo
from jaxsk.models.orbits.richardson import COLLINEAR, lissajous, richardson_halo
from jaxsk.models.orbits.spline import Spline
from jaxsk.models.orbits.sunlit import in_sunlight

_BRANCHES = ("north", "south")


def static(unit: str, *default: object, **settings: Any) -> Any:
    """Declare a quantity that is the same in every run, and by default positive."""
    settings.setdefault("bounds", POSITIVE)
    return quantity(unit, *default, static=True, **settings)


def _circular(system: AbstractDynamics) -> CR3BP:
    """The elliptic model may follow an orbit of its circular problem, which costs more fuel."""
    if isinstance(system, ER3BP):
        return system.circular
    return require_circular(system, "this reference")


def _checked_spline(orbit: PeriodicOrbit) -> Spline:
    if body := orbit.impact:
        raise InputError(f"this orbit hits the {body}: it passes below the surface; choose another")
    return orbit.reference()


class AbstractRecipe(Part):
    """The keys of one kind of reference, and how to make it in a given system."""

    @abc.abstractmethod
    def make(self, system: AbstractDynamics) -> AbstractReference: ...


class FamilyMember(AbstractRecipe):
    family: str = option(tuple(FAMILIES))
    point: str | None = option(COLLINEAR, None)
    branch: str = option(_BRANCHES, "north")
    amplitude_z: float | None = static("m", None)
    amplitude: float | None = static("m", None)
    period: float | None = static("s", None, bare=True)
    jacobi: float | None = static("", None, bounds=(-10, 10))
    occurrence: int = option(int, 1, bounds=(1, 9))
    perilune_radius: float | None = static("m", None)
    resonance: str | None = option(str, None)

    def make(self, system: AbstractDynamics) -> Spline:
        circular = _circular(system)
        settings = dict(vars(self))
        if self.point is None and self.family != "dro":
            raise InputError("is missing; give L1, L2 or L3", "point")
        key = float(circular.mass_ratio), circular.units, circular.radii, settings
        return cached_orbit(Spline, key, lambda: _checked_spline(find_orbit(circular, **settings)))


class Periodic(AbstractRecipe):
    state: PerState = quantity("", size=6, static=True)
    period: float = static("s", bare=True, bounds=(POSITIVE[0], 1e3))

    def make(self, system: AbstractDynamics) -> Spline:
        if np.shape(self.state) != (6,):
            raise InputError("give six numbers: x, y, z, vx, vy, vz", "state")
        return _checked_spline(correct_orbit(_circular(system), self.state, self.period))


class CatalogueRow(AbstractRecipe):
    file: str = option(str)
    row: int = option(int, 1, bounds=(1, math.inf))
    catalogue: Catalogue | None = eqx.field(static=True, default=None)  # if it is read already

    def make(self, system: AbstractDynamics) -> Spline:
        rows = (self.catalogue or read_catalogue(self.file)).rows
        with located("row"):
            if self.row > len(rows):
                raise InputError(f"the file has {len(rows)} orbits; rows are counted from 1")
            row = rows[self.row - 1]
            return _checked_spline(correct_orbit(_circular(system), row.state, row.period))


class Richardson(AbstractRecipe):
    point: str = option(("L1", "L2"))
    amplitude_z: float = static("m")
    branch: str = option(_BRANCHES, "north")
    amplitude_x: float | None = static("m", None)
    amplitude_y: float | None = static("m", None)
    correct_frequency: bool = option(bool, True)

    def make(self, system: AbstractDynamics) -> Fourier:
        return richardson_halo(_circular(system), **vars(self))


class Lissajous(AbstractRecipe):
    point: str = option(COLLINEAR)
    amplitude_x: float = static("m", bounds=NOT_NEGATIVE)
    amplitude_z: float = static("m", bounds=NOT_NEGATIVE)
    phase_z: float = quantity("rad", 0.0, static=True)

    def make(self, system: AbstractDynamics) -> Fourier:
        return lissajous(_circular(system), **vars(self))


class Resonant(AbstractRecipe):
    point: str = option(("L1", "L2"))
    branch: str = option(_BRANCHES, "north")
    loops: int = option(int, 2, bounds=(1, 8))

    def make(self, system: AbstractDynamics) -> Spline:
        if not isinstance(system, ER3BP):
            raise InputError("a resonant halo needs the model 'er3bp'")
        key = (float(system.circular.mass_ratio), float(system.eccentricity)), vars(self)
        return cached_orbit(Spline, key, lambda: resonant_halo(system, **vars(self)))


class Series(AbstractRecipe):
    cosines: Float[Any, "harmonics 3"] = quantity("m", size=0, bare=True)
    sines: Float[Any, "harmonics 3"] = quantity("m", size=0, bare=True)
    period: PerAxis = static("s", size=3, bare=True)

    def make(self, system: AbstractDynamics) -> Fourier:
        if np.size(self.cosines) > 3 * (HIGHEST_ORDER + 1):
            raise InputError(f"has more than {HIGHEST_ORDER} harmonics; drop some", "cosines")
        return Fourier(self.cosines, self.sines, 2 * math.pi / np.asarray(self.period))


class Point(AbstractRecipe):
    point: str | None = option(POINTS, None)
    position: PerAxis = quantity("m", 0.0, size=3, static=True)

    def make(self, system: AbstractDynamics) -> FixedPoint:
        origin = 0.0 if self.point is None else _circular(system).libration_point(self.point)
        return FixedPoint(origin + np.asarray(self.position))


class SpinningPair(AbstractRecipe):
    separation: float = static("m")
    period: float = static("s")
    tilt_x: float = quantity("rad", 0.0, static=True)
    tilt_y: float = quantity("rad", 0.0, static=True)
    phase: float = quantity("rad", 0.0, static=True)

    def make(self, system: AbstractDynamics) -> Fourier:
        if not system.is_relative:
            raise InputError("a spinning pair needs the model 'earth-orbit', 'hill' or 'relative'")
        return spinning_pair(**vars(self))


class AbstractFormation(AbstractRecipe):
    finder: ClassVar[Callable[..., Spline]]

    def make(self, system: AbstractDynamics) -> Spline:
        find = type(self).finder
        settings = dict(vars(self))
        return cached_orbit(Spline, (system, settings), lambda: find(system, **settings))


class RelativeElements(AbstractFormation):
    along_track: float = static("m", 0.0, bounds=ANY)
    eccentricity_vector: tuple[float, float] | float = static("m", (0.0, 0.0), size=2, bounds=ANY)
    inclination_vector: tuple[float, float] | float = static("m", (0.0, 0.0), size=2, bounds=ANY)
    natural: bool = option(bool, False)
    counted_from: str = option(formations.ORIGINS, "node")
    finder: ClassVar[Callable[..., Spline]] = staticmethod(formations.relative_elements)


class ProjectedCircle(AbstractFormation):
    radius: float = static("m")
    phase: float = static("rad", 0.0, bounds=ANY)
    along_track: float = static("m", 0.0, bounds=ANY)
    natural: bool = option(bool, False)
    finder: ClassVar[Callable[..., Spline]] = staticmethod(formations.projected_circle)


class ElementDifferences(AbstractFormation):
    differences: PerState = static("", size=6, bounds=(-1.0, 1.0))
    natural: bool = option(bool, False)
    finder: ClassVar[Callable[..., Spline]] = staticmethod(formations.element_differences)


class Reshaping(Part):
    """Keys that any periodic reference takes."""

    fourier_order: int | None = option(int, None, bounds=(1, HIGHEST_ORDER))
    formation_radius: float | None = static("m", None)
    formation_turns: int = option(int, 1, bounds=(-HIGHEST_ORDER, HIGHEST_ORDER))
    solar_pressure: float | None = static("m/s^2", None, bounds=NOT_NEGATIVE)
    bias: float | None = quantity("m/s^2", None, static=True)

    def apply(self, reference: AbstractReference, system: AbstractDynamics) -> AbstractReference:
        if self.solar_pressure is not None or self.bias is not None:
            if self.fourier_order is not None or self.formation_radius is not None:
                problem = "needs the orbit itself, not a series; remove one"
                raise InputError(problem, "solar_pressure")
            return in_sunlight(system, reference, self.solar_pressure or 0.0, self.bias)
        if self.fourier_order is not None:
            with located("fourier_order"):
                reference = Fourier.fit(reference, self.fourier_order)
        if self.formation_radius is None:
            return reference
        if not isinstance(reference, Fourier):
            problem = "a formation is built on a Fourier series; add it, as 16"
            raise InputError(problem, "fourier_order")
        return reference.circled(self.formation_radius, self.formation_turns)


RECIPES: dict[str, type[AbstractRecipe]] = dict.fromkeys(FAMILIES, FamilyMember) | {
    "periodic": Periodic,
    "catalogue": CatalogueRow,
    "richardson": Richardson,
    "lissajous": Lissajous,
    "resonant-halo": Resonant,
    "fourier": Series,
    "point": Point,
    "spinning-pair": SpinningPair,
    "relative-elements": RelativeElements,
    "projected-circle": ProjectedCircle,
    "element-differences": ElementDifferences,
}


class ReferenceRequest(NamedTuple):
    """A checked `[reference]` table, whose orbit is still to be found."""

    recipe: AbstractRecipe
    reshaping: Reshaping
    table: TomlTable

    def make(self, system: AbstractDynamics) -> AbstractReference:
        scales = Scales(system.units)
        recipe = in_model_units(self.recipe, scales)
        reshaping = in_model_units(self.reshaping, scales)
        try:
            reference = recipe.make(nominal(system))
        except NoMemberError as error:
            error.problem = error.message_in(*_unit_of(error.key, self.table[error.key], scales))
            raise
        return reshaping.apply(reference, nominal(system))


def read_reference(table: object, catalogue: Catalogue | None = None) -> ReferenceRequest:
    table = as_table(table)
    if table.get("kind") == "trajectory":
        raise InputError("give a file of states, such as an OEM or a Horizons table", "file")
    kind = pick_kind(table, [*RECIPES, *ORBITS], "catalogue" if "file" in table else None)
    if kind in ORBITS:
        raise InputError("needs the model 'earth-orbit' in [system]", "kind")
    given: dict[str, Any] = {"family": kind} if kind in FAMILIES else {}
    if kind == "catalogue":
        given["catalogue"] = catalogue
    reshaping_keys = declarations(Reshaping)
    keys = [key for key in declarations(RECIPES[kind]) | reshaping_keys if key not in given]
    with collecting_errors() as attempt:
        with attempt():
            recipe = build(RECIPES[kind], table, None, keys, **given)
        reshaping = build(Reshaping, {key: table[key] for key in table if key in reshaping_keys})
    return ReferenceRequest(recipe, reshaping, table)


def _unit_of(key: str, written: object, scales: Scales) -> tuple[float, str]:
    """The size and the name of the unit in which a family's member was asked for."""
    if key == "resonance":
        return 1.0, "revolutions a month"
    declared: Any = declarations(FamilyMember)[key]
    unit = split_quantity(written)[1] if isinstance(written, str) else ""
    if not unit:
        return 1.0, "TU" if declared.unit else ""
    return factor(unit, declared.unit, scales), unit


class Tabulated(OrbitFile):
    """The keys of a reference that is a file of states, in the ephemeris model."""

    solar_pressure: float = static("m/s^2", 0.0, bounds=NOT_NEGATIVE)
