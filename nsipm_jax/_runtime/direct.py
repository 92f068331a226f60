"""Outside `jit`, a function goes straight to the engine, and XLA compiles nothing."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from . import lowering
from .arrays import default_device, handed_over
from .batch import Batch
from .engine.graph import Unsupported
from .function import Function


def runner(
    function: Function, batch: Batch, args: Sequence[ArrayLike]
) -> Callable[..., list[Array]] | None:
    """For such arguments. None unless they are on one CPU device, and the engine can run it."""
    placed = {arg.sharding for arg in args if getattr(arg, "committed", False)}  # type: ignore[union-attr]
    devices = {device for sharding in placed for device in sharding.device_set}
    device = next(iter(devices)) if devices else default_device()
    has_mesh = not jax.sharding.get_abstract_mesh().empty or any(hasattr(s, "mesh") for s in placed)
    if has_mesh or len(devices) > 1 or device.platform != "cpu" or "cpu" in lowering.GPUS:
        return None
    items = math.prod(shape := batch.shape(args))
    try:
        program = lowering.program_for(function, batch, items, "cpu")
    except Unsupported:
        return None

    def run(*args: ArrayLike) -> list[Array]:
        pairs = zip(args, function.inputs, strict=True)
        arrays = [np.asarray(arg, lowering.native(kind.dtype), "C") for arg, kind in pairs]
        if shape:
            arrays = [np.asarray(v, order="C") for v in batch.flattened(arrays, np)]
        results = [np.empty(shape + t.shape, lowering.native(t.dtype)) for t in function.outputs]
        program.run(arrays, results, items)
        return [
            handed_over(result.astype(kind.dtype, copy=False), device, bool(placed))
            for result, kind in zip(results, function.outputs, strict=True)
        ]

    return run
