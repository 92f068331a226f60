"""One reversible change of a problem."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._algebra.factors import Form, Layout, placed
from .._algebra.matrix import Pattern
from .._algebra.types import Cols, Floats, Indices, Mask, Rows, Scalar
from .._cones.base import Cone
from .._cones.product import Product
from .._model.data import Data, Triple
from .._runtime.symbolic import OnHost, Switch, resized


class Shape(NamedTuple):
    """All that a stage may look at when it is planned: no numbers."""

    P: Pattern | None
    A: Pattern
    layout: Layout
    # The entries that may be nonzero, if that is known.
    b: OnHost[Mask | None] = None
    c: OnHost[Mask | None] = None

    def rows_of(self, *forms: Form) -> Mask:
        sizes = [blocks.size for blocks in self.layout]
        return np.repeat([blocks.form in forms for blocks in self.layout], sizes)

    def lengths(self) -> tuple[int, int]:
        return placed(self.layout)[-1].span.stop, self.A.shape[1]

    def data(
        self, P: Floats | None, c: Cols, A: Floats, b: Rows, cones: Iterable[Cone], constant: Scalar
    ) -> Data:
        """From the values of the matrices, and a cone for each group. The rest is zero."""
        (m, n), product = self.lengths(), Product.of(cones, placed(self.layout))
        cost = None if self.P is None or P is None else self.P.matrix(P, (n, n))
        matrix = self.A.matrix(A, (m, n))
        return Data(cost, resized(c, (n,)), matrix, resized(b, (m,)), product, constant)

    def holding(self, data: Data, **changes: Any) -> Data:
        """Those numbers, but for the changes. A group keeps the cone that had its name."""
        named = dict(zip((b.name for b in data.cones.layout), data.cones.groups, strict=True))
        cones = (named[blocks.name] for blocks in self.layout)
        own: dict[str, Any] = data._asdict() | {
            "P": data.P and data.P.values,
            "A": data.A.values,
            "cones": cones,
        }
        return self.data(**own | changes)


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    """Each method is differentiable, and `data` is always the problem before the stage.

    In a table, the axes m and n are that problem's rows and variables. A common stage is planned
    even if it is not used, so that one template serves either way.
    """

    is_used: Switch = dataclasses.field(default=True, kw_only=True)

    def reduce(self, data: Data) -> Data:
        """The problem after the stage."""
        raise NotImplementedError

    def skip(self, data: Data) -> Data:
        """The same if it is not used."""
        return data

    def enter(self, data: Data, point: Triple) -> Triple:
        """A solution, as one of the problem after the stage."""
        return point

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        """The way back, for a solution (tau = 1) or a certificate (tau = 0)."""
        raise NotImplementedError


@dataclasses.dataclass(frozen=True, eq=False)
class Reshaping(Stage):
    after: Shape = dataclasses.field(kw_only=True)

    def skip(self, data: Data) -> Data:
        return self.after.holding(data)


def indices(array: Indices) -> Indices:
    return np.asarray(array, np.uint32)


def pattern(shape: tuple[int, int], rows: Indices, cols: Indices) -> Pattern:
    return Pattern(shape, np.stack([rows, cols], 1, dtype=np.int32, casting="unsafe"))
