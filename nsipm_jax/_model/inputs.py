"""Checking the arrays that users hand over, and splitting them into pattern and values."""

import functools
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Array, Float

from .._algebra.matrix import Pattern
from .._algebra.types import Floats, Index
from .._runtime.arrays import on_device
from .._runtime.notices import PrecisionWarning, warn

# What a user may hand over, before it is checked: an array, nested lists, or for a matrix one of
# SciPy's or JAX's sparse types, which share no base class.
Given: TypeAlias = Any
MatrixLike: TypeAlias = Any
INFINITIES = np.inf, -np.inf
_LARGEST_DENSIFIED = 10**6


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


@functools.cache
def _warn_of_precision() -> None:
    warn(
        "nsipm_jax was given float64 data, but JAX is in 32-bit mode, so the data and "
        "the results are rounded to float32. For full accuracy, first call "
        'jax.config.update("jax_enable_x64", True).',
        PrecisionWarning,
    )


def numbers(name: str, value: Given, infinities: tuple[float, ...] = ()) -> Floats:
    """`value` as an array of floats. It is checked for NaN unless it is traced."""
    if isinstance(value, jax.core.Tracer) and value.dtype.kind == "f" and not value.weak_type:
        return value
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not an array of numbers: {error}") from None
    if not array.dtype.isnative:  # as MATLAB files can be
        array = array.astype(array.dtype.newbyteorder("="))
    is_float = array.dtype.kind == "f" or jnp.issubdtype(array.dtype, jnp.floating)
    if not is_float and array.dtype.kind not in "biu":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}")
    if isinstance(array, np.ndarray):
        if array.dtype == np.longdouble:  # JAX has none
            with np.errstate(over="ignore"):
                array = array.astype(float)
        if (bad := ~np.isfinite(array)).any() and (bad := bad & ~np.isin(array, infinities)).any():
            where = f" at index {np.argwhere(bad)[0].tolist()}" if array.ndim else ""
            found = "NaN" if np.isnan(array[bad][0]) else array[bad][0]
            raise ValueError(f"{name} holds {found}{where}")
        if (
            isinstance(value, np.ndarray)
            and min(value.itemsize, 8) > jax.dtypes.canonicalize_dtype(float).itemsize
            and is_float
        ):
            _warn_of_precision()
        return on_device(array if is_float else array.astype(float))
    return jnp.asarray(array, None if is_float else float)


def vector(
    name: str, value: Given, size: int, reason: str, infinities: tuple[float, ...] = ()
) -> Float[Array, " size"]:
    array = numbers(name, value, infinities)
    if array.shape != (size,):
        raise ValueError(
            f"{name} has shape {array.shape}, but {reason}, so it must be ({size},). "
            "To solve a batch, use jax.vmap."
        )
    return array


def is_sparse(value: object) -> bool:
    # By name, since importing jax.experimental.sparse slows the command's start.
    return sp.issparse(value) or type(value).__name__ in ("BCOO", "BCSR")


def to_coo(matrix: MatrixLike) -> sp.coo_array:
    return sp.coo_array(matrix.astype(matrix.dtype.newbyteorder("="), copy=False))


def by_rows(value: MatrixLike) -> MatrixLike:
    """A SciPy matrix in the form that is quickest to read, and anything else as it is."""
    if not sp.issparse(value) or value.ndim != 2:
        return value
    return (value if value.dtype.isnative else to_coo(value)).tocsr()


def _triplets(name: str, value: MatrixLike) -> tuple[Index, Index, Array | np.ndarray]:
    if len(value.shape) != 2:
        raise ValueError(f"{name} must be a matrix, not of shape {value.shape}")
    if sp.issparse(value):
        value = by_rows(value)
        rows = np.repeat(np.arange(value.shape[0]), np.diff(value.indptr))
        return rows, value.indices[: rows.size].astype(np.int64), value.data[: rows.size]
    if value.n_batch or value.n_dense:
        raise ValueError(f"{name} must have no batch or dense dimensions; use jax.vmap")
    value = value.to_bcoo() if hasattr(value, "to_bcoo") else value
    if is_traced(value.indices):
        return value.indices[:, 0], value.indices[:, 1], value.data
    rows, cols = np.asarray(value.indices, np.int64).T
    real = (rows < value.shape[0]) & (cols < value.shape[1])  # BCOO pads past the end
    data = value.data if is_traced(value.data) else np.asarray(value.data)
    return rows[real], cols[real], data[real]


