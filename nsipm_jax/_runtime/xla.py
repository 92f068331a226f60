"""A function and its batch, as XLA runs them on any device."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .batch import Batch
from .function import Function
from .host import print_line
from .rewrite import Context, through
from .traces import forget_library_traces


def runner(
    function: Function, batch: Batch, x64: bool, is_cpu: bool, first_line: str
) -> Callable[..., list[Array]]:
    def trace() -> ClosedJaxpr:
        forget_library_traces()
        return jax.make_jaxpr(lambda *args: through(function, args, Context(is_cpu)))(
            *function.inputs
        )

    def run(*args: Array) -> list[Array]:
        closed = function.once(("XLA", x64, is_cpu), trace)
        if function.is_verbose:
            print_line(first_line)
        # XLA would spend long on folding large constants.
        consts = jax.lax.optimization_barrier([jnp.asarray(each) for each in closed.consts])

        def f(*item: Array) -> list[Array]:
            return jax.core.eval_jaxpr(closed.jaxpr, consts, *item)

        for level in reversed(batch.levels):
            f = jax.vmap(f, [0 if is_mapped else None for is_mapped in level])
        return f(*args)

    return run
