"""What our lineax solvers share."""

import abc
import dataclasses
import functools
from typing import Any, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import lineax as lx
from jaxtyping import Array, PyTree

from .._algebra.factors import CONDENSED, Layout
from .._algebra.matrix import Pattern
from .._runtime.symbolic import Switch
from .memory import DEFAULT_MEMORY_LIMIT
from .newton import NewtonSystem, Pair
from .orthogonal import Orthogonal

LinearSolver: TypeAlias = lx.AbstractLinearSolver[Any]
Settings: TypeAlias = dict[str, Any]  # lineax's options, of which ours need none
Answer: TypeAlias = tuple[PyTree[Array], lx.RESULTS, Settings]
SUCCESSFUL = cast(lx.RESULTS, lx.RESULTS.successful)


class SymmetricSolver(lx.AbstractLinearSolver[Any]):
    """The operator is real and symmetric, so one state serves its transpose too."""

    def transpose(self, state: PyTree, options: Settings) -> tuple[PyTree, Settings]:
        return state, options

    def conj(self, state: PyTree, options: Settings) -> tuple[PyTree, Settings]:
        return state, options

    def assume_full_rank(self) -> bool:
        return True


def affordable_solves(solver: LinearSolver, plan: PyTree) -> int:
    return solver.affordable_solves(plan) if isinstance(solver, NewtonSolver) else 1


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """What a solver finds from a structure."""

    affords_qr: Switch  # as a fallback, which needs all of WA as a dense matrix


class _Factored(NamedTuple):
    system: NewtonSystem
    factors: PyTree
    orthogonal: Orthogonal | None


class NewtonSolver(SymmetricSolver):
    """Solves any symmetric quasi-definite operator, and a `NewtonSystem` by its blocks."""

    memory_limit: float = eqx.field(static=True, default=DEFAULT_MEMORY_LIMIT)

    @abc.abstractmethod
    def analyse(self, P: Pattern | None, A: Pattern, layout: Layout) -> Plan:
        """Host work, done once for a structure. It becomes the system's `plan`."""

    @abc.abstractmethod
    def factor(self, system: NewtonSystem) -> PyTree:
        """The factors of the regularised system."""

    @abc.abstractmethod
    def substitute(self, system: NewtonSystem, factors: PyTree, rhs: Pair) -> Pair:
        """Solve with those factors."""

    def affordable_solves(self, plan: PyTree) -> int:
        """Roughly how many solves cost as much as one factorisation, up to a few."""
        return 1

    def _needed(self, system: NewtonSystem) -> NewtonSystem:
        """As much of it as `substitute` reads."""
        return system

    def _general(self) -> LinearSolver:
        """For any other operator."""
        return lx.LU()

    def init(self, operator: lx.AbstractLinearOperator, options: Settings) -> PyTree:
        if not isinstance(operator, NewtonSystem):
            return self._general().init(operator, options)
        factors, orthogonal = self.factor(operator), None
        has_matrices = any(blocks.form in CONDENSED for blocks in operator.W.layout)
        if operator.P is None and has_matrices and operator.plan().affords_qr is not False:
            usual = functools.partial(self.substitute, operator, factors)
            orthogonal = Orthogonal.if_needed(operator, usual)
        # lineax traces an equation for each array of the state, at each solve.
        return _Factored(operator if orthogonal else self._needed(operator), factors, orthogonal)

    def compute(self, state: PyTree, vector: PyTree[Array], options: Settings) -> Answer:
        if not isinstance(state, _Factored):
            return self._general().compute(state, vector, options)
        system, factors, qr = state
        usual = functools.partial(self.substitute, system, factors)
        if qr is None:
            return usual(vector), SUCCESSFUL, {}
        careful = functools.partial(qr.substitute, system)
        return jax.lax.cond(qr.is_used, careful, usual, vector), SUCCESSFUL, {}

    def transpose(self, state: PyTree, options: Settings) -> tuple[PyTree, Settings]:
        is_ours = isinstance(state, _Factored)
        return (state, options) if is_ours else self._general().transpose(state, options)
