"""Outside `jit`, a function goes straight to the engine, and XLA compiles nothing."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from . import lowering
from .arrays import default_device, handed_over
from .batch import Batch
from .engine.graph import Unsupported
from .function import Function


def run(function: Function, batch: Batch, args: Sequence[ArrayLike]) -> list[Array] | None:
    """None unless the arguments are on one CPU device, and the engine can run it."""
    placed = {arg.sharding for arg in args if getattr(arg, "committed", False)}  # type: ignore[union-attr]
    devices = {device for sharding in placed for device in sharding.device_set}
    device = next(iter(devices)) if devices else default_device()
    has_mesh = not jax.sharding.get_abstract_mesh().empty or any(hasattr(s, "mesh") for s in placed)
    if has_mesh or len(devices) > 1 or device.platform != "cpu" or "cpu" in lowering.GPUS:
        return None
    pairs = zip(args, function.inputs, strict=True)
    arrays = [np.asarray(arg, lowering.native(kind.dtype), "C") for arg, kind in pairs]
    shape = batch.shape(arrays)
    try:
        program = lowering.program_for(function, batch, math.prod(shape), "cpu")
    except Unsupported:
        return None
    if shape:
        arrays = [np.asarray(v, order="C") for v in batch.flattened(arrays, np)]
    results = [np.empty(shape + kind.shape, lowering.native(kind.dtype)) for kind in function.outputs]
    program.run(arrays, results, math.prod(shape))
    return [
        handed_over(result.astype(kind.dtype, copy=False), device, bool(placed))
        for result, kind in zip(results, function.outputs, strict=True)
    ]
