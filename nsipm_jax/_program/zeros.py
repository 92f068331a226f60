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
    """Of A or P. Only its first pattern is used, so zeros that move cost one trace at most."""

    def __init__(self, structure: Structure, name: str) -> None:
        self._structure, self._name = structure, name
        self._last: tuple[Callable[[], Floats | None], Floats | None] | None = None

    def without(self, problem: Problem) -> Problem:
        field = FIELDS[self._name]
        if is_traced(given := getattr(problem, field)):  # so it has a derivative in every entry
            return problem
        if (last := self._last) is None or last[0]() is not given:
            last = self._last = weakref.ref(given), self._values(np.asarray(given))
        if last[1] is None:
            return problem
        return with_fields(problem, **{field: last[1]}, _structure=self._structure)

    def _values(self, matrix: np.ndarray) -> Floats | None:
        count = np.count_nonzero(matrix)
        if self._last is None and 0 < count <= _MOST_DENSITY * matrix.size:
            used = (matrix != 0) | (self._name == "P" and matrix.T != 0)
            pattern = Pattern((len(used), len(used.T)), np.argwhere(used).astype(np.int32))
            self._structure = dataclasses.replace(self._structure, **{self._name: pattern})  # type: ignore[arg-type]
        if (pattern := getattr(self._structure, self._name)).is_dense:
            return None
        values = matrix[tuple(pattern.coordinates())]
        return on_device(values) if np.count_nonzero(values) == count else None


_zeros = functools.lru_cache(STRUCTURES_KEPT)(_Zeros)


def without_known_zeros(problem: Problem) -> Problem:
    """Those of P matter only if A is sparse."""
    for name in "AP":
        structure = problem._structure
        pattern = getattr(structure, name)
        if pattern and pattern.is_dense and pattern.size >= _LEAST_CELLS and not structure.outline:
            problem = _zeros(structure, name).without(problem)
        if problem._structure.A.is_dense:
            break
    return problem
