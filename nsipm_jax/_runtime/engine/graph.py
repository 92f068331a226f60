"""A computation on flat arrays of doubles, simplified as it is built.

Equal expressions are one node, constant ones are folded, and each node lives in the outermost
scope that its arguments allow. That lifts work out of loops, and out of the items of a batch.
"""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Integer, Shaped

T = TypeVar("T")
LANES = 8


class Unsupported(Exception):
    """The engine cannot run this program. The message completes "XLA runs, since ..."."""


class Scope:
    """What all items share, what each computes, a loop's body, or a branch."""

    def __init__(self, depth: int, is_branch: bool = False) -> None:
        self.depth, self.is_branch, self.is_open = depth, is_branch, True
        self.captured: set[Node] = set()
        self.effects: list[Node] = []
        self.live: list[Node] = []  # filled by `mark_live`
        self.is_wide = False


class Table:
    """Words that an instruction reads from the program itself."""

    def __init__(self, words: Shaped[np.ndarray, " n"]) -> None:
        self.words = words


class Node:
    """`op` names an elementwise operation, an instruction, or one of the kinds below.

    A "constant" holds its numbers, and a "slice" its offset. A "slot" is a variable of a loop
    or of some branches, and an "outcome" is its last value. An "alias" is its argument, and an
    instruction that has one as an operand is told whether it is used. An "empty" has no values
    until some are written to it.
    """

    __slots__ = "args", "is_elementwise", "number", "op", "params", "scope", "size", "uses"

    def __init__(
        self, op: str, args: "Sequence[Node]", size: int, params: Any, scope: Scope, number: float
    ) -> None:
        self.op, self.args, self.size, self.params = op, args, size, params
        self.scope, self.number = scope, number
        self.is_elementwise, self.uses = params is None, 0

    @property
    def scalar(self) -> float | None:
        """The value of a constant of one entry."""
        return float(self.params[0]) if self.op == "constant" and self.size == 1 else None


