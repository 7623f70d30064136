"""The table of a law or a navigator as that part."""

import contextlib
from collections.abc import Collection, Mapping

from jaxsk.control.base import AbstractLaw
from jaxsk.control.laws.unstable_mode import UnstableMode
from jaxsk.control.laws.x_crossing import XCrossing
from jaxsk.core.errors import InputError
from jaxsk.core.fields import declarations, left_out
from jaxsk.core.quantities import Scales
from jaxsk.io.config.kinds import BANDWIDTH_FORMS, LAWS, NAVIGATORS
from jaxsk.io.config.parts import (
    as_table,
    build,
    check_keys,
    pick_kind,
    read_values,
    to_table,
)
from jaxsk.models.navigation.base import AbstractNavigator

#: The kind of a law or schedule that the user wrote. Only Python can say what its class is.
CUSTOM = "custom"
#: How far a reference reaches past the run for a law that does not say: enough to find its mode.
_REVOLUTIONS = 6.5


def kind_of(part: object, kinds: Mapping[str, object]) -> str:
    return next((kind for kind, cls in kinds.items() if type(part) is cls), CUSTOM)


def kind_of_law(law: AbstractLaw) -> str:
    return kind_of(law, BANDWIDTH_FORMS if type(law) in BANDWIDTH_FORMS.values() else LAWS)


def build_law(table: object, scales: Scales, like: AbstractLaw | None = None) -> AbstractLaw:
    """Gains that the table leaves out are still to be proposed."""
    table = as_table(table)
    others = {}
    kind = pick_kind(table, LAWS | ({CUSTOM: None} if table.get("kind") == CUSTOM else {}))
    if kind != CUSTOM:
        cls = form_of(kind, table)
    elif like is None:
        raise InputError(
            "this law is your own class; open it in Python with load(..., like=law)", "kind"
        )
    else:
        law = like.unscheduled
        cls = type(law)
        stored = [*to_table(law, scales.units), *left_out(law)]
        others = {name: value for name, value in vars(law).items() if name not in stored}
    return build(cls, table, scales, **others)


def build_navigator(
    table: object, scales: Scales, own: AbstractNavigator | None = None
) -> AbstractNavigator:
    table = as_table(table)
    kind = pick_kind(table, NAVIGATORS | ({CUSTOM: None} if table.get("kind") == CUSTOM else {}))
    if kind == CUSTOM and own is None:
        remedy = "open it in Python with load(..., navigation=navigator)"
        raise InputError(f"this navigator is your own class; {remedy}", "kind")
    if own is None:
        return build(NAVIGATORS[kind], table, scales)
    if kind != CUSTOM:
        return own
    check_keys(table, declarations(own))
    return own.replace(**read_values(own, table, scales))


def form_of(kind: str, table: Collection[str]) -> type[AbstractLaw]:
    """A kind with two forms is in bandwidths unless the table has a key of the paper's form."""
    if kind not in BANDWIDTH_FORMS:
        return LAWS[kind]
    paper = declarations(LAWS[kind])
    bandwidths = declarations(BANDWIDTH_FORMS[kind])
    of_paper = [key for key in table if key in paper and key not in bandwidths]
    of_bandwidths = [key for key in table if key in bandwidths and key not in paper]
    if of_paper and of_bandwidths:
        raise InputError(
            f"is a key of this law in bandwidths, but '{of_paper[0]}' is one of its form with "
            "beta gains; remove the keys of one form",
            of_bandwidths[0],
        )
    if not of_bandwidths and not of_paper:
        check_keys(table, bandwidths | paper)  # a misspelt key may be meant for either
    return LAWS[kind] if of_paper else BANDWIDTH_FORMS[kind]


def revolutions_ahead(controllers: Mapping[str, object]) -> float:
    """How far past the run's end these laws need a reference. Mistakes are named elsewhere."""
    found = [0.0]
    for table in controllers.values():
        with contextlib.suppress(ValueError, TypeError):
            if LAWS[pick_kind(as_table(table), LAWS)] in (XCrossing, UnstableMode):
                found.append(float(as_table(table).get("revolutions", _REVOLUTIONS)) + 1)
    return max(found)
