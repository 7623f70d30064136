"""Helpers that all readers share: normalise the spelling of a key, and check a file's version."""

import re

from jaxsk.core.errors import InputError, short_repr


def normalize_key(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def check_version(version: object, newest: int) -> None:
    if isinstance(version, str | float) and re.fullmatch(r"\s*\d{1,3}(\.0)?\s*", str(version)):
        version = int(float(version))
    if type(version) is not int or not 1 <= version <= newest:
        problem = f"is {short_repr(version)}, but this jaxsk reads version {newest}"
        raise InputError(f"{problem}; correct it or upgrade", "version")
