"""Elementwise operations, and the identities that simplify them without changing a digit."""

import math

import numpy as np

from .graph import Graph, Node

_FOLDED = {
    "neg": np.negative,
    "abs": np.abs,
    "floor": np.floor,
    "trunc": np.trunc,
    "sqrt": np.sqrt,
    "is_finite": np.isfinite,
    "round_to_single": np.float32,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "rem": np.fmod,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "both": np.logical_and,
    "either": np.logical_or,
    "select": np.where,
}
_COMMUTATIVE = {"add", "mul", "max", "min", "eq", "ne", "both", "either"}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "both": 1, "either": 0}


def elementwise(graph: Graph, op: str, *args: Node) -> Node:
    """An argument of one entry is repeated, and the result may be one such too."""
    size, is_constant = 1, op in _FOLDED
    for arg in args:
        size = max(size, arg.size)
        is_constant = is_constant and arg.op == "constant"
    if is_constant:
        return graph.remembered(("folded", op, args), lambda: _folded(graph, op, args))
    if op in _COMMUTATIVE:
        a, b = args
        if a.op == "constant" or (b.op != "constant" and b.number < a.number):
            args = b, a
    return _simplified(graph, op, *args) or graph.node(op, args, size)


def _folded(graph: Graph, op: str, args: tuple[Node, ...]) -> Node:
    with np.errstate(all="ignore"):
        values = _FOLDED[op](*(arg.params.astype(float, copy=False) for arg in args))  # type: ignore[operator]
    return graph.constant(values[:1] if (values == values[0]).all() else values)


def _simplified(
    graph: Graph, op: str, a: Node, b: Node | None = None, c: Node | None = None
) -> Node | None:
    if b is None:
        if a.op == "neg" and op in ("neg", "abs"):
            return a.args[0] if op == "neg" else elementwise(graph, op, a.args[0])
        return a if op == a.op == "abs" else None
    if c is not None:
        if a.scalar is not None or b is c:
            return c if a.scalar == 0 else b
        is_negation = a.op == "sub" and a.args[0].scalar == 1
        return elementwise(graph, op, a.args[1], c, b) if is_negation else None
    if (known := b.scalar) is not None:
        if known == _NEUTRAL.get(op):
            return a
        if op in ("both", "either"):
            return b
        if op == "mul" and known == -1:
            return elementwise(graph, "neg", a)
        if op == "div" and abs(math.frexp(known)[0]) == 0.5 and 1e-300 < abs(known) < 1e300:
            return elementwise(graph, "mul", a, graph.scalar(1 / known))
    # Signs move outwards, until a sum or a difference takes them in.
    if op in ("mul", "div"):
        if a.op == "neg" and a.size >= b.size:
            return elementwise(graph, "neg", elementwise(graph, op, a.args[0], b))
        if b.op == "neg" and b.size >= a.size:
            return elementwise(graph, "neg", elementwise(graph, op, a, b.args[0]))
    elif op in ("add", "sub") and a.op == "neg":
        if op == "add":
            return elementwise(graph, "sub", b, a.args[0])
        return elementwise(graph, "neg", elementwise(graph, "add", a.args[0], b))
    elif op in ("add", "sub") and b.op == "neg":
        return elementwise(graph, "sub" if op == "add" else "add", a, b.args[0])
    return None
