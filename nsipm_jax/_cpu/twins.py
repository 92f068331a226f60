"""Choosing between a CPU's form of a function and the portable one, as late as lowering.

Only then is it known which device a program is for, and whether it will be exported.
Under `vmap` and differentiation the portable form is used.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Function = Callable[..., Any]
_twins = Primitive("nsipm_twins")
_twins.multiple_results = True


def either(here: Function, portable: Function, *args: Any, shapes: Any = None) -> Any:
    """`here(*args)` on this machine's CPU, else `portable(*args)`. Both give `shapes`."""
    leaves, tree = jax.tree.flatten(args)
    shapes, result = jax.tree.flatten(jax.eval_shape(here, *args) if shapes is None else shapes)

    def flat(f: Function) -> Function:
        return lambda *leaves: jax.tree.leaves(f(*jax.tree.unflatten(tree, leaves)))

    types = tuple((shape.shape, shape.dtype) for shape in shapes)
    return jax.tree.unflatten(
        result, _twins.bind(*leaves, forms=(flat(here), flat(portable)), types=types)
    )


def _result_types(*args: Any, forms: Any, types: Any) -> Any:
    mesh = max((arg.sharding.mesh for arg in args), key=lambda mesh: mesh.size)
    return [
        jax.core.ShapedArray(*each, sharding=jax.NamedSharding(mesh, jax.P())) for each in types
    ]


def _lower(is_cpu: bool, ctx: Any, *args: Any, forms: Any, types: Any) -> Any:
    stays_here = is_cpu and not ctx.module_context.lowering_parameters.for_export
    return mlir.lower_fun(forms[not stays_here])(ctx, *args)


def _batch(args: Any, axes: Any, forms: Any, types: Any) -> Any:
    return jax.vmap(forms[1], tuple(axes))(*args), [0] * len(types)


def _differentiate(primals: Any, tangents: Any, forms: Any, types: Any) -> Any:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}

    def portable(values: dict[int, Any]) -> Any:
        return forms[1](*(values.get(i, fixed) for i, fixed in enumerate(primals)))

    return jax.jvp(portable, ({i: primals[i] for i in moving},), (moving,))


_twins.def_impl(lambda *args, forms, types: forms[1](*args))
_twins.def_abstract_eval(_result_types)
mlir.register_lowering(_twins, functools.partial(_lower, True), platform="cpu")
mlir.register_lowering(_twins, functools.partial(_lower, False))
batching.primitive_batchers[_twins] = _batch
ad.primitive_jvps[_twins] = _differentiate
