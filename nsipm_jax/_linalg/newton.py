"""The Newton system as a lineax operator, and its refined solution."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float

from .._factors import BlockDiagonal, Blocks, Form, has_form
from .._matrix import Matrix, Pattern
from .._vectors import Scalar

Pair = tuple[Float[Array, " n"], Float[Array, " m"]]
DEFAULT_MEMORY_LIMIT = 16.0 * 2**30


class NewtonSystem(lx.AbstractLinearOperator):
    """[P, (WA)'; WA, -E] on pairs (dx, W^-T dz). E is 0 on equality rows, else 1."""

    P: Matrix | None
    A: Matrix
    W: BlockDiagonal
    plan: Any  # what the solver's `analyse` made of the structure
    shape: tuple[int, int] = eqx.field(static=True)

    def mv(self, vector: Pair) -> Pair:
        x, y = vector
        top = self.A.rmv(self.W.rmv(y)) + (0 if self.P is None else self.P.mv(x))
        return top, self.W.mv(self.A.mv(x)) - jnp.where(
            has_form(self.W.layout, Form.equality), 0, y
        )

    def as_matrix(self) -> Float[Array, "order order"]:
        def product(vector: Float[Array, " order"]) -> Float[Array, " order"]:
            return jnp.concatenate(self.mv((vector[: self.shape[1]], vector[self.shape[1] :])))

        return jax.vmap(product)(jnp.eye(sum(self.shape), dtype=self.A.values.dtype))

    def transpose(self) -> "NewtonSystem":
        return self

    def in_structure(self) -> Any:
        dtype = self.A.values.dtype
        return tuple(jax.ShapeDtypeStruct((size,), dtype) for size in self.shape[::-1])

    out_structure = in_structure


lx.is_symmetric.register(NewtonSystem)(lambda _: True)
for _check in (
    lx.is_diagonal,
    lx.is_tridiagonal,
    lx.is_lower_triangular,
    lx.is_upper_triangular,
    lx.is_positive_semidefinite,
    lx.is_negative_semidefinite,
    lx.has_unit_diagonal,
):
    _check.register(NewtonSystem)(lambda _: False)
for _same in (lx.linearise, lx.conj):
    _same.register(NewtonSystem)(lambda system: system)


class NewtonSolver(lx.AbstractLinearSolver[Any]):
    """A lineax solver that factors a regularised `NewtonSystem`."""

    memory_limit: float = eqx.field(static=True, default=DEFAULT_MEMORY_LIMIT)

    @abc.abstractmethod
    def analyse(self, P: Pattern | None, A: Pattern, layout: tuple[Blocks, ...]) -> Any:
        """Host work, done once for a structure. It becomes the system's `plan`."""

    @abc.abstractmethod
    def factor(self, system: NewtonSystem, options: dict[str, Any]) -> Any:
        """The numeric factors. `options` is as for `regularisation`."""

    @abc.abstractmethod
    def substitute(self, system: NewtonSystem, factors: Any, rhs: Pair) -> Pair:
        """Solve with those factors."""

    def init(self, operator: Any, options: dict[str, Any]) -> Any:
        return operator, self.factor(operator, options)

    def compute(self, state: Any, vector: Pair, options: dict[str, Any]) -> Any:
        return self.substitute(*state, vector), lx.RESULTS.successful, {}  # type: ignore[call-arg]

    def affordable_solves(self, plan: Any) -> int:
        """Roughly how many solves cost as much as one factorisation, up to a few."""
        return 1

    def transpose(self, state: Any, options: dict[str, Any]) -> Any:
        return state, options

    conj = transpose

    def assume_full_rank(self) -> bool:
        return True


def regularisation(
    dtype: Any, options: dict[str, Any], bare: bool = False
) -> tuple[Scalar, Scalar]:
    """The shifts that make the zero blocks definite: for the variables, and for the equations.

    The option `balance` is the size of x over that of z, and `caution` multiplies both.
    A `bare` pivot is nothing but its shift, so it needs a larger one.
    """
    shifts = (1e-13, 1e-8) if dtype == jnp.float64 else (1e-7, 1e-4)
    shift = jnp.asarray(
        jnp.maximum(shifts[0] * options.get("caution", 1.0), bare * shifts[1]), dtype
    )
    return shift / options.get("balance", 1.0), shift * options.get("balance", 1.0)
