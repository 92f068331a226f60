"""A sparse factorisation of a quasi-definite matrix, in the form that suits whoever runs it."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import PyTree

from .._algebra.types import Flag, Indices, Mask
from .._runtime.engine.library import built
from .._runtime.kernel import is_for_the_engine
from .._runtime.symbolic import OnHost, sized, unused
from . import fronts
from .multifrontal import Entries, Multifrontal, Nodes
from .native import Native


class _Graph:
    """XLA's form is planned only when it is needed."""

    def __init__(self, ends: tuple[Indices, Indices], has_pivot: Mask, memory_limit: float) -> None:
        self.ends, self._has_pivot, self._memory_limit = ends, has_pivot, memory_limit

    @functools.cached_property
    def schedule(self) -> fronts.Schedule:
        n = len(self._has_pivot)
        graph = sp.csr_array((np.ones(len(self.ends[0]), bool), self.ends), shape=(n, n))
        return fronts.schedule(graph + graph.T, self._has_pivot, self._memory_limit)

    @functools.cached_property
    def multifrontal(self) -> Multifrontal:
        return Multifrontal(self.schedule, self.ends)


class LDL(NamedTuple):
    """For a symmetric matrix, given each pair off its diagonal one way round. Only the form that
    made some factors can read them.

    A matrix is its entries, its diagonal, and a floor: each pivot's sign and least size.
    """

    native: Native
    graph: OnHost[_Graph]

    @staticmethod
    def of(
        rows: Indices, cols: Indices, has_pivot: Mask, signs: Indices, memory_limit: float
    ) -> "LDL":
        """Either form refuses a factor that is too large."""
        ends = rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False)
        if not (library := built()):
            _ = (graph := _Graph(ends, has_pivot, memory_limit)).schedule
            return NO_LDL._replace(graph=graph)
        native = Native.of(library, ends, has_pivot, signs, memory_limit)
        first, second = (
            native.table[native.table.size - 2 * len(rows) :].view(np.int32).reshape(2, -1)
        )
        return LDL(native, _Graph((first, second), has_pivot, memory_limit))

    @staticmethod
    def of_definite(rows: Indices, cols: Indices, order: int, memory_limit: float) -> "LDL":
        return LDL.of(rows, cols, np.ones(order, bool), np.ones(order, np.int8), memory_limit)

    def factor(self, entries: Entries, diagonal: Nodes, floor: Nodes) -> PyTree:
        return self._form.factor(entries, diagonal, floor)

    def solve(self, factors: PyTree, rhs: Nodes) -> Nodes:
        return self._form.solve(factors, rhs)

    def pivots(self, entries: Entries, diagonal: Nodes) -> Nodes:
        """Of Cholesky's method, in whichever order it takes the nodes."""
        return self._form.pivots(entries, diagonal)

    def is_definite(self, entries: Entries, diagonal: Nodes) -> Flag:
        return jnp.all(self.pivots(entries, diagonal) > 0)

    def bare(self, nodes: int) -> Mask:
        """The nodes whose pivot is nothing but the regularisation."""
        if is_for_the_engine.value:
            return sized(self.native, nodes=nodes).bare
        return self.graph.schedule.bare

    @property
    def affordable_solves(self) -> int:
        """Where kernels are what counts, a refined solve costs more than a factorisation."""
        return self.native.affordable_solves if is_for_the_engine.value else 1

    @property
    def _form(self) -> Native | Multifrontal:
        return self.native if is_for_the_engine.value else self.graph.multifrontal


NO_LDL = unused(LDL, native=unused(Native))
