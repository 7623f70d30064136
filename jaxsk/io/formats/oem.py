"""CCSDS Orbit Ephemeris Messages: read as keywords or XML, and written as keywords."""

import dataclasses
import datetime
import itertools
import math
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
from jaxtyping import Float

from jaxsk.core import epochs
from jaxsk.core.errors import InputError, located
from jaxsk.core.files import write_atomically
from jaxsk.core.quantities import parse_number
from jaxsk.io.formats.keywords import is_xml, parse_xml
from jaxsk.io.formats.segments import Segment
from jaxsk.models.dynamics.earth_orbit import EarthOrbit
from jaxsk.models.dynamics.ephemeris import Ephemeris
from jaxsk.models.orbits.earth_frames import AxesOfDate
from jaxsk.simulation.result import History
from jaxsk.simulation.scenario import Scenario
from jaxsk.simulation.simulate import keeps_landmarks

_REQUIRED = ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM", "STOP_TIME")
_XML_STATE = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")


@dataclasses.dataclass
class _RawSegment:
    """A segment as text. Each record holds its location, for errors, and its words."""

    meta: dict[str, str] = dataclasses.field(default_factory=dict)
    records: list[tuple[str, list[str]]] = dataclasses.field(default_factory=list)
    covariance_epochs: list[str] = dataclasses.field(default_factory=list)


def parse_oem(text: str) -> list[Segment]:
    """Return the message's segments, ignoring covariances and accelerations."""
    blocks = _from_xml(text) if is_xml(text) else _from_keywords(text)
    if not blocks:
        raise InputError("the message is truncated: it has no segment; get it again")
    return [_parse_segment(block) for block in blocks]


def _from_keywords(text: str) -> list[_RawSegment]:
    blocks: list[_RawSegment] = []
    section = "header"
    for number, line in enumerate(text.upper().split("\n"), 1):
        words = line.split()
        key, _, value = map(str.strip, line.partition("="))
        if not words or words[0] == "COMMENT":
            continue
        if words[0] in ("META_START", "META_STOP", "COVARIANCE_START", "COVARIANCE_STOP"):
            section = words[0]
            if section == "META_START":
                blocks.append(_RawSegment())
        elif key == "CCSDS_OEM_VERS":  # a second message in the same file
            section = "header"
        elif section == "META_START":
            blocks[-1].meta[key] = value
        elif section == "COVARIANCE_START" and key == "EPOCH" and blocks:
            blocks[-1].covariance_epochs.append(value)
        elif section in ("META_STOP", "COVARIANCE_STOP") and blocks:
            blocks[-1].records.append((f"line {number}", words))
    if section.endswith("START"):
        raise InputError("the message is truncated: a block has no end; get it again")
    return blocks


def _from_xml(text: str) -> list[_RawSegment]:
    root = parse_xml(text)

    def values(element: ElementTree.Element) -> dict[str, str]:
        return {
            child.tag.rpartition("}")[2].upper(): (child.text or "").strip().upper()
            for child in element
        }

    blocks = []
    count = itertools.count(1)
    for segment in root.iterfind(".//{*}segment"):
        block = _RawSegment()
        for metadata in segment.iterfind("{*}metadata"):
            block.meta |= values(metadata)
        for vector in segment.iterfind(".//{*}stateVector"):
            fields = values(vector)
            place = f"state vector {next(count)}"
            if {child.get("units", "km").lower() for child in vector} - {"km", "km/s", "km/s**2"}:
                raise InputError("must be in km and km/s, as the standard has it", place)
            block.records.append((place, [fields[key] for key in _XML_STATE if key in fields]))
        covariances = map(values, segment.iterfind(".//{*}covarianceMatrix"))
        block.covariance_epochs = [matrix["EPOCH"] for matrix in covariances if "EPOCH" in matrix]
        blocks.append(block)
    return blocks


