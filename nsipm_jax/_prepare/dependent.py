"""Dependent equations: dropping those that follow from the others, if they agree up to rounding.

Which they are depends on the numbers, which may be traced. So their entries are set to zero, and
the structure stays as it was. If they disagree by more, their combination is a certificate.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Integer

from .._algebra.factors import Blocks, Form
from .._algebra.matrix import Matrix, Pattern, scaled, take
from .._algebra.types import Flag, Floats, Index, Rows, Scalar
from .._algebra.vectors import epsilon, max_norm, select, tiny, when
from .._linalg.gram import Gram, no_gram, plan_gram
from .._model.data import Data, Rounding, Triple
from .._runtime.control import steady
from .._runtime.symbolic import Switch, random, sized, unused
from .equilibrate import balance
from .stage import Shape, Stage, indices, pattern

_SHIFT = 16  # rounding errors on the unit diagonal of EE', so that Cholesky's method goes through
_OUR_ROUNDING, _THEIR_ROUNDING = 1000, 16  # errors that our solves and the user's sums may have
_TOLERANCES = 4  # an entry of b may change by so many of itself, as typed margins need
_PASSES, _MOST_GRADIENTS, _PROBES = 3, 30, 2
_MOST_PEELING = 30  # rounds; equations that are left cost only time
Flags: TypeAlias = Bool[Array, " rows"]


@dataclasses.dataclass(frozen=True, eq=False)
class Redundancy(Stage):
    """The one stage that is found from the numbers."""

    rows: Index  # of the equations that may be dependent
    kept: Floats  # one or zero
    excess: Floats  # the part of b that keeps them from agreeing
    certificate: Floats  # their entries of z if they conflict, and zero otherwise

    def conflicts(self) -> Flag:
        return self.certificate.any()

    def _kept(self, data: Data) -> Rows:
        return jnp.ones_like(data.b).at[self.rows].set(steady(self.kept))

    def reduce(self, data: Data) -> Data:
        A = data.A.with_values(data.A.values * data.A.spread(self._kept(data), 0))
        return data._replace(A=A, b=data.b.at[self.rows].add(-self.excess) * self._kept(data))

    def enter(self, data: Data, point: Triple) -> Triple:
        return point._replace(z=point.z * self._kept(data))

    def leave(self, data: Data, point: Triple, tau: Scalar) -> Triple:
        z = jnp.zeros_like(point.z).at[self.rows].set(self.certificate)
        proof = Triple(jnp.zeros_like(point.x), jnp.zeros_like(z), z)
        return select(self.conflicts(), proof, self.enter(data, point))


class Equations(NamedTuple):
    """Those whose pattern does not show that they are independent."""

    is_used: Switch
    rows: Integer[np.ndarray, " k"]
    entries: Integer[np.ndarray, " entries"]  # theirs in a sparse A
    E: Pattern
    gram: Gram

    def stage(self, kept: Floats, excess: Floats, certificate: Floats) -> Redundancy:
        return Redundancy(sized(self).rows, kept, excess, certificate, is_used=self.is_used)

    def redundancy(self, data: Data, tol: Scalar, b_size: Scalar, rounding: Rounding) -> Redundancy:
        zeros = jnp.zeros(self.rows.shape)
        found = functools.partial(sized(self)._found, data, tol, b_size, rounding)
        return self.stage(*when(self.is_used, found, lambda: (zeros, zeros, zeros)))

    def _found(
        self, data: Data, tol: Scalar, b_size: Scalar, rounding: Rounding
    ) -> tuple[Floats, Floats, Floats]:
        A, b = data.A.values, take(data.b, self.rows)
        values = take(A, self.rows if A.ndim == 2 else self.entries)
        E = self.E.matrix(values, (b.size, self.E.shape[1]))
        size, ones = E.map(jnp.abs), jnp.ones(E.shape[1])
        rows, cols = balance(size, (Blocks(0, b.size, 1, Form.equality),))
        squares = scaled(E, rows, cols).map(jnp.square).mv(ones)
        rows *= jax.lax.rsqrt(jnp.where(squares > 0, squares, 1))
        unit, shift = scaled(E, rows, cols), _SHIFT * epsilon()
        # A pivot is the squared distance of a row from the earlier ones. It has half of its digits.
        # Large rows come last, since a dropped one is met only to the rounding of the others.
        pivots = self.gram.pivots(unit, shift + (squares > 0), abs(rows * b) + shift)
        is_suspect = pivots < shift**0.5
        none = jnp.ones_like(b), jnp.zeros_like(b), jnp.zeros_like(b)

        def examined() -> tuple[Floats, Floats, Floats]:
            found = _disagreement(self.gram, unit, is_suspect, rows * b, rounding)
            is_dependent, excess, y, terms = found
            within_tol = _TOLERANCES * abs(b) + jnp.minimum(size.mv(ones), 1) * jnp.fmin(b_size, 1)
            allowed = tol * jnp.minimum(within_tol, (1 + b_size) / 2)
            allowed += (rounding.given + _THEIR_ROUNDING * rounding.computed) * abs(b)
            allowed = allowed * rows + rounding.computed * terms
            agree = abs(excess) <= allowed + _OUR_ROUNDING * epsilon() * max_norm(rows * b)
            # Rows that are dependent only to the user's rounding may still be met, by a large x.
            proves = max_norm(E.rmv(rows * y), unit.rmv(y)) < tol * (rows * b) @ y
            conflict = *none[:2], -rows * y * proves
            return select(agree.all(), (1.0 * ~is_dependent, excess / rows, none[2]), conflict)

        return when(is_suspect.any(), examined, lambda: none)


def _disagreement(
    gram: Gram, E: Matrix, is_suspect: Flags, b: Floats, rounding: Rounding
) -> tuple[Flags, Floats, Floats, Floats]:
    """Which of the suspects are dependent, the least change of b that makes them agree, its
    multipliers y, for which E'y = 0 and b'y > 0, and the terms that the rounding of E acts on.

    Each entry changes in proportion to itself. So margins are rescaled, and an empty bin stays so.
    """
    others = scaled(E, 1.0 * ~is_suspect, jnp.ones(E.shape[1]))
    solve = gram.solver(others, jnp.ones_like(b))

    @jax.jit
    def left(v: Floats) -> Floats:
        """What is left of v by the x of least norm that meets the other equations."""
        return _repeated(lambda v: v - E.mv(others.rmv(solve(v))), v)

    def combination(weights: Floats) -> Floats:
        """Of all rows that is zero, with those weights on the dependent ones."""
        return _repeated(lambda y: y - solve(others.mv(E.rmv(y))), weights)

    probes = jnp.stack([random(E.shape[1], seed) for seed in range(_PROBES)])
    distances = jax.lax.map(lambda x: left(E.mv(x)), probes)
    noise = _OUR_ROUNDING * epsilon() + _THEIR_ROUNDING * rounding.computed
    is_dependent = is_suspect & (abs(distances).max(0) <= noise)
    b, size = b / (max_norm(b) + tiny()), max_norm(b)
    weights, _ = cg(
        lambda v: left(abs(b) * combination(v)) * is_dependent + noise * epsilon() * v,
        left(b) * is_dependent,
        tol=epsilon() ** 0.75,
        atol=_SHIFT * epsilon(),
        maxiter=_MOST_GRADIENTS,
    )
    excess = abs(b) * (y := combination(weights))
    terms = E.map(jnp.abs).mv(abs(others.rmv(solve(b))))
    return is_dependent, size * (excess + left(b - excess) * is_dependent), y, size * terms


def _repeated(projection: Callable[[Floats], Floats], v: Floats) -> Floats:
    """Each pass removes the rounding errors of the last."""
    return jax.lax.fori_loop(0, _PASSES, lambda _, v: projection(v), v)


def find_equations(shape: Shape, memory_limit: float) -> Equations:
    """An equation with a variable that no other has is independent. That may free others."""
    is_open, entries = shape.rows_of(Form.equality), np.zeros(0, int)
    E = Pattern((int(is_open.sum()), shape.A.shape[1]))
    if not shape.A.is_dense:
        rows, cols = shape.A.coordinates()
        entries = np.flatnonzero(is_open[rows])
        for _ in range(_MOST_PEELING):
            if not (is_own := np.bincount(cols[entries])[cols[entries]] == 1).any():
                break
            is_open[rows[entries[is_own]]] = False
            entries = entries[is_open[rows[entries]]]
        used, cols = np.unique(cols[entries], return_inverse=True)
        E = pattern((int(is_open.sum()), used.size), np.cumsum(is_open)[rows[entries]] - 1, cols)
    if E.shape[0] < 2 or E.size == 0 or (gram := plan_gram(E, memory_limit)) is None:
        return unused(Equations, E=E, gram=no_gram(E))
    return Equations(True, indices(np.flatnonzero(is_open)), indices(entries), E, gram)
