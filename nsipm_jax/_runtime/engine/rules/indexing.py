"""Gathers and scatters. Known indices become tables, which need no check when they run."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Integer

from ..algebra import elementwise
from ..graph import Graph, Node, Table
from ..translate import Site, rule
from ..views import View, apply, by_strides, contiguous_strides, merged_axes, offsets
from .arithmetic import clamped, narrowed
from .reductions import COMBINERS

_NOWHERE = -(2.0**40)
_ENTRIES_IN_A_PIECE = 6000  # of a scatter that threads share
_LONG_RUN, _LONG_TABLE = 12, 5000  # with both, copying runs is faster than following a table
_SCATTER_HINTS = "indices_are_sorted unique_indices update_consts"


class Windows(NamedTuple):
    """Boxes of one shape in an array, and the flat index at which each starts."""

    starts: View
    shape: Sequence[int]
    strides: Sequence[int]

    def indices(self) -> Table | Integer[np.ndarray, " entries"] | None:
        """The index of every entry, if known and of use: a table, unless a box lies nowhere."""
        if (starts := self.starts.known()) is None:
            return None
        *_, (length, stride) = (1, 1), *merged_axes(self.shape, self.strides)
        if stride == 1 and length >= _LONG_RUN and starts.size * length > _LONG_TABLE:
            return None

        def make() -> Table | Integer[np.ndarray, " entries"]:
            indices = starts
            if math.prod(self.shape) > 1:
                indices = (starts[:, None] + offsets(self.shape, self.strides)).ravel()
            return graph.table(indices) if starts.min() >= 0 else indices.astype(int)

        graph = self.starts.graph
        return graph.remembered(
            ("windows", self.starts.flat(), tuple(self.shape), tuple(self.strides)), make
        )

    def runs(self) -> tuple[Node, int]:
        """The starts of their contiguous runs, and the length of those."""
        axes = merged_axes(self.shape, self.strides)
        length = axes.pop()[0] if axes and axes[-1][1] == 1 else 1
        within = offsets([n for n, _ in axes], [stride for _, stride in axes])
        starts = self.starts.reshape([self.starts.size, 1])
        return apply("add", starts, View.of(starts.graph, within[None])).flat(), length


def _windows(
    x: View,
    corners: dict[int, View],
    shape: Sequence[int],
    clips: bool,
    batch: Sequence[int] = (),
    strides: Sequence[int] = (),
) -> Windows:
    """Boxes that would reach outside `x` are moved inside, or else lie nowhere."""
    graph, strides = x.graph, strides or contiguous_strides(x.shape)
    starts, inside = View(graph, graph.scalar(0), tuple(batch)), View.of(graph, 1.0)
    for axis, corner in corners.items():
        last, node = x.shape[axis] - shape[axis], corner.node
        low, high = _bounds(graph, node) if node.op == "constant" else (-np.inf, np.inf)
        if (low < 0 or high > last) and clips:
            corner = clamped(corner, 0, last)
        elif low < 0 or high > last:
            inside = apply("both", inside, apply("eq", corner, clamped(corner, 0, last)))
        step = corner if strides[axis] == 1 else apply("mul", corner, strides[axis])
        starts = step if starts.node.scalar == 0 else apply("add", starts, step)
    if inside.node.scalar != 1:
        starts = apply("select", inside, starts, _NOWHERE)
    return Windows(starts, shape, strides)


def _bounds(graph: Graph, node: Node) -> tuple[float, float]:
    return graph.remembered(("bounds", node), lambda: (node.params.min(), node.params.max()))


def _corners(
    indices: View, axes: Sequence[int], batching: Sequence[int], paired: Sequence[int]
) -> dict[int, View]:
    batch = indices.shape[:-1]
    corners = {axis: indices.part(-1, k, 1).reshape(batch) for k, axis in enumerate(axes)}
    for axis, own in zip(batching, paired, strict=True):
        corners[axis] = View.of(indices.graph, np.arange(batch[own])).broadcast(batch, [own])
    return corners


def _read(x: View, windows: Windows) -> Node:
    """Every box in turn. One that lies nowhere gives any finite numbers."""
    graph, indices = x.graph, windows.indices()
    if x.node.size == 1 and x.layout is None:
        return x.node
    if indices is not None:
        table = indices if isinstance(indices, Table) else graph.table(np.maximum(indices, 0))
        return graph.gather(x.flat(), table)
    starts, length = windows.runs()
    return graph.node(
        "take", (x.flat(), starts), starts.size * length, (x.size, starts.size, length)
    )


def _write(x: View, windows: Windows, updates: View, combiner: str) -> View:
    graph, indices, code = x.graph, windows.indices(), COMBINERS[combiner]
    if indices is None:
        starts, length = windows.runs()
        args, params = (x.flat(), starts, updates.flat()), (x.size, starts.size, length, code)
        return View(graph, graph.node("put", args, x.size, params), x.shape)
    if not isinstance(indices, Table):
        if (kept := np.flatnonzero(indices >= 0)).size == 0:
            return x
        indices, updates = graph.table(indices[kept]), updates.taken(kept)
    node = updates.flat()
    if combiner == "last":
        return View(graph, _overwritten(graph, x.flat(), indices, node), x.shape)
    if combiner == "sum" and (product := _sparse_product(graph, indices, node, x.size)):
        return View(graph, elementwise(graph, "add", x.operand(), product), x.shape)
    segments, order = _segments(graph, indices, x.size, with_empty=False)
    params = x.size, *segments, order, code  # type: ignore[assignment]
    return View(graph, graph.node("scatter", (x.flat(), node), x.size, params), x.shape)


def _overwritten(graph: Graph, old: Node, indices: Table, new: Node) -> Node:
    first, end = int(indices.words[0]), int(indices.words[0]) + new.size
    if np.array_equal(indices.words, np.arange(first, end)):
        spans = (0, first), (end, old.size - end)
        before, after = ([graph.slice(old, *span)] if span[1] else [] for span in spans)
        return graph.concatenate([*before, new, *after])
    sources = np.arange(old.size)
    sources[indices.words] = old.size + np.arange(new.size)
    return graph.gather(graph.concatenate([old, new]), graph.table(sources))


def _sparse_product(graph: Graph, rows: Table, terms: Node, size: int) -> Node | None:
    """The sum by rows of `values * x[cols]`, if that is what the terms are."""
    if terms.op != "mul" or any(factor.size != terms.size for factor in terms.args):
        return None
    # If both are gathered, x is the one that changes more often, or else the shorter.
    values, gathered = sorted(
        terms.args, key=lambda f: (f.op == "gather" and (f.scope.depth, -f.args[0].size)) or ()
    )
    if gathered.op != "gather":
        return None
    segments, order = _segments(graph, rows, size, with_empty=True)
    cols = gathered.params[0]
    cols = graph.remembered(("gather", cols, order), lambda: graph.table(cols.words[order.words]))
    args = graph.gather(values, order), gathered.args[0]
    return graph.node("sparse_product", args, size, (*segments, cols))


def _segments(
    graph: Graph, targets: Table, size: int, with_empty: bool
) -> tuple[tuple[int | Table, ...], Table]:
    """The operands of `Segments` in reductions.h, and the order in which it takes entries."""

    def make() -> tuple[tuple[int | Table, ...], Table]:
        lengths = np.bincount(targets.words, minlength=size)
        ranked = np.argsort(lengths, kind="stable")
        rank = np.empty(size, np.uint16 if size < 2**16 else np.uint32)
        rank[ranked] = np.arange(size)
        ranked = ranked[with_empty | (lengths[ranked] > 0)]
        lengths = lengths[ranked]
        firsts = np.cumsum(lengths) - lengths
        piece = (firsts + np.arange(ranked.size)) // _ENTRIES_IN_A_PIECE
        piece *= piece[-1] > 1
        heads = np.flatnonzero(np.diff(lengths + piece, prepend=-1))
        counts = np.diff(heads, append=ranked.size)
        groups = np.stack([lengths[heads], counts, heads, firsts[heads]], 1)
        bounds = np.append(np.flatnonzero(np.diff(piece[heads], prepend=-1)), heads.size)
        order = graph.table(np.argsort(rank[targets.words], kind="stable"))
        return (bounds.size - 1, *map(graph.table, (bounds, groups, ranked))), order

    return graph.remembered(("segments", targets, size, with_empty), make)


@rule("dynamic_slice", ignoring="slice_sizes")
def _dynamic_slice(site: Site, x: View, *corner: View) -> View:
    windows = _windows(x, _moving(x, corner, site.shape), site.shape, clips=True)
    return View(site.graph, _read(x, windows), site.shape)


@rule("dynamic_update_slice")
def _dynamic_update(site: Site, x: View, update: View, *corner: View) -> View:
    windows = _windows(x, _moving(x, corner, update.shape), update.shape, clips=True)
    return _write(x, windows, update, "last") if update.size else x


def _moving(x: View, corner: Sequence[View], shape: Sequence[int]) -> dict[int, View]:
    return {axis: at for axis, at in enumerate(corner) if shape[axis] < x.shape[axis]}


def row(x: View, index: View) -> View:
    windows = _windows(x, {0: index}, (1, *x.shape[1:]), clips=True)
    return View(x.graph, _read(x, windows), x.shape[1:]) if x.size else x.reshape(x.shape[1:])


def with_row(x: View, index: View, new: View) -> View:
    windows = _windows(x, {0: index}, (1, *x.shape[1:]), clips=True)
    return _write(x, windows, new, "last") if x.size else x


@rule("gather", ignoring="indices_are_sorted unique_indices")
def _gather(
    site: Site,
    x: View,
    indices: View,
    *,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: lax.GatherScatterMode,
    fill_value: Any,
) -> View:
    within, collapsed, axes, *batching = dimension_numbers
    fills, batch = mode == lax.GatherScatterMode.FILL_OR_DROP, indices.shape[:-1]
    # An array that is only transposed is read where it lies, unless it is read many times over.
    stored, strides = x.transpose(by_strides(x, range(len(x.shape)))), x.strides
    if stored.layout is not None or math.prod(site.shape) > 3 * x.size:
        stored, strides = x, contiguous_strides(x.shape)
    # The result's axes keep that order: those outside all the indexed ones stay in front.
    sliced = [axis for axis in range(len(x.shape)) if axis not in (*collapsed, *batching[0])]
    places = dict(zip(sliced, within, strict=True))
    sliced.sort(key=lambda axis: -strides[axis])
    widest = max((strides[axis] for axis in (*axes, *batching[0])), default=0)
    outer = [axis for axis in sliced if strides[axis] > widest and axis not in axes]
    inner = sliced[len(outer) :]

    def sizes(axes: Sequence[int]) -> tuple[list[int], list[int]]:
        return [slice_sizes[k] for k in axes], [strides[k] for k in axes]

    corners = _corners(indices, axes, *batching)
    starts = _windows(x, corners, slice_sizes, not fills, batch, strides).starts
    shifts = View.of(site.graph, offsets(*sizes(outer))[:, None])
    windows = Windows(apply("add", shifts, starts.reshape([1, starts.size])), *sizes(inner))
    shape = (*sizes(outer)[0], *batch, *sizes(inner)[0])
    result = View(site.graph, _read(stored, windows), shape)
    if fills:
        is_inside = apply("le", 0, starts).broadcast(
            shape, range(len(outer), len(shape) - len(inner))
        )
        result = apply("select", is_inside, result, float(fill_value))
    order = [axis for axis in range(len(site.shape)) if axis not in within]
    order = [*map(places.__getitem__, outer), *order, *map(places.__getitem__, inner)]
    return result.transpose(np.argsort(order).tolist())


@rule("scatter", "scatter-add", "scatter-sub", "scatter-mul", ignoring=_SCATTER_HINTS)
@rule("scatter-max", "scatter-min", ignoring=_SCATTER_HINTS)
def _scatter(
    site: Site,
    x: View,
    indices: View,
    updates: View,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    update_jaxpr: Any,
) -> View:
    kind = site.name.removeprefix("scatter").lstrip("-")
    if not kind and update_jaxpr is not None and update_jaxpr.eqns:
        raise site.lacks("with a function")
    if updates.size == 0:
        return x
    within, inserted, axes, *batching = dimension_numbers
    lengths = (updates.shape[axis] for axis in within)
    shape = [1 if k in (*inserted, *batching[0]) else next(lengths) for k in range(len(x.shape))]
    clips = mode == lax.GatherScatterMode.CLIP
    windows = _windows(x, _corners(indices, axes, *batching), shape, clips, indices.shape[:-1])
    order = [axis for axis in range(len(updates.shape)) if axis not in within] + list(within)
    updates = (apply("neg", updates) if kind == "sub" else updates).transpose(order)
    combiner = {"": "last", "add": "sum", "sub": "sum", "mul": "prod"}.get(kind, kind)
    result = _write(x, windows, updates, combiner)
    if site.dtype.kind == "b" and combiner == "sum":
        return apply("min", result, 1)
    return narrowed(result, site.dtype) if combiner in ("sum", "prod") else result