def _parse_segment(block: _RawSegment) -> Segment:
    meta = block.meta
    for key in _REQUIRED:
        if key not in meta:
            raise InputError("is missing from a segment's metadata; add it", key)
    if not block.records:
        raise InputError("the message is truncated: a segment has no states; get it again")
    dates = [words[0] for _, words in block.records if words]
    states = []
    for place, words in block.records:
        with located(place):
            if len(words) not in (7, 10):
                raise InputError("is truncated or malformed; give an epoch and six numbers")
            states.append([parse_number(word) for word in words[1:7]])

    def epoch(key: str, otherwise: float) -> float:
        with located(key):
            return float(epochs.from_dates([meta[key]], scale)[0]) if key in meta else otherwise

    scale = meta["TIME_SYSTEM"]
    times = epochs.from_dates([*dates, *block.covariance_epochs], scale)
    useable = epoch("USEABLE_START_TIME", -math.inf), epoch("USEABLE_STOP_TIME", math.inf)
    stop = "USEABLE_STOP_TIME" if "USEABLE_STOP_TIME" in meta else "STOP_TIME"
    if times.max() < epoch(stop, math.inf) - 1:  # a covariance may come after the last state
        problem = f"the segment is truncated: it ends at {dates[-1]}, not {meta[stop]}"
        raise InputError(f"{problem}; get it again")
    name = meta.get("OBJECT_NAME", "")
    times = times[: len(dates)]
    return Segment(name, meta["CENTER_NAME"], meta["REF_FRAME"], times, np.array(states), useable)


def check_writable(scenario: Scenario) -> Ephemeris | EarthOrbit:
    if not isinstance(scenario.system, Ephemeris | EarthOrbit):
        problem = "an OEM needs dates and inertial axes, which only 'ephemeris' and 'earth-orbit'"
        raise InputError(f"{problem} have", "system.model")
    return scenario.system


def _in_icrf(
    system: Ephemeris | EarthOrbit, times_s: np.ndarray, states: Float[np.ndarray, "times 6"]
) -> Float[np.ndarray, "times 6"]:
    """A model's states, which are in SI, from the Earth's centre."""
    if isinstance(system, Ephemeris):
        return states
    of_date = jax.vmap(lambda time, state: system.frame(time).inertial(state))(times_s, states)
    return AxesOfDate(system.epoch, system.epoch + times_s).to_icrf(np.asarray(of_date))


def write_oem(
    path: str | Path, scenario: Scenario, history: History, name: str = "SPACECRAFT"
) -> None:
    """Write a run in the ephemeris model or in Earth orbit as a CCSDS Orbit Ephemeris Message.

    States are from the Earth, in ICRF axes and TDB. Each burn or kick starts a new segment.

    Args:
        path: the file to write or replace.
        scenario: that was simulated.
        history: of the run.
        name: of the spacecraft.

    Example:
        >>> sky = {"model": "ephemeris", "name": "sun-earth", "epoch": "2026-01-01"}
        >>> scenario = jaxsk.load("halo-l1", set={"system": sky, "run.duration": "40 d"})
        >>> history = jaxsk.simulate(scenario, history=True, every=24).history
        >>> jaxsk.write_oem("run.oem", scenario, history)
    """
    timeline = scenario.timeline
    if timeline.landmarks and not keeps_landmarks(scenario):
        problem = f"a history of {timeline.steps:,} steps cannot keep every burn for an OEM"
        raise InputError(f"{problem}; shorten the run", "run.duration")
    system = check_writable(scenario)
    history = history.flown()
    dates = [epochs.to_date(system.epoch + float(t), "microseconds") for t in history.time_s]
    kicks = np.asarray(history.jump_m_s)
    times = np.asarray(history.time_s)
    states = np.c_[1e3 * history.position_km, history.velocity_m_s]
    after = _in_icrf(system, times, states + np.c_[0 * kicks, kicks])
    is_joint = np.isin(times.round(3), np.round(system.joints, 3))  # the origin has burnt already
    burns = np.zeros_like(kicks)
    burns[is_joint] = system.planned_burns[: is_joint.sum()]
    before = _in_icrf(system, times, states - np.c_[0 * burns, burns])
    edges = np.unique([0, *np.flatnonzero(np.any(kicks, axis=1) | is_joint), len(dates) - 1])
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S")
    lines = ["CCSDS_OEM_VERS = 2.0", f"CREATION_DATE = {now}", "ORIGINATOR = JAXSK"]
    name = " ".join(name.encode("ascii", "replace").decode().split())
    for first, last in itertools.pairwise(edges):
        lines += ["", "META_START", f"OBJECT_NAME = {name}", "OBJECT_ID = UNKNOWN"]
        lines += ["CENTER_NAME = EARTH", "REF_FRAME = ICRF", "TIME_SYSTEM = TDB"]
        lines += [f"START_TIME = {dates[first]}", f"STOP_TIME = {dates[last]}", "META_STOP", ""]
        for row in range(first, last + 1):
            numbers = (f"{value / 1e3:.15e}" for value in (after if row == first else before)[row])
            lines.append(" ".join([dates[row], *numbers]))
    write_atomically(path, "\n".join(lines) + "\n")
