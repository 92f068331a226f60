"""Shaped arrays as views of a graph's flat nodes. Changing a view costs no step."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Shaped

from .graph import Graph, Node
from .lengths import Shape, contiguous_strides, is_exactly, merged_axes, plain, size_of, typical


class View:
    """Without a layout of an offset and strides, the node is the whole array or one number."""

    __slots__ = "graph", "layout", "node", "shape"

    def __init__(
        self, graph: Graph, node: Node, shape: Shape, layout: tuple[int, Shape] | None = None
    ) -> None:
        self.graph, self.node, self.shape, self.layout = graph, node, shape, layout

    @staticmethod
    def of(graph: Graph, values: Shaped[np.ndarray, "..."]) -> "View":
        return View(graph, graph.literal(values), values.shape)

    @staticmethod
    def full(graph: Graph, value: float, shape: Shape = ()) -> "View":
        return View(graph, graph.scalar(value), shape)

    @staticmethod
    def counting(graph: Graph, length: int) -> "View":
        return View(graph, graph.node("iota", (), length), (length,))

    @property
    def size(self) -> int:
        return size_of(self.shape)

    @property
    def is_uniform(self) -> bool:
        return is_exactly(self.node.size, 1)

    @property
    def strides(self) -> Shape:
        if self.layout:
            return self.layout[1]
        return (0,) * len(self.shape) if self.is_uniform else contiguous_strides(self.shape)

    @property
    def offset(self) -> int:
        return self.layout[0] if self.layout else 0

    def strided(self, shape: Sequence[int], strides: Sequence[int], shift: int = 0) -> "View":
        graph, node, shape, strides = self.graph, self.node, plain(shape), plain(strides)
        if self.is_uniform:
            return View(graph, node, shape)
        axes, offset = merged_axes(shape, strides), self.offset + shift
        if not axes or (len(axes) == 1 and is_exactly(axes[0][1], 0)):
            return View(graph, graph.strided(node, offset, (), 1), shape)
        if len(axes) > 1 or not is_exactly(axes[0][1], 1):
            return View(graph, node, shape, (offset, strides))
        is_whole = is_exactly(offset, 0) and (axes[0][0],) == (node.size,)
        return View(
            graph, node if is_whole else graph.strided(node, offset, axes, axes[0][0]), shape
        )

    def operand(self) -> Node:
        """The entries in order, or the one number that they all are."""
        if self.layout is None:
            return self.node
        axes = merged_axes(self.shape, self.strides)
        return self.graph.strided(self.node, self.offset, axes, self.size)

    def flat(self) -> Node:
        if self.is_uniform and not is_exactly(self.size, 1):
            return self.graph.strided(self.node, 0, [(self.size, 0)], self.size)
        return self.operand()

    def reshape(self, shape: Sequence[int]) -> "View":
        shape = plain(shape)
        if self.layout and _without_ones(shape) == _without_ones(self.shape):
            pairs = zip(self.shape, self.strides, strict=True)
            steps = (stride for n, stride in pairs if not is_exactly(n, 1))
            return self.strided(shape, [0 if is_exactly(n, 1) else next(steps) for n in shape])
        return View(self.graph, self.operand(), shape)

    def transpose(self, axes: Sequence[int]) -> "View":
        strides = self.strides
        return self.strided([self.shape[k] for k in axes], [strides[k] for k in axes])

    def moved(self, source: int, target: int) -> "View":
        axes = list(range(len(self.shape)))
        axes.insert(target % len(axes), axes.pop(source))
        return self.transpose(axes)

    def broadcast(self, shape: Sequence[int], axes: Sequence[int]) -> "View":
        strides = [0] * len(shape)
        for axis, length, stride in zip(axes, self.shape, self.strides, strict=True):
            strides[axis] = 0 if is_exactly(length, 1) else stride
        return self.strided(shape, strides)

    def part(self, axis: int, start: int, length: int) -> "View":
        shape, strides = list(self.shape), self.strides
        shape[axis] = length
        return self.strided(shape, strides, start * strides[axis])


def _without_ones(shape: Shape) -> list[int]:
    return [n for n in shape if not is_exactly(n, 1)]


def by_strides(x: View, axes: Sequence[int]) -> list[int]:
    """Those axes, in the order in which they are stored."""
    strides = x.strides
    return sorted(axes, key=lambda axis: -typical(strides[axis]))


def apply(op: str, *args: View | float) -> View:
    """An elementwise operation. As in a jaxpr, axes of length one are repeated."""
    views = [arg for arg in args if isinstance(arg, View)]
    graph, shape = views[0].graph, views[0].shape
    for view in views:
        if view.shape and view.shape != shape:
            pairs = zip(shape or view.shape, view.shape, strict=True)
            shape = tuple(b if is_exactly(a, 1) else a for a, b in pairs)
    nodes = []
    for arg in args:
        if not isinstance(arg, View):
            nodes.append(graph.scalar(arg))
        elif not arg.shape or arg.shape == shape:
            nodes.append(arg.operand())
        else:
            nodes.append(arg.broadcast(shape, range(len(shape))).operand())
    return View(graph, graph.elementwise(op, *nodes), shape)


def concatenate(views: Sequence[View], shape: Shape, axis: int = 0) -> View:
    graph = views[0].graph
    return View(graph, graph.concatenate([v.flat() for v in views], size_of(shape[:axis])), shape)


def padded(x: View, value: View, axis: int, shift: int, length: int) -> View:
    """Moved on along that axis, and cut or filled to that length."""
    shape = (*x.shape[:axis], length, *x.shape[axis + 1 :])
    params = size_of(shape[:axis]), shift * size_of(shape[axis + 1 :])
    node = x.graph.node("pad", (x.flat(), value.flat()), size_of(shape), params)
    return View(x.graph, node, shape)
