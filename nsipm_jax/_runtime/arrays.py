"""From NumPy's arrays to JAX's, in a tenth of the time that `jax.device_put` takes."""

import functools
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxlib.xla_client import batched_device_put
from jaxtyping import Array

from .cpu import Device


def default_device() -> Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def handed_over(array: np.ndarray, device: Device, is_committed: bool = False) -> Array:
    """The result may share its memory."""
    kind, sharding = _type(array.shape, array.dtype), _sharding(device)
    return batched_device_put(kind, sharding, [array], [device], is_committed, enable_x64=True)


def on_device(array: np.ndarray) -> Array:
    """A copy. `jnp.asarray` would compile one for each new shape."""
    copy = np.array(array, jax.dtypes.canonicalize_dtype(array.dtype), order="C")
    return handed_over(copy, default_device())


def namespace(*arrays: Any) -> ModuleType:
    """NumPy where it serves, since XLA would compile each operation for each new shape."""
    are_free = not any(
        isinstance(v, jax.core.Tracer) or getattr(v, "committed", False) for v in arrays
    )
    return np if are_free else jnp


_sharding = functools.cache(jax.sharding.make_single_device_sharding)


@functools.lru_cache(256)
def _type(shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> jax.core.ShapedArray:
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return jax.core.ShapedArray(shape, dtype)
