"""Primitives that rearrange arrays in a way that is known when tracing."""

import itertools
from collections.abc import Sequence

from ..lengths import is_exactly, plain, size_of
from ..translate import Site, check_type, rule
from ..views import View, concatenate, padded


@rule("stop_gradient", "copy", "optimization_barrier", "real")
@rule("conj", ignoring="input_dtype")
@rule("name", "nontraceable", ignoring="name")
@rule("nondifferentiable", "nondifferentiable_backward", ignoring="msg symbolic")
@rule("nonbatchable", ignoring="msg allow_constant_across_batch")
@rule("device_put", ignoring="copy_semantics devices srcs")
@rule("sharding_constraint", ignoring="layout context_mesh unconstrained_dims")
@rule("reshard", "pvary", ignoring="dst_sharding concrete_mesh axes")
@rule("nsipm_hint", ignoring="hints")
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
    steps = [a * b for a, b in zip(own, strides, strict=True)] if strides else own
    return x.strided(site.shape, steps, *plain([shift]))


@rule("split")
def _split(site: Site, x: View, *, sizes: Sequence[int], axis: int) -> list[View]:
    starts = itertools.accumulate(sizes := plain(sizes), initial=0)
    return [x.part(axis, start, n) for start, n in zip(starts, sizes, strict=False)]


@rule("unstack")
def _unstack(site: Site, x: View, *, axis: int) -> list[View]:
    return [x.part(axis, k, 1).reshape(site.shape) for k in range(x.shape[axis])]


@rule("concatenate")
def _concatenate(site: Site, *args: View, dimension: int) -> View:
    return concatenate(args, site.shape, dimension)


@rule("stack")
def _stack(site: Site, *args: View, axis: int) -> View:
    return concatenate(args, (len(args), *args[0].shape)).moved(0, axis)


@rule("tile")
def _tile(site: Site, x: View, *, reps: Sequence[int]) -> View:
    shape = [n for pair in zip(reps, x.shape, strict=True) for n in pair]
    return x.broadcast(shape, range(1, len(shape), 2)).reshape(site.shape)


@rule("pad")
def _pad(
    site: Site, x: View, value: View, *, padding_config: Sequence[tuple[int, int, int]]
) -> View:
    for axis, (before, after, between) in enumerate(map(plain, padding_config)):
        if between:
            shape = x.shape
            x = x.reshape([*shape[: axis + 1], 1, *shape[axis + 1 :]])
            x = padded(x, value, axis + 1, 0, between + 1)
            x = x.reshape([*shape[:axis], shape[axis] * (between + 1), *shape[axis + 1 :]])
        if between or not (is_exactly(before, 0) and is_exactly(after, 0)):
            x = padded(x, value, axis, before, site.shape[axis])
    return x


@rule("iota", ignoring="dtype shape")
def _iota(site: Site, *, dimension: int) -> View:
    check_type(site.dtype)
    return View.counting(site.graph, site.shape[dimension]).broadcast(site.shape, [dimension])


@rule("dim_as_value")
def _length(site: Site, *, dim: int) -> View:
    return View.full(site.graph, dim)


@rule("empty", "empty2", ignoring="dtype shape memory_space")
def _empty(site: Site) -> View:
    return View(site.graph, site.graph.new("empty", (), size_of(site.shape)), site.shape)
