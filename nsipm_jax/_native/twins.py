"""Choosing between a native kernel and its twin in JAX, as late as lowering.

Only then is it known which device a program is for, and whether it will be exported.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .library import is_available

_twins = Primitive("nsipm_twins")
_twins.multiple_results = True


def either(native: Callable[..., Any], portable: Callable[..., Any], *args: Any) -> Any:
    """`native(*args)` on this machine's CPU, else `portable(*args)`. It has no derivative."""
    if not is_available():
        return portable(*args)
    leaves, tree = jax.tree.flatten(args)
    shapes, result = jax.tree.flatten(jax.eval_shape(native, *args))
    types = tuple((shape.shape, shape.dtype) for shape in shapes)
    outputs = _twins.bind(*leaves, native=native, portable=portable, tree=tree, types=types)
    return result.unflatten(outputs)


def _flat(f: Callable[..., Any], tree: Any) -> Callable[..., Any]:
    return lambda *leaves: jax.tree.leaves(f(*tree.unflatten(leaves)))


def _lower(
    is_cpu: bool, ctx: Any, *args: Any, native: Any, portable: Any, tree: Any, **_: Any
) -> Any:
    stays_here = is_cpu and not ctx.module_context.lowering_parameters.for_export
    return mlir.lower_fun(_flat(native if stays_here else portable, tree))(ctx, *args)


def _batch(args: Any, axes: Any, *, portable: Any, tree: Any, types: Any, **_: Any) -> Any:
    return jax.vmap(_flat(portable, tree), tuple(axes))(*args), [0] * len(types)


_twins.def_impl(lambda *args, **params: jax.jit(functools.partial(_twins.bind, **params))(*args))
_twins.def_abstract_eval(lambda *_, types, **__: [jax.core.ShapedArray(*each) for each in types])
mlir.register_lowering(_twins, functools.partial(_lower, True), platform="cpu")
mlir.register_lowering(_twins, functools.partial(_lower, False))
batching.primitive_batchers[_twins] = _batch
