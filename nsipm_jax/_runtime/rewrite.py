"""A jaxpr, traced again into the form that suits an accelerator. Its results stay the same.

There the test of a loop or a branch is a round trip to the host. So cheap branches are all taken,
and a costly one, like a pass of a loop, is skipped only if no item of the batch needs it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal
from jax.lax import cond, while_loop
from jaxtyping import Array, Bool, PyTree

from . import jacobi
from .composite import DEFINITIONS
from .control import LAPACK, hints, is_costly

T = TypeVar("T")
Arrays: TypeAlias = list[Array]
Flag: TypeAlias = Bool[Array, ""]
Carry: TypeAlias = tuple[Flag, Arrays]  # whether a loop goes on, and its state
_LARGEST_BATCHED = 32


class Context(NamedTuple):
    is_cpu: bool
    # Whether this item's results will be used. If not, it must not prolong a loop.
    is_active: Flag | bool = True
    # In a trial, loops and costly branches are skipped. Here each says whether it was needed.
    missed: list[Flag] | None = None


def evaluate(closed: ClosedJaxpr | Jaxpr, args: Sequence[Array], context: Context) -> Arrays:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(atoms: Sequence[Any]) -> Arrays:
        return [atom.val if type(atom) is Literal else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        rule = _defined if name in DEFINITIONS else _RULES.get(name, _bind)
        values.update(zip(eqn.outvars, rule(eqn, read(eqn.invars), context), strict=True))
    return read(jaxpr.outvars)


def through(f: Callable[..., T], args: Sequence[PyTree], context: Context) -> T:
    """`f(*args)`, in that form."""
    closed, types = jax.make_jaxpr(lambda *given: f(*given), return_shape=True)(*args)
    results = evaluate(closed, jax.tree.leaves(args), context)
    return jax.tree.unflatten(jax.tree.structure(types), results)


def on_any_device(f: Callable[..., T], *args: PyTree) -> T:
    """The same outside a routine, where the device is not yet known."""
    cpu, other = (functools.partial(through, f, context=Context(flag)) for flag in (True, False))
    return lax.platform_dependent(args, cpu=cpu, default=other)


def _bind(eqn: JaxprEqn, args: Sequence[Array], _: Context, **changed: object) -> Arrays:
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params | changed))
    return results if eqn.primitive.multiple_results else [results]


def _unchanged(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    return args


def _call(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    return evaluate(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], args, context)


def _defined(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    return list(through(DEFINITIONS[eqn.primitive.name], args, context))


def _lineax_solve(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    return through(functools.partial(eqn.primitive.impl, **eqn.params), args, context)


def _linear_solve(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    lengths = eqn.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    given = *args[first : first + lengths.solve], *args[sum(lengths) :]
    return evaluate(eqn.params["jaxprs"].solve, given, context)


def _product(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    """By default a GPU keeps only 10 bits of a float32 factor."""
    return _bind(eqn, args, context, precision=(lax.Precision.HIGHEST,) * 2)


def _print(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    return _bind(eqn, [jnp.where(context.is_active, args[0], 0), *args[1:]], context)


def _lapack(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    """On a CPU, jaxlib spreads a batch of such calls over XLA's threads and waits for them.

    When every thread is in such a wait, none is left to work, and the program hangs.
    """
    if not context.is_cpu:
        return _bind(eqn, args, context)
    lead, one = args[0].shape[:-2], sequential_vmap(lambda *each: _bind(eqn, each, context))
    if math.prod(lead) <= 1:
        return one(*args)
    flat = [arg.reshape(math.prod(lead), *arg.shape[len(lead) :]) for arg in args]
    return [each.reshape(lead + each.shape[1:]) for each in jax.vmap(one)(*flat)]


def _svd(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    """Beyond a small order, a GPU's library takes the matrices of a batch one by one."""
    (matrix,), has_vectors = args, eqn.params["compute_uv"]
    m, n = matrix.shape[-2:]
    is_thin = m == n or not (has_vectors and eqn.params["full_matrices"])
    if context.is_cpu or max(m, n) <= _LARGEST_BATCHED or not is_thin or jnp.iscomplexobj(matrix):
        return _lapack(eqn, args, context)
    each = jnp.vectorize(jacobi.svd, signature="(m,n)->(r),(m,r),(r,n)")
    return list(through(each, args, context))[: len(eqn.outvars)]


