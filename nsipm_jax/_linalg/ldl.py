"""A sparse factorisation of a quasi-definite matrix, in the form that suits whoever runs it."""

import functools

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import PyTree

from .._algebra.types import Flag, Indices, Mask
from .._runtime.engine.library import built
from .._runtime.kernel import is_for_the_engine
from . import fronts
from .multifrontal import Entries, Multifrontal, Nodes
from .native import Native


class LDL:
    """For a symmetric matrix, given each pair off its diagonal one way round. Only the form that
    made some factors can read them.

    A matrix is its entries, its diagonal, and a floor: each pivot's sign and least size.
    """

    def __init__(
        self, rows: Indices, cols: Indices, has_pivot: Mask, signs: Indices, memory_limit: float
    ) -> None:
        self.ends = rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False)
        self._has_pivot, self._memory_limit = has_pivot, memory_limit
        # Either form refuses a factor that is too large.
        if library := built():
            self.native = Native(library, self.ends, has_pivot, signs, memory_limit)
        else:
            _ = self.schedule

    def factor(self, entries: Entries, diagonal: Nodes, floor: Nodes) -> PyTree:
        return self._form.factor(entries, diagonal, floor)

    def solve(self, factors: PyTree, rhs: Nodes) -> Nodes:
        return self._form.solve(factors, rhs)

    def pivots(self, entries: Entries, diagonal: Nodes) -> Nodes:
        """Of Cholesky's method, in whichever order it takes the nodes."""
        return self._form.pivots(entries, diagonal)

    def is_definite(self, entries: Entries, diagonal: Nodes) -> Flag:
        return jnp.all(self.pivots(entries, diagonal) > 0)

    @property
    def bare(self) -> Mask:
        """The nodes whose pivot is nothing but the regularisation."""
        return self.native.bare if is_for_the_engine.value else self.schedule.bare

    @property
    def affordable_solves(self) -> int:
        """Where kernels are what counts, a refined solve costs more than a factorisation."""
        return self.native.affordable_solves if is_for_the_engine.value else 1

    @functools.cached_property
    def schedule(self) -> fronts.Schedule:
        n = len(self._has_pivot)
        graph = sp.csr_array((np.ones(len(self.ends[0]), bool), self.ends), shape=(n, n))
        return fronts.schedule(graph + graph.T, self._has_pivot, self._memory_limit)

    @property
    def _form(self) -> Native | Multifrontal:
        return self.native if is_for_the_engine.value else self._multifrontal

    @functools.cached_property
    def _multifrontal(self) -> Multifrontal:
        return Multifrontal(self.schedule, self.ends)
