"""Building a law or a navigator from its table. Its values keep their units."""

import contextlib
from collections.abc import Collection, Mapping

from jaxsk.control.base import AbstractLaw
from jaxsk.control.laws.unstable_mode import UnstableMode
from jaxsk.control.laws.x_crossing import MOST_TRIED_REVOLUTIONS, XCrossing
from jaxsk.core.errors import InputError
from jaxsk.core.fields import declarations, missing_gains
from jaxsk.core.units import Units
from jaxsk.io.config.documents import TomlTable
from jaxsk.io.config.kinds import BANDWIDTH_FORMS, LAWS, NAVIGATORS
from jaxsk.io.config.parts import as_table, build, check_keys, pick_kind, read_values, to_table
from jaxsk.models.navigation.base import AbstractNavigator

#: The kind of a law or schedule that the user wrote. Only Python can say what its class is.
CUSTOM = "custom"


def kind_of(part: object, kinds: Mapping[str, object]) -> str:
    return next((kind for kind, cls in kinds.items() if type(part) is cls), CUSTOM)


def kind_of_law(law: AbstractLaw) -> str:
    return kind_of(law, BANDWIDTH_FORMS if type(law) in BANDWIDTH_FORMS.values() else LAWS)


def _pick_kind_or_custom(table: TomlTable, kinds: Mapping[str, object]) -> str:
    """A table may say that it is `custom`, but no message offers that as a choice."""
    return table.pop("kind") if table.get("kind") == CUSTOM else pick_kind(table, kinds)


def build_law(table: object, like: AbstractLaw | None = None) -> AbstractLaw:
    """Gains that the table leaves out are None until they are proposed."""
    table = as_table(table)
    kind = _pick_kind_or_custom(table, LAWS)
    if kind in BANDWIDTH_FORMS:  # a misspelt key may be meant for either form
        keys = declarations(LAWS[kind]) | declarations(BANDWIDTH_FORMS[kind])
        return build(law_class(kind, table), table, None, keys)
    if kind != CUSTOM:
        return build(LAWS[kind], table)
    if like is None:
        remedy = "open it in Python with load(..., like=law)"
        raise InputError(f"this law is your own class; {remedy}", "kind")
    law = like.unscheduled
    in_file = [*to_table(law, Units()), *missing_gains(law)]
    others = {name: value for name, value in vars(law).items() if name not in in_file}
    return build(type(law), table, **others)


def build_navigator(table: object, like: AbstractNavigator | None = None) -> AbstractNavigator:
    """`like`, the user's own navigator, replaces a built-in one or takes a custom one's gains."""
    table = as_table(table)
    kind = _pick_kind_or_custom(table, NAVIGATORS)
    if kind != CUSTOM:
        built_in = build(NAVIGATORS[kind], table)
        return built_in if like is None else like
    if like is None:
        remedy = "open it in Python with load(..., navigation=navigator)"
        raise InputError(f"this navigator is your own class; {remedy}", "kind")
    check_keys(table, declarations(like))
    return like.replace(**read_values(like, table, None))


def law_class(kind: str, table: Collection[str]) -> type[AbstractLaw]:
    """The law's class. A kind with two forms takes bandwidths, unless a key is the paper's."""
    if kind not in BANDWIDTH_FORMS:
        return LAWS[kind]
    paper = declarations(LAWS[kind])
    bandwidths = declarations(BANDWIDTH_FORMS[kind])
    paper_keys = [key for key in table if key in paper and key not in bandwidths]
    bandwidth_keys = [key for key in table if key in bandwidths and key not in paper]
    if paper_keys and bandwidth_keys:
        raise InputError(
            f"is a key of this law in bandwidths, but '{paper_keys[0]}' is one of its form with "
            "beta gains; remove the keys of one form",
            bandwidth_keys[0],
        )
    return LAWS[kind] if paper_keys else BANDWIDTH_FORMS[kind]


def revolutions_ahead(controllers: Mapping[str, object], is_of_version_1: bool) -> float:
    """How many revolutions past the end of the run these laws need a reference for.

    It covers all that `tune` may choose, so that the reference does not depend on that choice.
    """
    least = 0.0 if is_of_version_1 else MOST_TRIED_REVOLUTIONS
    needs = [0.0]
    for table in controllers.values():
        with contextlib.suppress(ValueError, TypeError):
            if LAWS[pick_kind(as_table(table), LAWS)] in (XCrossing, UnstableMode):
                given = float(as_table(table).get("revolutions", MOST_TRIED_REVOLUTIONS))
                needs.append(max(given, least) + 1)
    return max(needs)
