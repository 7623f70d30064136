"""Which nodes need computing only at some steps, such as those with a sample or a fix.

A model chooses with `where`, and so traces both ways. A node is guarded by a condition on time if
without it the node is unused, or is a derivative that is zero.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from jaxsk.compiler.ir.graph import Graph

#: Conditions that must all hold: each a node, and the value that it must have.
Tests: TypeAlias = frozenset[tuple[int, bool]]

#: A branch for fewer nodes than this costs more than it saves.
_LEAST_SKIPPED = 48
_ALWAYS: Tests = frozenset()


class Guard(NamedTuple):
    """Where a test fails the node may be left at zero, and if `is_zero` it must be."""

    tests: Tests
    is_zero: bool


def guards(
    f: Graph, needed: Sequence[int], roots: Mapping[int, Tests], conditions: Collection[int]
) -> dict[int, Guard]:
    """Of the nodes that have one, given when `roots` are wanted and what may be branched on."""
    every = _guards(f, needed, roots, conditions, set())
    counts = Counter(test for guard in every.values() for test in guard.tests)
    chosen = {node for (node, _), count in counts.items() if count >= _LEAST_SKIPPED}
    return _guards(f, needed, roots, chosen, set(f.sources(chosen))) if chosen else {}


def _guards(
    f: Graph,
    needed: Sequence[int],
    roots: Mapping[int, Tests],
    conditions: Collection[int],
    unguarded: set[int],
) -> dict[int, Guard]:
    zero = _zero_unless(f, needed, conditions)
    found = {}
    wanted = {root: frozenset(t for t in own if t[0] in conditions) for root, own in roots.items()}
    for number in reversed(needed):
        name, _, operands, _ = f.nodes[number]
        tests = wanted[number] | zero[number]
        if number in unguarded or f.scopes[number] != 1 or name in ("loop", "result"):
            tests = _ALWAYS
        if tests:
            found[number] = Guard(tests, bool(zero[number]))
        for place, operand in enumerate(operands):
            own = tests
            if name == "select" and place and f.scopes[number] == 1:
                own |= _implied(f, operands[0], place == 1, conditions)
            wanted[operand] = wanted.get(operand, own) & own
    return found


def _implied(f: Graph, node: int, value: bool, conditions: Collection[int]) -> Tests:
    name, _, operands, _ = f.nodes[node]
    own = frozenset([(node, value)] * (node in conditions))
    if name == ("and" if value else "or"):
        return own.union(*(_implied(f, each, value, conditions) for each in operands))
    return own


def _zero_unless(f: Graph, needed: Sequence[int], conditions: Collection[int]) -> dict[int, Tests]:
    found = dict.fromkeys(needed, _ALWAYS)
    for number in needed:
        name, dtype, operands, _ = f.nodes[number]
        if number not in f.derivatives or dtype.kind != "f" or f.scopes[number] != 1:
            continue
        own = [found[operand] for operand in operands]
        if name in ("neg", "abs", "div"):
            found[number] = own[0]
        elif name in ("mul", "add", "sub"):
            found[number] = own[0] | own[1] if name == "mul" else own[0] & own[1]
        elif name == "select":
            arms = [k for k in (1, 2) if f.values.get(operands[k]) != 0] or [1]
            tests = [own[k] | _implied(f, operands[0], k == 1, conditions) for k in arms]
            found[number] = frozenset.intersection(*tests)
    return found