class Graph:
    def __init__(self) -> None:
        self.scopes = [Scope(0)]
        self.controls: list[Node] = []  # loops and branches, the inner before the outer
        self.longest_inner = 0  # of the arrays outside the first scope
        self._numbers = itertools.count()
        self._known: dict[Hashable, Node] = {}
        self._remembered: dict[Hashable, Any] = {}

    @contextlib.contextmanager
    def scope(self, is_branch: bool = False) -> Iterator[Scope]:
        scope = Scope(len(self.scopes), is_branch)
        self.scopes.append(scope)
        yield scope
        self.scopes.pop().is_open = False

    def new(
        self, op: str, args: Sequence[Node], size: int, params: Any, scope: Scope | None = None
    ) -> Node:
        """A node that is equal to no other."""
        if scope is None:
            depth = max([arg.scope.depth for arg in args], default=0)
            # Work that only a branch needs stays in it.
            while depth + 1 < len(self.scopes) and self.scopes[depth + 1].is_branch:
                depth += 1
            scope = self.scopes[depth]
        if scope.depth and size > self.longest_inner:
            self.longest_inner = size
        for arg in args:
            if arg.scope is not scope:
                scope.captured.add(arg)
        return Node(op, args, size, params, scope, next(self._numbers))

    def node(self, op: str, args: tuple[Node, ...], size: int, params: Hashable = None) -> Node:
        """An instruction with its further operands, or without them an elementwise operation."""
        key = op, args, size, params
        node = self._known.get(key)
        if node is None or not node.scope.is_open:
            node = self._known[key] = self.new(op, args, size, params)
        return node

    def effect(self, op: str, args: Sequence[Node], params: Any) -> Node:
        """A node that runs where it stands, after the effects before it."""
        scope = self.scopes[-1]
        scope.effects.append(self.new(op, [*args, *scope.effects[-1:]], 0, params, scope))
        return scope.effects[-1]

    def remembered(self, key: tuple[str, *tuple[Hashable, ...]], make: Callable[[], T]) -> T:
        """The key starts with a name, so that no two uses share one."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    def forget(self) -> None:
        """Frees what served only to build the graph. Its cycles would keep that for long."""
        self._remembered.clear()
        self._known.clear()

    def _interned(self, kind: str, array: Shaped[np.ndarray, " n"], make: Callable[[], T]) -> T:
        sample = array[:: 1 + array.size // 2000].tobytes()
        alike: list[tuple[np.ndarray, T]] = self.remembered(
            (kind, array.dtype, array.size, sample), list
        )
        for other, made in alike:
            if other is array or np.array_equal(other.view(np.uint8), array.view(np.uint8)):
                return made
        alike.append((array, make()))
        return alike[-1][1]

    def table(self, numbers: Integer[np.ndarray, "..."]) -> Table:
        words = np.ascontiguousarray(numbers, np.uint32).ravel()
        return self._interned("table", words, lambda: Table(words))

    def scalar(self, value: float) -> Node:
        key = value if value == value and value != 0 else repr(float(value))
        if (node := self._known.get(key)) is None:
            values = np.array([value], float)
            node = self._known[key] = self.new("constant", (), 1, values, self.scopes[0])
        return node

    def constant(self, values: Shaped[np.ndarray, "..."]) -> Node:
        array = np.ascontiguousarray(values).ravel()
        if array.size == 1:
            return self.scalar(float(array[0]))
        return self._interned(
            "constant", array, lambda: self.new("constant", (), array.size, array, self.scopes[0])
        )

    def filled(self, node: Node, size: int) -> Node:
        """`node`, repeated if it is one number."""
        if node.size == size:
            return node
        return self.node("copy", (node,), size) if size else self.constant(np.zeros(0))

    def slice(self, node: Node, offset: int, size: int) -> Node:
        if size == node.size:
            return node
        if node.op == "constant":
            return self.remembered(
                ("slice", node, offset, size),
                lambda: self.constant(node.params[offset : offset + size]),
            )
        if node.op == "slice":
            return self.slice(node.args[0], node.params + offset, size)
        if node.op == "copy" and node.args[0].size == 1:
            return self.filled(node.args[0], size)
        if node.op == "concatenate":
            start = 0
            for piece in node.args:
                if start <= offset and offset + size <= start + piece.size:
                    return self.slice(piece, offset - start, size)
                start += piece.size
        return self.node("slice", (node,), size, offset)

    def concatenate(self, nodes: Sequence[Node]) -> Node:
        pieces: list[Node] = []
        for node in nodes:
            for piece in node.args if node.op == "concatenate" else [node]:
                if piece.size == 0:
                    continue
                last = pieces[-1] if pieces else piece
                follows = last.op == piece.op == "slice" and last.args == piece.args
                if follows and last.params + last.size == piece.params:
                    pieces[-1] = self.slice(last.args[0], last.params, last.size + piece.size)
                else:
                    pieces.append(piece)
        if len(pieces) == 1:
            return pieces[0]
        known = [known_values(piece) for piece in pieces]
        if all(values is not None for values in known):
            return self.constant(np.concatenate([np.zeros(0, bool), *known]))
        return self.node("concatenate", tuple(pieces), sum(p.size for p in pieces), ())

    def gather(self, node: Node, table: Table) -> Node:
        """The entries at indices that are within range."""
        indices = table.words
        values = known_values(node)
        # Spreading numbers over a long table when the program runs takes less room.
        if values is not None and (values.dtype != float or indices.size <= max(node.size, 999)):
            return self.remembered(("gather", node, table), lambda: self.constant(values[indices]))
        if self.remembered(("is a range", table), lambda: _is_range(indices)):
            return self.slice(node, int(indices[0]), indices.size)
        if node.op == "gather":
            first = node.params[0]
            both = self.remembered(
                ("gather", first, table), lambda: self.table(first.words[indices])
            )
            return self.gather(node.args[0], both)
        return self.node("gather", (node,), indices.size, (table, indices.size))


def known_values(node: Node) -> Shaped[np.ndarray, " n"] | None:
    if node.op == "copy" and node.args[0].scalar is not None:
        return np.broadcast_to(node.args[0].params, node.size)
    return node.params if node.op == "constant" else None


def _is_range(indices: Integer[np.ndarray, " n"]) -> bool:
    span = int(indices[-1]) - int(indices[0]) + 1
    return span == indices.size and bool((indices[1:] > indices[:-1]).all())
