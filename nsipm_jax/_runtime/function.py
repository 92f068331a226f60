"""A function of flat arrays that is traced only once its device, and so its precision, is known."""

import contextlib
import dataclasses
import functools
import re
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from .symbolic import Description, described, resized, symbol, twin

T = TypeVar("T")
Type = jax.ShapeDtypeStruct
Places = tuple[int, ...]
Types = dict[str, Type]  # by name


@contextlib.contextmanager
def on_one_device(x64: bool) -> Iterator[None]:
    """A context in which nothing of the caller's settings reaches a trace."""
    with (
        jax.enable_x64(x64),
        jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.disable_jit(False),
        jax.check_tracer_leaks(False),
    ):
        yield


class Traits(NamedTuple):
    """Of a function and its derivatives.

    Args:
        settings: Determines it, so that it can be stored. If None, its twin serves on the engine,
            and is given each array as a flat one.
        is_verbose: Whether it prints. Its derivatives do not.
        is_tiny: Whether it takes less time on any device than a callback would.
    """

    settings: object = None
    is_verbose: bool = False
    is_tiny: bool = False


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """A function of pytrees, which computes in the precision of the mode that it is traced in.

    Its types are those that the caller sees in its own mode, `x64`, whatever that precision is.
    """

    f: Callable[..., PyTree]
    traits: Traits
    tree: PyTreeDef  # of its arguments
    inputs: Types
    outputs: Types
    x64: bool

    def __call__(self, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(self.f(*self.tree.unflatten(leaves)))

    @functools.cached_property
    def description(self) -> Description:
        facts, known = found = described(self.f)
        for name, kind in (self.inputs | self.outputs).items():
            facts[name], known[f"{name}_size"] = (kind.ndim > 0, _widest(kind.dtype)), kind.size
        return found

    def general(self) -> "Source":
        def flat(types: Types) -> Types:
            return {
                name: Type((symbol(f"{name}_size"),) * (kind.ndim > 0), _widest(kind.dtype))
                for name, kind in types.items()
            }

        def f(*args: PyTree) -> PyTree:
            twins.append(twin(self.f))
            return twins[-1](*args)

        twins: list[Any] = []  # a trace may refer to them weakly
        return Source(f, self.traits, self.tree, flat(self.inputs), flat(self.outputs), True)


@functools.cache
def _widest(dtype: np.dtype[np.generic]) -> str:
    """The engine converts a float as it reads or writes it."""
    return "float64" if jnp.issubdtype(dtype, jnp.floating) else dtype.name


@functools.lru_cache(256)
def names_of(tree: PyTreeDef, prefix: str) -> list[str]:
    """Of its leaves."""
    paths = jax.tree.leaves_with_path(tree.unflatten([0] * tree.num_leaves))
    return [re.sub(r"[\W_]+", "_", prefix + jax.tree_util.keystr(p)).strip("_") for p, _ in paths]


class Function:
    """A source, or one of its derivatives. It keeps all that is made from it.

    Args:
        steps: The methods, with their arguments, that led here from the source.
    """

    def __init__(
        self,
        source: Source,
        f: Callable[..., Sequence[Array]] | None = None,
        inputs: Types | None = None,
        outputs: Types | None = None,
        steps: tuple[tuple[Any, ...], ...] = (),
    ) -> None:
        self.source, self.f, self.steps = source, f or source, steps
        inputs, outputs = inputs or source.inputs, outputs or source.outputs
        self.input_names, self.inputs = tuple(inputs), tuple(inputs.values())
        self.output_names, self.outputs = tuple(outputs), tuple(outputs.values())
        self.is_verbose = source.traits.is_verbose and not steps
        self._tangent_of: tuple[Function, Places] | None = None
        self._made: dict[Hashable, Any] = {}
        self._lock = threading.RLock()

    def __repr__(self) -> str:
        return self.steps[-1][0] if self.steps else "solve"

    def __call__(self, *args: Array) -> list[Array]:
        results = zip(self.f(*args), self.outputs, strict=True)
        return [resized(result, kind.shape).astype(kind.dtype) for result, kind in results]

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._made:
                self._made[key] = make()
            return self._made[key]

    def general(self) -> "Function":
        """The same for all structures with the same facts."""
        function = Function(self.source.general())
        for method, *args in self.steps:
            function = getattr(function, method)(*args)
        return function

    def traced(self, x64: bool) -> ClosedJaxpr:
        with on_one_device(x64):
            return jax.make_jaxpr(lambda *args: self(*args))(*self.inputs)

    def _varying(self, args: Sequence[Array], places: Places) -> Callable[..., list[Array]]:
        """The function of its arguments at `places`, with the others as in `args`."""

        def f(*values: Array) -> list[Array]:
            given = dict(zip(places, values, strict=True))
            return self(*(given.get(k, arg) for k, arg in enumerate(args)))

        return f

    def _inputs(self, places: Sequence[int], prefix: str = "") -> Types:
        return {prefix + self.input_names[k]: self.inputs[k] for k in places}

    def _outputs(self, places: Sequence[int], prefix: str = "") -> Types:
        return {prefix + self.output_names[k]: self.outputs[k] for k in places}

    def tangent(self, places: Places) -> "Function":
        """From the arguments, and changes in those at `places`, to the changes in the results."""

        def tangent(*args: Array) -> list[Array]:
            args, changes = args[: len(self.inputs)], args[len(self.inputs) :]
            return jax.jvp(self._varying(args, places), tuple(args[k] for k in places), changes)[1]

        def make() -> Function:
            inputs = self._inputs(range(len(self.inputs)))
            inputs |= self._inputs(places, f"change{len(self.steps)}_")
            outputs = self._outputs(range(len(self.outputs)))
            function = Function(self.source, tangent, inputs, outputs, (*self.steps, step))
            function._tangent_of = self, places
            return function

        return self.once(step := ("tangent", places), make)

    def transposed(self, linear: Places, weighted: Places) -> "Function":
        """From the other arguments, and weights of some results, to weights of the `linear`."""
        known = [k for k in range(len(self.inputs)) if k not in linear]
        # A tangent's transpose is its function's pullback, which is quicker to trace.
        source, places = self, linear
        if self._tangent_of and min(linear) >= len(self._tangent_of[0].inputs):
            source, moving = self._tangent_of
            places = tuple(moving[k - len(source.inputs)] for k in linear)

        def transposed(*given: Array) -> list[Array]:
            args = [jnp.zeros(kind.shape, kind.dtype) for kind in self.inputs]
            for k, arg in zip(known, given, strict=False):
                args[k] = arg
            f = source._varying(args[: len(source.inputs)], places)

            def chosen(*values: Array) -> list[Array]:
                results = f(*values)
                return [results[k] for k in weighted]

            return jax.vjp(chosen, *(args[k] for k in places))[1](list(given[len(known) :]))

        def make() -> Function:
            inputs = self._inputs(known) | self._outputs(weighted, f"weight{len(self.steps)}_")
            steps = *self.steps, step
            return Function(self.source, transposed, inputs, self._inputs(linear), steps)

        return self.once(step := ("transposed", linear, weighted), make)
