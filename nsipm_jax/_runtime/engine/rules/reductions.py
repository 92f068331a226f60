"""Reductions, running totals and sorting."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..translate import Site, rule
from ..views import View, apply
from .arithmetic import clamped, narrowed

# The engine's names for them.
COMBINERS = {"sum": "Sum", "prod": "Product", "max": "Largest", "min": "Least", "last": "Last"}
_FOLDED = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_STARTS = {"sum": 0, "prod": 1, "max": -np.inf, "min": np.inf}


def reduced(x: View, axes: Sequence[int], combiner: str) -> View:
    graph, axes = x.graph, sorted(axes)
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    shape, length = tuple(x.shape[axis] for axis in kept), math.prod(x.shape[a] for a in axes)
    if length <= 1:
        return x.reshape(shape) if length else View(graph, graph.scalar(_STARTS[combiner]), shape)
    if (values := x.known()) is not None:
        with np.errstate(all="ignore"):
            return View.of(
                graph, _FOLDED[combiner].reduce(values.reshape(x.shape), tuple(axes), float)
            )
    if axes[-1] - axes[0] >= len(axes):
        x, axes = x.transpose(kept + axes).reshape([*shape, length]), [len(kept)]
    outer, node = math.prod(x.shape[: axes[0]]), x.flat()
    inner = math.prod(shape) // outer
    if combiner == "sum" and node.op == "neg":
        return apply("neg", reduced(apply("neg", x), axes, combiner).reshape(shape))
    if combiner == "sum" and node.op == "mul" and outer * inner == 1:
        a, b = (graph.filled(factor, length) for factor in node.args)
        return View(graph, graph.node("inner_product", (a, b), 1, (length,)), shape)
    params = outer, length, inner, COMBINERS[combiner]
    if combiner == "max" and node.op == "abs":
        params, node = (outer, length, inner, "LargestSize"), node.args[0]
    return View(graph, graph.node("reduce", (node,), outer * inner, params), shape)


@rule("reduce_sum", "reduce_prod")
def _total(site: Site, x: View, *, axes: Sequence[int]) -> View:
    return narrowed(reduced(x, axes, site.name.removeprefix("reduce_")), site.dtype)


@rule("reduce_max", "reduce_min", "reduce_or", "reduce_and")
def _extreme(site: Site, x: View, *, axes: Sequence[int]) -> View:
    if site.name in ("reduce_or", "reduce_and") and site.dtype.kind != "b":
        raise site.lacks("for integers")
    result = reduced(x, axes, "max" if site.name in ("reduce_max", "reduce_or") else "min")
    return clamped(result, 0, 1) if x.size == 0 and site.dtype.kind == "b" else result


@rule("argmax", "argmin", ignoring="index_dtype")
def _place_of_extreme(site: Site, x: View, *, axes: Sequence[int]) -> View:
    kept = [axis for axis in range(len(x.shape)) if axis not in axes]
    best = reduced(x, axes, site.name.removeprefix("arg")).broadcast(x.shape, kept)
    places = View.of(site.graph, np.arange(x.shape[axes[0]])).broadcast(x.shape, axes)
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
    order = graph.node("sort", (keys,), size, (num_keys, size // shape[-1], shape[-1]))
    taken = (graph.node("take", (x.flat(), order), size, (size, size, 1)) for x in rows)
    return [View(graph, node, shape).moved(-1, dimension) for node in taken]
