"""The sparse LDL' of any quasi-definite operator whose pattern is known."""

import functools

import equinox as eqx
import jax.numpy as jnp
import lineax as lx
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._algebra.matrix import Pattern
from .._runtime.rewrite import on_any_device
from .ldl import LDL
from .solver import SUCCESSFUL, Answer, Settings, SymmetricSolver


@functools.lru_cache(16)
def _analysed(pattern: Pattern, memory_limit: float) -> LDL:
    rows, cols = pattern.coordinates()
    return LDL.of_definite(rows[rows > cols], cols[rows > cols], pattern.shape[0], memory_limit)


class PatternedSolver(SymmetricSolver):
    pattern: Pattern = eqx.field(static=True)
    memory_limit: float = eqx.field(static=True)

    def init(self, operator: lx.AbstractLinearOperator, options: Settings) -> PyTree:
        matrix, ldl = operator.as_matrix(), _analysed(self.pattern, self.memory_limit)
        if matrix.shape != self.pattern.shape:
            raise ValueError(
                f"pattern has shape {self.pattern.shape}, but the operator {matrix.shape}"
            )
        diagonal, entries = jnp.diag(matrix), matrix[ldl.graph.ends]
        # An entry outside the pattern cannot raise here, but lineax reports a NaN.
        is_covered = jnp.count_nonzero(jnp.tril(matrix, -1)) == jnp.count_nonzero(entries)
        floor = jnp.finfo(matrix.dtype).eps * diagonal
        return on_any_device(ldl.factor, [entries], jnp.where(is_covered, diagonal, jnp.nan), floor)

    def compute(self, state: PyTree, vector: PyTree[Array], options: Settings) -> Answer:
        flat, restore = ravel_pytree(vector)
        ldl = _analysed(self.pattern, self.memory_limit)
        return restore(on_any_device(ldl.solve, state, flat)), SUCCESSFUL, {}
