"""The data that CVXPY hands a solver, as a `Problem`."""

import functools
from typing import Any, TypeAlias

import cvxpy.settings as keys
import jax
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ParamConeProg
from jaxtyping import Float

from .. import Nonnegative, Problem
from .._algebra.matrix import Pattern
from .._algebra.types import Indices
from .._model.fields import with_fields
from ._tensors import cones_of, tensors_of

Record: TypeAlias = Any  # CVXPY's dictionaries and the like, of many types of value
Values: TypeAlias = Float[np.ndarray, " entries"]
_BOUNDS = (-1.0, keys.LOWER_BOUNDS, "lb_tensor"), (1.0, keys.UPPER_BOUNDS, "ub_tensor")


class Conic:
    """On patterns that no value of the parameters can change, so that later solves share them.

    A program of CVXPY's backend DIFFENGINE has no tensors to tell those, so its present ones serve.
    """

    def __init__(self, data: Record) -> None:
        self._program = program = data[keys.PARAM_PROB]
        if not data[keys.C].size:  # every variable has gone, and a problem needs one
            self._program, A = None, np.zeros((data[keys.B].size, 1))
            self.problem = Problem([0], A, data[keys.B], cones_of(program))
            return
        self._bounded = [_bounded(data[key], getattr(program, n, None)) for _, key, n in _BOUNDS]
        A, P = data[keys.A], _symmetric_part(data[keys.P]) if keys.P in data else None
        if program.parameters and isinstance(program, ParamConeProg):
            tensors = tensors_of(program)
            A, P = _on_pattern(tensors.A, A), None if P is None else _on_pattern(tensors.P, P)
        cols, signs = (
            np.concatenate(self._bounded),
            np.repeat([-1.0, 1], list(map(len, self._bounded))),
        )
        if len(cols):
            bounds = sp.coo_array((signs, (np.arange(len(cols)), cols)), (len(cols), A.shape[1]))
            A = sp.vstack([sp.csr_array(A), bounds], format="csr")
        cones = [*cones_of(program), Nonnegative(len(cols))]
        # With NumPy's arrays as in `again`, so that JAX sees the same call.
        self.problem = jax.tree.map(np.asarray, Problem(data[keys.C], A, self._b(data), cones, P))
        self._signs = signs

    @functools.cached_property
    def _A(self) -> "_Slots":
        return _Slots(self.problem._structure.A)

    @functools.cached_property
    def _P(self) -> "_Slots | None":
        return _Slots(P) if (P := self.problem._structure.P) else None

    def _b(self, data: Record) -> Values:
        pairs = zip(_BOUNDS, self._bounded, strict=True)
        bounds = (sign * data[key][cols] for (sign, key, _), cols in pairs if len(cols))
        return np.concatenate([data[keys.B], *bounds])

    def again(self, data: Record) -> Problem | None:
        """With new numbers, far sooner. None if they need the checks of a new problem."""
        if data[keys.PARAM_PROB] is not self._program:
            return None
        c, b, A = np.array(data[keys.C], float), self._b(data), self._A.values(data[keys.A])
        P = self._P.values(data[keys.P]) if self._P else None
        if A is None or (self._P and P is None):
            return None
        if self._P and P is not None:
            P = (P + P[self._P.by_columns]) / 2
        A[len(A) - len(self._signs) :] = self._signs
        if not all(np.isfinite(v).all() for v in (c, b, A, P) if v is not None):
            return None
        return with_fields(self.problem, c=c, b=b, _A=A, _P=P)


class _Slots:
    """Finds the place of each entry of a matrix in a pattern."""

    def __init__(self, pattern: Pattern) -> None:
        (rows, cols), self._height = pattern.coordinates(), pattern.shape[0]
        self.by_columns = np.argsort(cols, kind="stable")
        self._keys = np.append((cols * self._height + rows)[self.by_columns], -1)

    def values(self, matrix: sp.sparray) -> Values | None:
        """None if one has none."""
        matrix, size = matrix.tocsc(), len(self.by_columns)
        starts = np.arange(matrix.shape[1]) * self._height
        keys = np.repeat(starts, np.diff(matrix.indptr)) + matrix.indices
        found = np.searchsorted(self._keys[:-1], keys)
        if not np.array_equal(self._keys[found], keys):
            return None
        return np.bincount(self.by_columns[found], matrix.data, size).astype(float)


def _bounded(bounds: Values | None, tensor: sp.sparray | None) -> Indices:
    """The variables that have such a bound, or may have."""
    if bounds is None:
        return np.zeros(0, int)
    is_bounded = np.isfinite(bounds)
    if tensor is not None:
        is_bounded[sp.coo_array(tensor[:, :-1]).row] = True
    return np.flatnonzero(is_bounded)


def shared_by_repeated_equations(z: Values, data: Record) -> Values:
    """The solve keeps one copy of an equation. An equation of symmetric matrices has two of each,
    and people expect its multiplier to be symmetric, so every copy gets an equal share.
    """
    count, A = data["n_eq"], data[keys.A]
    if count < 2:
        return z
    marks = (A @ np.cos(np.arange(A.shape[1])))[:count] + 1j * data[keys.B][:count]
    _, first, group = np.unique(marks, return_index=True, return_inverse=True)
    if len(first) == count or ((rows := A.tocsr()[:count]) != rows[first[group]]).nnz:
        return z
    return np.append((np.bincount(group, z[:count]) / np.bincount(group))[group], z[count:])


def _symmetric_part(P: sp.sparray) -> sp.sparray:
    by_rows, by_columns = P.tocsr(), P.tocsc()
    names = "indptr", "indices", "data"
    is_symmetric = all(np.array_equal(getattr(by_rows, k), getattr(by_columns, k)) for k in names)
    return by_rows if is_symmetric and by_rows.data.all() else (P + P.T) / 2


def _on_pattern(pattern: sp.coo_array, matrix: sp.sparray) -> sp.coo_array:
    matrix = sp.coo_array(matrix)
    where = np.append(pattern.row, matrix.row), np.append(pattern.col, matrix.col)
    return sp.coo_array((np.append(pattern.data, matrix.data), where), pattern.shape)
