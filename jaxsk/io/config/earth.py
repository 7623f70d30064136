"""The `[system]` table of `earth-orbit`, and the references that bring their own orbit."""

import abc
import math
import re
import warnings
from typing import Any

import numpy as np

from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import Nested, Part, declarations, keyword, option, si_quantity
from jaxsk.core.quantities import NO_MODEL
from jaxsk.io.config.documents import TomlTable
from jaxsk.io.config.parts import build
from jaxsk.io.formats import earth_files
from jaxsk.io.formats.orbit_files import read_trajectory
from jaxsk.io.formats.segments import Segment
from jaxsk.models.dynamics.earth import EARTH_SPIN
from jaxsk.models.dynamics.earth_orbit import EarthOrbit
from jaxsk.models.dynamics.leader import Leader
from jaxsk.models.orbits import repeat_tracks
from jaxsk.models.orbits.earth_models import Forces, about_leader, geostationary, osculating
from jaxsk.models.orbits.reference import AbstractReference, FixedPoint

_LONGITUDES = (-2 * math.pi, 2 * math.pi)


class AboutEarth(Forces):
    leader: Leader | None = keyword(Nested(Leader), None)

    @property
    def forces(self) -> Forces:
        return Forces(**{name: getattr(self, name) for name in declarations(Forces)})


class OrbitFile(Part):
    """The keys that name a file of states, and say what it leaves out."""

    file: str = option(str)
    name: str | None = option(str, None)
    centre: str | None = option(str, None)
    frame: str | None = option(str, None)


class _LeaderFile(OrbitFile):
    ballistic: float = si_quantity("m^2/kg", 0.0, bounds=(0, math.inf), static=True)


def read_keys(table: TomlTable) -> AboutEarth:
    """The keys of `[system]`. A leader's file becomes its state and the epoch."""
    leader = table.get("leader")
    if not (isinstance(leader, dict) and "file" in leader):
        return build(AboutEarth, table, NO_MODEL)
    keys = build(AboutEarth, {key: table[key] for key in table if key != "leader"}, NO_MODEL)
    keys.start()  # so that a bad epoch is not blamed on the file
    with located("leader"):
        source = build(_LeaderFile, leader, NO_MODEL)
    with located(file=source.file):
        segments = read_trajectory(source.file, source.centre, source.frame)
        segments = earth_files.of_one_object(segments, source.name)
        earth_files.elements_of(segments[0])  # so that a bad state is blamed on the file
        state, forces = earth_files.first_state(segments, keys.forces)
    return keys.replace(leader=state.replace(ballistic=source.ballistic), epoch=forces.epoch)


class AbstractOrbit(Part):
    """The keys that decide the orbit about which the model is built."""

    @abc.abstractmethod
    def period(self, forces: Forces) -> float:
        """What `period` stands for in the run's times."""

    @abc.abstractmethod
    def make(self, duration: float, forces: Forces) -> EarthOrbit: ...


class Slot(AbstractOrbit):
    longitude: float = si_quantity("rad", bounds=_LONGITUDES, static=True)

    def period(self, forces: Forces) -> float:
        return 2 * math.pi / EARTH_SPIN

    def make(self, duration: float, forces: Forces) -> EarthOrbit:
        with located("system"):
            return geostationary(self.longitude, duration, **vars(forces))


class RepeatTrack(AbstractOrbit):
    revolutions: int = option(int)
    days: int = option(int)
    local_time: str | None = option(str, None)
    inclination: float | None = si_quantity("rad", None, static=True)
    longitude: float | None = si_quantity("rad", None, bounds=_LONGITUDES, static=True)

    def __check_init__(self) -> None:
        repeat_tracks.check_track(**vars(self))

    def period(self, forces: Forces) -> float:
        with located("reference"):
            degree = forces.with_usual_gravity().closed_form_degree
            daily = self.revolutions / self.days
            *_, period = repeat_tracks.mean_orbit(daily, self.inclination, degree)
        return period

    def make(self, duration: float, forces: Forces) -> EarthOrbit:
        with located("system"):
            return repeat_tracks.repeat_track(duration=duration, **vars(self), **vars(forces))


class FromFile(AbstractOrbit):
    segments: list[Segment]
    file: str

    def period(self, forces: Forces) -> float:
        with located(file=self.file):
            return earth_files.elements_of(self.segments[0]).period

    def make(self, duration: float, forces: Forces) -> EarthOrbit:
        with located("system"):
            return earth_files.about_segments(self.segments, duration, forces, self.file)


class AboutLeader(AbstractOrbit):
    leader: Leader

    def period(self, forces: Forces) -> float:
        with located("system"):
            return osculating(self.leader, forces).period

    def make(self, duration: float, forces: Forces) -> EarthOrbit:
        with located("system"):
            return about_leader(self.leader, duration, forces)


ORBITS: dict[str, type[AbstractOrbit]] = {"geostationary": Slot, "repeat-track": RepeatTrack}


def read_orbit(kind: str, table: TomlTable) -> AbstractOrbit:
    if isinstance(written := table.get("longitude"), str):
        table = table | {"longitude": east_of_greenwich(written)}
    return build(ORBITS[kind], table, NO_MODEL)


def east_of_greenwich(longitude: str) -> str:
    """Respell "135 deg W" or "135 W" as "-135 deg"."""
    sided = r"\s*([\d.,]+)\s*(?:°|deg(?:rees?)?)?\s*(E|W|east|west)\s*"
    match = re.fullmatch(sided, longitude, re.IGNORECASE)
    return f"{'-' if match[2][0] in 'Ww' else ''}{match[1]} deg" if match else longitude


def chosen_orbit(keys: AboutEarth, own: AbstractOrbit | None) -> AbstractOrbit:
    """The orbit that the reference brings, or else the leader's."""
    if own is None and keys.leader is None:
        remedy = f"add it, or give [reference] a file or the kind {' or '.join(ORBITS)}"
        raise InputError(f"is missing; {remedy}", "system.leader")
    if own is not None and keys.leader is not None:
        raise InputError(
            "is not needed, since the reference gives the orbit; remove it", "system.leader"
        )
    return own or AboutLeader(keys.leader)  # type: ignore[arg-type]


def warn_of_a_drifting_slot(system: EarthOrbit, reference: AbstractReference) -> None:
    """A point at zero may be a docking, so it is not refused."""
    at_zero: Any = isinstance(reference, FixedPoint) and not np.any(reference.position)
    if at_zero and system.leader.is_geostationary and not system.is_held:
        warnings.warn(f"the leader {earth_files.slot_advice(system)}", stacklevel=2)
