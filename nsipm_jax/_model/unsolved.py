"""Making a failure seen where values are used without their status."""

from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._runtime.function import Traits
from .._runtime.host import warn_of
from .._runtime.notices import StatusWarning, warn
from .._runtime.routine import Routine
from .status import Status

T = TypeVar("T")


def known(tree: T) -> T | None:
    """Its numbers, which an eager derivative has too. Under `jit` or `vmap` there are none."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [v.to_concrete_value() if isinstance(v, jax.core.Tracer) else v for v in leaves]
    return None if any(v is None for v in leaves) else jax.tree.unflatten(structure, leaves)


def _message(subject: str, status: Status) -> str:
    return (
        f"{subject} ended as {status.name}, so its values are no solution and its derivative is "
        f"zero. {status.message} To get the statuses, and no warning, call layer.solve."
    )


def _watch(status: Int[Array, ""]) -> Int[Array, ""]:
    warn_of(status, [_message("A layer's problem", each) for each in Status if each])
    return status


_watching = Routine(_watch, lambda status: status, Traits("watch", is_tiny=True))


def watched(values: T, status: Int[Array, "*batch"]) -> T:
    """`values`, whose leading axes are the batch, with a warning if any is no solution."""
    if (codes := known(status)) is not None:
        warn_if_unsolved(codes)
    elif (worst := known(eqxi.unvmap_max(status))) is not None:
        # Under an eager `vmap`, only a reduction over the batch can be read.
        warn_if_unsolved(worst, "An item of the batch")
    else:
        # The values and their derivatives wait for the watch, which keeps it in the program. An
        # effect would too, but JAX calls a program with effects by a slower path.
        always = jnp.vectorize(_watching)(status) >= 0

        def after(v: Array) -> Array:
            return jnp.where(jnp.expand_dims(always, range(always.ndim, v.ndim)), v, 0)

        return jax.tree.map(after, values)
    return values


def warn_if_unsolved(
    status: Int[Array | np.ndarray, "*batch"], subject: str = "The layer's problem"
) -> None:
    if not (codes := np.asarray(status)).any():
        return
    if codes.ndim:
        failed = np.argwhere(codes)
        subject = (
            f"{len(failed)} of {codes.size} items were not solved. That at {failed[0].tolist()}"
        )
    warn(_message(subject, Status(int(codes[codes != Status.optimal][0]))), StatusWarning)
