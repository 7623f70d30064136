"""Convert numbers with units, such as "60 mN" or "5e-8 m/s²", to and from model units."""

import contextlib
import dataclasses
import functools
import math
import re
import warnings
from typing import Any

import pint

from jaxsk.core.errors import InputError, short_repr, unknown
from jaxsk.core.units import AU, Units

# pint's own definitions take longer to load than a run takes, and read AU as absorbance.
_DEFINITIONS = f"""
pico- = 1e-12 = p-
nano- = 1e-9 = n-
micro- = 1e-6 = µ- = μ- = u-
milli- = 1e-3 = m-
centi- = 1e-2 = c-
kilo- = 1e3 = k-
meter = [length] = m = metre
Mm = 1e6 m
Gm = 1e9 m
second = [time] = s = sec
gram = [mass] = g
ampere = [current] = A
radian = [angle] = rad
LU = [model_length]
TU = [model_time]
period = [period] = rev = revolution
percent = 0.01
minute = 60 s = min
hour = 3600 s = h = hr
day = 86400 s = d
week = 7 d
year = 365.25 d = yr
au = {AU} m = AU
foot = 0.3048 m = ft = feet
newton = kg * m / s ** 2 = N
pound = 0.45359237 kg = lb
lbf = 4.4482216152605 N
degree = {math.pi / 180} rad = deg
arcsec = deg / 3600
decibel = [level] = dB
"""
_NAMES = "m km mm s min h d yr kg N mN µN A rad deg au LU TU period %".split()
#: This matches a space or an apostrophe between groups of three digits.
_GROUPING = r"(?<![.,]\d)(?<![.,]\d\d)[ '](?=\d\d\d(?!\d))"
_NUMBER = rf"[-+]?(?:\d(?:[\d_.,]|{_GROUPING})*|[.,]\d+)(?:[eE][-+]?\d{{1,3}})?"
_WORD = r"[^\W\d_]+"
_FACTOR = rf"{_WORD}(?:\^-?\d(?:\.\d{{1,16}})?)?"
_UNIT = re.compile(rf"(?:1|{_FACTOR})(?:[*/]{_FACTOR})*")
_SUPERSCRIPTS = str.maketrans("⁻¹²³⁴·⋅", "-1234**")
_EXAMPLES = {"m": "km", "s": "d", "rad": "deg", "N": "mN", "": "%"}


@dataclasses.dataclass(frozen=True)
class Scales:
    """What `LU`, `TU` and `period` stand for. The period is in model units."""

    units: Units = dataclasses.field(default_factory=Units)
    period: float | None = None
    known: bool = True  # false while the system that defines LU and TU is itself being read


#: The scales of a model in metres and seconds.
SI = Scales()
#: The scales for values in SI where there is no model yet, so that LU and TU mean nothing.
NO_MODEL = Scales(known=False)


@functools.cache
def _registry() -> pint.UnitRegistry:
    registry: pint.UnitRegistry = pint.UnitRegistry(None)
    registry.load_definitions(_DEFINITIONS.strip().splitlines())
    return registry


@functools.cache
def _parse_unit(text: str) -> tuple[float, dict[str, float]]:
    """The size of a unit in SI, and the power of each of its dimensions."""
    if not text:
        return 1.0, {}
    if "hz" in text.lower():
        remedy = "give 2π times it in rad/s"
        raise InputError(f"'{text}' counts cycles, but a rate is in radians; {remedy}")
    normalised = text.translate(_SUPERSCRIPTS).replace("**", "^").replace("%", "percent")
    normalised = re.sub(r"\s*([*/^])\s*", r"\1", normalised.replace("°", "deg"))
    normalised = re.sub(r"\s+", "*", normalised)  # "N m" is N*m
    normalised = re.sub(r"(?<=[^\W\d_])(-?\d)", r"^\1", normalised)  # "s-2" is s^-2
    normalised = "1" + normalised if normalised.startswith("/") else normalised
    normalised = re.sub(r"\^\((-?\d)/([1-9])\)", lambda f: f"^{int(f[1]) / int(f[2])}", normalised)
    if _UNIT.fullmatch(normalised):
        with contextlib.suppress(pint.PintError):
            normalised = re.sub(_WORD, lambda word: _correct_case(word[0]), normalised)
            root: Any = _registry().Quantity(1.0, normalised).to_root_units()
            powers = {name.strip("[]"): power for name, power in root.dimensionality.items()}
            return root.magnitude / 1000.0 ** powers.get("mass", 0), powers
    raise unknown("unit", text, _NAMES)


