"""Calls, loops, branches, the log and the clock."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from ...control import hints
from ..graph import Graph, Node, Region
from ..translate import Site, rule, translate
from ..views import View, apply
from .arithmetic import clamped
from .exponents import frexp, ldexp
from .indexing import row, with_row


class Control(NamedTuple):
    """Of a "loop", whose first slot says whether to go on, or of "branches", which have none."""

    slots: list[Node]
    given: list[Node]  # their first values
    bodies: list[Region]
    is_brief: bool = False  # a loop that nearly always has one pass


def _outcomes(
    graph: Graph, op: str, args: Sequence[Node], control: Control, like: Sequence[View]
) -> list[View]:
    has_effects = any(body.effects for body in control.bodies)
    whole = graph.effect(op, args, control) if has_effects else graph.new(op, args, 1, control)
    for k, slot in enumerate(control.slots):
        slot.params = whole, k
    nodes = (graph.new("outcome", [whole], view.size, (whole, k)) for k, view in enumerate(like))
    return [View(graph, node, view.shape) for node, view in zip(nodes, like, strict=True)]


def _loop(
    graph: Graph,
    first: Sequence[View],
    step: Callable[[list[View]], Sequence[View]],
    is_brief: bool = False,
) -> list[View]:
    given = [view.flat() for view in first]
    with graph.region() as body:
        slots = [graph.new("slot", (), view.size) for view in first]
        views = [View(graph, slot, old.shape) for slot, old in zip(slots, first, strict=True)]
        body.values = [view.flat() for view in step(views)]
    return _outcomes(graph, "loop", (), Control(slots, given, [body], is_brief), first)


@rule("while")
def _while(
    site: Site,
    *args: View,
    cond_jaxpr: ClosedJaxpr,
    body_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> list[View]:
    graph, split = site.graph, cond_nconsts + body_nconsts
    if cond_jaxpr.out_avals[0].shape:
        return site.like(
            lambda *a: _batched_loop(cond_jaxpr, body_jaxpr, cond_nconsts, split, a), *args
        )

    def with_test(state: Sequence[View]) -> list[View]:
        return [*translate(graph, cond_jaxpr, [*args[:cond_nconsts], *state]), *state]

    def step(state: list[View]) -> list[View]:
        return with_test(translate(graph, body_jaxpr, [*args[cond_nconsts:split], *state[1:]]))

    return _loop(graph, with_test(args[split:]), step, hints(cond_jaxpr.jaxpr).is_brief)[1:]


def _batched_loop(
    test: ClosedJaxpr, body: ClosedJaxpr, first: int, split: int, args: Sequence[jax.Array]
) -> list[jax.Array]:
    """What `vmap` makes of a loop: each item stops by a test of its own."""

    def going(state: list[jax.Array]) -> jax.Array:
        return jaxpr_as_fun(test)(*args[:first], *state)[0]

    def step(carry: tuple[jax.Array, list[jax.Array]]) -> tuple[jax.Array, list[jax.Array]]:
        active, state = carry
        state = [
            jnp.where(active.reshape(active.shape + (1,) * (old.ndim - active.ndim)), new, old)
            for new, old in zip(jaxpr_as_fun(body)(*args[first:split], *state), state, strict=True)
        ]
        return going(state), state

    state = list(args[split:])
    return lax.while_loop(lambda carry: carry[0].any(), step, (going(state), state))[1]


@rule("scan", ignoring="num_carry num_consts ft_in ft_out unroll")
def _scan(site: Site, *args: View, jaxpr: ClosedJaxpr, length: int, reverse: bool) -> list[View]:
    # The scanned arrays are those with one more axis than the body sees.
    ranks = zip(args, jaxpr.in_avals, strict=True)
    split = sum(len(view.shape) == aval.ndim for view, aval in ranks)
    results = zip(site.eqn.outvars, jaxpr.out_avals, strict=True)
    stacked = [v.aval for v, aval in results if v.aval.ndim > aval.ndim]  # type: ignore[attr-defined]
    carried = len(jaxpr.out_avals) - len(stacked)
    graph, fixed = site.graph, args[: split - carried]
    blanks = [View.full(graph, 0, aval.shape) for aval in stacked]  # type: ignore[attr-defined]

    def step(state: list[View]) -> list[View]:
        count, carry, stacks = state[1], state[2 : 2 + carried], state[2 + carried :]
        place = apply("sub", length - 1, count) if reverse else count
        given = translate(graph, jaxpr, [*fixed, *carry, *(row(x, place) for x in args[split:])])
        stacks = [with_row(x, place, new) for x, new in zip(stacks, given[carried:], strict=True)]
        count = apply("add", count, 1)
        return [apply("lt", count, length), count, *given[:carried], *stacks]

    count = View.full(graph, 0)
    first = [apply("lt", count, length), count, *args[split - carried : split], *blanks]
    return _loop(graph, first, step)[2:]


@rule("cond", ignoring="branches_platforms")
def _cond(site: Site, index: View, *args: View, branches: Sequence[ClosedJaxpr]) -> list[View]:
    graph, bodies = site.graph, []
    if index.node.op == "scalar":  # the other branches may be for other platforms
        known = np.int64(index.node.params[0]).view(float)
        return translate(graph, branches[int(np.clip(known, 0, len(branches) - 1))], args)
    given = [clamped(index, 0, len(branches) - 1).flat()]
    for branch in branches:
        with graph.region() as body:
            views = translate(graph, branch, args)
            body.values = [view.flat() for view in views]
        bodies.append(body)
    return _outcomes(graph, "branches", given, Control([], [], bodies), views)


@rule("nsipm_steady")
def _steady(site: Site, x: View) -> View:
    node = x.operand()
    return View(site.graph, site.graph.node("steady", (node,), node.size), x.shape)


@rule("platform_index")
def _platform(site: Site, *, platforms: Sequence[Sequence[str] | None]) -> View:
    return View.full(
        site.graph, next(k for k, p in enumerate(platforms) if p is None or "cpu" in p)
    )


_PLACEMENT = "in_shardings out_shardings in_layouts out_layouts ctx_mesh donated_invars"


@rule("jit", ignoring=f"name inline keep_unused compiler_options_kvs {_PLACEMENT}")
@rule("remat2", ignoring="differentiated policy prevent_cse")
def _call(site: Site, *args: View, jaxpr: ClosedJaxpr) -> list[View]:
    return translate(site.graph, jaxpr, args)


@rule("closed_call", "core_call", "eval_jaxpr", ignoring="name")
@rule("custom_jvp_call", ignoring="jvp_jaxpr_fun num_consts symbolic_zeros")
@rule("custom_vjp_call", ignoring="bwd fwd_jaxpr_thunk num_consts out_trees symbolic_zeros")
def _custom_call(site: Site, *args: View, call_jaxpr: ClosedJaxpr) -> list[View]:
    return translate(site.graph, call_jaxpr, args)


@rule("call_hi_primitive")
def _high_level(site: Site, *args: View, _prim: Any) -> list[View]:
    """Such a primitive is an object, which expands into the others."""
    if type(_prim).__name__ == "Frexp":
        return frexp(site, *args)
    if type(_prim).__name__ == "Ldexp":
        return ldexp(site, *args)
    return site.like(lambda *a: jax.tree.leaves(_prim.expand(*_prim.in_tree.unflatten(a))), *args)


@rule("custom_vmap_call", ignoring="in_tree out_tree rule")
def _custom_vmap(site: Site, *args: View, call: ClosedJaxpr) -> list[View]:
    return translate(site.graph, call, args)


@rule("custom_linear_solve")
def _linear_solve(site: Site, *args: View, const_lengths: Any, jaxprs: Any) -> list[View]:
    first = const_lengths.matvec + const_lengths.vecmat
    given = *args[first : first + const_lengths.solve], *args[sum(const_lengths) :]
    return translate(site.graph, jaxprs.solve, given)


@rule("linear_solve")
def _lineax_solve(site: Site, *args: View, **params: Any) -> list[View]:
    return site.like(functools.partial(site.eqn.primitive.impl, **params), *args)


@rule("nsipm_print")
def print_line(site: Site, *args: View, template: str) -> list[View]:
    log(site.graph, template, *args)
    return []


@rule("nsipm_warn")
def _warn(site: Site, code: View, *, template: str) -> list[View]:
    log(site.graph, template, code, code)
    return []


def log(graph: Graph, template: str, when: View, *values: View) -> None:
    text = template.encode()
    words = np.frombuffer(text + bytes(4 - len(text) % 4), np.uint32)
    graph.effect("print", [when.flat(), graph.literal(words), *(v.flat() for v in values)])


@rule("nsipm_clock")
def _clock(site: Site, *after: View) -> View:
    return View(site.graph, site.graph.new("read_clock", [view.node for view in after], 1), ())
