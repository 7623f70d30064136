"""The table of a law or a navigator as that part, with proposed gains for those it leaves out."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

from jaxsk.config.documents import TomlTable
from jaxsk.config.kinds import BANDWIDTH_FORMS, LAWS, NAVIGATORS
from jaxsk.config.parts import (
    as_table,
    build,
    check_keys,
    missing_keys,
    pick_kind,
    read_values,
    to_table,
)
from jaxsk.control.base import AbstractLaw
from jaxsk.control.laws.unstable_mode import UnstableMode
from jaxsk.control.laws.x_crossing import USUAL_REVOLUTIONS, XCrossing
from jaxsk.control.scheduled import base_law
from jaxsk.control.sizing import Sizing
from jaxsk.core.errors import InputError, located
from jaxsk.core.fields import declarations
from jaxsk.core.quantities import Scales
from jaxsk.navigation.base import AbstractNavigator
from jaxsk.tuner.proposal import proposed_gains

#: The kind of a law or schedule that the user wrote. Only Python can say what its class is.
CUSTOM = "custom"


def kind_of(part: object, kinds: Mapping[str, object]) -> str:
    return next((kind for kind, cls in kinds.items() if type(part) is cls), CUSTOM)


def kind_of_law(law: AbstractLaw) -> str:
    return kind_of(law, BANDWIDTH_FORMS if type(law) in BANDWIDTH_FORMS.values() else LAWS)


def build_law(
    table: object, scales: Scales, sizing: Callable[[], Sizing], like: AbstractLaw | None = None
) -> AbstractLaw:
    """`sizing` takes a compilation, so it is called only for a missing gain with no default."""
    table, others = as_table(table), {}
    kind = pick_kind(table, LAWS | ({CUSTOM: None} if table.get("kind") == CUSTOM else {}))
    if kind != CUSTOM:
        cls = form_of(kind, table)
    elif like is None:
        raise InputError(
            "this law is your own class; open it in Python with load(..., like=law)", "kind"
        )
    else:
        law = base_law(like)
        cls, stored = type(law), to_table(law, scales.units)
        others = {name: value for name, value in vars(law).items() if name not in stored}
    if missing := missing_keys(cls, others | table):
        proposal = _proposal(cls, table, scales, sizing, others)
        others |= {name: proposal[name] for name in missing}
    return build(cls, table, scales, **others)


def build_navigator(
    table: object,
    scales: Scales,
    sizing: Callable[[], Sizing],
    own: AbstractNavigator | None = None,
) -> AbstractNavigator:
    """A table that lacks a needed key takes all that it lacks from the proposal."""
    table = as_table(table)
    kind = pick_kind(table, NAVIGATORS | ({CUSTOM: None} if table.get("kind") == CUSTOM else {}))
    if kind == CUSTOM and own is None:
        remedy = "open it in Python with load(..., navigation=navigator)"
        raise InputError(f"this navigator is your own class; {remedy}", "kind")
    if own is not None:
        if kind != CUSTOM:
            return own
        check_keys(table, declarations(own))
        return own.replace(**read_values(own, table, scales))
    cls = NAVIGATORS[kind]
    proposal = _proposal(cls, table, scales, sizing, {}) if missing_keys(cls, table) else {}
    return build(cls, table, scales, **{k: v for k, v in proposal.items() if k not in table})


def _proposal(
    cls: type[AbstractLaw | AbstractNavigator],
    table: TomlTable,
    scales: Scales,
    sizing: Callable[[], Sizing],
    others: dict[str, object],
) -> dict[str, Any]:
    check_keys(table, declarations(cls))
    given = read_values(cls, table, scales)
    for name, value in given.items():  # before a proposal computes with them
        with located(name):
            declarations(cls)[name].check(declarations(cls)[name].convert(value))
    return proposed_gains(cls, sizing(), others | given)


def form_of(kind: str, table: Mapping[str, object]) -> type[AbstractLaw]:
    """A kind with two forms is in bandwidths unless the table has a key of the paper's form."""
    if kind not in BANDWIDTH_FORMS:
        return LAWS[kind]
    paper, bandwidths = declarations(LAWS[kind]), declarations(BANDWIDTH_FORMS[kind])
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
                found.append(float(as_table(table).get("revolutions", USUAL_REVOLUTIONS)) + 1)
    return max(found)
