"""The model `earth-orbit` about the orbit in a file: one state that then coasts, or a table."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsk.core.epochs import to_date
from jaxsk.core.errors import InputError, located, unknown
from jaxsk.core.physical import reads_units
from jaxsk.core.text import number
from jaxsk.core.units import DAY
from jaxsk.io.formats.kernels import EphemerisKernel, centre_code
from jaxsk.io.formats.orbit_files import read_trajectory
from jaxsk.io.formats.segments import Segment
from jaxsk.io.formats.trajectories import SAME_TIME, Covering, check_covered, follow, order_segments
from jaxsk.models.dynamics.earth_orbit import EarthOrbit
from jaxsk.models.dynamics.leader import Leader
from jaxsk.models.orbits.earth_frames import AxesOfDate
from jaxsk.models.orbits.earth_models import Forces, about_leader, covered

#: A table that stays within this distance of the Earth, in km, is by default in Earth orbit.
_NEAR_EARTH = 150e3
#: Only records this far apart, in the orbit's time scale, are joined. Closer ones would take long,
#: and the rounding of their digits would pass for a force.
_CLOSEST_RECORDS = 0.2


@reads_units(duration="s")
def orbit_from_file(
    path: str | Path,
    duration: float,
    *,
    name: str | None = None,
    centre: str | None = None,
    frame: str | None = None,
    **forces: Any,
) -> EarthOrbit:
    """Make the model of a satellite about the Earth orbit in a file, in metres and seconds.

    From one state, as in a TLE, an OMM or an OPM, the orbit coasts with no drag. A table of states
    is followed, and its burns are made and paid for. The axes are those of `earth_orbit`, and the
    reference is `FixedPoint()`.

    Args:
        path: the file.
        duration: of the run, with a unit or in seconds. The model covers twice that, if it can.
        name: which object, if the file has several: its name or its catalogue number.
        centre, frame: of a plain table, which does not say them.
        **forces: `atmosphere`, `gravity` and the like, as for `earth_orbit`. By default the epoch
            is the file's, and the field is of degree and order 8.

    Returns:
        An `EarthOrbit`.

    Example:
        >>> import pathlib
        >>> table = "epoch,x,y,z,vx,vy,vz\\n2027-01-01,7000,0,0,0,4.7,5.9"
        >>> _ = pathlib.Path("state.csv").write_text(table)
        >>> round(jaxsk.orbit_from_file("state.csv", "1 d", frame="ICRF").leader.period / 60)
        97
    """
    with located(file=str(path)):
        segments = of_one_object(read_trajectory(path, centre, frame), name)
    return about_segments(segments, duration, Forces(**forces), str(path))


def of_one_object(segments: list[Segment], name: str | None) -> list[Segment]:
    """The segments of the object that is named. A table may name its segments as it likes."""
    names = [*dict.fromkeys(segment.name for segment in segments)]
    if name is None:
        if len(segments) > 1 and is_single_states(segments):
            examples = ", ".join(f"'{each}'" for each in names[:3])
            raise InputError(
                f"holds {len(segments)} orbits, such as {examples}; choose one by name"
            )
        return segments
    wanted = name.strip().casefold()
    spellings = {each: [each, *each.removesuffix(")").rsplit(" (", 1)] for each in names}
    found = [each for each in names if wanted in map(str.casefold, spellings[each])]
    if len(found) != 1:
        raise unknown("object", name, (found or names)[:20])
    return [segment for segment in segments if segment.name == found[0]]


def is_single_states(segments: list[Segment]) -> bool:
    return all(len(segment.epochs) == 1 for segment in segments)


def is_near_earth(segments: list[Segment]) -> bool:
    return all(
        centre_code(x.centre) == 399 and np.linalg.norm(x.states[:, :3], axis=1).max() < _NEAR_EARTH
        for x in segments
    )


def first_state(segments: list[Segment], forces: Forces) -> tuple[Leader, Forces]:
    """A leader at the file's first state, or at the epoch if SGP4 gives it. The epoch is set."""
    first = min(segments, key=lambda segment: segment.start)
    if forces.epoch is not None and first.at_epoch is not None:
        first = first.at_epoch(forces.start())
    start = float(first.epochs[0])
    if forces.epoch is not None and abs(forces.start() - start) > SAME_TIME:
        raise InputError(f"begins at {to_date(start)} TDB, not at the epoch; leave the epoch out")
    state = 1e3 * first.select_records(slice(1)).from_earth()[0]
    return Leader(position=state[:3], velocity=state[3:]), forces.replace(epoch=start)


def elements_of(segment: Segment) -> Leader:
    """The osculating elements of the first record."""
    first = segment.select_records(slice(1))
    return Leader.from_state(_of_date(first, float(first.epochs[0]))[0])


def _of_date(segment: Segment, epoch: float, kernel: EphemerisKernel | None = None) -> np.ndarray:
    return AxesOfDate(epoch, segment.epochs).from_icrf(1e3 * segment.from_earth(kernel))


def slot_advice(system: EarthOrbit) -> str:
    """What to write in order to keep a geostationary leader in its slot."""
    x, y, _ = system.leader.state[:3]
    greenwich = AxesOfDate(system.epoch, np.array([system.epoch])).greenwich
    longitude = (np.degrees(np.arctan2(y, x) - greenwich) + 180) % 360 - 180
    keys = f'kind = "geostationary", longitude = "{number(longitude)} deg"'
    return (
        "coasts away from its geostationary slot, so to follow it costs none of the fuel of "
        f"station-keeping; for that, write reference = {{ {keys} }} with no leader"
    )


def about_segments(
    segments: list[Segment], duration: float, forces: Forces, file: str
) -> EarthOrbit:
    forces = forces.with_usual_gravity()
    forces.start()  # so that a bad epoch is not blamed on the file
    with located(file=file):
        if not is_single_states(segments):
            return _along_table(order_segments(segments), duration, forces)
        elements_of(segments[0])  # so that a bad state is blamed on the file
        leader, forces = first_state(segments, forces)
    system = about_leader(leader, duration, forces)
    if system.leader.is_geostationary:
        raise InputError(f"is one state, which {slot_advice(system)}", file=file)
    return system


def _along_table(parts: list[Segment], duration: float, forces: Forces) -> EarthOrbit:
    forces = forces if forces.epoch is not None else forces.replace(epoch=parts[0].start)
    start = forces.start()
    check_covered(parts, start)
    leader = elements_of(parts[0])
    span = min(covered(duration, leader.period), parts[-1].stop - start)
    coasting = forces.dated(leader.axis * (1 + leader.eccentricity), span + DAY)
    covering = Covering(coasting, start, lambda part: _of_date(part, start))
    parts = [part.thinned(_CLOSEST_RECORDS * leader.time_scale) for part in parts]
    path = follow(parts, start, span, lambda _: covering, duration, moves_origin=True)
    system = forces.held(path, coasting)
    if not path.joints:
        return system
    axes = jax.vmap(system.frame)(np.array(path.joints)).axes
    return dataclasses.replace(system, burns=np.einsum("jab,jb->ja", axes, path.jumps))
