"""Read a spacecraft's trajectory from a SPICE kernel, with NAIF's own toolkit."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np

from jaxsk.core.errors import InputError, import_extra
from jaxsk.core.units import GM
from jaxsk.io.formats.kernels import centre_name
from jaxsk.io.formats.segments import Segment

#: Records are taken this far apart, in the time in which the spacecraft turns by a radian about its
#: centre, but no further than the second number of seconds.
_SPACING = 0.25
_LONGEST = 21600.0
_MOST_RECORDS = 1_000_000


def read_spk(path: str | Path) -> list[Segment]:
    """Return the kernel's segments of spacecraft, each with its NAIF code for a name."""
    spice = import_extra("spiceypy", "ephemeris")
    try:
        handle = spice.dafopr(str(path))
        try:
            segments = [_sampled(spice, handle, summary) for summary in _summaries(spice, handle)]
        finally:
            spice.dafcls(handle)
    except spice.SpiceyError as error:
        problem = f"is not a readable SPK ({error.short}); check its path, or get it again"
        raise InputError(f"{problem} as a binary file") from None
    if not segments:
        raise InputError("holds no spacecraft; a planetary kernel goes in system.kernel")
    return segments


def _summaries(spice: ModuleType, handle: int) -> Iterator[np.ndarray]:
    spice.dafbfs(handle)
    while spice.daffna():
        summary = spice.dafgs()[:5]
        if spice.spkuds(summary)[0] < 0:  # spacecraft have negative codes
            yield summary


def _sampled(spice: ModuleType, handle: int, summary: np.ndarray) -> Segment:
    target, centre, frame, _, start, stop, *_ = spice.spkuds(summary)
    body = centre_name(centre)
    gm = GM.get(body.removesuffix(" barycenter"), GM["sun"]) / 1e9
    times = [start]
    states = []
    for count in itertools.count():
        states.append(spice.spkpvn(handle, summary, times[-1])[1])
        if times[-1] >= stop:
            break
        if count > _MOST_RECORDS:
            raise InputError(f"needs over {_MOST_RECORDS:,} records; cut it down with spkmerge")
        spacing = np.clip(_SPACING * np.sqrt(np.linalg.norm(states[-1][:3]) ** 3 / gm), 1, _LONGEST)
        left = stop - times[-1]
        times.append(stop if left < 1.5 * spacing else times[-1] + spacing)
    axes = spice.frmnam(frame) or f"number {frame}"
    return Segment(str(target), body, axes, np.array(times), np.array(states))
