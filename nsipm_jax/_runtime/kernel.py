"""A function that the engine has one instruction for, and that JAX computes everywhere else."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, Integer

Operand = int | Integer[np.ndarray, "..."]
_kernel = Primitive("nsipm_kernel")
_kernel.multiple_results = True


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """It takes lists of arrays, each of which the instruction sees as one flat array.

    Args:
        name: The instruction.
        operands: Gives the instruction's further operands.
        in_jax: Gives the same results by JAX. Only the form that runs is ever prepared.
    """

    name: str
    operands: Callable[[], Sequence[Operand]] = dataclasses.field(repr=False)
    in_jax: Callable[..., Sequence[Array]] = dataclasses.field(repr=False)

    def __call__(
        self, results: Sequence[jax.ShapeDtypeStruct], *args: Sequence[Array]
    ) -> list[Array]:
        leaves = [array for arrays in args for array in arrays]
        lengths = tuple(map(len, args))
        return _kernel.bind(*leaves, kernel=self, lengths=lengths, results=tuple(results))


def _in_jax(*leaves: Array, kernel: Kernel, lengths: Sequence[int], **_: object) -> list[Array]:
    arrays = iter(leaves)
    return list(kernel.in_jax(*([next(arrays) for _ in range(n)] for n in lengths)))


def _batch(
    args: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int]]:
    results = jax.vmap(lambda *leaves: _in_jax(*leaves, **params), axes)(*args)
    return results, [0] * len(results)


_kernel.def_abstract_eval(
    lambda *_, results, **__: [jax.core.ShapedArray(r.shape, r.dtype) for r in results]
)
mlir.register_lowering(_kernel, mlir.lower_fun(_in_jax))
batching.primitive_batchers[_kernel] = _batch
