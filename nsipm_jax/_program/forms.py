"""Whether a matrix is taken as dense follows its entries, and not the container that it came in."""

import dataclasses
import functools
import math
import weakref

import jax
import numpy as np

from .._algebra.factors import CONDENSED, Form, has_form
from .._algebra.matrix import Pattern
from .._algebra.types import Floats
from .._model.fields import with_fields
from .._model.inputs import is_traced
from .._model.problem import FIELDS, Problem, Structure, fields_of
from .._runtime.arrays import namespace, on_device
from .._runtime.routine import STRUCTURES_KEPT

_LEAST_CELLS, _MOST_DENSITY = 2000, 0.1  # otherwise the dense solver is about as fast
_FILLED = 0.6  # the share of the cells of A and P from which the dense solver is faster
_MOST_FOLDED = 160  # variables; the bounds of more would fill much memory with zeros
Stored = tuple[Pattern, Floats]
_scanned: dict[tuple[str, int], Stored | None] = {}  # for each array that lives and cannot change


def nonzeros_of(name: str, pattern: Pattern, values: Floats) -> Stored | None:
    """None if the matrix is best left as it is. A traced one has a derivative in every entry."""
    if not pattern.is_dense or pattern.size < _LEAST_CELLS or is_traced(values):
        return None
    if not isinstance(values, jax.Array):
        return _nonzeros(name, values)
    if (key := (name, id(values))) not in _scanned:
        _scanned[key] = _nonzeros(name, np.asarray(values))
        weakref.finalize(values, _scanned.pop, key, None)
    return _scanned[key]


def _nonzeros(name: str, matrix: np.ndarray) -> Stored | None:
    if not 0 < np.count_nonzero(used := matrix != 0) <= _MOST_DENSITY * matrix.size:
        return None
    cells = np.flatnonzero(used | used.T if name == "P" else used)
    indices = np.stack(np.divmod(cells, matrix.shape[1]), 1, dtype=np.int32)
    return Pattern((len(matrix), matrix.shape[1]), indices), on_device(matrix.take(cells))


@functools.lru_cache(STRUCTURES_KEPT)
def _dense_patterns(structure: Structure) -> tuple[Pattern, Pattern | None] | None:
    """If A and P are filled, bounds apart. Matrix cones gain more from the pattern."""
    A, P, (m, n), layout = structure.A, structure.P, structure.A.shape, structure.cones.layout
    entries = A.size + (P.size if P else 0)
    if entries < _FILLED * n * n or any(blocks.form in CONDENSED for blocks in layout):
        return None
    (rows, cols), is_bound = A.coordinates(), np.zeros(m + 1, bool)
    is_bound[structure.cones.sources] = has_form(layout, Form.diagonal) & (n <= _MOST_FOLDED)
    alone = is_bound[rows] & (np.bincount(rows)[rows] == 1)
    if entries - alone.sum() < _FILLED * (m - alone.sum() + n) * n:
        return None
    copies = np.arange(m) if A.copies is None else A.copies.copy()
    copies[rows[alone]] = m + cols[alone]
    return Pattern(A.shape, copies=copies), P and Pattern(P.shape)


def _dense(pattern: Pattern, values: Floats) -> Floats:
    xp = namespace(values)
    if pattern.size == math.prod(pattern.shape):
        return xp.asarray(values).reshape(pattern.shape)
    sources = np.full(pattern.shape, pattern.size)
    sources[tuple(pattern.coordinates())] = np.arange(pattern.size)
    return xp.append(values, np.zeros(1, values.dtype))[sources]


def _with_form(problem: Problem, name: str, form: Stored | None) -> Problem:
    if form is None:
        return problem
    structure = dataclasses.replace(problem._structure, **{name: form[0]})  # type: ignore[arg-type]
    return with_fields(problem, **{FIELDS[name]: form[1]}, _structure=structure)


def in_best_form(problem: Problem) -> Problem:
    """The form of P matters only if A is sparse."""
    *_, A_values, P_values, _, structure = fields_of(problem)
    A, P = structure.A, structure.P
    if (sparse := nonzeros_of("A", A, A_values)) is None and A.is_dense:
        return problem
    problem = _with_form(problem, "A", sparse)
    problem = _with_form(problem, "P", P and nonzeros_of("P", P, P_values))
    if A.is_dense or not (dense := _dense_patterns(problem._structure)):
        return problem
    problem = _with_form(problem, "A", (dense[0], _dense(A, A_values)))
    return _with_form(problem, "P", P and (dense[1], _dense(P, P_values)))  # type: ignore[arg-type]
