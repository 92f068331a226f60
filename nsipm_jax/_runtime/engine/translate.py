"""From a jaxpr to a graph, by a rule for each primitive."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from ..composite import DEFINITIONS
from .graph import Graph, Unsupported
from .lengths import Shape, is_exactly
from .views import View

Translation = Callable[..., View | Sequence[View]]
T = TypeVar("T", bound=Translation)


class Site:
    """The equation that a rule translates."""

    __slots__ = "eqn", "graph"

    def __init__(self, graph: Graph, eqn: JaxprEqn) -> None:
        self.graph, self.eqn = graph, eqn

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    @property
    def shape(self) -> Shape:
        return self.eqn.outvars[0].aval.shape  # type: ignore[attr-defined]

    @property
    def dtype(self) -> np.dtype[np.generic]:
        return self.eqn.outvars[0].aval.dtype  # type: ignore[attr-defined]

    def lacks(self, what: str) -> Unsupported:
        return Unsupported(f"the engine lacks `{self.name}` {what}".strip())

    def like(self, f: Callable[..., Any], *args: View) -> list[View]:
        """The results of a JAX function that does the same with other primitives."""
        types = [variable.aval for variable in self.eqn.invars]
        jaxpr = self.graph.remembered(("like", self.eqn), lambda: jax.make_jaxpr(f)(*types))
        return translate(self.graph, jaxpr, args)


class Rule(NamedTuple):
    translation: Translation
    reads: frozenset[str]  # the parameters that it takes
    needs: frozenset[str]  # those of them without a default
    ignores: frozenset[str] | None  # None if it takes them all

    def __call__(self, site: Site, args: Sequence[View]) -> View | Sequence[View]:
        """A later JAX may add a parameter that changes the result. One that is None is unset."""
        params = site.eqn.params
        if self.ignores is None:
            return self.translation(site, *args, **params)
        for name in params.keys() - self.reads - self.ignores:
            if params[name] is not None:
                raise site.lacks(f"with the parameter `{name}`")
        for name in self.needs - params.keys():
            raise site.lacks(f"without the parameter `{name}`")
        return self.translation(site, *args, **{k: params[k] for k in self.reads if k in params})


RULES: dict[str, Rule] = {}
# Any primitive may be told where its result lies, and how accurate it must be at least.
_ALWAYS_IGNORED = "sharding", "out_sharding", "accuracy"


def rule(*names: str, ignoring: str = "") -> Callable[[T], T]:
    """Registers `f(site, *views, **parameters)`, whose keyword arguments are the parameters.

    Those in `ignoring` are hints, or say only what the result's shape and type do.
    """

    def register(f: T) -> T:
        signature = inspect.signature(f).parameters.values()
        keywords = [p for p in signature if p.kind == p.KEYWORD_ONLY]
        reads = frozenset(p.name for p in keywords)
        needs = frozenset(p.name for p in keywords if p.default is p.empty)
        takes_all = any(p.kind == p.VAR_KEYWORD for p in signature)
        ignores = None if takes_all else frozenset([*ignoring.split(), *_ALWAYS_IGNORED])
        RULES.update(dict.fromkeys(names, Rule(f, reads, needs, ignores)))
        return f

    return register


def _by_definition(site: Site, args: Sequence[View]) -> list[View]:
    if site.name not in DEFINITIONS:
        raise site.lacks("")
    return site.like(DEFINITIONS[site.name], *args)


def check_type(dtype: Any) -> None:
    if not jnp.issubdtype(dtype, jnp.floating) and getattr(dtype, "kind", "V") not in "biu":
        raise Unsupported(f"the engine lacks the type {dtype}")


def is_empty(shape: Shape) -> bool:
    return any(is_exactly(length, 0) for length in shape)


def _constant(graph: Graph, value: Any) -> View:
    if isinstance(value, float | int):
        return View.full(graph, value)

    def converted() -> tuple[Any, View]:
        array = np.zeros(value.shape) if value.dtype == jax.dtypes.float0 else value
        check_type(array.dtype)
        array = np.asarray(array)
        return value, View.of(graph, array if array.dtype.kind in "biuf" else array.astype(float))

    return graph.remembered(("literal", id(value)), converted)[1]


def translate(graph: Graph, closed: ClosedJaxpr | Jaxpr, args: Sequence[View]) -> list[View]:
    jaxpr, consts = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    views = dict(zip(jaxpr.invars, args, strict=True))
    views.update(zip(jaxpr.constvars, [_constant(graph, c) for c in consts], strict=True))

    def read(atoms: Sequence[Any]) -> list[View]:
        return [_constant(graph, a.val) if type(a) is Literal else views[a] for a in atoms]

    for eqn in jaxpr.eqns:
        site = Site(graph, eqn)
        results: list[Any] = eqn.outvars
        if results and not eqn.effects and all(is_empty(v.aval.shape) for v in results):
            views.update((v, View.full(graph, 0, v.aval.shape)) for v in results)
            continue
        given = RULES.get(site.name, _by_definition)(site, read(eqn.invars))
        if isinstance(given, View):
            views[results[0]] = given
        else:
            views.update(zip(results, given, strict=True))
    return read(jaxpr.outvars)