def _with_bodies(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    def again(body: ClosedJaxpr) -> ClosedJaxpr:
        return jax.make_jaxpr(lambda *a: evaluate(body, a, Context(context.is_cpu)))(*body.in_avals)

    bodies = {name: again(v) for name, v in eqn.params.items() if isinstance(v, ClosedJaxpr)}
    return _bind(eqn, args, context, **bodies)


def _while(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    test, body, first = (eqn.params[name] for name in ("cond_jaxpr", "body_jaxpr", "cond_nconsts"))
    split = first + eqn.params["body_nconsts"]
    if test.out_avals[0].shape:
        return _with_bodies(eqn, args, context)

    def tested(state: Arrays) -> Carry:
        return context.is_active & evaluate(test, [*args[:first], *state], context)[0], state

    def step(carry: Carry, missed: list[Flag] | None = None) -> Carry:
        going, state = carry
        inner = Context(context.is_cpu, going, missed)
        return tested(evaluate(body, [*args[first:split], *state], inner))

    def attempt(carry: Carry, missed: list[Flag] | None = None) -> Carry:
        """A pass that changes nothing if the loop has ended, or if something was `missed`."""
        new = step(carry, missed)
        is_void = functools.reduce(jnp.logical_or, missed or [], jnp.logical_not(carry[0]))
        return jax.tree.map(functools.partial(lax.select, is_void), carry, new)

    def several(carry: Carry) -> Carry:
        return lax.fori_loop(0, stride, lambda _, carry: attempt(carry), carry)

    carry, (usual, stride, _) = tested(args[split:]), hints(test.jaxpr)
    for _ in range(usual):
        carry = attempt(carry, missed=[])
    if context.missed is None:
        return while_loop(lambda carry: carry[0], step if stride == 1 else several, carry)[1]
    context.missed.append(carry[0])
    return carry[1]


def _cond(eqn: JaxprEqn, args: Arrays, context: Context) -> Arrays:
    (index, *given), branches = args, eqn.params["branches"]
    if eqn.params.get("branches_platforms"):
        return _bind(eqn, args, context)
    costly = [is_costly(branch.jaxpr) for branch in branches]

    def taken(k: int, branch: ClosedJaxpr) -> Arrays:
        is_active = context.is_active & (index == k)
        run = functools.partial(evaluate, branch, given, Context(context.is_cpu, is_active))
        if not costly[k]:
            return run()
        zeros = [jnp.zeros(kind.shape, kind.dtype) for kind in branch.out_avals]
        if context.missed is None or all(costly):
            return cond(eqxi.unvmap_any(is_active), run, lambda: zeros)
        context.missed.append(is_active)
        return zeros

    results = zip(*(taken(k, branch) for k, branch in enumerate(branches)), strict=True)
    return [lax.select_n(index, *cases) for cases in results]


_RULES: dict[str, Callable[[JaxprEqn, Arrays, Context], Arrays]] = {
    **dict.fromkeys(["jit", "closed_call", "remat2", "custom_jvp_call", "custom_vjp_call"], _call),
    **dict.fromkeys(["nonbatchable", "nontraceable", "nsipm_hint"], _unchanged),
    **dict.fromkeys(LAPACK, _lapack),
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "dot_general": _product,
    "linear_solve": _lineax_solve,
    "nsipm_print": _print,
    "scan": _with_bodies,
    "svd": _svd,
    "while": _while,
}
