"""CCSDS Orbit Ephemeris Messages, in their keyword form."""

import datetime
import itertools
from pathlib import Path

import numpy as np

from jaxsk.core.errors import InputError, located
from jaxsk.dynamics.ephemeris import Ephemeris
from jaxsk.formats import epochs
from jaxsk.formats.quantities import parse_number
from jaxsk.formats.text import write_atomically
from jaxsk.formats.trajectories import Segment
from jaxsk.simulation.result import History
from jaxsk.simulation.scenario import Scenario

_REQUIRED = ("CENTER_NAME", "REF_FRAME", "TIME_SYSTEM", "STOP_TIME")


def is_oem(text: str) -> bool:
    return "CCSDS_OEM_VERS" in text[:10_000].upper()


def parse_oem(text: str) -> list[Segment]:
    """The segments. Covariances and accelerations are passed over."""
    if text.lstrip().startswith("<"):
        raise InputError("OEM in XML is not supported; convert it to the keyword (KVN) form")
    blocks: list[tuple[dict[str, str], list[tuple[int, list[str]]]]] = []
    section = "header"
    for number, line in enumerate(text.upper().split("\n"), 1):
        words = line.split()
        if not words or words[0] == "COMMENT":
            continue
        if words[0] in ("META_START", "META_STOP", "COVARIANCE_START", "COVARIANCE_STOP"):
            section = words[0]
            blocks += [({}, [])] * (section == "META_START")
        elif section == "META_START":
            key, _, value = line.partition("=")
            blocks[-1][0][key.strip()] = value.strip()
        elif section in ("META_STOP", "COVARIANCE_STOP") and blocks:
            blocks[-1][1].append((number, words))
    if not blocks or section.endswith("START"):
        raise InputError("the message is truncated: a block is missing or has no end; get it again")
    return [_segment(*block) for block in blocks]


def _segment(meta: dict[str, str], lines: list[tuple[int, list[str]]]) -> Segment:
    for key in _REQUIRED:
        if key not in meta:
            raise InputError("is missing from a segment's metadata; add it", key)
    if not lines:
        raise InputError("the message is truncated: a segment has no states; get it again")
    states = []
    for number, words in lines:
        with located(f"line {number}"):
            if len(words) not in (7, 10):
                raise InputError("is truncated or malformed; give an epoch and six numbers")
            states.append([parse_number(word) for word in words[1:7]])
    stop = meta.get("USEABLE_STOP_TIME", meta["STOP_TIME"])
    *times, end = epochs.from_dates([*(words[0] for _, words in lines), stop], meta["TIME_SYSTEM"])
    if times[-1] < end - 1:
        raise InputError(
            f"the segment is truncated: it ends at {lines[-1][1][0]}, not {stop}; get it again"
        )
    name = meta.get("OBJECT_NAME", "")
    return Segment(name, meta["CENTER_NAME"], meta["REF_FRAME"], np.array(times), np.array(states))


def check_writable(scenario: Scenario) -> Ephemeris:
    if not isinstance(scenario.system, Ephemeris):
        raise InputError(
            "an OEM needs dates and inertial axes, which only 'ephemeris' has", "system.model"
        )
    return scenario.system


def write_oem(
    path: str | Path, scenario: Scenario, history: History, name: str = "SPACECRAFT"
) -> None:
    """A run in the ephemeris model, from the Earth in ICRF axes. Each jump starts a segment."""
    system, history = check_writable(scenario), history.flown()
    dates = [epochs.to_date(system.epoch + float(t), "microseconds") for t in history.time_s]
    kicks = np.asarray(history.jump_m_s)
    edges = np.unique([0, *np.flatnonzero(np.any(kicks, axis=1)), len(dates) - 1])
    now = datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%S")
    lines = ["CCSDS_OEM_VERS = 2.0", f"CREATION_DATE = {now}", "ORIGINATOR = JAXSK"]
    name = " ".join(name.encode("ascii", "replace").decode().split())
    for first, last in itertools.pairwise(edges):
        lines += ["", "META_START", f"OBJECT_NAME = {name}", "OBJECT_ID = UNKNOWN"]
        lines += ["CENTER_NAME = EARTH", "REF_FRAME = ICRF", "TIME_SYSTEM = TDB"]
        lines += [f"START_TIME = {dates[first]}", f"STOP_TIME = {dates[last]}", "META_STOP", ""]
        for row in range(first, last + 1):
            velocity = (history.velocity_m_s[row] + (row == first) * kicks[row]) / 1e3
            numbers = (f"{value:.15e}" for value in (*history.position_km[row], *velocity))
            lines.append(" ".join([dates[row], *numbers]))
    write_atomically(path, "\n".join(lines) + "\n")
