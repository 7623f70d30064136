"""A law's C files as an FMI 2.0 co-simulation unit."""

import hashlib
import io
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from jaxsk.compiler.backends.c.code import literal
from jaxsk.core.version import __version__
from jaxsk.export.c_files import built, filled
from jaxsk.export.interface import VERSION, Interface

_LIBRARIES = {"darwin": "darwin64/{}.dylib", "win32": "win64/{}.dll"}
#: The standard's spelling of each unit, and its powers of metres and seconds.
_UNITS = {"s": (0, 1), "m": (1, 0), "m/s": (1, -1), "m/s2": (1, -2)}
#: As a share of a gap between calls, so that rounding does not refuse a step that ends the last.
_SLACK = 1e-9
#: A command appears a step of the host late, so so many steps are asked for between two calls.
_STEPS_A_CALL = 128
#: FMPy doubles the step of a default experiment until it has no more than so many.
_MOST_DEFAULT_STEPS = 999


def fmu(files: dict[str, str], interface: Interface, name: str) -> bytes:
    """With a library for this machine, and the sources from which a host can build its own."""
    digest = hashlib.sha256("".join(files.values()).encode()).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    gap = interface.interval_s or float(np.diff(interface.times_s, prepend=0.0).max())
    end = literal(interface.last_time_s + gap * (1 + _SLACK))
    # No fixed step meets uneven calls, so each may come up to a step late.
    late = literal(0.0 if interface.interval_s else _host_step(interface))
    files = files | {f"{name}_fmu.c": filled("fmu.c", name, guid=guid, end=end, late=late)}
    with tempfile.TemporaryDirectory() as folder:
        options = "-O2", "-shared", "-fPIC", "-fvisibility=hidden"
        library = built(files, Path(folder), *options).read_bytes()
    members: dict[str, str | bytes] = {
        "modelDescription.xml": _description(interface, name, guid, files),
        f"binaries/{_LIBRARIES.get(sys.platform, 'linux64/{}.so').format(name)}": library,
        **{f"sources/{path}": text for path, text in files.items()},
    }
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in members.items():
            archive.writestr(path, content)
    return packed.getvalue()


def _host_step(interface: Interface) -> float:
    gaps = np.diff(interface.times_s, prepend=0.0)
    return (interface.interval_s or float(gaps[gaps > 0].min())) / _STEPS_A_CALL


def _description(interface: Interface, name: str, guid: str, files: dict[str, str]) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=" ".join(interface.paragraphs),
        version=str(VERSION),
        generationTool=f"jaxsk {__version__}",
    )
    able = "canHandleVariableCommunicationStepSize canGetAndSetFMUstate"
    able += " canNotUseMemoryManagementFunctions"
    unit = SubElement(
        root, "CoSimulation", dict.fromkeys(able.split(), "true"), modelIdentifier=name
    )
    sources = SubElement(unit, "SourceFiles")
    for path in (path for path in files if path.endswith(".c")):
        SubElement(sources, "File", name=path)
    units = SubElement(root, "UnitDefinitions")
    for spelling, (metres, seconds) in _UNITS.items():
        SubElement(
            SubElement(units, "Unit", name=spelling), "BaseUnit", m=str(metres), s=str(seconds)
        )
    step = _host_step(interface)
    longest = interface.interval_s or step  # at which the schedule is still kept
    stop = min(_MOST_DEFAULT_STEPS * longest, float(interface.times_s[-1]) or longest)
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=str(stop), stepSize=str(step))
    outputs = _variables(SubElement(root, "ModelVariables"), interface)
    structure = SubElement(root, "ModelStructure")
    for part in ("Outputs", "InitialUnknowns"):
        listed = SubElement(structure, part)
        for index in outputs:
            SubElement(listed, "Unknown", index=str(index), dependencies="")
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _variables(parent: Element, interface: Interface) -> list[int]:
    """In the order of the wrapper's value references. Returns the places of the outputs."""
    outputs = []

    def add(name: str, reference: int, kind: str, about: str, **details: str) -> None:
        is_input = "start" in details
        variable = SubElement(parent, "ScalarVariable", name=name, valueReference=str(reference))
        variable.attrib |= {"description": about, "causality": "input" if is_input else "output"}
        variable.set("variability", "continuous" if is_input and kind == "Real" else "discrete")
        SubElement(variable, kind, details)
        if not is_input:
            outputs.append(len(parent))

    vectors: dict[str, tuple[str, dict[str, str]]] = {
        "position": ("as measured", {"unit": "m", "start": "0"}),
        "velocity": (
            "as measured" if interface.has_velocity else "not used",
            {"unit": "m/s", "start": "0"},
        ),
        "command": (interface.holding, {"unit": interface.command_unit.replace("^", "")}),
    }
    for vector, (about, details) in vectors.items():
        for axis in "xyz":
            add(f"{vector}_{axis}", len(parent), "Real", about, **details)
    add("next_call", len(parent), "Real", "when the law is due to run again", unit="s")
    add("calls", 0, "Integer", "how often it has run, so that a new burn can be told")
    if interface.has_timed_fixes:
        add("has_fix", 0, "Boolean", "false has the meaning of a position of NaN", start="true")
    return outputs
