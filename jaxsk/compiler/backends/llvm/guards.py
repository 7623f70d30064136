"""Find the nodes that are needed only at some steps, such as the steps with a sample or a fix.

A model chooses with `where`, so both alternatives are traced. A condition on time guards a node
if, whenever the condition fails, the node is unused or is a derivative that is zero.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

from jaxsk.compiler.ir.graph import Graph

#: Conditions that must all hold. Each is a node and the value that the node must have.
Tests: TypeAlias = frozenset[tuple[int, bool]]

#: A branch for fewer nodes than this costs more than it saves.
_LEAST_SKIPPED = 48
_ALWAYS: Tests = frozenset()


class NodeGuard(NamedTuple):
    """Where one of the `tests` fails, the node may be set to zero. If `is_zero`, it must be."""

    tests: Tests
    is_zero: bool


def find_guards(
    graph: Graph, needed: Sequence[int], roots: Mapping[int, Tests], conditions: Collection[int]
) -> dict[int, NodeGuard]:
    """Return guards by node. `roots` has each output's tests; only `conditions` may be tested."""
    candidates = _propagate_guards(graph, needed, roots, conditions, set())
    counts = Counter(test for guard in candidates.values() for test in guard.tests)
    chosen = {node for (node, _), count in counts.items() if count >= _LEAST_SKIPPED}
    if not chosen:
        return {}
    return _propagate_guards(graph, needed, roots, chosen, set(graph.sources(chosen)))


def _propagate_guards(
    graph: Graph,
    needed: Sequence[int],
    roots: Mapping[int, Tests],
    conditions: Collection[int],
    unguarded: set[int],
) -> dict[int, NodeGuard]:
    zero_unless = _zero_unless(graph, needed, conditions)
    guards = {}
    wanted = {x: frozenset(test for test in roots[x] if test[0] in conditions) for x in roots}
    for number in reversed(needed):
        name, _, operands, _ = graph.nodes[number]
        tests = wanted[number] | zero_unless[number]
        if number in unguarded or graph.scopes[number] != 1 or name in ("loop", "result"):
            tests = _ALWAYS
        if tests:
            guards[number] = NodeGuard(tests, bool(zero_unless[number]))
        for position, operand in enumerate(operands):
            read_if = tests
            if name == "select" and position and graph.scopes[number] == 1:
                read_if |= _implied_tests(graph, operands[0], position == 1, conditions)
            wanted[operand] = wanted.get(operand, read_if) & read_if
    return guards


def _implied_tests(graph: Graph, node: int, value: bool, conditions: Collection[int]) -> Tests:
    """Return the tests that must hold if the boolean `node` has this `value`."""
    name, _, operands, _ = graph.nodes[node]
    tests = frozenset([(node, value)]) if node in conditions else _ALWAYS
    if name == ("and" if value else "or"):
        return tests.union(*(_implied_tests(graph, x, value, conditions) for x in operands))
    return tests


def _zero_unless(graph: Graph, nodes: Sequence[int], testable: Collection[int]) -> dict[int, Tests]:
    """Return, for each node, the tests whose failure makes the node a zero derivative."""
    tests = dict.fromkeys(nodes, _ALWAYS)
    for number in nodes:
        name, dtype, operands, _ = graph.nodes[number]
        if number not in graph.derivatives or dtype.kind != "f" or graph.scopes[number] != 1:
            continue
        inputs = [tests[operand] for operand in operands]
        if name in ("neg", "abs", "div"):
            tests[number] = inputs[0]
        elif name in ("mul", "add", "sub"):
            tests[number] = inputs[0] | inputs[1] if name == "mul" else inputs[0] & inputs[1]
        elif name == "select":
            arms = [k for k in (1, 2) if graph.values.get(operands[k]) != 0] or [1]
            cases = [inputs[k] | _implied_tests(graph, operands[0], k == 1, testable) for k in arms]
            tests[number] = frozenset.intersection(*cases)
    return tests
