"""The sparse solver of the Newton system."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Integer, PyTree

from .._algebra.factors import CONDENSED, Blocks, Form, Layout, has_form, join
from .._algebra.matrix import Matrix, Pattern, take, take_or_zero
from .._algebra.types import Cols, Floats, Rows
from .._model.inputs import MatrixLike, pattern_of
from .._runtime.symbolic import resized, sized
from .assembly import Entries, Part, plan_part
from .condensed import Condensed, plan_condensed
from .ldl import LDL
from .memory import BYTES_PER_ENTRY, DEFAULT_MEMORY_LIMIT
from .multifrontal import rounding_margin
from .newton import NewtonSystem, Pair
from .patterned import PatternedSolver
from .solver import LinearSolver, NewtonSolver, Plan

# An entry of a matrix block's (WA)'(WA) has so many more rounding errors than one product. The
# overlaps of cliques are so weakly determined that those would make the matrix indefinite.
_GRAM_MARGINS = 6


class Triangle(NamedTuple):
    """Which entries of a symmetric matrix lie on its diagonal, and which below it."""

    diagonal: Integer[np.ndarray, " n"]  # past the end where there is none
    lower: Integer[np.ndarray, " lower"]

    def of(self, P: Matrix) -> tuple[Cols, Floats]:
        (diagonal, lower), values = sized(self, n=P.shape[0]), P.values.ravel()
        return take_or_zero(values, diagonal), take(values, lower)


def triangle_of(pattern: Pattern) -> Triangle:
    rows, cols = pattern.coordinates()
    diagonal = np.full(pattern.shape[0], rows.size, np.uint32)
    diagonal[rows[rows == cols]] = np.flatnonzero(rows == cols)
    return Triangle(diagonal, np.flatnonzero(rows > cols).astype(np.uint32))


@dataclasses.dataclass(frozen=True, eq=False)
class SparsePlan(Plan):
    ldl: LDL
    P: Triangle | None
    parts: tuple[Part, ...]
    is_positive: Bool[np.ndarray, " nodes"]  # each pivot
    has_unit_pivot: Bool[np.ndarray, " nodes"]


def _nodes(blocks: Blocks) -> int:
    return 0 if blocks.form in CONDENSED else blocks.size + 2 * blocks.count * blocks.borders


def _at_nodes(layout: Layout, primal: Cols, dual: Rows) -> Floats:
    """A value for each variable and each row, in the order of the nodes."""
    has_shift = Form.equality, Form.diagonal
    return join(
        [primal, *(b.part(dual) if b.form in has_shift else jnp.zeros(_nodes(b)) for b in layout)]
    )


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

    def analyse(self, P: Pattern | None, A: Pattern, layout: Layout) -> SparsePlan:
        n, triangle = A.shape[1], None if P is None else triangle_of(P)
        rows, cols = [np.zeros(0, int)], [np.zeros(0, int)]
        signs, unit, curved = [np.ones(n)], [np.zeros(n, bool)], np.zeros(n + 1, bool)
        if P is not None and triangle is not None:
            rows[0], cols[0] = P.coordinates()[:, triangle.lower]
            curved[:n] = triangle.diagonal < P.size

        A_rows, A_cols = A.coordinates()
        parts: list[Part] = []
        for blocks in layout:
            index = np.flatnonzero((A_rows >= blocks.start) & (A_rows < blocks.span.stop))
            flat = np.argsort(blocks.indices().ravel())[A_rows[index] - blocks.start]
            block, place = np.divmod(flat, blocks.dim)
            entries = Entries(index, block, place, A_cols[index], A.size, n)
            part: Part
            if blocks.form in CONDENSED:
                part, new_rows, new_cols = plan_condensed(blocks, entries, self.memory_limit)
                curved[part.cols] = True
            else:
                part, new_rows, new_cols = plan_part(blocks, entries, sum(map(len, signs)))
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
        ldl = LDL.of(*ends, has_pivot, all_signs, self.memory_limit)
        thick = sum(
            b.size * p.width for b, p in zip(layout, parts, strict=True) if isinstance(p, Condensed)
        )
        affords_qr = sum(A.shape) * n < min(3 * thick + 1e6, self.memory_limit / BYTES_PER_ENTRY)
        return SparsePlan(
            bool(affords_qr), ldl, triangle, tuple(parts), all_signs > 0, np.concatenate(unit)
        )

    def affordable_solves(self, plan: SparsePlan) -> int:
        return plan.ldl.affordable_solves

    def _needed(self, system: NewtonSystem) -> NewtonSystem:
        if any(blocks.form in (*CONDENSED, Form.low_rank) for blocks in system.W.layout):
            return system
        return jax.tree.map(lambda _: None, system)

    def factor(self, system: NewtonSystem) -> PyTree:
        layout, A = system.W.layout, system.A.values.ravel()
        delta = _at_nodes(layout, *system.regularisation.shifts())
        plan = sized(system.plan(), nodes=delta.size)
        entries, curvature = [], jnp.zeros(system.A.shape[1], A.dtype)
        if system.P is not None:
            curvature, lower = plan.P.of(system.P)
            entries.append(lower)
        for part, W, blocks in zip(plan.parts, system.W.factors, layout, strict=True):
            if isinstance(part, Condensed):
                lower, own, cols = part.terms(blocks, W, A)
                entries.append(lower)
                own *= 1 + _GRAM_MARGINS * rounding_margin(A.dtype)
                curvature = curvature.at[cols].add(own, mode="drop")
            else:
                entries += sized(part, dim=blocks.dim).entries(W, A)

        signs, margin = jnp.where(plan.is_positive, 1.0, -1.0), rounding_margin(A.dtype)
        bare = _at_nodes(layout, *system.regularisation.shifts(bare=True))
        delta = jnp.where(plan.ldl.bare(delta.size), bare, delta)
        diagonal = jnp.where(plan.has_unit_pivot, 1, resized(curvature, delta.shape))
        diagonal = signs * (diagonal * (1 + margin) + delta)
        floor = signs * jnp.where(plan.has_unit_pivot, margin, delta)
        return plan.ldl.factor(entries, diagonal, floor)

    def substitute(self, system: NewtonSystem, factors: PyTree, rhs: Pair) -> Pair:
        r_x, r_y = rhs
        plan, layout = system.plan(), system.W.layout
        groups = list(zip(plan.parts, system.W.factors, layout, strict=True))
        if any(isinstance(part, Condensed) for part in plan.parts):
            r_x += system.A.rmv(system.W.rmv(jnp.where(has_form(layout, *CONDENSED), r_y, 0)))
        sides = [r_x]
        for part, W, blocks in groups:
            if not isinstance(part, Condensed):
                sides += [part.enter(W, blocks.part(r_y)), jnp.zeros(_nodes(blocks) - blocks.size)]
        solution = plan.ldl.solve(factors, join(sides))
        x, *by_group = jax.lax.split(solution, [r_x.size, *map(_nodes, layout)])
        y = []
        for (part, W, blocks), own in zip(groups, by_group, strict=True):
            if isinstance(part, Condensed):
                WAx = jax.vmap(lambda W, v: W.mv(v))(W, blocks.split(system.A.mv(x)))
                y.append(WAx.ravel() - blocks.part(r_y))
            else:
                y.append(part.leave(W, jax.lax.slice(own, [0], [blocks.size])))
        return x, join(y)
