"""Choose which products are fused with a sum, and so are added without being rounded first.

LLVM would choose differently for each target, and a position near 1 au magnifies the difference.
Because the choice is made here, the arithmetic of a CPU and of a GPU agrees to the last bit.
"""

from collections import Counter
from collections.abc import Sequence

from jaxsk.compiler.backends.llvm.planning import varying_nodes
from jaxsk.compiler.ir.graph import Graph, Node
from jaxsk.compiler.ir.writes import Write, nodes_read_by


def fuse_products(graph: Graph, writes: Sequence[Write], has_lanes: Sequence[bool]) -> None:
    """Fuse each sum with a product that only it reads and that is recomputed as often as the sum.

    The tag of the new node is a pair: whether to negate the product, and whether to negate the
    other term. Derivatives are left to LLVM, since nothing magnifies their rounding.
    """
    needed = graph.sources(nodes_read_by(writes))
    readers = Counter(x for number in needed for x in graph.nodes[number].operands)
    readers.update(nodes_read_by(writes))
    varying = varying_nodes(graph, needed, has_lanes)

    def update_rate(number: int) -> tuple[int, bool, bool]:
        return graph.scopes[number], number in graph.stateful, number in varying

    for number in needed:
        name, dtype, operands, _ = graph.nodes[number]
        if name not in ("add", "sub") or dtype.kind != "f" or number in graph.derivatives:
            continue
        products = [x for x in operands if graph.nodes[x].name == "mul" and readers[x] == 1]
        products = [x for x in products if update_rate(x) == update_rate(number)]
        if products:
            product = min(products)
            is_first = product == operands[0]
            signs = (not is_first, is_first) if name == "sub" else (False, False)
            terms = (*graph.nodes[product].operands, operands[1 if is_first else 0])
            graph.nodes[number] = Node("fmuladd", dtype, terms, signs)
