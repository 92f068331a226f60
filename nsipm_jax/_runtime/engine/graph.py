"""A computation on flat arrays of doubles, as a list of steps. The linker simplifies it."""

import contextlib
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Shaped

from .lengths import is_exactly

T = TypeVar("T")


class Unsupported(Exception):
    """The engine cannot run this program. The message completes "XLA runs, since ..."."""


class Region:
    """What all items share, what each computes, a loop's body, or a branch."""

    def __init__(self) -> None:
        self.is_open = True
        self.effects: list[Node] = []
        self.values: list[Node] = []  # that it gives the slots


class Node:
    """`op` is one of the kinds in linker/nodes.h, and instance.h says what each one takes.

    `params` are lengths, unless `op` is "loop", "branches" or an input.
    """

    __slots__ = "args", "number", "op", "params", "region", "size"

    def __init__(
        self, op: str, args: "Sequence[Node]", size: int, params: Any, region: Region, number: int
    ) -> None:
        self.op, self.args, self.size, self.params = op, args, size, params
        self.region, self.number = region, number


class Graph:
    def __init__(self) -> None:
        self.regions = [Region()]  # those that are open
        self.numbers = itertools.count()
        self._known: dict[Hashable, Node] = {}
        self._remembered: dict[Hashable, Any] = {}

    @contextlib.contextmanager
    def region(self) -> Iterator[Region]:
        self.regions.append(region := Region())
        yield region
        self.regions.pop().is_open = False

    def new(self, op: str, args: Sequence[Node], size: int, params: Any = ()) -> Node:
        """A node that is equal to no other."""
        return Node(op, args, size, params, self.regions[-1], next(self.numbers))

    def node(self, op: str, args: tuple[Node, ...], size: int, params: Hashable = ()) -> Node:
        key = op, args, size, params
        node = self._known.get(key)
        if node is None or not node.region.is_open:
            node = self._known[key] = self.new(op, args, size, params)
            if not args:
                node.region = self.regions[0]
        return node

    def effect(self, op: str, args: Sequence[Node], params: Any = ()) -> Node:
        """A node that runs where it stands, after the effects before it."""
        self.regions[-1].effects.append(node := self.new(op, args, 1, params))
        return node

    def remembered(self, key: tuple[str, *tuple[Hashable, ...]], make: Callable[[], T]) -> T:
        """The key starts with a name, so that no two uses share one."""
        if key not in self._remembered:
            self._remembered[key] = make()
        return self._remembered[key]

    def scalar(self, value: float) -> Node:
        """A number, or the value of a length."""
        if not isinstance(value, int | float | np.generic):
            return self.node("length", (), 1, (value,))
        return self.node("scalar", (), 1, (np.float64(value).view(np.int64).item(),))

    def literal(self, values: Shaped[np.ndarray, "..."]) -> Node:
        array = np.ascontiguousarray(values).ravel()
        if array.size == 1:
            return self.scalar(array[0].item())
        key = "literal", array.dtype, array.size, array[:: 1 + array.size // 2000].tobytes()
        alike: list[Node] = self.remembered(key, list)
        for node in alike:
            if np.array_equal(node.params.view(np.uint8), array.view(np.uint8)):
                return node
        alike.append(Node("literal", (), array.size, array, self.regions[0], next(self.numbers)))
        return alike[-1]

    def elementwise(self, op: str, *args: Node) -> Node:
        """An argument of one entry is repeated."""
        size = next((arg.size for arg in args if not is_exactly(arg.size, 1)), 1)
        return self.node(op, args, size)

    def strided(self, node: Node, offset: int, axes: Sequence[tuple[int, int]], size: int) -> Node:
        """Each axis is a length and a stride."""
        return self.node("strided", (node,), size, (offset, *itertools.chain(*axes)))

    def concatenate(self, nodes: Sequence[Node], rows: int = 1) -> Node:
        """Row by row."""
        if len(nodes) == 1:
            return nodes[0]
        sizes = tuple(node.size for node in nodes)
        size = self.remembered(("sum", sizes), lambda: sum(sizes))
        return self.node("concatenate", tuple(nodes), size, (rows,))
