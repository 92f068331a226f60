"""Moving numbers between arrays by a table.

XLA would compile for each new shape, which takes longer than a small solve. So outside `jit` NumPy
does it, under differentiation too.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Integer

Shape: TypeAlias = tuple[int, ...]
_gather = Primitive("nsipm_gather")
_gather.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class Gather:
    """The linear map v -> v[index], where a list of arrays counts as one flat vector."""

    inputs: Sequence[Shape]
    outputs: Sequence[Shape]
    index: Integer[np.ndarray, " k"] = dataclasses.field(repr=False)
    is_transposed: bool = False  # so that it puts its inputs at those places among zeros

    def __call__(self, *arrays: Any) -> list[Any]:
        """They must have one type. NumPy's arrays give NumPy's."""
        if all(type(array) is np.ndarray for array in arrays):
            return _moved(np, arrays, self, ())
        return _gather.bind(*arrays, gather=self, batch=())

    def transposed(self) -> "Gather":
        return Gather(self.outputs, self.inputs, self.index, not self.is_transposed)


def _moved(xp: Any, arrays: Sequence[Any], gather: Gather, batch: Shape) -> list[Any]:
    pairs = zip(arrays, gather.inputs, strict=True)
    flat = xp.concatenate([v.reshape(*batch, math.prod(shape)) for v, shape in pairs], -1)
    ends, places = np.cumsum([math.prod(shape) for shape in gather.outputs]), (..., gather.index)
    if not gather.is_transposed:
        moved = flat[places]
    elif xp is np:
        xp.add.at(moved := np.zeros((*batch, ends[-1]), flat.dtype), places, flat)
    else:
        moved = jnp.zeros((*batch, ends[-1]), flat.dtype).at[places].add(flat)
    pieces = zip(xp.split(moved, ends[:-1], -1), gather.outputs, strict=True)
    return [piece.reshape(batch + shape) for piece, shape in pieces]


def _on_xla(*arrays: Array, gather: Gather, batch: Shape) -> list[Array]:
    return _moved(jnp, arrays, gather, batch)


def _call(*arrays: Array, gather: Gather, batch: Shape) -> list[Array]:
    if any(getattr(array, "committed", False) for array in arrays):  # results must stay with them
        return _on_xla(*arrays, gather=gather, batch=batch)
    return jax.device_put(_moved(np, list(map(np.asarray, arrays)), gather, batch))


def _types(*arrays: Any, gather: Gather, batch: Shape) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(batch + shape, arrays[0].dtype) for shape in gather.outputs]


def _zeros(kind: Any) -> np.ndarray:
    return np.zeros(kind.shape, kind.dtype)


def _dense(changes: Sequence[Any]) -> list[Any]:
    return [_zeros(v.aval) if type(v) is ad.Zero else v for v in changes]


def _differentiate(arrays: Any, changes: Any, **how: Any) -> tuple[list[Array], list[Array]]:
    return _gather.bind(*arrays, **how), _gather.bind(*_dense(changes), **how)


def _transpose(weights: Any, *arrays: Any, gather: Gather, batch: Shape) -> list[Array | None]:
    results = _gather.bind(*_dense(weights), gather=gather.transposed(), batch=batch)
    return [r if ad.is_undefined_primal(v) else None for r, v in zip(results, arrays, strict=True)]


def _vectorise(
    arrays: Sequence[Array], axes: Sequence[int | None], *, gather: Gather, batch: Shape
) -> tuple[list[Array], list[int]]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(v.shape[axis] for v, axis in pairs if axis is not None)
    arrays = [
        jnp.broadcast_to(v, (size, *v.shape)) if axis is None else jnp.moveaxis(v, axis, 0)
        for v, axis in pairs
    ]
    return _gather.bind(*arrays, gather=gather, batch=(size, *batch)), [0] * len(gather.outputs)


_gather.def_impl(_call)
_gather.def_abstract_eval(_types)
ad.primitive_jvps[_gather] = _differentiate
ad.primitive_transposes[_gather] = _transpose
batching.primitive_batchers[_gather] = _vectorise
mlir.register_lowering(_gather, mlir.lower_fun(_on_xla))
