"""A parsed formula as text again."""

import numpy as np

from ..model.parser import Node
from .expressions import NotDerivable

_ATOMS = ("name", "array", "list", "call", "sum", "lag", "index")


def quoted(node: Node) -> str:
    """Text that parses to the same tree."""
    args = node.args
    if node.kind == "name":
        return node.value
    if node.kind in ("number", "array"):
        return number_text(node.value)
    if node.kind == "list":
        return f"[{', '.join(map(quoted, args))}]"
    if node.kind == "call" and args[0].kind == "periods":
        return f"per({', '.join(map(quoted, args[0].args))})"
    if node.kind in ("call", "lag"):
        return f"{node.value if node.kind == 'call' else 'lag'}({', '.join(map(quoted, args))})"
    if node.kind == "sum":
        return f"sum({quoted(args[0])}, {node.value})"
    if node.kind == "index":
        picks = (", ".join(map(_subscript, each)) for each in node.value)
        return _operand(args[0]) + "".join(f"[{each}]" for each in picks)
    if node.kind == "negate":
        return f"-{_operand(args[0])}"
    if node.kind == "power":
        return "^".join(map(_operand, args))
    if node.kind not in ("chain", "compare"):
        raise NotDerivable(f"jaxflu has no symbolic form of '{node.kind}'")
    signs = (each if each in "*/" else f" {each} " for each in node.value)
    texts = [quoted(arg) if _binds_tighter(arg, node) else _operand(arg) for arg in args]
    return texts[0] + "".join(sign + text for sign, text in zip(signs, texts[1:], strict=True))


def number_text(value: float | np.ndarray) -> str:
    """Fifteen digits, which hides the rounding of sums such as 0.1 + 0.2."""
    if np.ndim(value):
        return f"[{', '.join(map(number_text, np.asarray(value)))}]"
    return f"{float(value):.15g}"


def _binds_tighter(node: Node, chain: Node) -> bool:
    is_product = node.kind == "chain" and node.value[0] not in "+-"
    is_first_number = node.kind == "number" and node is chain.args[0]
    return node.kind == "power" or is_first_number or (is_product and chain.value[0] in "+-")


def _operand(node: Node) -> str:
    is_plain = node.kind in _ATOMS or (node.kind == "number" and node.value >= 0)
    return quoted(node) if is_plain else f"({quoted(node)})"


def _subscript(subscript: int | str | tuple[int | None, int | None]) -> str:
    if isinstance(subscript, tuple):
        return ":".join("" if end is None else str(end) for end in subscript)
    return (
        repr(subscript)
        if isinstance(subscript, str) and not subscript.isidentifier()
        else str(subscript)
    )
