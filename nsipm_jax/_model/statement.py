"""A problem in two parts: its numbers, and what a trace knows of its structure."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Integer

from .._algebra.factors import Blocks, Layout, placed
from .._algebra.matrix import Pattern, take_or_zero
from .._algebra.types import Cols, DType, Floats, Rows, Scalar
from .._cones.base import Cone
from .._cones.grouping import GroupKind
from .._cones.product import Product
from .._runtime.control import steady
from .._runtime.precision import Carrier, Format
from .._runtime.symbolic import Setting, Switch, resized, sized
from .data import Data, Rounding
from .problem import Problem, Structure, fields_of


class Numbers(NamedTuple):
    c: Cols
    b: Rows
    offset: Scalar
    A: Floats
    P: Floats | None
    parameters: dict[str, list[Floats]]  # of each group of cones that has any

    @staticmethod
    def of(problem: Problem) -> "Numbers":
        c, b, offset, A, P, cones, structure = fields_of(problem)
        groups = zip(structure.cones.layout, cones, strict=True)
        own = {blocks.name: leaves for blocks, cone in groups if (leaves := jax.tree.leaves(cone))}
        return Numbers(c, b, offset, A, P, own)


class Precision(NamedTuple):
    """What the types of the numbers say of them."""

    result: Format
    rounding: Rounding
    of_P: Setting  # its rounding
    carrier: Carrier  # of the caller's own floats

    @staticmethod
    def of(problem: Problem) -> "Precision":
        c, b, _, A, P, _, structure = fields_of(problem)
        dtypes = c.dtype, b.dtype, A.dtype, (A if P is None else P).dtype
        return _precision(dtypes, structure.rounding, jax.config.jax_enable_x64)  # type: ignore[attr-defined]


@functools.cache
def _precision(dtypes: tuple[DType, ...], made_from: float, x64: bool) -> Precision:
    b, A, P = (Format.of(jax.dtypes.canonicalize_dtype(dtype)) for dtype in dtypes[1:])
    result = Format.of(jax.dtypes.canonicalize_dtype(min(dtypes, key=lambda t: t.itemsize)))
    given = max(A.eps, b.eps, made_from)
    rounding = Rounding(given, min(given, Format.of(np.dtype(np.float32)).eps))
    return Precision(result, rounding, P.eps, Carrier.of(jnp.result_type(float)))


class Statement(NamedTuple):
    """The structure as the user stated it."""

    P: Pattern | None
    A: Pattern
    layout: Layout
    kinds: dict[str, GroupKind]  # of those that the layout does not tell
    rows: Integer[np.ndarray, " m"]  # the user's for each of ours; past the end for padding
    negated: Switch

    @staticmethod
    def of(structure: Structure) -> "Statement":
        layout, rows = structure.cones.layout, structure.cones.sources
        groups = zip(layout, structure.cones.groups, strict=True)
        kinds = {blocks.name: kind for blocks, kind in groups if not blocks.tells_cone}
        return Statement(structure.P, structure.A, layout, kinds, rows, structure.negated)

    def by_cones(self, v: Floats) -> Floats:
        """From the user's order of the rows to ours."""
        rows, m = self.rows, placed(self.layout)[-1].span.stop
        return take_or_zero(
            v, resized(rows, (m,)) if isinstance(rows, Array) else sized(self, m=m).rows
        )

    def data(self, numbers: Numbers) -> Data:
        """In the working precision, with the rows of A and b in the user's order."""
        c, b, offset, A, P, parameters = jax.tree.map(_in_working_precision, numbers)
        (m, n), layout = self.A.shape, placed(self.layout)
        A, P, parameters = steady((A, P, parameters))

        def cone(blocks: Blocks) -> Cone | None:
            tree, shapes = self.kinds[blocks.name]
            leaves = zip(parameters.get(blocks.name, ()), shapes, strict=True)
            return tree.unflatten([resized(v, (blocks.count, *shape)) for v, shape in leaves])

        cones = Product.of([None if b.tells_cone else cone(b) for b in layout], layout)
        P = self.P.matrix(P, (n, n)) if self.P else None
        return Data(P, resized(c, (n,)), self.A.matrix(A), resized(b, (m,)), cones, offset)


def _in_working_precision(leaf: Floats) -> Floats:
    return jnp.asarray(leaf, float if jnp.issubdtype(leaf.dtype, jnp.floating) else None)
