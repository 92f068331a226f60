"""A function and its batch, as XLA runs them."""

import contextvars
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var
from jaxtyping import Array, PyTree

from .batch import Batch
from .function import Function
from .host import print_line

T = TypeVar("T")
_is_for_a_cpu = contextvars.ContextVar("is_for_a_cpu", default=False)


def vmap_with_lapack(f: Callable[..., T], count: int, *args: PyTree) -> T:
    """`vmap(f)` over `count` items, for an `f` that calls LAPACK.

    On a CPU, jaxlib spreads a batch of such calls over XLA's threads and waits for them.
    When every thread is in such a wait, none is left to work, and the program hangs.
    """
    if count > 1 and _is_for_a_cpu.get():
        return jax.lax.map(lambda item: f(*item[1]), (jnp.arange(count), args))
    return jax.vmap(f, axis_size=count)(*args)


def runner(
    function: Function, batch: Batch, x64: bool, is_cpu: bool, first_line: str
) -> Callable[..., list[Array]]:
    def trace() -> ClosedJaxpr:
        _is_for_a_cpu.set(is_cpu)
        return function.traced(x64)

    closed = function.once(("XLA", x64, is_cpu), lambda: contextvars.copy_context().run(trace))

    def run(*args: Array) -> list[Array]:
        if function.is_verbose:
            print_line(first_line)
        # XLA would spend long on folding large constants.
        consts = jax.lax.optimization_barrier([jnp.asarray(each) for each in closed.consts])
        jaxpr = closed.jaxpr.replace(
            constvars=[], invars=closed.jaxpr.constvars + closed.jaxpr.invars
        )
        levels = [(False,) * len(consts) + level for level in batch.levels]
        return _mapped(jaxpr, [*consts, *args], levels, is_cpu)

    return run


def _mapped(
    jaxpr: Jaxpr, args: Sequence[Array], levels: Sequence[Sequence[bool]], is_cpu: bool
) -> list[Array]:
    if not levels:
        return jax.core.eval_jaxpr(jaxpr, [], *args)
    if not is_cpu:
        axes = [0 if is_mapped else None for is_mapped in levels[0]]
        return jax.vmap(lambda *item: _mapped(jaxpr, item, levels[1:], False), axes)(*args)

    # A CPU takes the items in turn, after the work that they share.
    mapped = [any(flags) for flags in zip(*levels, strict=True)]
    shared, own = _split(jaxpr, mapped)
    known = jax.core.eval_jaxpr(
        shared, [], *(a for a, m in zip(args, mapped, strict=True) if not m)
    )
    args = [*known, *(a for a, m in zip(args, mapped, strict=True) if m)]
    outer, *inner = (
        [False] * len(known) + [flag for flag, m in zip(level, mapped, strict=True) if m]
        for level in levels
    )

    def one(item: dict[int, Array]) -> list[Array]:
        return _mapped(own, [item.get(k, arg) for k, arg in enumerate(args)], inner, True)

    return jax.lax.map(one, {k: arg for k, arg in enumerate(args) if outer[k]})


def _split(jaxpr: Jaxpr, mapped: Sequence[bool]) -> tuple[Jaxpr, Jaxpr]:
    """The equations that need no `mapped` argument, and the rest, which take their results."""
    inputs = [v for v, m in zip(jaxpr.invars, mapped, strict=True) if m]
    varying: set[Var] = set(inputs)
    shared, own = [], []
    for eqn in jaxpr.eqns:
        if eqn.effects or any(type(v) is not Literal and v in varying for v in eqn.invars):
            own.append(eqn)
            varying.update(eqn.outvars)
        else:
            shared.append(eqn)
    read = [v for eqn in own for v in eqn.invars] + list(jaxpr.outvars)
    passed = list(dict.fromkeys(v for v in read if type(v) is not Literal and v not in varying))
    fixed = [v for v in jaxpr.invars if v not in varying]
    unnamed = jaxpr.debug_info.with_unknown_names()
    return (
        jaxpr.replace(
            invars=fixed, outvars=passed, eqns=shared, effects=frozenset(), debug_info=unnamed
        ),
        jaxpr.replace(invars=passed + inputs, eqns=own, debug_info=unnamed),
    )
