"""Ways to say what a computation is like, so that it runs faster. None changes a result."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Bool, Float, PyTree

from .composite import DEFINITIONS
from .kernel import is_for_the_engine, kernel

T = TypeVar("T")
LAPACK = frozenset(
    ["cholesky", "eigh", "geqrf", "householder_product", "lu", "qr", "svd", "triangular_solve"]
)
_hint = Primitive("nsipm_hint")
_hint.def_abstract_eval(lambda going, **_: going)
mlir.register_lowering(_hint, lambda ctx, going, **_: [going])
batching.defvectorized(_hint)
_steady = Primitive("nsipm_steady")
_steady.def_abstract_eval(lambda value: value)
ad.defjvp(_steady, lambda change, _: change)
batching.defvectorized(_steady)


class Hints(NamedTuple):
    """What is known of a loop's length."""

    usual: int = 0  # it mostly has so many passes, in which no inner loop has any
    stride: int = 1  # it is long, so the host need only look after so many passes
    is_brief: bool = False  # it nearly always has one pass, so no work gains by leaving it


def hinted(going: Bool[Array, ""], **hints: Any) -> Bool[Array, ""]:
    """The test of a loop, with those `Hints`."""
    return _hint.bind(going, hints=Hints(**hints))


def hints(test: Jaxpr) -> Hints:
    return next((eqn.params["hints"] for eqn in test.eqns if eqn.primitive is _hint), Hints())


def steady(arrays: T) -> T:
    """Says that they are often what they were in the last call, or for the last item of a batch.

    The engine compares them, and if so skips the work that depends on nothing else.
    """
    return jax.tree.map(_steady.bind, arrays) if is_for_the_engine.value else arrays


def is_ahead(flag: Bool[Array, ""]) -> Bool[Array, ""] | bool:
    """Whether it holds, but not yet for an item that the engine runs beside this one.

    An item that then repeats its pass costs nothing, and the two can share what follows.
    """
    if not is_for_the_engine.value:
        return False
    return kernel("is_ahead", [jax.ShapeDtypeStruct((), bool)], [flag])[0]


def is_costly(jaxpr: Jaxpr) -> bool:
    """Whether it is worth a round trip to the host to skip it."""
    return bool(jaxpr.effects) or any(
        eqn.primitive.name in ("while", "scan", "linear_solve", *LAPACK, *DEFINITIONS)
        or any(map(is_costly, jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def apart(f: Callable[..., T], *args: PyTree) -> T:
    """`f(*args)`, in kernels of its own.

    If a long formula with many results joins a reduction, XLA repeats it for each of them.
    """
    if is_for_the_engine.value:
        return f(*args)
    return jax.lax.optimization_barrier(f(*jax.lax.optimization_barrier(args)))


def first_accepted(
    accepts: Callable[[Float[Array, ""]], Bool[Array, ""]], trials: Float[Array, " k"]
) -> Float[Array, ""]:
    """The first of some falling trials to be accepted, or zero. A zero ends them."""
    if not is_for_the_engine.value and not is_costly(jax.make_jaxpr(accepts)(trials[0]).jaxpr):
        return jnp.max(jnp.where(jax.vmap(accepts)(trials), trials, 0))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        is_accepted = accepts(trials[carry[0]])
        return carry[0] + ~is_accepted, is_accepted

    trials, start = jnp.append(trials, 0), (jnp.uint32(0), jnp.array(False))
    return trials[jax.lax.while_loop(lambda c: ~c[1] & (trials[c[0]] > 0), attempt, start)[0]]
