"""A sparse LDL' factorisation of a quasi-definite matrix, with a dense top."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.kernel import Kernel, Operand
from . import elimination
from .elimination import Factors
from .symbolic import Plan
from .tables import UNROLL, Tables, tabulate

Entries = Sequence[Float[Array, " _"]]
Nodes = Float[Array, " n"]
_LONGEST_SHORT = 16


class LDL:
    """The engine factors by an instruction (sparse.h), and XLA as in `elimination`.

    A matrix is its entries, its diagonal, and a floor: each pivot's sign and least size.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, walked = plan, plan.walk.size + -plan.walk.size % UNROLL
        n, top, height = plan.node.size, plan.top, plan.panel_cols.size
        self._shapes = (walked,), (n,), (height, top), (top, top), (top,), (n,)
        self._layout = n, plan.sparse, walked, height, plan.node, plan.start, plan.stop
        self._layout += (plan.panel_cols,)  # type: ignore[assignment]
        self._factor, self._eliminate = map(self._factoring, (True, False))
        self._solve = Kernel(
            "solve_ldl",
            lambda: (*self._layout, plan.node[plan.row[plan.walk]]),
            lambda factors, rhs: [elimination.solve(self._tables(), Factors(*factors), *rhs)],
        )

    def factor(self, entries: Entries, diagonal: Nodes, floor: Nodes) -> Factors:
        return Factors(*self._factor(self._types(diagonal), entries, [diagonal], [floor]))

    def eliminate(self, entries: Entries, diagonal: Nodes, floor: Nodes) -> Factors:
        """Leaves the top unfactored."""
        return Factors(*self._eliminate(self._types(diagonal), entries, [diagonal], [floor]))

    def solve(self, factors: Factors, rhs: Nodes) -> Nodes:
        return self._solve([jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)], factors, [rhs])[0]

    def _types(self, like: Nodes) -> list[jax.ShapeDtypeStruct]:
        dtypes = (jnp.int32 if name == "permutation" else like.dtype for name in Factors._fields)
        return list(map(jax.ShapeDtypeStruct, self._shapes, dtypes))

    def _factoring(self, factors_top: bool) -> Kernel:
        f = elimination.factor if factors_top else elimination.eliminate
        return Kernel(
            "factor_ldl",
            lambda: (*self._layout, *_updates(self.plan), factors_top),
            lambda entries, diagonal, floor: f(self._tables(), entries, *diagonal, *floor),
        )

    @functools.cached_property
    def _host_tables(self) -> Tables:
        return tabulate(self.plan)

    def _tables(self) -> Tables:
        # XLA would spend long on folding them as constants.
        return jax.lax.optimization_barrier(self._host_tables)


def _updates(plan: Plan) -> tuple[Operand, ...]:
    """The multiply-adds, as the engine lists them. A short column hands them out.

    Those of a long column are gathered by the column that they change. It is nested in its
    parent if it has the same rows below it, and then the two act together.
    """
    row, col, start, walk, length = plan.row, plan.col, plan.start, plan.walk, np.diff(plan.start)
    is_long = (length > _LONGEST_SHORT)[col[walk]]
    left, right = plan.pairs(walk[~is_long], skipped=1)
    targets = plan.slot(row[right], row[left])

    child = np.flatnonzero(length > _LONGEST_SHORT + 1)
    child = child[row[start[child]] < plan.sparse]
    child = child[length[child] == length[row[start[child]]] + 1]
    nested = np.full(plan.sparse, -1)
    nested[row[start[child]]] = child
    # Row by row, the entries that change a later column for a whole nest.
    heads = walk[is_long]
    heads = heads[~np.isin(col[heads], nested) | (heads == start[col[heads]])]
    heads = heads[np.argsort(row[heads], kind="stable")]
    bounds = np.searchsorted(row[heads], np.arange(plan.node.size + 1))
    slots = plan.slots()
    return slots, row, col, targets, nested, heads, bounds, slots.size, _LONGEST_SHORT
