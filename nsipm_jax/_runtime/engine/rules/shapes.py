"""Primitives that rearrange arrays in a way that is known when tracing."""

import math
from collections.abc import Sequence

import numpy as np

from ..translate import Site, check_type, rule
from ..views import View, concatenate


@rule("stop_gradient", "copy", "optimization_barrier", "real")
@rule("conj", ignoring="input_dtype")
@rule("name", "nontraceable", ignoring="name")
@rule("nondifferentiable", "nondifferentiable_backward", ignoring="msg symbolic")
@rule("nonbatchable", ignoring="msg allow_constant_across_batch")
@rule("device_put", ignoring="copy_semantics devices srcs")
@rule("sharding_constraint", ignoring="layout context_mesh unconstrained_dims")
@rule("reshard", "pvary", ignoring="dst_sharding concrete_mesh axes")
@rule("nsipm_hint", ignoring="stride usual")
def _identity(site: Site, *args: View) -> Sequence[View]:
    return args


@rule("broadcast_in_dim", ignoring="shape")
def _broadcast(site: Site, x: View, *, broadcast_dimensions: Sequence[int]) -> View:
    return x.broadcast(site.shape, broadcast_dimensions)


@rule("reshape", ignoring="new_sizes")
def _reshape(site: Site, x: View, *, dimensions: Sequence[int] | None) -> View:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(site.shape)


@rule("squeeze", ignoring="dimensions")
def _squeeze(site: Site, x: View) -> View:
    return x.reshape(site.shape)


@rule("transpose")
def _transpose(site: Site, x: View, *, permutation: Sequence[int]) -> View:
    return x.transpose(permutation)


@rule("rev")
def _reverse(site: Site, x: View, *, dimensions: Sequence[int]) -> View:
    shift = sum((x.shape[axis] - 1) * x.strides[axis] for axis in dimensions)
    return x.strided(
        x.shape, [-s if k in dimensions else s for k, s in enumerate(x.strides)], shift
    )


@rule("slice", ignoring="limit_indices")
def _slice(
    site: Site, x: View, *, start_indices: Sequence[int], strides: Sequence[int] | None
) -> View:
    own = x.strides
    shift = sum(start * stride for start, stride in zip(start_indices, own, strict=True))
    return x.strided(site.shape, np.multiply(own, strides).tolist() if strides else own, shift)


@rule("split")
def _split(site: Site, x: View, *, sizes: Sequence[int], axis: int) -> list[View]:
    return [x.part(axis, end - n, n) for n, end in zip(sizes, np.cumsum(sizes), strict=True)]


@rule("unstack")
def _unstack(site: Site, x: View, *, axis: int) -> list[View]:
    return [x.part(axis, k, 1).reshape(site.shape) for k in range(x.shape[axis])]


@rule("concatenate")
def _concatenate(site: Site, *args: View, dimension: int) -> View:
    return concatenate(args, dimension)


@rule("stack")
def _stack(site: Site, *args: View, axis: int) -> View:
    return concatenate([x.reshape((1, *x.shape)) for x in args]).moved(0, axis)


@rule("tile")
def _tile(site: Site, x: View, *, reps: Sequence[int]) -> View:
    return x.taken(np.tile(np.arange(x.size).reshape(x.shape), reps))


@rule("pad")
def _pad(
    site: Site, x: View, value: View, *, padding_config: Sequence[tuple[int, int, int]]
) -> View:
    match padding_config:
        case [(before, after, 0), *rest] if min(before, after) >= 0 and not np.any(rest):
            ends = (value.broadcast((int(n), *x.shape[1:]), ()) for n in (before, after))
            return concatenate([next(ends), x, next(ends)])
    places = [
        before + np.arange(n) * (between + 1)
        for n, (before, _, between) in zip(x.shape, padding_config, strict=True)
    ]
    kept = [(place >= 0) & (place < n) for place, n in zip(places, site.shape, strict=True)]
    indices = np.full(site.shape, x.size)
    targets = np.ix_(*(place[keep] for place, keep in zip(places, kept, strict=True)))
    indices[targets] = np.arange(x.size).reshape(x.shape)[np.ix_(*kept)]
    return concatenate([x.reshape([x.size]), value.reshape([1])]).taken(indices)


@rule("iota", ignoring="dtype shape")
def _iota(site: Site, *, dimension: int) -> View:
    check_type(site.dtype)
    length = site.shape[dimension]
    counts = site.graph.remembered(("iota", length), lambda: View.of(site.graph, np.arange(length)))
    return counts.broadcast(site.shape, [dimension])


@rule("empty", "empty2", ignoring="dtype shape memory_space")
def _empty(site: Site) -> View:
    graph, size = site.graph, math.prod(site.shape)
    return View(graph, graph.new("empty", (), size, (), graph.scopes[-1]), site.shape)
