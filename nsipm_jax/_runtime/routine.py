"""The one primitive through which a solve runs, and its rules for JAX's transformations.

`vmap` only notes which arguments have a further axis, and a derivative is another function
for the same primitive. So nothing is traced, and nothing chosen, until lowering.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Effect, Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from . import direct, environment, host, lowering, sharding
from .batch import Batch
from .function import Function, Source, Traits, Type, names_of

STRUCTURES_KEPT = environment.integer("NSIPM_STRUCTURES", 16)
_run = Primitive("nsipm_run")
_run.multiple_results = True
with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()


class Routine:
    """`f`, run whole by the engine or by XLA. It must close over no traced value.

    Args:
        f: A function of pytrees of arrays.
        result: Gives the types of its result, from those of its arguments.
    """

    def __init__(self, f: PyTree, result: Callable[..., PyTree], traits: Traits) -> None:
        self._f, self._result, self._traits = f, result, traits
        self._functions: dict[Hashable, tuple[Function, PyTreeDef]] = {}

    def flattened(self, args: PyTree) -> tuple[Function, list[Array], PyTreeDef]:
        """Also the tree of its result."""
        leaves, tree = jax.tree.flatten(args)
        typed = (leaf if hasattr(leaf, "dtype") else jax.typeof(leaf) for leaf in leaves)
        kinds = tuple([(leaf.shape, leaf.dtype) for leaf in typed])
        key = tree, kinds, jax.config.jax_enable_x64  # type: ignore[attr-defined]
        if (found := self._functions.get(key)) is None:
            types = [Type(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in kinds]
            results, result = jax.tree.flatten(self._result(*jax.tree.unflatten(tree, types)))
            inputs = dict(zip(names_of(tree, "argument"), types, strict=True))
            outputs = dict(zip(names_of(result, "result"), results, strict=True))
            source = Source(self._f, self._traits, tree, inputs, outputs, key[2])
            found = self._functions.setdefault(key, (Function(source), result))
        return found[0], leaves, found[1]

    def __call__(self, *args: PyTree) -> PyTree:
        function, leaves, result = self.flattened(args)
        return jax.tree.unflatten(result, _bind(function, Batch(), leaves))

    def prepared(self, *args: PyTree) -> Callable[[], PyTree]:
        """The call with those arguments, which are not traced, with its set-up done."""
        function, leaves, result = self.flattened(args)
        run = direct.runner(function, Batch(), leaves)
        run = run or _compiled(function, Batch()).lower(*leaves).compile()
        return lambda: jax.tree.unflatten(result, run(*leaves))

    def tangent(self, args: tuple[PyTree, ...], changes: tuple[PyTree, ...]) -> PyTree:
        """The change in the result. Some of the `changes` may be symbolic zeros."""
        function, leaves, result = self.flattened(args)
        moving = [None if type(t) is SymbolicZero else t for t in jax.tree.leaves(changes)]
        return jax.tree.unflatten(result, _tangents(function, Batch(), leaves, moving))


def _bind(function: Function, batch: Batch, args: Sequence[Array]) -> list[Array]:
    is_plain = get_opaque_trace_state() == _NO_TRACE
    if is_plain and not any(isinstance(arg, jax.core.Tracer) for arg in args):
        return _call(*args, function=function, batch=batch)  # `bind` is slower than a tiny solve
    return _run.bind(*sharding.varying_alike(args), function=function, batch=batch)


def _tangents(
    function: Function, batch: Batch, args: Sequence[Array], changes: Sequence[Array | None]
) -> list[Array]:
    places = tuple(k for k, change in enumerate(changes) if change is not None)
    given = [*args, *(change for change in changes if change is not None)]
    return _bind(function.tangent(places), batch.of([*range(len(args)), *places]), given)


def _differentiate(
    args: Sequence[Array], changes: Sequence[Array | ad.Zero], *, function: Function, batch: Batch
) -> tuple[list[Array], list[Array]]:
    moving = [None if isinstance(change, ad.Zero) else change for change in changes]
    return _bind(function, batch, args), _tangents(function, batch, args, moving)


def _transpose(weights: Any, *args: Any, function: Function, batch: Batch) -> list[Array | None]:
    linear = tuple(k for k, arg in enumerate(args) if ad.is_undefined_primal(arg))
    known = [k for k in range(len(args)) if k not in linear]
    weighted = tuple(k for k, weight in enumerate(weights) if type(weight) is not ad.Zero)
    if not weighted:
        return [None] * len(args)
    given = [args[k] for k in known] + [weights[k] for k in weighted]
    inner = batch.of([*known, *[None] * len(weighted)])
    results = dict(
        zip(linear, _bind(function.transposed(linear, weighted), inner, given), strict=True)
    )
    return [
        sharding.placed_like(batch.summed(results[k], k), arg.aval) if k in results else None
        for k, arg in enumerate(args)
    ]


def _vectorise(
    args: Sequence[Array], axes: Sequence[int | None], *, function: Function, batch: Batch
) -> tuple[list[Array], list[int]]:
    args = [
        a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(args, axes, strict=True)
    ]
    batch = Batch((tuple(axis is not None for axis in axes), *batch.levels))
    return _bind(function, batch, args), [0] * len(function.outputs)


def _types(
    *args: ShapedArray, function: Function, batch: Batch
) -> tuple[list[ShapedArray], frozenset[Effect]]:
    effects = host.printing() if function.is_verbose else frozenset()
    return sharding.result_types(args, function.outputs, batch), effects


def _lower(
    platform: str | None,
    ctx: mlir.LoweringRuleContext,
    *args: Any,
    function: Function,
    batch: Batch,
) -> Any:
    run = functools.partial(_run.bind, function=function, batch=batch)
    types = cast(Sequence[ShapedArray], ctx.avals_in)
    if spread := sharding.on_each_device(run, types, ctx.avals_out, batch):
        return mlir.lower_fun(spread)(ctx, *args)
    return lowering.lower(ctx, args, function, batch, platform)


@functools.lru_cache(4 * STRUCTURES_KEPT)
def _compiled(function: Function, batch: Batch) -> jax.stages.Wrapped:
    return jax.jit(functools.partial(_run.bind, function=function, batch=batch))


def _call(*args: Array, function: Function, batch: Batch) -> list[Array]:
    if run := direct.runner(function, batch, args):
        return run(*args)
    with jax.disable_jit(False):
        return _compiled(function, batch)(*args)


_run.def_impl(_call)
_run.def_effectful_abstract_eval(_types)
ad.primitive_jvps[_run] = _differentiate
ad.primitive_transposes[_run] = _transpose
batching.primitive_batchers[_run] = _vectorise
for _platform in ("cpu", "cuda", "rocm", None):
    mlir.register_lowering(_run, functools.partial(_lower, _platform), platform=_platform)
