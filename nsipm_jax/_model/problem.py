"""The problem, in the solver's form and in the papers'."""

import collections
import dataclasses
import operator
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float, PyTree

from .._algebra.factors import Form
from .._algebra.matrix import Pattern
from .._algebra.types import DType, Floats
from .._cones.base import Cone
from .._cones.grouping import Grouping, group_cones, rows_of
from .._cones.linear import Zero
from . import inputs
from .fields import with_fields
from .inputs import Given, MatrixLike

FIELDS = {"c": "c", "b": "b", "offset": "offset", "A": "_A", "P": "_P", "cones": "_groups"}


@dataclasses.dataclass(frozen=True)
class Structure:
    """All of a problem but its numbers. Equal structures share their analysis."""

    A: Pattern
    P: Pattern | None
    cones: Grouping
    negated: bool
    rounding: float = 0.0  # of what A and b were made from, if that was of a coarser type

    def __str__(self) -> str:
        entries = f"{self.A.size} entries in A" + (f", {self.P.size} in P" if self.P else "")
        return f"{self.A.shape[1]} variables, {self.A.shape[0]} rows, {entries}"

    def __hash__(self) -> int:
        # Every solve asks for it, and this much tells most structures apart.
        return hash((self.A.shape, self.cones.rows.size))


class Problem(eqx.Module):
    """Minimise x'Px/2 + c'x + offset subject to Ax + s = b, with s in the cones.

    A problem is a pytree: the numbers are its leaves, while the sparsity patterns and
    the layout of the cones are static.

    Args:
        c: The linear cost, of length n. An entry of size 1e35 or more holds its variable at zero.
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
    _A: Floats
    _P: Floats | None
    _groups: tuple[Cone, ...]
    _structure: Structure = eqx.field(static=True)

    def __init__(
        self,
        c: Given,
        A: MatrixLike,
        b: Given,
        cones: Iterable[Cone],
        P: MatrixLike = None,
        offset: Given = 0.0,
        *,
        negated: bool = False,
    ) -> None:
        if sp.issparse(A) and A.ndim == 2:  # its pattern takes memory for each row, however empty
            inputs.vector("b", b, A.shape[0], f"A has {A.shape[0]} rows", (np.inf,))
        A_pattern = inputs.pattern_of("A", A := inputs.by_rows(A))
        if A_pattern.shape[1] == 0:
            raise ValueError("A has no columns, so the problem has no variables")
        P_pattern = None if P is None else inputs.pattern_of("P", P, symmetric=True)
        if P_pattern is not None and P_pattern.shape != (A_pattern.shape[1],) * 2:
            raise ValueError(
                f"P has shape {P_pattern.shape}, but A has {A_pattern.shape[1]} columns"
            )
        cones, m = _as_list(cones), A_pattern.shape[0]
        if (rows := rows_of(cones)) != m:
            raise ValueError(f"cones take {rows} rows, but A has {m}{_sizes(cones)}")
        grouping, self._groups = group_cones(cones)
        self._structure = structure = Structure(A_pattern, P_pattern, grouping, bool(negated))
        self.c, self.b = _checked(structure, "c", c), _checked(structure, "b", b)
        self._A, self.offset = _checked(structure, "A", A), _checked(structure, "offset", offset)
        self._P = None if P is None else _checked(structure, "P", P)

    def replace(
        self,
        *,
        c: Given = None,
        A: MatrixLike = None,
        b: Given = None,
        cones: Iterable[Cone] | None = None,
        P: MatrixLike = None,
        offset: Given = None,
    ) -> "Problem":
        """The same structure with new, possibly traced numbers.

        A sparse `A` or `P` may be replaced by a matrix whose nonzeros lie within its
        pattern, or by a vector of values in the order of `problem.A.data` (by rows).
        """
        given = {"c": c, "b": b, "offset": offset, "A": A, "P": P, "cones": cones}
        new = {
            FIELDS[k]: _checked(self._structure, k, v) for k, v in given.items() if v is not None
        }
        return with_fields(self, **new)

    @property
    def A(self) -> MatrixLike:
        """An array if A was given as one, otherwise a BCOO."""
        return _as_matrix(self._A, self._structure.A)

    @property
    def P(self) -> MatrixLike:
        """None, an array or a BCOO."""
        pattern = self._structure.P
        return None if pattern is None or self._P is None else _as_matrix(self._P, pattern)

    @property
    def cones(self) -> tuple[Cone, ...]:
        return self._structure.cones.cones(self._groups)

    @property
    def negated(self) -> bool:
        return self._structure.negated

    def _made_from(self, dtype: DType) -> "Problem":
        """With a note that its numbers were rounded to that type, whatever theirs is."""
        if dtype == jnp.result_type(float):
            return self
        structure = dataclasses.replace(self._structure, rounding=float(jnp.finfo(dtype).eps))
        return with_fields(self, _structure=structure)

    def __repr__(self) -> str:
        return f"Problem({self._summary()})"

    def _summary(self) -> str:
        return f"{self._structure}; cones: {self._counted()}"

    def _counted(self, without: type[Cone] | None = None) -> str:
        counts: collections.Counter[str] = collections.Counter()
        for cone, blocks in zip(self._groups, self._structure.cones.layout, strict=True):
            if type(cone) is not without:
                counts[type(cone).__name__] += blocks.count
        return ", ".join(f"{count} {name}" for name, count in counts.items())


_each_field = operator.itemgetter(*Problem.__dataclass_fields__)


def fields_of(problem: Problem) -> tuple[PyTree, ...]:
    """In their order. Reading a module's attributes one by one takes as long as a tiny solve."""
    return _each_field(vars(problem))


