"""The sparse solver of the Newton system."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._algebra.factors import CONDENSED, Blocks, Form, has_form, join
from .._algebra.matrix import Pattern, take, take_or_zero
from .._algebra.types import Cols, Floats, Indices, Mask, Rows
from .._model.inputs import MatrixLike, pattern_of
from .assembly import Entries, Part, plan_part
from .condensed import Condensed, plan_condensed
from .ldl import LDL
from .memory import BYTES_PER_ENTRY, DEFAULT_MEMORY_LIMIT
from .multifrontal import rounding_margin
from .newton import NewtonSystem, Pair
from .patterned import PatternedSolver
from .solver import LinearSolver, NewtonSolver

# An entry of a matrix block's (WA)'(WA) has so many more rounding errors than one product. The
# overlaps of cliques are so weakly determined that those would make the matrix indefinite.
_GRAM_MARGINS = 6


class Triangle(eqx.Module):
    """Which entries of a symmetric matrix lie below its diagonal, and which on it."""

    lower: Indices
    diagonal: Indices  # past the end where there is none

    def __init__(self, pattern: Pattern) -> None:
        rows, cols = pattern.coordinates()
        diagonal = np.full(pattern.shape[0], rows.size, np.uint32)
        diagonal[rows[rows == cols]] = np.flatnonzero(rows == cols)
        self.lower, self.diagonal = np.flatnonzero(rows > cols).astype(np.uint32), diagonal


@dataclasses.dataclass(frozen=True, eq=False)
class SparsePlan:
    ldl: LDL
    P: Triangle | None
    parts: tuple[Part, ...]
    signs: Indices
    has_unit_pivot: Mask
    first_nodes: tuple[int, ...]


def _at_nodes(system: NewtonSystem, primal: Cols, dual: Rows) -> Floats:
    """A value for each variable and each row, in the order of the nodes."""
    plan = system.plan()
    stops = *plan.first_nodes[1:], len(plan.signs)
    pieces = [
        dual[blocks.span]
        if blocks.form in (Form.equality, Form.diagonal)
        else jnp.zeros(stop - first)
        for blocks, first, stop in zip(system.W.layout, plan.first_nodes, stops, strict=True)
    ]
    return jnp.concatenate([primal, *pieces])


class SparseSolver(NewtonSolver):
    """A sparse LDL', analysed once for each structure.

    It is a lineax solver, for any symmetric quasi-definite operator.

    Args:
        memory_limit: A problem whose factor would need more bytes is refused.
        pattern: A sparse matrix that covers the nonzeros of such an operator, which is
            otherwise factored as a dense one. `solve` needs none.
    """

    _pattern: Pattern | None = eqx.field(static=True, default=None)

    def __init__(
        self, memory_limit: float = DEFAULT_MEMORY_LIMIT, *, pattern: MatrixLike | None = None
    ) -> None:
        self.memory_limit = memory_limit
        self._pattern = None if pattern is None else pattern_of("pattern", pattern, symmetric=True)

    def _general(self) -> LinearSolver:
        if self._pattern is None:
            return super()._general()
        return PatternedSolver(self._pattern, self.memory_limit)

    def analyse(self, P: Pattern | None, A: Pattern, layout: tuple[Blocks, ...]) -> SparsePlan:
        n, triangle = A.shape[1], None if P is None else Triangle(P)
        rows, cols = [np.zeros(0, int)], [np.zeros(0, int)]
        signs, unit, curved = [np.ones(n)], [np.zeros(n, bool)], np.zeros(n + 1, bool)
        if P is not None and triangle is not None:
            rows[0], cols[0] = P.coordinates()[:, triangle.lower]
            curved[:n] = triangle.diagonal < P.size

        A_rows, A_cols = A.coordinates()
        parts: list[Part] = []
        first_nodes = []
        for blocks in layout:
            index = np.flatnonzero((A_rows >= blocks.start) & (A_rows < blocks.span.stop))
            flat = np.argsort(blocks.indices().ravel())[A_rows[index] - blocks.start]
            block, place = np.divmod(flat, blocks.dim)
            entries = Entries(index, block, place, A_cols[index], A.size, n)
            first_nodes.append(sum(map(len, signs)))
            part: Part
            if blocks.form in CONDENSED:
                part, new_rows, new_cols = plan_condensed(blocks, entries, self.memory_limit)
                curved[part.cols] = True
            else:
                part, new_rows, new_cols = plan_part(blocks, entries, first_nodes[-1])
                borders = np.tile(np.repeat([1, -1], blocks.borders), blocks.count)
                signs.append(np.append(-np.ones(blocks.count * blocks.dim), borders))
                unit.append(np.full(len(signs[-1]), blocks.form is not Form.equality))
            parts.append(part)
            rows += new_rows
            cols += new_cols

        has_pivot = np.concatenate([curved[:n], *unit[1:]])
        all_signs = np.concatenate(signs).astype(np.int8)
        ends = np.concatenate(rows, dtype=np.int32), np.concatenate(cols, dtype=np.int32)
        del rows, cols, A_rows, A_cols  # before the ordering adds to the peak of memory
        plan = LDL(*ends, has_pivot, all_signs, self.memory_limit)
        return SparsePlan(
            plan, triangle, tuple(parts), all_signs, np.concatenate(unit), tuple(first_nodes)
        )

    def affordable_solves(self, plan: SparsePlan) -> int:
        return plan.ldl.affordable_solves

    def _affords_qr(self, system: NewtonSystem) -> bool:
        thick = [math.prod(p.shape) for p in system.plan().parts if isinstance(p, Condensed)]
        m, n = system.A.shape
        most = min(3 * sum(thick) + 1e6, self.memory_limit / BYTES_PER_ENTRY)
        return bool(thick) and (m + n) * n < most

    def _needed(self, system: NewtonSystem) -> NewtonSystem:
        if any(blocks.form in (*CONDENSED, Form.low_rank) for blocks in system.W.layout):
            return system
        return jax.tree.map(lambda _: None, system)

    def factor(self, system: NewtonSystem) -> PyTree:
        plan, A = system.plan(), system.A.values.ravel()
        entries, curvature = [], jnp.zeros(system.A.shape[1], A.dtype)
        if system.P is not None:
            entries.append(take(system.P.values.ravel(), plan.P.lower))
            curvature = take_or_zero(system.P.values.ravel(), plan.P.diagonal)
        for part, W in zip(plan.parts, system.W.factors, strict=True):
            if isinstance(part, Condensed):
                gram = part.gram(W, A)
                entries.append(take(gram.ravel(), part.lower))
                own = jnp.diagonal(gram, 0, 1, 2) * (1 + _GRAM_MARGINS * rounding_margin(A.dtype))
                curvature = curvature.at[part.cols].add(own, mode="drop")
            else:
                entries += part.entries(W, A)

        signs, margin = plan.signs.astype(A.dtype), rounding_margin(A.dtype)
        delta = _at_nodes(system, *system.regularisation.shifts())
        if plan.ldl.bare.any():
            bare = _at_nodes(system, *system.regularisation.shifts(bare=True))
            delta = jnp.where(plan.ldl.bare, bare, delta)
        diagonal = jnp.where(
            plan.has_unit_pivot, 1, jnp.pad(curvature, (0, len(signs) - len(curvature)))
        )
        diagonal = signs * (diagonal * (1 + margin) + delta)
        floor = signs * jnp.where(plan.has_unit_pivot, margin, delta)
        return plan.ldl.factor(entries, diagonal, floor)

    def substitute(self, system: NewtonSystem, factors: PyTree, rhs: Pair) -> Pair:
        r_x, r_y = rhs
        plan, layout = system.plan(), system.W.layout
        groups = list(zip(plan.parts, system.W.factors, layout, plan.first_nodes, strict=True))
        condensed = any(isinstance(part, Condensed) for part in plan.parts)
        if condensed:
            r_x += system.A.rmv(system.W.rmv(jnp.where(has_form(layout, *CONDENSED), r_y, 0)))
        pieces = [r_x]
        for part, W, blocks, _ in groups:
            if not isinstance(part, Condensed):
                extra = 2 * blocks.count * blocks.borders
                pieces += [part.enter(W, r_y[blocks.span]), jnp.zeros(extra, r_x.dtype)]
        solution = plan.ldl.solve(factors, join(pieces))
        x, y = solution[: len(r_x)], []
        for part, W, blocks, first in groups:
            if isinstance(part, Condensed):
                WAx = jax.vmap(lambda W, v: W.mv(v))(W, blocks.split(system.A.mv(x)))
                y.append(WAx.ravel() - r_y[blocks.span])
            else:
                y.append(part.leave(W, solution[first : first + blocks.count * blocks.dim]))
        return x, join(y)
