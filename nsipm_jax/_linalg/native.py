"""The engine's sparse LDL', by the instructions of sparse.h."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Integer

from .._algebra.matrix import DenseMatrix, diagonal, take
from .._algebra.types import Indices, Mask
from .._runtime.engine.handles import PlanHandle
from .._runtime.engine.library import Library
from .._runtime.engine.ordering import order
from .._runtime.kernel import kernel
from .._runtime.symbolic import Length, OnHost, sized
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
    permutation: Integer[Array, " top"]
    copies: Float[Array, " copies"]  # which keep threads apart


def cholesky_pivots(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """NaN unless the matrix is definite."""
    return diagonal(DenseMatrix(jnp.linalg.cholesky(matrix, symmetrize_input=False))) ** 2


class Native(NamedTuple):
    table: Integer[np.ndarray, " words"]  # as `Ordered` in supernodes.h reads it
    bare: Bool[np.ndarray, " nodes"]
    sources: Integer[np.ndarray, " nodes"]  # of each pivot, among the sparse ones and the top's
    before_top: Length  # these three are those of `Factors`
    top: Length
    copies: Length
    affordable_solves: Length
    plan: OnHost[PlanHandle]

    @staticmethod
    def of(
        library: Library,
        ends: tuple[Indices, Indices],
        has_pivot: Mask,
        signs: Indices,
        memory_limit: float,
    ) -> "Native":
        node, widths, bare, top, entries, products = order(library, *ends, has_pivot)
        require(_BYTES_PER_ENTRY * (entries + top**2), memory_limit)
        n = len(node)
        parts = (n, len(widths), len(ends[0])), node, [0], np.cumsum(widths), signs > 0, *ends
        plan = PlanHandle(
            library, table := np.concatenate(parts, dtype=np.uint32, casting="unsafe")
        )
        sources = np.arange(n, dtype=np.uint32)
        sources[node[n - top :]] = n + np.arange(top)
        factor = _PRODUCT * products + _DENSE_PRODUCT * top**3 / 6
        solves = int(min(1 + factor / (1 + _ENTRY * entries + _NODE * n + top**2), _MOST_SOLVES))
        copies = plan.size - plan.before_top - top * (top + 1)
        return Native(table, bare, sources, plan.before_top, top, copies, solves, plan)

    def factor(self, entries: Entries, diagonal: Nodes, floor: Nodes) -> Factors:
        given = entries, [diagonal], [floor], [sized(self).table]
        return Factors(*kernel("factor_ldl", self._types(diagonal), *given, operands=(1,)))

    def pivots(self, entries: Entries, diagonal: Nodes) -> Nodes:
        floor = jnp.full_like(diagonal, jnp.finfo(diagonal.dtype).eps)
        own, types = sized(self, nodes=diagonal.size), [*self._types(diagonal), _like(diagonal)]
        given = entries, [diagonal], [floor], [own.table]
        _, top, _, _, pivots = kernel("factor_ldl", types, *given, operands=(0,))
        return take(jnp.append(pivots, cholesky_pivots(top)), own.sources)

    def solve(self, factors: Factors, rhs: Nodes) -> Nodes:
        return kernel("solve_ldl", [_like(rhs)], factors, [rhs], [sized(self).table])[0]

    def _types(self, like: Nodes) -> list[jax.ShapeDtypeStruct]:
        shapes = (self.before_top,), (self.top, self.top), (self.top,), (self.copies,)
        dtypes = (jnp.int32 if name == "permutation" else like.dtype for name in Factors._fields)
        return list(map(jax.ShapeDtypeStruct, shapes, dtypes))


def _like(v: Nodes) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(v.shape, v.dtype)