def _checked(structure: Structure, name: str, value: Given) -> PyTree:
    m, n = structure.A.shape
    if name == "c":
        return inputs.vector("c", value, n, f"A has {n} columns", inputs.INFINITIES)
    if name == "b":
        b = inputs.vector("b", value, m, f"A has {m} rows", (np.inf,))
        if not inputs.is_traced(value) and np.isinf(value).any():
            bounds = [
                blocks.span for blocks in structure.cones.layout if blocks.form is Form.diagonal
            ]
            allowed = [row for span in bounds for row in structure.cones.rows[span]]
            for row in np.setdiff1d(np.flatnonzero(np.isinf(value)), allowed):
                raise ValueError(f"b holds inf at index {row}, in a row that is not Nonnegative")
        return b
    if name == "A":
        return inputs.values_on("A", value, structure.A)
    if name == "P":
        if structure.P is None:
            raise ValueError("P cannot be replaced: the problem was built without one")
        values = inputs.values_on("P", value, structure.P)
        inputs.check_symmetric("P", values, structure.P)
        return values
    if name == "cones":
        cones = _as_list(value)
        grouping, groups = group_cones(cones) if rows_of(cones) == m else (None, ())
        if grouping != structure.cones:
            raise ValueError("cones may change only in parameters, such as exponents")
        return groups
    if np.ndim(value) != 0:
        raise ValueError(f"offset must be a scalar, not of shape {np.shape(value)}")
    return inputs.numbers("offset", value)


def _as_list(cones: Iterable[Cone]) -> list[Cone]:
    return [cones] if isinstance(cones, Cone) else list(cones)


def _sizes(cones: list[Cone]) -> str:
    """Of the first few kinds, for an error message."""
    kinds = {(type(cone), cone.dim): cone for cone in cones if isinstance(cone, Cone)}.values()
    sizes = [f"{' '.join(repr(cone).split())[:80]} takes {cone.dim}" for cone in list(kinds)[:6]]
    return f" ({', '.join(sizes + ['...'] * (len(kinds) > 6))})" if kinds else ""


def _as_matrix(values: Floats, pattern: Pattern) -> MatrixLike:
    if pattern.indices is None:
        return values
    from jax.experimental.sparse import BCOO

    with jax.ensure_compile_time_eval():
        indices = jnp.asarray(pattern.indices)
    return BCOO((values, indices), shape=pattern.shape, indices_sorted=True, unique_indices=True)


def to_scipy(values: Floats | np.ndarray, pattern: Pattern) -> sp.coo_array:
    entries = np.asarray(values, np.float64).ravel()
    return sp.coo_array((entries, tuple(pattern.coordinates())), shape=pattern.shape)


class StandardProblem(eqx.Module):
    """The papers' form: minimise c'x subject to Ax = b, with x in the cones.

    Solving it gives a `StandardSolution`, whose y and s satisfy A'y + s = c.
    """

    _problem: Problem
    _A: Pattern = eqx.field(static=True)

    def __init__(self, c: Given, A: MatrixLike, b: Given, cones: Iterable[Cone]) -> None:
        self._A, cones = inputs.pattern_of("A", A), _as_list(cones)
        m, n = self._A.shape
        if (size := rows_of(cones)) != n:
            raise ValueError(f"cones take {size} variables, but A has {n} columns{_sizes(cones)}")
        ones = sp.vstack([to_scipy(np.ones(self._A.size), self._A), sp.eye_array(n)])
        zeros = np.zeros(m + n, np.float32)
        blank = Problem(c, ones.astype(np.float32), zeros, [Zero(m), *cones])
        self._problem = blank.replace(**self._stacked(A, b))

    def __repr__(self) -> str:
        m, n = self._A.shape
        sizes = f"{n} variables, {m} equations, {self._A.size} entries in A"
        return f"StandardProblem({sizes}; cones: {self._problem._counted(without=Zero)})"

    def _stacked(self, A: MatrixLike, b: Given) -> dict[str, Floats]:
        m, n = self._A.shape
        new = {}
        if A is not None:
            values = inputs.values_on("A", A, self._A).ravel()
            new["A"] = jnp.append(values, -jnp.ones(n, values.dtype))
        if b is not None:
            new["b"] = jnp.pad(inputs.vector("b", b, m, f"A has {m} rows"), (0, n))
        return new

    def replace(
        self, *, c: Given = None, A: MatrixLike = None, b: Given = None
    ) -> "StandardProblem":
        """The same structure with new, possibly traced numbers."""
        problem = self._problem.replace(c=c, **self._stacked(A, b))
        return eqx.tree_at(lambda standard: standard._problem, self, problem)
