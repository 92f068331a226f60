"""The log, warnings and the clock. The engine has its own, and XLA needs a callback for each."""

import functools
import time
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Effect, Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, Float, Int32

from .notices import StatusWarning, warn

_print, _warn, _clock = map(Primitive, ("nsipm_print", "nsipm_warn", "nsipm_clock"))
_print.multiple_results = _warn.multiple_results = True
_WARNING = "\a"  # starts a template of warnings, and parts them
_STARTED = time.monotonic_ns()  # so that 32 bits resolve short times


def print_line(template: str, *values: ArrayLike, when: ArrayLike = True) -> None:
    """Prints `template.format(*values)`, with each value as a float."""
    _print.bind(*(jnp.asarray(value, float) for value in (when, *values)), template=template)


def warn_of(code: Int32[Array, ""], messages: Sequence[str]) -> None:
    """Gives the `StatusWarning` that `code` counts to, from 1. An exported program gives none."""
    _warn.bind(code, template=_WARNING.join(["", *messages]))


def emit(template: str, numbers: Sequence[float]) -> None:
    """What a running program has to say."""
    if template.startswith(_WARNING):
        warn(template.split(_WARNING)[int(numbers[0])], StatusWarning)
    else:
        print(template.format(*numbers), flush=True)


def seconds(*after: Array) -> Float[Array, ""]:
    """The time since some fixed moment, read once `after` is known."""
    return _clock.bind(*after)


@functools.cache
def printing() -> frozenset[Effect]:
    """The effects that make `jax.effects_barrier` wait for a program."""
    return frozenset(jax.make_jaxpr(lambda: jax.debug.callback(print))().effects)


# A callback's thread may be in 32-bit mode whatever the caller's, so only 32 bits cross over.


def _print_on_host(*values: Array, template: str) -> list[Array]:
    def show(heads: Array, tails: Array) -> None:
        when, *numbers = np.asarray(heads, float) + np.nan_to_num(tails, posinf=0, neginf=0)
        if when:
            emit(template, numbers)

    whole = jnp.stack(values)
    heads = jax.lax.reduce_precision(whole, exponent_bits=8, mantissa_bits=23)
    jax.debug.callback(show, heads.astype(np.float32), (whole - heads).astype(np.float32))
    return []


def _warn_on_host(ctx: mlir.LoweringRuleContext, codes: Any, *, template: str) -> Any:
    def show(codes: Array) -> None:
        for code in set(np.ravel(codes).tolist()) - {0}:
            emit(template, [code])

    def if_any(codes: Array) -> list[Array]:
        jax.lax.cond(codes.any(), lambda: jax.debug.callback(show, codes), lambda: None)
        return []

    is_exported = ctx.module_context.lowering_parameters.for_export
    return [] if is_exported else mlir.lower_fun(if_any)(ctx, codes)


def _read_on_host(*after: Array) -> Float[Array, ""]:
    def read(*_: Array) -> Int32[np.ndarray, "2"]:
        return np.array(divmod(time.monotonic_ns() - _STARTED, 10**9), np.int32)

    whole, nanoseconds = jax.pure_callback(read, jax.ShapeDtypeStruct((2,), np.int32), *after)
    return whole.astype(float) + nanoseconds.astype(float) / 1e9


def _print_each(
    values: Sequence[Array], axes: Sequence[int | None], template: str
) -> tuple[list[Array], list[int]]:
    return jax.vmap(functools.partial(_print_on_host, template=template), axes)(*values), []


_print.def_effectful_abstract_eval(lambda *_, template: ([], printing()))
_warn.def_effectful_abstract_eval(lambda _, template: ([], printing()))
_clock.def_abstract_eval(lambda *_: jax.core.ShapedArray((), jnp.result_type(float)))
mlir.register_lowering(_print, mlir.lower_fun(_print_on_host))
mlir.register_lowering(_warn, _warn_on_host)
mlir.register_lowering(_clock, mlir.lower_fun(_read_on_host, multiple_results=False))
batching.primitive_batchers[_print] = _print_each
batching.primitive_batchers[_warn] = lambda codes, _, **how: (_warn.bind(*codes, **how), [])
batching.primitive_batchers[_clock] = lambda after, _: (_clock.bind(*after), None)
