"""Dense arrays that hold sparse matrices, and whose values are known."""

import dataclasses

import numpy as np

from .._algebra.matrix import Pattern
from .._algebra.types import Floats
from .._model.fields import with_fields
from .._model.inputs import is_traced
from .._model.problem import FIELDS, Problem
from .._runtime.arrays import on_device

_LEAST_CELLS, _MOST_DENSITY = 2000, 0.1  # otherwise the dense solver is about as fast


def nonzeros_of(name: str, pattern: Pattern, values: Floats) -> tuple[Pattern, Floats] | None:
    """None if the matrix is best left as it is. A traced one has a derivative in every entry."""
    if not pattern.is_dense or pattern.size < _LEAST_CELLS or is_traced(values):
        return None
    used = (matrix := np.asarray(values)) != 0
    if not 0 < np.count_nonzero(used) <= _MOST_DENSITY * matrix.size:
        return None
    cells = np.flatnonzero(used | used.T if name == "P" else used)
    indices = np.stack(np.divmod(cells, matrix.shape[1]), 1, dtype=np.int32)
    return Pattern(pattern.shape, indices), on_device(matrix.take(cells))


def without_known_zeros(problem: Problem) -> Problem:
    """Those of P matter only if A is sparse."""
    for name in "AP":
        structure, field = problem._structure, FIELDS[name]
        pattern = getattr(structure, name)
        if pattern and (found := nonzeros_of(name, pattern, getattr(problem, field))):
            structure = dataclasses.replace(structure, **{name: found[0]})
            problem = with_fields(problem, **{field: found[1]}, _structure=structure)
        if structure.A.is_dense:
            break
    return problem
