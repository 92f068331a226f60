"""How a loop runs under `vmap`.

A plain `vmap` makes every item wait for the slowest, and makes devices agree at every
step on whether to go on. Here each device loops on its own share, and a CPU takes the
items one by one, which is faster there.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec


def traced_once(f: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jit(f)`, whose cache then also serves the rules for `vmap` and for derivatives."""
    compiled = jax.jit(f, **options)

    def call(*args: Any) -> Any:
        # Those rules run with an empty mesh, which the cache tells from none at all.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return compiled(*args)

    return call


def independent_items(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, with that rule for `vmap`. It must close over no traced value."""
    f = traced_once(f)
    wrapped = jax.custom_batching.custom_vmap(f)

    @wrapped.def_vmap
    def rule(size: int, in_batched: Any, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        flags = jax.tree.leaves(in_batched)
        batched = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
        shared = [leaf for leaf, flag in zip(leaves, flags, strict=True) if not flag]

        def run(batched: list[Any], shared: list[Any]) -> Any:
            def one(f: Callable[..., Any], item: list[Any]) -> Any:
                own, common = iter(item), iter(shared)
                return f(
                    *jax.tree.unflatten(tree, [next(own if flag else common) for flag in flags])
                )

            if jax.default_backend() == "cpu":
                return jax.lax.map(lambda item: one(wrapped, item), batched)
            return jax.vmap(lambda item: one(f, item))(batched)

        out = _on_each_device(run, batched, shared, size)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def map_with_lapack(f: Callable[..., Any], count: int, *args: Any) -> Any:
    """`vmap(f)` over `count` items, for an `f` that calls LAPACK.

    On a CPU, jaxlib spreads a batch of such calls over XLA's threads and waits for them.
    When every thread is in such a wait, none is left to work, and the program hangs.
    """
    if count > 1 and jax.default_backend() == "cpu":
        return jax.lax.map(lambda item: f(*item[1]), (jax.numpy.arange(count), args))
    return jax.vmap(f, axis_size=count)(*args)


def mesh_of(*arguments: Any) -> contextlib.AbstractContextManager[Any]:
    """The arguments' explicit mesh as a context. JAX cannot batch some operations without."""
    if jax.sharding.get_abstract_mesh().empty:
        for leaf in jax.tree.leaves(arguments):
            if (
                isinstance(leaf, jax.core.Tracer)
                and (mesh := jax.typeof(leaf).sharding.mesh).explicit_axes
            ):
                return jax.sharding.use_abstract_mesh(mesh)
    return contextlib.nullcontext()


def _on_each_device(
    run: Callable[..., Any], batched: list[Any], shared: list[Any], size: int
) -> Any:
    types = [jax.typeof(leaf).sharding for leaf in batched]
    mesh = max((sharding.mesh for sharding in types), key=lambda mesh: mesh.size)
    spread = mesh.explicit_axes or (mesh.size > 1 and size % mesh.size == 0)
    if mesh.manual_axes or not spread:
        return run(batched, shared)
    spec = PartitionSpec(mesh.axis_names)
    if mesh.explicit_axes:
        spec = next((PartitionSpec(s.spec[0]) for s in types if s.spec[0]), PartitionSpec())
        batched = [jax.sharding.reshard(leaf, jax.NamedSharding(mesh, spec)) for leaf in batched]
    specs = dict(in_specs=(spec, PartitionSpec()), out_specs=spec)
    return jax.shard_map(run, mesh=mesh, check_vma=False, **specs)(batched, shared)  # type: ignore[call-overload]
