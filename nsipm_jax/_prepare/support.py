"""Which entries of b and c are zero, where that could let a semidefinite block fall apart."""

import functools
from typing import NamedTuple

import numpy as np

from .._algebra.factors import Blocks, Form
from .._algebra.types import Floats, Indices, Mask
from .._model.inputs import is_traced
from .._model.problem import Problem, Structure

_LEAST_DIM, _MOST_DENSITY = 1000, 0.4


class Support(NamedTuple):
    """Packed bits, set for the entries that are known to be zero. It is part of a program's key."""

    b: bytes | None = None
    c: bytes | None = None

    def masks(self, m: int, n: int) -> list[Mask]:
        """Which entries of the user's b and c may be nonzero."""
        return [
            np.unpackbits(np.frombuffer(bits or bytes(size), np.uint8), count=size) == 0
            for bits, size in zip(self, (m, n), strict=True)
        ]


def may_fall_apart(blocks: Blocks) -> bool:
    return blocks.form is Form.congruence and blocks.dim >= _LEAST_DIM


def support_of(problem: Problem) -> Support:
    """Traced numbers may be anything, and may have a derivative."""
    structure = problem._structure
    if structure.A.is_dense or not any(map(may_fall_apart, structure.cones.layout)):
        return Support()
    return Support(*map(_zeros, (problem.b, problem.c), _candidates(structure)))


@functools.lru_cache(16)
def _candidates(structure: Structure) -> tuple[list[Indices], list[Indices]]:
    """Of each large block: the rows that are constant, or else the variables that are its rows."""
    (rows, cols), grouping = structure.A.coordinates(), structure.cones
    counts, col = np.bincount(rows, minlength=structure.A.shape[0]), np.zeros_like(grouping.rows)
    col[rows] = cols
    constant, variable = [], []
    for blocks in filter(may_fall_apart, grouping.layout):
        for own in grouping.rows[blocks.indices()]:
            if np.mean(counts[own] > 0) < _MOST_DENSITY:
                constant.append(own[counts[own] == 0])
            elif np.mean(counts[own] == 1) > 1 - _MOST_DENSITY:
                variable.append(col[own[counts[own] == 1]])
    return constant, variable


def _zeros(values: Floats, candidates: list[Indices]) -> bytes | None:
    if not candidates or is_traced(values):
        return None
    is_zero, known = np.asarray(values) == 0, np.zeros(len(values), bool)
    for places in candidates:
        known[places] = is_zero[places] & (is_zero[places].mean() > 1 - _MOST_DENSITY)
    return np.packbits(known).tobytes() if known.any() else None
