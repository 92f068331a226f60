"""Whether a matrix is taken as dense follows its entries, and not the container that it came in."""

import dataclasses
import weakref

import jax
import numpy as np

from .._algebra.factors import CONDENSED
from .._algebra.matrix import Pattern
from .._algebra.types import Floats
from .._model.fields import with_fields
from .._model.inputs import is_traced
from .._model.problem import FIELDS, Problem, Structure
from .._runtime.arrays import namespace, on_device

_LEAST_CELLS, _MOST_DENSITY = 2000, 0.1  # otherwise the dense solver is about as fast
_FILLED = 0.6  # the share of the cells of A and P from which the dense solver is faster
Form = tuple[Pattern, Floats]
_scanned: dict[tuple[str, int], Form | None] = {}  # for each array that lives and cannot change


def nonzeros_of(name: str, pattern: Pattern, values: Floats) -> Form | None:
    """None if the matrix is best left as it is. A traced one has a derivative in every entry."""
    if not pattern.is_dense or pattern.size < _LEAST_CELLS or is_traced(values):
        return None
    if not isinstance(values, jax.Array):
        return _nonzeros(name, values)
    if (key := (name, id(values))) not in _scanned:
        _scanned[key] = _nonzeros(name, np.asarray(values))
        weakref.finalize(values, _scanned.pop, key, None)
    return _scanned[key]


def _nonzeros(name: str, matrix: np.ndarray) -> Form | None:
    if not 0 < np.count_nonzero(used := matrix != 0) <= _MOST_DENSITY * matrix.size:
        return None
    cells = np.flatnonzero(used | used.T if name == "P" else used)
    indices = np.stack(np.divmod(cells, matrix.shape[1]), 1, dtype=np.int32)
    return Pattern((len(matrix), matrix.shape[1]), indices), on_device(matrix.take(cells))


def _is_filled(structure: Structure) -> bool:
    """Matrix cones gain more from presolve, which needs the pattern."""
    (m, n), entries = structure.A.shape, structure.A.size + (structure.P.size if structure.P else 0)
    is_filled = entries >= _FILLED * (m + n) * n
    return is_filled and not any(blocks.form in CONDENSED for blocks in structure.cones.layout)


def _dense(pattern: Pattern, values: Floats) -> Form | None:
    if pattern.indices is None:
        return None
    if pattern.size < (dense := Pattern(pattern.shape)).size:
        xp, sources = namespace(values), np.full(pattern.shape, pattern.size)
        sources[tuple(pattern.indices.T)] = np.arange(pattern.size)
        return dense, xp.pad(values, (0, 1))[sources]
    return dense, namespace(values).asarray(values).reshape(pattern.shape)


def _with_form(problem: Problem, name: str, form: Form | None) -> Problem:
    if form is None:
        return problem
    structure = dataclasses.replace(problem._structure, **{name: form[0]})  # type: ignore[arg-type]
    return with_fields(problem, **{FIELDS[name]: form[1]}, _structure=structure)


def in_best_form(problem: Problem) -> Problem:
    """The form of P matters only if A is sparse."""
    (A, P), given = (problem._structure.A, problem._structure.P), (problem._A, problem._P)
    problem = _with_form(problem, "A", nonzeros_of("A", A, given[0]))
    if problem._structure.A.is_dense:
        return problem
    problem = _with_form(problem, "P", P and nonzeros_of("P", P, given[1]))  # type: ignore[arg-type]
    if A.is_dense or not _is_filled(problem._structure):
        return problem
    problem = _with_form(problem, "A", _dense(A, given[0]))
    return _with_form(problem, "P", (P := problem._structure.P) and _dense(P, problem._P))  # type: ignore[arg-type]
