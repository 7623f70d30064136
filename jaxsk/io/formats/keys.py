"""What all of jaxsk's readers do alike: spell keys, and check a version."""

import re

from jaxsk.core.errors import InputError, shortened


def spelled(key: str) -> str:
    return re.sub(r"[\s-]+", "_", key.strip().lower())


def check_version(found: object, newest: int) -> None:
    if isinstance(found, str | float) and re.fullmatch(r"\s*\d{1,3}(\.0)?\s*", str(found)):
        found = int(float(found))
    if type(found) is not int or not 1 <= found <= newest:
        problem = (
            f"is {shortened(found)}, but this jaxsk reads version {newest}; correct it or upgrade"
        )
        raise InputError(problem, "version")
