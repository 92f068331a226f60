"""The engine's own steps, for a trace that is known to be for the engine."""

from collections.abc import Hashable, Sequence

import jax
from jax.extend.core import Primitive
from jaxtyping import Array, ArrayLike

# JAX's caches of traces tell the two apart.
is_for_the_engine = jax.make_user_context(default_value=False)
_kernel = Primitive("nsipm_kernel")
_kernel.multiple_results = True
_kernel.def_abstract_eval(
    lambda *_, results, **__: [jax.core.ShapedArray(r.shape, r.dtype) for r in results]
)


def kernel(
    name: str,
    results: Sequence[jax.ShapeDtypeStruct],
    *args: Sequence[ArrayLike],
    operands: Hashable = (),
) -> list[Array]:
    """It takes lists of arrays, each of which the step sees as one flat array."""
    leaves, counts = [array for arrays in args for array in arrays], tuple(map(len, args))
    return _kernel.bind(
        *leaves, name=name, operands=operands, counts=counts, results=tuple(results)
    )
