"""A sparse factorisation of a quasi-definite matrix, in the form that suits whoever runs it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, Int, PyTree

from .._algebra.matrix import take
from .._algebra.types import Flag, Mask
from .._runtime.kernel import Kernel, is_for_the_engine
from . import fronts
from .multifrontal import Entries, Multifrontal, Nodes
from .supernodes import Supernodes
from .symbolic import Plan


class _Factors(NamedTuple):
    L: Float[Array, " walk"]
    panel: Float[Array, "panel top"]  # columns of L D
    top: Float[Array, "top top"]  # the Schur complement that is left, or its LU factors
    inverse_pivots: Float[Array, " n"]  # by node; zero in the top
    permutation: Int[Array, " top"]
    pivots: Float[Array, " n"]  # by position, before any was moved to its floor


class _Native:
    """The engine's LDL' with a dense top, by the instructions of sparse.h."""

    def __init__(self, plan: Plan) -> None:
        self._plan, n, top = plan, plan.node.size, plan.top
        self._shapes = plan.walk.shape, (plan.panel_cols.size, top), (top, top), (n,), (top,), (n,)
        tables = Supernodes(plan)
        self._factor = Kernel("factor_ldl", lambda: (*tables.for_factoring(), True))
        self._eliminate = Kernel("factor_ldl", lambda: (*tables.for_factoring(), False))
        self._solve = Kernel("solve_ldl", tables.for_solving)

    def factor(self, entries: Entries, diagonal: Nodes, floor: Nodes) -> _Factors:
        return _Factors(*self._factor(self._types(diagonal), entries, [diagonal], [floor]))

    def pivots(self, entries: Entries, diagonal: Nodes) -> Nodes:
        floor = jnp.full_like(diagonal, jnp.finfo(diagonal.dtype).eps)
        left = _Factors(*self._eliminate(self._types(diagonal), entries, [diagonal], [floor]))
        pivots = jnp.append(left.pivots[: self._plan.sparse], cholesky_pivots(left.top))
        return take(pivots, self._plan.position.astype(np.uint32))

    def solve(self, factors: _Factors, rhs: Nodes) -> Nodes:
        return self._solve([jax.ShapeDtypeStruct(rhs.shape, rhs.dtype)], factors, [rhs])[0]

    def _types(self, like: Nodes) -> list[jax.ShapeDtypeStruct]:
        dtypes = (jnp.int32 if name == "permutation" else like.dtype for name in _Factors._fields)
        return list(map(jax.ShapeDtypeStruct, self._shapes, dtypes))


def cholesky_pivots(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """NaN unless the matrix is definite."""
    return jnp.diag(jnp.linalg.cholesky(matrix, symmetrize_input=False)) ** 2


class LDL:
    """Only the form that runs is ever prepared, and only that form can read its factors.

    A matrix is its entries, its diagonal, and a floor: each pivot's sign and least size.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan = plan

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
        return self.plan.bare if is_for_the_engine.value else self.schedule.bare

    @property
    def affordable_solves(self) -> int:
        """Where kernels are what counts, a refined solve costs more than a factorisation."""
        return self.plan.affordable_solves if is_for_the_engine.value else 1

    @functools.cached_property
    def schedule(self) -> fronts.Schedule:
        plan, n = self.plan, self.plan.node.size
        graph = sp.csr_array((np.ones(plan.ends[0].size, bool), plan.ends), shape=(n, n))
        return fronts.schedule(graph + graph.T, plan.has_pivot, plan.memory_limit)

    @property
    def _form(self) -> _Native | Multifrontal:
        return self._native if is_for_the_engine.value else self._multifrontal

    @functools.cached_property
    def _native(self) -> _Native:
        return _Native(self.plan)

    @functools.cached_property
    def _multifrontal(self) -> Multifrontal:
        return Multifrontal(self.schedule, self.plan.ends)
