"""An order for straight-line arithmetic in which few values wait in registers at a time.

JAX works through one array after another, and an adjoint first computes all that it will need.
In that order nearly half of the instructions would move values to the stack and back. So a node is
computed as soon as that frees a register, and otherwise as late as it can be. This is list
scheduling as in Goodman and Hsu (1988), "Code scheduling and register allocation in large basic
blocks", Int. Conf. Supercomputing.
"""

from collections.abc import Sequence

from .graph import Node
from .ops import Op


def sparing_order(nodes: Sequence[Node]) -> list[Node]:
    """For the body of a scan. What follows from its carried values leads, in the order given."""
    order = _Order(nodes)
    chain = set[Node]()
    for node in nodes:
        if node.op == Op.CARRIED or not chain.isdisjoint(node.args):
            chain.add(node)
            order.take(node)
    for node in nodes:
        order.take(node)
    return list(order.done)


class _Order:
    def __init__(self, nodes: Sequence[Node]) -> None:
        self.done: dict[Node, None] = {}
        # The nodes that are yet to read each one.
        self._readers: dict[Node, dict[Node, None]] = {node: {} for node in nodes}
        self._args = {
            node: [x for x in dict.fromkeys(node.args) if x in self._readers and x.op != Op.COUNTER]
            for node in nodes
        }
        # An instruction can read these straight from memory.
        self._read = {node for node in nodes if node.op == Op.LOAD and not self._args[node]}
        for node, args in self._args.items():
            for each in args:
                self._readers[each][node] = None

    def take(self, wanted: Node) -> None:
        waiting = [wanted]
        done = self.done
        while waiting:
            if (node := waiting[-1]) in done:
                waiting.pop()
            elif missing := [x for x in self._args[node] if x not in done and x not in self._read]:
                waiting += reversed(missing)
            else:
                waiting.pop()
                self._put(node)

    def _put(self, first: Node) -> None:
        ready = [first]
        while ready:
            if (node := ready.pop()) in self.done:
                continue
            args = self._args[node]
            self.done |= dict.fromkeys([*args, node])
            for each in args:
                del self._readers[each][node]
            last = [x for x in args if len(self._readers[x]) == 1]
            others = [reader for x in (*last, node) for reader in self._readers[x]]
            ready += filter(self._frees, reversed(others))

    def _frees(self, node: Node) -> bool:
        args = [x for x in self._args[node] if x not in self._read]
        if not all(x in self.done for x in args):
            return False
        return node.op == Op.BUFFER or any(len(self._readers[x]) == 1 for x in args)
