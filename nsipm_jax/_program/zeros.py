"""Dense arrays that hold sparse matrices, and whose values are known."""

import dataclasses
import functools
import weakref
from collections.abc import Callable

import numpy as np

from .._algebra.matrix import Pattern
from .._algebra.types import Floats
from .._algebra.vectors import on_device
from .._model.fields import with_fields
from .._model.inputs import is_traced
from .._model.problem import FIELDS, Problem, Structure
from .compiled import STRUCTURES_KEPT

_LEAST_CELLS, _MOST_DENSITY = 2000, 0.1  # otherwise the dense solver is about as fast


class _Zeros:
    """Of one matrix. Only its first pattern is used, so zeros that move cost one trace at most."""

    def __init__(self, name: str, dense: Pattern, owner: Structure | None) -> None:
        self._is_symmetric, self._pattern = name == "P", dense
        self._last: tuple[Callable[[], Floats | None], Floats | None] | None = None

    def nonzeros(self, given: Floats) -> tuple[Pattern, Floats] | None:
        if (last := self._last) is None or last[0]() is not given:
            last = self._last = weakref.ref(given), self._values(np.asarray(given))
        return None if last[1] is None else (self._pattern, last[1])

    def _values(self, matrix: np.ndarray) -> Floats | None:
        count = np.count_nonzero(matrix)
        if self._last is None and 0 < count <= _MOST_DENSITY * matrix.size:
            used = (matrix != 0) | (self._is_symmetric and matrix.T != 0)
            self._pattern = Pattern(self._pattern.shape, np.argwhere(used).astype(np.int32))
        if self._pattern.is_dense:
            return None
        values = matrix[tuple(self._pattern.coordinates())]
        return on_device(values) if np.count_nonzero(values) == count else None


_zeros = functools.lru_cache(STRUCTURES_KEPT)(_Zeros)
_replaced = functools.lru_cache(STRUCTURES_KEPT)(dataclasses.replace)


def nonzeros_of(
    name: str, pattern: Pattern, values: Floats, owner: Structure | None = None
) -> tuple[Pattern, Floats] | None:
    """None if the matrix is best left as it is. A traced one has a derivative in every entry."""
    if not pattern.is_dense or pattern.size < _LEAST_CELLS or is_traced(values):
        return None
    return _zeros(name, pattern, owner).nonzeros(values)


def without_known_zeros(problem: Problem) -> Problem:
    """Those of P matter only if A is sparse."""
    for name in "" if problem._structure.outline else "AP":
        structure, field = problem._structure, FIELDS[name]
        pattern = getattr(structure, name)
        if pattern and (found := nonzeros_of(name, pattern, getattr(problem, field), structure)):
            structure = _replaced(structure, **{name: found[0]})
            problem = with_fields(problem, **{field: found[1]}, _structure=structure)
        if structure.A.is_dense:
            break
    return problem
