"""Package a law's C files as an FMI 2.0 co-simulation unit (FMU)."""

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
from jaxsk.export.c_files import build, fill_template
from jaxsk.export.interface import VERSION, Interface

_LIBRARIES = {"darwin": "darwin64/{}.dylib", "win32": "win64/{}.dll"}
#: The standard's spelling of each unit, and its powers of metres and seconds.
_UNITS = {"s": (0, 1), "m": (1, 0), "m/s": (1, -1), "m/s2": (1, -2)}
#: A fraction of the gap between calls, added to the end time so that rounding cannot refuse a step.
_SLACK = 1e-9
#: A command appears one host step late, so the host is asked for this many steps between calls.
_HOST_STEPS_PER_CALL = 128
#: FMPy doubles the step of a default experiment until it has at most this many steps.
_MOST_DEFAULT_STEPS = 999


def fmu(files: dict[str, str], interface: Interface, name: str) -> bytes:
    """Return an FMU with a library for this machine, and sources for a host to build its own."""
    digest = hashlib.sha256("".join(files.values()).encode()).digest()
    guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    gap = interface.interval_s or float(np.diff(interface.times_s, prepend=0.0).max())
    end = literal(interface.last_time_s + gap * (1 + _SLACK))
    # No fixed host step lands on every uneven call, so such a call may come up to a step late.
    late = literal(0.0 if interface.interval_s else _host_step(interface))
    files = files | {f"{name}_fmu.c": fill_template("fmu.c", name, guid=guid, end=end, late=late)}
    with tempfile.TemporaryDirectory() as folder:
        binary = build(files, Path(folder), "-O2", "-shared", "-fPIC", "-fvisibility=hidden")
        library = binary.read_bytes()
    members: dict[str, str | bytes] = {
        "modelDescription.xml": _model_description(interface, name, guid, files),
        f"binaries/{_LIBRARIES.get(sys.platform, 'linux64/{}.so').format(name)}": library,
        **{f"sources/{path}": text for path, text in files.items()},
    }
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for path, content in members.items():
            archive.writestr(path, content)
    return packed.getvalue()


def _host_step(interface: Interface) -> float:
    gaps = np.diff(interface.times_s, prepend=0.0)
    return (interface.interval_s or float(gaps[gaps > 0].min())) / _HOST_STEPS_PER_CALL


def _model_description(interface: Interface, name: str, guid: str, files: dict[str, str]) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=name,
        guid=guid,
        description=" ".join(interface.paragraphs),
        version=str(VERSION),
        generationTool=f"jaxsk {__version__}",
    )
    capabilities = {
        "canHandleVariableCommunicationStepSize": "true",
        "canGetAndSetFMUstate": "true",
        "canNotUseMemoryManagementFunctions": "true",
    }
    co_simulation = SubElement(root, "CoSimulation", capabilities, modelIdentifier=name)
    sources = SubElement(co_simulation, "SourceFiles")
    for path in files:
        if path.endswith(".c"):
            SubElement(sources, "File", name=path)
    units = SubElement(root, "UnitDefinitions")
    for spelling, (metres, seconds) in _UNITS.items():
        unit = SubElement(units, "Unit", name=spelling)
        SubElement(unit, "BaseUnit", m=str(metres), s=str(seconds))
    step = _host_step(interface)
    longest = interface.interval_s or step  # the longest host step that keeps the schedule
    stop = min(_MOST_DEFAULT_STEPS * longest, float(interface.times_s[-1]) or longest)
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=str(stop), stepSize=str(step))
    outputs = _add_variables(SubElement(root, "ModelVariables"), interface)
    structure = SubElement(root, "ModelStructure")
    for part in ("Outputs", "InitialUnknowns"):
        listed = SubElement(structure, part)
        for index in outputs:
            SubElement(listed, "Unknown", index=str(index), dependencies="")
    indent(root)
    return tostring(root, "UTF-8", xml_declaration=True)


def _add_variables(parent: Element, interface: Interface) -> list[int]:
    """Add the variables in the order of fmu.c's value references. Return the outputs' indices."""
    outputs = []

    def add(name: str, reference: int, kind: str, about: str, **details: str) -> None:
        is_input = "start" in details
        variable = SubElement(parent, "ScalarVariable", name=name, valueReference=str(reference))
        variable.attrib |= {"description": about, "causality": "input" if is_input else "output"}
        variable.set("variability", "continuous" if is_input and kind == "Real" else "discrete")
        SubElement(variable, kind, details)
        if not is_input:
            outputs.append(len(parent))

    velocity_use = "as measured" if interface.has_velocity else "not used"
    vectors: dict[str, tuple[str, dict[str, str]]] = {
        "position": ("as measured", {"unit": "m", "start": "0"}),
        "velocity": (velocity_use, {"unit": "m/s", "start": "0"}),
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
