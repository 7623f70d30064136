"""What the CCSDS messages share: keywords and their values, as lines of text or as XML."""

import re
from xml.etree import ElementTree

from jaxsk.core.errors import InputError


def is_message(text: str, kind: str) -> bool:
    """Whether the text is a message of this kind, such as `OEM`."""
    return bool(re.search(rf"CCSDS_{kind}_VERS|<(\w+:)?{kind}[\s>]", text[:10_000], re.IGNORECASE))


def is_xml(text: str) -> bool:
    return text.lstrip().startswith("<")


def parse_xml(text: str) -> ElementTree.Element:
    if "<!DOCTYPE" in text.upper():  # its entities could expand without end
        raise InputError("has a DOCTYPE, which a CCSDS message does not need; remove it")
    try:
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"is not valid XML ({error}); it may be truncated") from None


def messages(text: str, kind: str) -> list[dict[str, str]]:
    """The values by keyword of each message of this kind. A unit follows its value in brackets."""
    if is_xml(text):
        segments = parse_xml(text).iterfind(".//{*}segment")
        return [dict(map(_entry, reversed([*segment.iter()]))) for segment in segments]
    found: list[dict[str, str]] = []
    for line in text.split("\n"):
        key, equals, value = (part.strip() for part in line.partition("="))
        if key.upper() == f"CCSDS_{kind}_VERS":
            found.append({})
        elif equals and found:
            found[-1].setdefault(key.upper(), value)
    return found


def _entry(element: ElementTree.Element) -> tuple[str, str]:
    unit = f" [{element.get('units')}]" if element.get("units") else ""
    return element.tag.rpartition("}")[2].upper(), (element.text or "").strip() + unit


def required(message: dict[str, str], key: str) -> str:
    if not message.get(key):
        raise InputError("is missing; the message may be truncated, so get it again", key)
    return message[key]
