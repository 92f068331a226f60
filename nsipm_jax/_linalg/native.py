"""The engine's sparse LDL', by the instructions of sparse.h."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._algebra.matrix import take
from .._algebra.types import Indices, Mask
from .._runtime.engine.handles import PlanHandle
from .._runtime.engine.library import Library
from .._runtime.engine.ordering import order
from .._runtime.kernel import Kernel
from .memory import require
from .multifrontal import Entries, Nodes

_BYTES_PER_ENTRY = 24  # of a sparse column or of the top, with its tables and its workspace
_MOST_SOLVES = 4  # more correctors gain little, however cheap they are
# In ns, for a product in a factorisation and in its top; and for an entry and a node in a solve,
# with all that a direction does to its vectors.
_PRODUCT, _DENSE_PRODUCT, _ENTRY, _NODE = 1.0, 0.14, 14, 50


class Factors(NamedTuple):
    sparse: Float[Array, " entries"]
    top: Float[Array, "top top"]  # the Schur complement that is left, or its LU factors
    permutation: Int[Array, " top"]
    copies: Float[Array, " copies"]  # which keep threads apart


def cholesky_pivots(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """NaN unless the matrix is definite."""
    return jnp.diag(jnp.linalg.cholesky(matrix, symmetrize_input=False)) ** 2


class Native:
    def __init__(
        self,
        library: Library,
        ends: tuple[Indices, Indices],
        has_pivot: Mask,
        signs: Indices,
        memory_limit: float,
    ) -> None:
        self._ends, self._signs = ends, signs
        self.ordering = found = order(library, *ends, has_pivot)
        require(_BYTES_PER_ENTRY * (found.entries + found.top**2), memory_limit)
        self.bare = found.bare
        self._plan = PlanHandle(library, self._table())
        self._factor = Kernel("factor_ldl", lambda: (self._table(), True))
        self._eliminate = Kernel("factor_ldl", lambda: (self._table(), False))
        self._solve = Kernel("solve_ldl", lambda: (self._table(),))

    def _table(self) -> Indices:
        """As `Ordered` in supernodes.h reads it."""
        node, widths, *_ = self.ordering
        counts = len(node), len(widths), len(self._ends[0])
        parts = counts, node, [0], np.cumsum(widths), self._signs > 0, *self._ends
        return np.concatenate(parts, dtype=np.uint32, casting="unsafe")

    @functools.cached_property
    def affordable_solves(self) -> int:
        node, _, _, top, entries, products = self.ordering
        factor = _PRODUCT * products + _DENSE_PRODUCT * top**3 / 6
        solve = 1 + _ENTRY * entries + _NODE * len(node) + top**2
        return int(min(1 + factor / solve, _MOST_SOLVES))

    def factor(self, entries: Entries, diagonal: Nodes, floor: Nodes) -> Factors:
        return Factors(*self._factor(self._types(diagonal), entries, [diagonal], [floor]))

    def pivots(self, entries: Entries, diagonal: Nodes) -> Nodes:
        floor = jnp.full_like(diagonal, jnp.finfo(diagonal.dtype).eps)
        types = *self._types(diagonal), jax.ShapeDtypeStruct(diagonal.shape, diagonal.dtype)
        _, top, _, _, pivots = self._eliminate(types, entries, [diagonal], [floor])
        n, sources = len(pivots), np.arange(len(pivots), dtype=np.uint32)
        sources[self.ordering.node[n - len(top) :]] = n + np.arange(len(top))
        return take(jnp.append(pivots, cholesky_pivots(top)), sources)

    def solve(self, factors: Factors, rhs: Nodes) -> Nodes:
        return self._solve([jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)], factors, [rhs])[0]

    def _types(self, like: Nodes) -> list[jax.ShapeDtypeStruct]:
        top, before = self.ordering.top, self._plan.before_top
        shapes = (before,), (top, top), (top,), (self._plan.size - before - top * (top + 1),)
        dtypes = (jnp.int32 if name == "permutation" else like.dtype for name in Factors._fields)
        return list(map(jax.ShapeDtypeStruct, shapes, dtypes))
