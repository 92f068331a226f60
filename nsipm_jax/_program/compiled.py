"""An analysis as a differentiable function, and the cache of those."""

import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, PyTree

from .._algebra.types import DType, Floats, Index
from .._linalg.solver import LinearSolver
from .._methods.state import Goal, Options
from .._methods.watch import blank_history
from .._model.data import Triple
from .._model.fields import with_fields
from .._model.inputs import is_traced
from .._model.problem import Problem, Structure
from .._model.solution import Errors, Solution
from .._model.statement import Numbers, Precision, Statement
from .._prepare.support import Support, support_of
from .._runtime import fork
from .._runtime.function import Traits, Type
from .._runtime.notices import set_up
from .._runtime.routine import STRUCTURES_KEPT, Routine
from .analysis import Analysis, analyse
from .search import Answer, Found, Search, found_sizes
from .verify import Values

Arguments: TypeAlias = tuple[Numbers, Index, Goal, Triple]
Results: TypeAlias = tuple[Solution, Found | None]
_NO_GUESS = Triple(*np.zeros((3, 0), np.float32))


class Settings(NamedTuple):
    """Those that shape a search."""

    options: Options
    precision: Precision
    tells_all: bool = False  # that a derivative will need


def arguments(problem: Problem, goal: Goal, guess: Triple | None = None) -> Arguments:
    """Those of a search."""
    return Numbers.of(problem), problem._structure.cones.sources, goal, guess or _NO_GUESS


class Program:
    """It runs the search as one routine, and its derivative as another. Dropping it frees the
    analysis and all that was linked for it."""

    def __init__(self, structure: Structure, *settings: PyTree) -> None:
        self.analysis: Analysis = analyse(Statement.of(structure), *settings)
        self._description = None if self.analysis.has_twin else (structure, settings)
        self._routines: dict[object, Routine] = {}
        self._suitable: Callable[[], Array | None] = lambda: None

    def suits(self, A: Floats) -> bool:
        """Whether presolve can divide by these entries, as far as they are known."""
        if A is self._suitable() or is_traced(A):
            return True
        if (suits := self.analysis.pipeline.suits(A)) and isinstance(A, Array):
            self._suitable = weakref.ref(A)
        return suits

    def run(self, options: Options, problem: Problem, goal: Goal, guess: Triple | None) -> Solution:
        settings = Settings(options, Precision.of(problem))
        return self._results(settings, arguments(problem, goal, guess))[0]

    def _results(self, settings: Settings, given: Arguments) -> Results:
        return (_differentiable if is_traced(given) else _searched)(self, settings, *given)

    def search(self, key: Settings) -> Routine:
        if (routine := self._routines.get(key)) is None:
            options, precision, tells_all = key
            shape = precision.carrier.pieces, tells_all * sum(found_sizes(self.analysis.pipeline))

            def types(numbers: Numbers, *_: PyTree) -> tuple[PyTree[Type], Type]:
                return _types_of_solution(numbers, options), Type(shape, jnp.result_type(float))

            traits = Traits(self._description and (self._description, key), bool(options.verbose))
            search = Search(self.analysis, precision, options)
            routine = self._routines.setdefault(key, Routine(search, types, traits))
        return routine

    def answer(self, precision: Precision) -> Routine:
        if precision not in self._routines:
            traits = Traits(self._description and (self._description, precision))
            routine = Routine(Answer(self.analysis, precision), _types_of_values, traits)
            self._routines.setdefault(precision, routine)
        return self._routines[precision]


def _searched(program: Program, settings: Settings, *given: PyTree) -> Results:
    solution, found = program.search(settings)(*given)
    return solution, found if settings.tells_all else None


_differentiable = jax.custom_jvp(_searched, nondiff_argnums=(0, 1))


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiate(
    program: Program, settings: Settings, given: Arguments, changes: PyTree
) -> tuple[Results, PyTree]:
    (numbers, _, goal, _), (options, precision, tells_all) = given, settings
    solution, found = program._results(
        Settings(options._replace(polish=True), precision, True), given
    )
    results = solution, found if tells_all else None
    zero, no_change, unmoved = jax.tree.map(
        lambda v: zero_from_primal(v, symbolic_zeros=True), (*results, found)
    )
    moving = changes[0], changes[2].smoothing
    if all(type(change) is SymbolicZero for change in jax.tree.leaves(moving)):
        return results, (zero, no_change)
    at = numbers, goal.smoothing, found, solution.status
    change = program.answer(precision).tangent(at, (*moving, unmoved, zero.status))
    return results, (with_fields(zero, **change._asdict()), no_change)


def _types_of_values(numbers: Numbers, *_: PyTree) -> PyTree[Type]:
    c, b, _, A, P, _ = numbers  # type: ignore[assignment]
    dtypes: list[DType] = [v.dtype for v in (c, b, A, P) if v is not None]
    dtype = min(dtypes, key=lambda dtype: dtype.itemsize)  # so that a float32 network stays one
    return Values._make(Type(shape, dtype) for shape in ((), c.shape, b.shape, b.shape))


def _types_of_solution(numbers: Numbers, options: Options) -> PyTree[Type]:
    types = _types_of_values(numbers)._asdict()
    types |= dict.fromkeys(
        ("status", "iterations", "factorisations", "centring_steps"), Type((), jnp.int32)
    )
    types |= {"centred": Type((), bool), "errors": Errors._make([types["objective"]] * 3)}
    history = jax.eval_shape(lambda: blank_history(options.history)) if options.history else None
    return with_fields(object.__new__(Solution), **types, history=history)


@functools.lru_cache(STRUCTURES_KEPT)
def _program(structure: Structure, *settings: PyTree) -> Program:
    set_up.info("Analysing a new structure: %s.", structure)
    return Program(structure, *settings)


def program_for(
    problem: Problem,
    solver: LinearSolver | None,
    presolve: bool,
    smoothed: bool,
    check: bool = True,
) -> Program:
    fork.require_threads()
    support = support_of(problem) if presolve and not smoothed else Support()
    program = _program(problem._structure, support, solver, presolve, smoothed)
    if not check or program.suits(problem._A):
        return program
    return _program(problem._structure, Support(), solver, False, smoothed)