def pattern_of(name: str, value: MatrixLike, symmetric: bool = False) -> Pattern:
    """The stored entries of a sparse matrix, by rows; all the entries of a dense one."""
    if not is_sparse(value):
        shape = numbers(name, value).shape
        if len(shape) != 2:
            raise ValueError(f"{name} must be a matrix, not of shape {shape}")
        return Pattern((shape[0], shape[1]))
    rows, cols, _ = _triplets(name, value)
    m, n = map(int, value.shape)
    if is_traced(rows):
        if m * n > _LARGEST_DENSIFIED:
            raise ValueError(
                f"the indices of {name} are traced, so its pattern is unknown. Build "
                f"the Problem outside jit, and call problem.replace({name}=...) inside."
            )
        return Pattern((m, n))
    if symmetric and m == n:
        rows, cols = np.append(rows, cols), np.append(cols, rows)
    cells = rows * n + cols
    if np.any(cells[1:] <= cells[:-1]):
        cells.sort()
        rows, cols = np.divmod(cells[np.diff(cells, prepend=-1) > 0], n)
    return Pattern((m, n), np.stack([rows, cols], 1, dtype=np.int32))


def values_on(name: str, value: MatrixLike, pattern: Pattern) -> Floats:
    """The numbers of a matrix, laid out on a pattern that must cover its nonzeros."""
    shape = value.shape if hasattr(value, "shape") else numbers(name, value).shape
    if not pattern.is_dense and shape == (pattern.size,):
        return numbers(name, value)
    if tuple(shape) != pattern.shape:
        raise ValueError(f"{name} has shape {shape}, but must have {pattern.shape}")
    if pattern.is_dense:
        return numbers(name, value.todense() if is_sparse(value) else value)
    if not is_sparse(value):
        if not is_traced(value):
            return values_on(name, sp.coo_array(np.asarray(value)), pattern)
        dense, where = numbers(name, value), tuple(pattern.coordinates())
        # A nonzero outside the pattern cannot raise here: NaN makes it invalid data.
        stray = jnp.any(dense.at[where].set(0) != 0)
        return jnp.where(stray, jnp.nan, dense[where])

    rows, cols, data = _triplets(name, value)
    m, n = pattern.shape
    is_in_order = not is_traced((rows, data)) and all(
        map(np.array_equal, (rows, cols), pattern.indices.T)  # type: ignore[union-attr]
    )
    if is_in_order and np.isfinite(data).all():
        return numbers(name, data)
    xp: ModuleType = jnp if is_traced(rows) else np
    known = xp.append(pattern.coordinates().T @ [n, 1], m * n)
    keys = xp.minimum(xp.minimum(rows, m).astype(known.dtype) * n + cols, m * n)
    slots = xp.searchsorted(known, keys)
    stray = known[slots] != keys
    if is_traced((rows, data)):
        data = jnp.asarray(data, jnp.result_type(data, float))
        values = jnp.zeros(pattern.size, data.dtype).at[slots].add(data * ~stray)
        return jnp.where(jnp.any(stray & (data != 0)), jnp.nan, values)
    for bad, what in (
        (~np.isfinite(data), "NaN or infinity"),
        (stray & (data != 0), "a nonzero outside the problem's sparsity pattern"),
    ):
        if bad.any():
            raise ValueError(f"{name} holds {what} at [{rows[bad][0]}, {cols[bad][0]}]")
    sums = np.zeros(pattern.size + 1, data.dtype)
    np.add.at(sums, slots, data)
    return numbers(name, sums[:-1])


def check_symmetric(name: str, values: Floats, pattern: Pattern) -> None:
    if is_traced(values) or pattern.size == 0:
        return
    entries = np.asarray(values, float).ravel()
    if np.array_equal(entries, mirrored := entries[pattern.mirror]):
        return
    (rows, cols), largest = pattern.coordinates(), np.abs(entries).max()
    eps = float(jnp.finfo(values.dtype).eps)
    root = np.sqrt(np.bincount(rows, np.abs(entries) * (rows == cols)))
    # Rounding seldom leaves a zero on one side, so a large entry elsewhere does not excuse that.
    size = np.where(mirrored == 0, root[rows] * root[cols], largest)
    excess = np.abs(entries - mirrored) - np.maximum(eps**0.6 * size, eps * largest)
    if excess[worst := excess.argmax()] > 0:
        raise ValueError(
            f"{name} is not symmetric: entries [{rows[worst]}, {cols[worst]}] and "
            f"[{cols[worst]}, {rows[worst]}] differ. Give the full matrix, not a triangle."
        )
