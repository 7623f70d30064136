"""Which products are added without being rounded first.

LLVM would choose differently for each target, and a position near 1 au magnifies the difference.
Chosen here, the arithmetic of a CPU and of a GPU agrees to the last bit.
"""

from collections import Counter
from collections.abc import Sequence

from jaxsk.compiler.backends.llvm.planning import varying_nodes
from jaxsk.compiler.ir.graph import Graph, Node
from jaxsk.compiler.ir.writes import Write, written


def fuse_products(f: Graph, writes: Sequence[Write], has_lanes: Sequence[bool]) -> None:
    """A sum takes in a product that only it reads, and that is needed as often as the sum.

    The tag of the new node says whether to negate the product, and whether the other term.
    Derivatives are left to LLVM, since nothing magnifies their rounding.
    """
    needed = f.sources(written(writes))
    readers = Counter(x for number in needed for x in f.nodes[number].operands)
    readers.update(written(writes))
    varying = varying_nodes(f, needed, has_lanes)

    def how_often(number: int) -> tuple[int, bool, bool]:
        return f.scopes[number], number in f.stateful, number in varying

    for number in needed:
        name, dtype, operands, _ = f.nodes[number]
        if name not in ("add", "sub") or dtype.kind != "f" or number in f.derivatives:
            continue
        products = [x for x in operands if f.nodes[x].name == "mul" and readers[x] == 1]
        products = [x for x in products if how_often(x) == how_often(number)]
        if products:
            product = min(products)
            is_first = product == operands[0]
            signs = name == "sub" and not is_first, name == "sub" and is_first
            terms = (*f.nodes[product].operands, operands[is_first])
            f.nodes[number] = Node("fmuladd", dtype, terms, signs)
