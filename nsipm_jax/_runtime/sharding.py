"""A batch over a mesh. Each device runs its own share, so none waits for another."""

import math
from collections.abc import Callable, Sequence

import jax
from jax.core import ShapedArray
from jax.sharding import AbstractMesh, PartitionSpec
from jaxtyping import Array

from .batch import Batch
from .function import Type


def _mesh(types: Sequence[ShapedArray]) -> AbstractMesh:
    return max((each.sharding.mesh for each in types), key=lambda mesh: (not mesh.empty, mesh.size))


def _varying(array: Array) -> frozenset[str]:
    is_traced = isinstance(array, jax.core.Tracer)
    return jax.typeof(array).manual_axis_type.varying if is_traced else frozenset()


def varying_alike(args: Sequence[Array]) -> list[Array]:
    """Within `shard_map`, all must vary alike, so that a shared one's gradient is summed."""
    if not (axes := frozenset().union(*map(_varying, args))):
        return list(args)
    missing = (tuple(axes - _varying(arg)) for arg in args)
    return [
        jax.lax.pcast(a, m, to="varying") if m else a for a, m in zip(args, missing, strict=True)
    ]


def result_types(
    args: Sequence[ShapedArray], outputs: Sequence[Type], batch: Batch
) -> list[ShapedArray]:
    specs = batch.along([arg.sharding.spec for arg in args])
    spec = PartitionSpec(*(next(filter(None, entries), None) for entries in specs))
    sharding, shape = jax.NamedSharding(_mesh(args), spec), batch.shape(args)
    return [
        args[0].update(shape=shape + t.shape, dtype=t.dtype, weak_type=False, sharding=sharding)
        for t in outputs
    ]


def placed_like(array: Array, wanted: ShapedArray) -> Array:
    if jax.typeof(array).sharding.spec == wanted.sharding.spec:
        return array
    return jax.sharding.reshard(array, wanted.sharding)


def on_each_device(
    run: Callable[..., list[Array]],
    args: Sequence[ShapedArray],
    results: Sequence[ShapedArray],
    batch: Batch,
) -> Callable[..., list[Array]] | None:
    """`run` for each device's share, or None if it has only that already."""
    mesh = _mesh(args)
    free = frozenset(mesh.axis_names) - frozenset(mesh.manual_axes)
    if not free:
        return None
    shape = batch.shape(args)
    explicit = list(results[0].sharding.spec)[: len(shape)]
    spec = [_names(entry) for entry in explicit]
    # The types do not say how an automatic axis is used, so it goes where it fits.
    for name in mesh.auto_axes:
        for axis, length in enumerate(shape):
            parts = math.prod(mesh.shape[n] for n in (*spec[axis], name))
            if isinstance(length, int) and length % parts == 0:
                spec[axis] += (name,)
                break

    def specs(entries: Sequence[str | tuple[str, ...] | None]) -> tuple[PartitionSpec, ...]:
        return tuple(PartitionSpec(*(entries[i] for i in batch.axes(k))) for k in range(len(args)))

    def spread(*arrays: Array) -> list[Array]:
        with jax.sharding.use_abstract_mesh(mesh):
            if mesh.explicit_axes:
                arrays = jax.sharding.reshard(arrays, specs(explicit))
            return jax.shard_map(
                run,
                in_specs=specs(spec),
                out_specs=PartitionSpec(*spec),
                axis_names=free,
                check_vma=False,
            )(*arrays)

    return spread


def _names(entry: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (entry,) if isinstance(entry, str) else entry or ()
