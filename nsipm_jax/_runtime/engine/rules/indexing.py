"""Gathers and scatters. Known indices become tables, which need no check when they run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from ..graph import Graph, Node
from ..lengths import Shape, contiguous_strides, is_exactly, merged_axes, plain, size_of, typical
from ..translate import Site, is_empty, rule
from ..views import View, apply, by_strides
from .arithmetic import clamped, narrowed
from .reductions import COMBINERS

_NOWHERE = -(2.0**40)
_SCATTER_HINTS = "indices_are_sorted unique_indices update_consts"


def _offsets(graph: Graph, axes: Sequence[tuple[int, int]]) -> View:
    """Where each entry of an array is, whose axes have those lengths and strides."""
    total = View.full(graph, 0, shape := tuple(length for length, _ in axes))
    for k, (length, stride) in enumerate(axes):
        steps = apply("mul", View.counting(graph, length), stride)
        total = apply("add", total, steps.broadcast(shape, [k]))
    return total.reshape([total.size])


def _all_sums(first: View, second: View) -> View:
    return apply("add", first.reshape([first.size, 1]), second.reshape([1, second.size]))


class Windows(NamedTuple):
    """Boxes of one shape in an array, and the flat index at which each starts."""

    starts: View
    shape: Shape
    strides: Shape

    def runs(self) -> tuple[Node, int]:
        """The starts of their contiguous runs, and the length of those."""
        axes, starts = list(merged_axes(self.shape, self.strides)), self.starts
        length = axes.pop()[0] if axes and is_exactly(axes[-1][1], 1) else 1
        return (_all_sums(starts, _offsets(starts.graph, axes)) if axes else starts).flat(), length


def _windows(
    x: View,
    corners: dict[int, View],
    shape: Sequence[int],
    clips: bool,
    batch: Shape = (),
    strides: Shape = (),
) -> Windows:
    """Boxes that would reach outside `x` are moved inside, or else lie nowhere."""
    graph, shape, strides = x.graph, plain(shape), strides or contiguous_strides(x.shape)
    starts, inside = View.full(graph, 0, batch), View.full(graph, 1)
    for k, (axis, corner) in enumerate(corners.items()):
        step = clamped(corner, 0, x.shape[axis] - shape[axis])
        if not clips:
            is_inside = apply("eq", corner, step)
            inside = apply("both", inside, is_inside) if k else is_inside
        step = step if is_exactly(strides[axis], 1) else apply("mul", step, strides[axis])
        starts = apply("add", starts, step) if k else step
    return Windows(starts if clips else apply("select", inside, starts, _NOWHERE), shape, strides)


def _corners(
    indices: View, axes: Sequence[int], batching: Sequence[int], paired: Sequence[int]
) -> dict[int, View]:
    batch = indices.shape[:-1]
    corners = {axis: indices.part(-1, k, 1).reshape(batch) for k, axis in enumerate(axes)}
    for axis, own in zip(batching, paired, strict=True):
        corners[axis] = View.counting(indices.graph, batch[own]).broadcast(batch, [own])
    return corners


def _read(x: View, windows: Windows, shape: Shape) -> View:
    """Every box in turn. One that lies nowhere gives any finite numbers."""
    starts, length = windows.runs()
    return View(x.graph, x.graph.node("take", (x.flat(), starts), size_of(shape), (length,)), shape)


def _write(x: View, windows: Windows, updates: View, combiner: str) -> View:
    starts, length = windows.runs()
    args, params = (x.flat(), starts, updates.flat()), (length, COMBINERS[combiner])
    return View(x.graph, x.graph.node("put", args, x.size, params), x.shape)


@rule("dynamic_slice", ignoring="slice_sizes")
def _dynamic_slice(site: Site, x: View, *corner: View) -> View:
    windows = _windows(x, _moving(x, corner, site.shape), site.shape, clips=True)
    return _read(x, windows, site.shape)


@rule("dynamic_update_slice")
def _dynamic_update(site: Site, x: View, update: View, *corner: View) -> View:
    windows = _windows(x, _moving(x, corner, update.shape), update.shape, clips=True)
    return _write(x, windows, update, "last")


def _moving(x: View, corner: Sequence[View], shape: Sequence[int]) -> dict[int, View]:
    return {axis: at for axis, at in enumerate(corner) if shape[axis] != x.shape[axis]}


def row(x: View, index: View) -> View:
    windows = _windows(x, {0: index}, (1, *x.shape[1:]), clips=True)
    return _read(x, windows, x.shape[1:])


def with_row(x: View, index: View, new: View) -> View:
    windows = _windows(x, {0: index}, (1, *x.shape[1:]), clips=True)
    return _write(x, windows, new, "last")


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
    if stored.layout is not None or typical(size_of(site.shape)) > 3 * typical(x.size):
        stored, strides = x, contiguous_strides(x.shape)
    # The result's axes keep that order: those outside all the indexed ones stay in front.
    sliced = [axis for axis in range(len(x.shape)) if axis not in (*collapsed, *batching[0])]
    places = dict(zip(sliced, within, strict=True))
    sliced.sort(key=lambda axis: -typical(strides[axis]))
    widest = max((typical(strides[axis]) for axis in (*axes, *batching[0])), default=0)
    outer = [axis for axis in sliced if typical(strides[axis]) > widest and axis not in axes]
    inner = sliced[len(outer) :]

    def sizes(axes: Sequence[int]) -> tuple[Shape, Shape]:
        return plain([slice_sizes[k] for k in axes]), tuple(strides[k] for k in axes)

    corners = _corners(indices, axes, *batching)
    starts = _windows(x, corners, slice_sizes, not fills, batch, strides).starts
    shifts = _offsets(site.graph, merged_axes(*sizes(outer)))
    windows = Windows(_all_sums(shifts, starts) if outer else starts, *sizes(inner))
    shape = (*sizes(outer)[0], *batch, *sizes(inner)[0])
    result = _read(stored, windows, shape)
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
    if is_empty(updates.shape):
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
