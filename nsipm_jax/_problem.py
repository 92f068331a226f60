"""The problem, in the solver's form and in the papers'."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, ArrayLike, Float

from . import _inputs
from ._cones.base import Cone
from ._cones.linear import Zero
from ._cones.product import Grouping, group_cones
from ._factors import Form
from ._matrix import Pattern


@dataclasses.dataclass(frozen=True)
class Structure:
    """All of a problem but its numbers. Equal structures share a compiled program."""

    A: Pattern
    P: Pattern | None
    cones: Grouping
    negated: bool

    def __hash__(self) -> int:
        # Every solve asks for it, and this much tells most structures apart.
        return hash((self.A.shape, self.cones.rows.size))


class Problem(eqx.Module):
    """Minimise x'Px/2 + c'x + offset subject to Ax + s = b, with s in the cones.

    A problem is a pytree: the numbers are its leaves, while the sparsity patterns and
    the layout of the cones are static.

    Args:
        c: The linear cost, of length n.
        A: An m x n matrix: a NumPy or JAX array, a SciPy sparse matrix or a BCOO. The
            pattern of a sparse matrix is its stored entries; a dense one has them all.
        b: The right-hand side. In a `Nonnegative` row, 1e20 or more means no bound.
        cones: Cones that take consecutive rows, m in all.
        P: A full symmetric, positive semidefinite n x n matrix, or None.
        offset: A constant in the objective.
        negated: Report minus the objective, for a maximisation written as a
            minimisation. The problem that is solved is the same.
    """

    c: Float[Array, " n"]
    b: Float[Array, " m"]
    offset: Float[Array, ""]
    _A: Float[Array, "..."]
    _P: Float[Array, "..."] | None
    _groups: tuple[Cone, ...]
    _structure: Structure = eqx.field(static=True)

    def __init__(
        self,
        c: ArrayLike,
        A: Any,
        b: ArrayLike,
        cones: Iterable[Cone],
        P: Any = None,
        offset: ArrayLike = 0.0,
        *,
        negated: bool = False,
    ) -> None:
        A_pattern = _inputs.pattern_of("A", A)
        if A_pattern.shape[1] == 0:
            raise ValueError("A has no columns, so the problem has no variables")
        P_pattern = None if P is None else _inputs.pattern_of("P", P, symmetric=True)
        if P_pattern is not None and P_pattern.shape != (A_pattern.shape[1],) * 2:
            raise ValueError(
                f"P has shape {P_pattern.shape}, but A has {A_pattern.shape[1]} columns"
            )
        grouping, self._groups = group_cones(_as_list(cones))
        rows = np.count_nonzero(grouping.rows >= 0)
        if rows != A_pattern.shape[0]:
            raise ValueError(f"cones take {rows} rows, but A has {A_pattern.shape[0]}")
        self._structure = Structure(A_pattern, P_pattern, grouping, bool(negated))
        self.c, self.b = self._checked("c", c), self._checked("b", b)
        self._A, self.offset = self._checked("A", A), self._checked("offset", offset)
        self._P = None if P is None else self._checked("P", P)

    def _checked(self, name: str, value: Any) -> Any:
        structure = self._structure
        m, n = structure.A.shape
        if name == "c":
            return _inputs.vector("c", value, n, f"A has {n} columns")
        if name == "b":
            b = _inputs.vector("b", value, m, f"A has {m} rows", allow_inf=True)
            if not _inputs.is_traced(value) and np.isinf(value).any():
                bounds = [
                    blocks.span for blocks in structure.cones.layout if blocks.form is Form.diagonal
                ]
                allowed = [row for span in bounds for row in structure.cones.rows[span]]
                for row in np.setdiff1d(np.flatnonzero(np.isinf(value)), allowed):
                    raise ValueError(
                        f"b holds inf at index {row}, in a row that is not Nonnegative"
                    )
            return b
        if name == "A":
            return _inputs.values_on("A", value, structure.A)
        if name == "P":
            if structure.P is None:
                raise ValueError("P cannot be replaced: the problem was built without one")
            values = _inputs.values_on("P", value, structure.P)
            _inputs.check_symmetric("P", values, structure.P)
            return values
        if name == "cones":
            grouping, groups = group_cones(_as_list(value))
            if grouping != structure.cones:
                raise ValueError("cones may change only in parameters, such as exponents")
            return groups
        if np.ndim(value) != 0:
            raise ValueError(f"offset must be a scalar, not of shape {np.shape(value)}")
        return _inputs.numbers("offset", value)

    def replace(
        self,
        *,
        c: ArrayLike | None = None,
        A: Any = None,
        b: ArrayLike | None = None,
        cones: Iterable[Cone] | None = None,
        P: Any = None,
        offset: ArrayLike | None = None,
    ) -> "Problem":
        """The same structure with new, possibly traced numbers.

        A sparse `A` or `P` may be replaced by a matrix whose nonzeros lie within its
        pattern, or by a vector of values in the order of `problem.A.data` (by rows).
        """
        new = object.__new__(Problem)
        vars(new).update(vars(self))
        for field, name, value in (
            ("c", "c", c),
            ("b", "b", b),
            ("offset", "offset", offset),
            ("_A", "A", A),
            ("_P", "P", P),
            ("_groups", "cones", cones),
        ):
            if value is not None:
                vars(new)[field] = self._checked(name, value)
        return new

    @property
    def A(self) -> Any:
        """An array if A was given as one, otherwise a BCOO."""
        return _as_matrix(self._A, self._structure.A)

    @property
    def P(self) -> Any:
        """None, an array or a BCOO."""
        pattern = self._structure.P
        return None if pattern is None else _as_matrix(self._P, pattern)

    @property
    def cones(self) -> tuple[Cone, ...]:
        return self._structure.cones.cones(self._groups)

    @property
    def negated(self) -> bool:
        return self._structure.negated

    def __repr__(self) -> str:
        return f"Problem({self._summary()})"

    def _summary(self) -> str:
        A, P = self._structure.A, self._structure.P
        counts: dict[str, int] = {}
        for cone, blocks in zip(self._groups, self._structure.cones.layout, strict=True):
            name = type(cone).__name__
            counts[name] = counts.get(name, 0) + blocks.count
        cones = ", ".join(f"{count} {name}" for name, count in counts.items())
        entries = f"{A.size} entries in A" + (f", {P.size} in P" if P else "")
        return f"{A.shape[1]} variables, {A.shape[0]} rows, {entries}; cones: {cones}"


def _as_list(cones: Iterable[Cone]) -> list[Cone]:
    return [cones] if isinstance(cones, Cone) else list(cones)


def _as_matrix(values: Any, pattern: Pattern) -> Any:
    if pattern.indices is None:
        return values
    import jax
    from jax.experimental.sparse import BCOO

    with jax.ensure_compile_time_eval():
        indices = jnp.asarray(pattern.indices)
    return BCOO((values, indices), shape=pattern.shape, indices_sorted=True, unique_indices=True)


def to_scipy(values: Any, pattern: Pattern) -> sp.coo_array:
    entries = np.asarray(values, np.float64).ravel()
    return sp.coo_array((entries, tuple(pattern.coordinates())), shape=pattern.shape)


class StandardProblem(eqx.Module):
    """The papers' form: minimise c'x subject to Ax = b, with x in the cones.

    Solving it gives a `StandardSolution`, whose y and s satisfy A'y + s = c.
    """

    _problem: Problem
    _A: Pattern = eqx.field(static=True)

    def __init__(self, c: ArrayLike, A: Any, b: ArrayLike, cones: Iterable[Cone]) -> None:
        self._A, cones = _inputs.pattern_of("A", A), _as_list(cones)
        m, n = self._A.shape
        if (size := sum(getattr(cone, "dim", 0) for cone in cones)) != n:
            raise ValueError(f"cones take {size} variables, but A has {n} columns")
        ones = sp.vstack([to_scipy(np.ones(self._A.size), self._A), sp.eye_array(n)])
        zeros = np.zeros(m + n, np.float32)
        blank = Problem(c, ones.astype(np.float32), zeros, [Zero(m), *cones])
        self._problem = blank.replace(**self._stacked(A, b))

    def _stacked(self, A: Any, b: ArrayLike | None) -> dict[str, Any]:
        m, n = self._A.shape
        new = {}
        if A is not None:
            values = _inputs.values_on("A", A, self._A).ravel()
            new["A"] = jnp.append(values, -jnp.ones(n, values.dtype))
        if b is not None:
            new["b"] = jnp.pad(_inputs.vector("b", b, m, f"A has {m} rows"), (0, n))
        return new

    def replace(
        self, *, c: ArrayLike | None = None, A: Any = None, b: ArrayLike | None = None
    ) -> "StandardProblem":
        """The same structure with new, possibly traced numbers."""
        problem = self._problem.replace(c=c, **self._stacked(A, b))
        return eqx.tree_at(lambda standard: standard._problem, self, problem)