def _correct_case(word: str) -> str:
    """Correct the case of a unit. `KM` and `Days` are clear; `Ms`, `NM` and `MM` are ambiguous."""
    registry = _registry()
    if registry.parse_unit_name(word):
        return word
    known = [w for w in (word.lower(), word.upper()) if registry.parse_unit_name(w)]
    if not known:
        return word
    prefix = registry.parse_unit_name(known[0])[0][0]
    if word.lower().startswith(prefix):  # the prefix is absent or spelled out
        return known[0]
    if word[0].isupper() and prefix == "milli" and word.isupper():
        warnings.warn(f"the unit '{word}' was read as '{known[0]}'; write it so", stacklevel=2)
    elif word[0].isupper() and prefix in ("milli", "nano", "pico"):
        raise InputError(
            f"the unit '{word}' is unclear, since case matters; write '{known[0]}' if the prefix "
            f"is {prefix}, or else use another unit"
        )
    return known[0]


def is_unit(text: str) -> bool:
    try:
        _parse_unit(text)
    except InputError:
        return False
    return bool(text)


def model_unit(unit: str, units: Units) -> float:
    """One model unit of this dimension, expressed in `unit`."""
    size, powers = _parse_unit(unit)
    return units.length ** powers.get("length", 0) * units.time ** powers.get("time", 0) / size


def parse_number(text: str, decimal: str | None = None) -> float:
    """Parse a number with a decimal point or comma. Without `decimal`, 1,234 is refused."""
    plain = re.sub(r"[_ ']", "", text.strip())
    if re.fullmatch(_NUMBER, text.strip()):
        grouping = "." if decimal == "," else ","
        grouped = re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+([.,]\d+)?", plain)
        if grouped and (grouped[2] or plain.count(grouping) > 1):
            plain = plain.replace(grouping, "")
        elif grouped:
            raise InputError(
                f"{short_repr(text)} is ambiguous: '{grouping}' may mark decimals or thousands; "
                f"write it without a thousands mark, or with a decimal '{decimal or '.'}'"
            )
        with contextlib.suppress(ValueError):
            return float(plain.replace(",", "."))
    raise InputError(f"{short_repr(text)} is not a number")


def split_quantity(text: str) -> tuple[str, str]:
    parts = re.fullmatch(rf"\s*({_NUMBER})\s*(.{{0,40}}?)\s*", text[:200])
    if not parts:
        remedy = 'write a number and a unit, as "5 km"'
        raise InputError(f"{short_repr(text)} is not a quantity; {remedy}")
    return parts[1], parts[2]


def is_percentage(value: object) -> bool:
    return isinstance(value, str) and value.strip().endswith("%")


def to_model(value: object, wanted: str, scales: Scales, *, bare: bool = False) -> float:
    """Convert a number or a text such as "5 km", which must have the dimension of `wanted`."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        remedy = "give a number with a unit" if wanted else "give a number"
        raise InputError(f"is {short_repr(value)}; {remedy}")
    if isinstance(value, int) and abs(value) > 1e300:
        raise InputError("must be a finite number")
    text, unit = split_quantity(value) if isinstance(value, str) else ("", "")
    number = parse_number(text) if text else float(value)
    if not unit and wanted and not bare and number != 0:
        units = dict.fromkeys([wanted, _EXAMPLES.get(wanted, wanted)])
        examples = " or ".join(f'"{number:g} {each}"' for each in units)
        raise InputError(f"{number:g} has no unit; write the one that you mean, as {examples}")
    return number * factor(unit, wanted, scales) if unit else number


def factor(unit: str, wanted: str, scales: Scales) -> float:
    """The size of one `unit` in model units. It must have the dimension of `wanted`."""
    size, given = _parse_unit(unit)
    expected = _parse_unit(wanted)[1]
    powers = dict(given)
    if powers.get("period") and scales.period is None:
        raise InputError("'period' needs a periodic reference; use a unit such as d")
    if not scales.known and {"model_length", "model_time"} & powers.keys():
        raise InputError("LU and TU are not defined yet; use a unit such as km or d")
    for model, physical in (("model_length", "length"), ("model_time", "time"), ("period", "time")):
        powers[physical] = powers.get(physical, 0) + powers.pop(model, 0)
    if powers["time"] < 0:
        powers.pop("angle", None)  # rad/s is a rate
    names = {*powers, *expected}
    if any(abs(powers.get(name, 0) - expected.get(name, 0)) > 1e-9 for name in names):
        example = f"a unit such as {_EXAMPLES.get(wanted, wanted)}" if wanted else "a plain number"
        raise InputError(f"'{unit}' is the wrong kind of unit; give {example}")
    units = scales.units
    physical_size = units.length ** given.get("length", 0) * units.time ** given.get("time", 0)
    return size / physical_size * (scales.period or 1.0) ** given.get("period", 0)
