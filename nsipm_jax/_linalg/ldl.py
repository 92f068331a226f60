"""A sparse LDL' factorisation of a quasi-definite matrix, with a dense top."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.kernel import Kernel
from . import elimination
from .elimination import Factors
from .loops import Nodes
from .supernodes import Supernodes
from .symbolic import Plan
from .tables import UNROLL, Tables, tabulate

Entries = Sequence[Float[Array, " _"]]


class LDL:
    """The engine factors by an instruction (sparse.h), and XLA as in `elimination`.

    The factors' sparse columns are in the layout of whichever made them.
    A matrix is its entries, its diagonal, and a floor: each pivot's sign and least size.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, walked = plan, plan.walk.size + -plan.walk.size % UNROLL
        n, top, height = plan.node.size, plan.top, plan.panel_cols.size
        self._shapes = (walked,), (height, top), (top, top), (n,), (top,), (n,)
        self._factor, self._eliminate = map(self._factoring, (True, False))
        self._solve = Kernel(
            "solve_ldl",
            lambda: (*self._supernodes.shared(), self._supernodes.position),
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
            lambda: (*self._supernodes.shared(), *self._supernodes.for_factoring(), factors_top),
            lambda entries, diagonal, floor: f(self._tables(), entries, *diagonal, *floor),
        )

    @functools.cached_property
    def _supernodes(self) -> Supernodes:
        return Supernodes(self.plan, *self._shapes[0])

    @functools.cached_property
    def _host_tables(self) -> Tables:
        with jax.ensure_compile_time_eval():
            return tabulate(self.plan)

    def _tables(self) -> Tables:
        # XLA would spend long on folding them as constants.
        return jax.lax.optimization_barrier(self._host_tables)
