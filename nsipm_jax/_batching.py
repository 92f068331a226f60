"""How a loop runs under `vmap`.

A plain `vmap` makes every item wait for the slowest, and makes devices agree at every
step on whether to go on. Here each device loops on its own share, and a CPU takes its
share in parts that fit its cache.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

import os
_PART = int(os.environ.get("PART", 32))


def batched_in_parts(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, with that rule for `vmap`. It must close over no traced value."""
    wrapped = jax.custom_batching.custom_vmap(f)

    @wrapped.def_vmap
    def rule(size: int, in_batched: Any, *args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        flags = jax.tree.leaves(in_batched)
        batched = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
        shared = [leaf for leaf, flag in zip(leaves, flags, strict=True) if not flag]

        def run(batched: list[Any], shared: list[Any]) -> Any:
            def one(item: list[Any]) -> Any:
                own, common = iter(item), iter(shared)
                return f(*tree.unflatten([next(own if flag else common) for flag in flags]))

            return _in_parts(one, batched)

        out = _on_each_device(run, batched, shared, size)
        return out, jax.tree.map(lambda _: True, out)

    return wrapped


def _in_parts(one: Callable[[Any], Any], batched: list[Any]) -> Any:
    size = len(batched[0])
    if _PART == 1:
        return jax.lax.map(one, batched)
    if size <= _PART or jax.default_backend() != "cpu":
        return jax.vmap(one)(batched)
    # The last part is filled up with copies, so that there is only one program.
    count = -(-size // _PART)
    items = jnp.minimum(jnp.arange(count * -(-size // count)), size - 1).reshape(count, -1)
    out = jax.lax.map(jax.vmap(one), [leaf[items] for leaf in batched])
    return jax.tree.map(lambda v: v.reshape(items.size, *v.shape[2:])[:size], out)


def _on_each_device(run: Callable[..., Any], batched: list[Any], shared: list[Any], size: int) -> Any:
    types = [jax.typeof(leaf).sharding for leaf in batched]
    mesh = max((sharding.mesh for sharding in types), key=lambda mesh: mesh.size)
    if mesh.size <= 1 or mesh.manual_axes or size % mesh.size:
        return run(batched, shared)
    spec = PartitionSpec(mesh.axis_names)
    if mesh.explicit_axes:
        spec = next((PartitionSpec(s.spec[0]) for s in types if s.spec[0]), PartitionSpec())
        batched = [jax.sharding.reshard(leaf, jax.NamedSharding(mesh, spec)) for leaf in batched]
    specs = dict(in_specs=(spec, PartitionSpec()), out_specs=spec)
    return jax.shard_map(run, mesh=mesh, check_vma=False, **specs)(batched, shared)  # type: ignore[call-overload]
