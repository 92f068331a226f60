"""Running a function of many scalars as one kernel.

On a CPU, XLA gives each result a kernel of its own, and each costly intermediate too: over
a hundred for one scaling. Every kernel takes time to compile and to start. The exception
is a reduction of several arrays, whose reducer is compiled whole. So the function is made
the reducer of two copies of its arguments, and ignores the accumulator.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from .twins import either

_FEWEST_OPERATIONS = 12


def fused(f: Callable[[], Any]) -> Any:
    """`f()`, for a function that closes over scalars."""
    return each(f, None)


def each(f: Callable[..., Any], count: int | None, *args: Any) -> Any:
    """`vmap(f)` over `count` items that are trees of scalars."""
    leaves = jax.tree.leaves(args)
    shape = () if count is None else (count,)
    if any(jnp.shape(leaf) != shape for leaf in leaves):
        return jax.vmap(f, axis_size=count)(*args)
    items = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((), jnp.result_type(leaf)), args)
    traced, results = jax.make_jaxpr(f, return_shape=True)(*items)
    jaxpr, split = traced.jaxpr, len(traced.consts)

    def on_scalars(*values: Any) -> Any:
        return jax.core.eval_jaxpr(jaxpr, values[:split], *values[split:])

    def portable(*values: Any) -> Any:
        axes = [None] * split + [0] * len(leaves)
        return (jax.vmap(on_scalars, axes, axis_size=count) if shape else on_scalars)(*values)

    def whole(*values: Any) -> Any:
        if not _reducers_run_in_order():
            return portable(*values)
        return _as_reducer(on_scalars, shapes, [jnp.asarray(v) for v in values])

    shapes = [jax.ShapeDtypeStruct(shape, aval.dtype) for aval in traced.out_avals]
    if len(jaxpr.eqns) >= _FEWEST_OPERATIONS and _is_scalar(jaxpr):
        outputs = either(whole, portable, *traced.consts, *leaves, shapes=shapes)
    else:
        outputs = portable(*traced.consts, *leaves)
    return jax.tree.unflatten(jax.tree.structure(results), outputs)


def _is_scalar(jaxpr: Any) -> bool:
    """Whether it is straight-line code on scalars."""
    return all(
        eqn.primitive.name not in ("while", "scan", "cond")
        and all(v.aval.shape == () for v in (*eqn.invars, *eqn.outvars))
        and all(map(_is_scalar, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def _as_reducer(f: Callable[..., Any], results: list[Any], values: Any) -> list[Any]:
    # A reducer gives the types that it takes, so each result borrows a place of its type.
    operands, places = list(values), []
    for result in results:
        free = (i for i, v in enumerate(operands) if v.dtype == result.dtype and i not in places)
        places.append(next(free, len(operands)))
        if places[-1] == len(operands):
            operands.append(jnp.zeros((), result.dtype))
    zeros = [np.zeros((), operand.dtype) for operand in operands]

    def reducer(_: Any, element: Any) -> Any:
        given = dict(zip(places, f(*element[: len(values)]), strict=True))
        return [jnp.asarray(given.get(i, zero), zero.dtype) for i, zero in enumerate(zeros)]

    shape = results[0].shape
    twice = [jnp.broadcast_to(jnp.expand_dims(operand, -1), (*shape, 2)) for operand in operands]
    # The barrier uses every result. StableHLO's pass that drops the unused ones takes
    # time exponential in the reducer's depth, and can pair the rest wrongly.
    reduced = jax.lax.optimization_barrier(jax.lax.reduce(twice, zeros, reducer, [len(shape)]))
    return [reduced[place] for place in places]


@functools.cache
def _reducers_run_in_order() -> bool:
    """XLA may combine elements in any order. No version tried does, but it is not promised."""
    x = np.arange(40, dtype=np.float32)

    def probe(x: Any) -> Any:
        return _as_reducer(lambda a, b: (a + b, a * b), [x, x], (x, x + 1))

    on_cpu = jax.sharding.SingleDeviceSharding(jax.local_devices(backend="cpu")[0])
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        compiled = jax.jit(probe, in_shardings=on_cpu).lower(x).compile()
        return np.array_equal(compiled(x), [2 * x + 1, x * (x + 1)])
