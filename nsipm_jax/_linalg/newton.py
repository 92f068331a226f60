"""The Newton system, as a lineax operator."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
from jaxtyping import Array, Float, PyTree

from .._algebra.factors import BlockDiagonal, Form, has_form
from .._algebra.matrix import Matrix
from .._algebra.types import Cols, Number, Rows

Pair: TypeAlias = tuple[Cols, Rows]
# Equations that share their only earlier neighbour have this for a pivot. With less, rounding takes
# more passes of refinement than the shift does, and drives dependent multipliers too far.
_LEAST_DUAL_SHIFT = 3e-11


class Regularisation(NamedTuple):
    """How far a solver shifts the zero blocks, to make them definite."""

    # The size of an equation's terms over that of its unknown, which makes a shift relative.
    primal: Cols
    dual: Rows  # adds to E, in the equations
    caution: Number | None = None  # multiplies the shifts; None if no failure can be retried

    def shifts(self, bare: bool = False) -> Pair:
        """For the variables, and for the rows. A `bare` pivot is nothing but its shift,
        so it needs a larger one."""
        usual, least = (1e-13, 1e-8) if jnp.result_type(float) == jnp.float64 else (1e-7, 1e-4)
        shift = jnp.maximum(usual * self.factor, bare * least).astype(float)
        return shift * self.primal, jnp.maximum(shift, _LEAST_DUAL_SHIFT) * self.dual

    @property
    def factor(self) -> Number:
        return 1.0 if self.caution is None else self.caution


class NewtonSystem(lx.AbstractLinearOperator):
    """[P, (WA)'; WA, -E] on pairs (dx, W^-T dz). E is 0 on equality rows, else 1."""

    P: Matrix | None
    A: Matrix
    W: BlockDiagonal
    regularisation: Regularisation
    # Gives what the solver's `analyse` made. It is a weak reference, since JAX's caches keep
    # the static parts of an operator for ever.
    plan: Callable[[], PyTree] = eqx.field(static=True)

    def mv(self, vector: Pair) -> Pair:
        x, y = vector
        top = self.A.rmv(self.W.rmv(y)) + (0 if self.P is None else self.P.mv(x))
        return top, self.W.mv(self.A.mv(x)) - y * ~has_form(self.W.layout, Form.equality)

    def quasi_definite(self) -> lx.AbstractLinearOperator:
        """The regularised system, for a solver that knows nothing of its blocks."""
        primal, dual = self.regularisation.shifts(bare=True)

        def mv(vector: Pair) -> Pair:
            top, bottom = self.mv(vector)
            return top + primal * vector[0], bottom - dual * vector[1]

        return lx.FunctionLinearOperator(mv, self.in_structure(), lx.symmetric_tag)

    def as_matrix(self) -> Float[Array, "order order"]:
        return lx.FunctionLinearOperator(self.mv, self.in_structure()).as_matrix()

    def transpose(self) -> "NewtonSystem":
        return self

    def in_structure(self) -> tuple[jax.ShapeDtypeStruct, ...]:
        return tuple(jax.ShapeDtypeStruct((n,), self.A.values.dtype) for n in self.A.shape[::-1])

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
