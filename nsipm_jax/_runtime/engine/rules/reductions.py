"""Reductions, running totals and sorting."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..lengths import is_exactly, size_of
from ..translate import Site, rule
from ..views import View, apply
from .arithmetic import narrowed

COMBINERS = {"sum": 0, "prod": 1, "max": 2, "min": 3, "last": 5}  # as operations.h lists them
_STARTS = {"sum": 0, "prod": 1, "max": -np.inf, "min": np.inf}


def reduced(x: View, axes: Sequence[int], combiner: str, start: float | None = None) -> View:
    """`start` is the result if there are no entries."""
    graph, axes = x.graph, sorted(axes)
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    shape, length = tuple(x.shape[k] for k in kept), size_of(tuple(x.shape[k] for k in axes))
    if is_exactly(length, 1):
        return x.reshape(shape)
    if axes[-1] - axes[0] >= len(axes):
        x, axes = x.transpose(kept + axes).reshape([*shape, length]), [len(kept)]
    params = size_of(shape[: axes[0]]), length, size_of(shape[axes[0] :]), COMBINERS[combiner]
    args = x.flat(), graph.scalar(_STARTS[combiner] if start is None else start)
    return View(graph, graph.node("reduce", args, size_of(shape), params), shape)


@rule("reduce_sum", "reduce_prod")
def _total(site: Site, x: View, *, axes: Sequence[int]) -> View:
    return narrowed(reduced(x, axes, site.name.removeprefix("reduce_")), site.dtype)


@rule("reduce_max", "reduce_min", "reduce_or", "reduce_and")
def _extreme(site: Site, x: View, *, axes: Sequence[int]) -> View:
    if site.name in ("reduce_or", "reduce_and") and site.dtype.kind != "b":
        raise site.lacks("for integers")
    is_max = site.name in ("reduce_max", "reduce_or")
    return reduced(x, axes, "max" if is_max else "min", 1 - is_max if site.dtype == bool else None)


@rule("argmax", "argmin", ignoring="index_dtype")
def _place_of_extreme(site: Site, x: View, *, axes: Sequence[int]) -> View:
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    best = reduced(x, axes, site.name.removeprefix("arg")).broadcast(x.shape, kept)
    places = View.counting(site.graph, x.shape[axes[0]]).broadcast(x.shape, axes)
    is_best = apply("either", apply("eq", x, best), apply("ne", x, x))
    return reduced(apply("select", is_best, places, np.inf), axes, "min")


@rule("cumsum", "cumprod", "cummax", "cummin")
def _running(site: Site, x: View, *, axis: int, reverse: bool) -> list[View]:
    combine: Any = {
        "cumsum": jnp.add,
        "cumprod": jnp.multiply,
        "cummax": lax.max,
        "cummin": lax.min,
    }
    return site.like(lambda x: lax.associative_scan(combine[site.name], x, reverse, axis), x)


@rule("sort", ignoring="is_stable")
def _sort(site: Site, *args: View, dimension: int, num_keys: int) -> list[View]:
    graph, rows = site.graph, [x.moved(dimension, -1) for x in args]
    size, shape = rows[0].size, rows[0].shape
    keys = graph.concatenate([x.flat() for x in rows[:num_keys]])
    order = graph.node("sort", (keys,), size, (num_keys, size_of(shape[:-1]), shape[-1]))
    taken = (graph.node("take", (x.flat(), order), size, (1,)) for x in rows)
    return [View(graph, node, shape).moved(-1, dimension) for node in taken]
