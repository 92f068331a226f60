"""Choosing who runs a function on one device: the engine if it can, and otherwise XLA."""

import functools
import logging
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir
from jaxtyping import Array

from . import environment, xla
from .batch import Batch
from .callback import through_host
from .engine.compile import ANNOUNCES
from .engine.graph import Unsupported
from .engine.handles import TYPES, Handle
from .engine.library import TARGET, library
from .function import Function, Type, on_one_device
from .notices import EngineWarning, warn
from .templates import template_for

Run = Callable[..., list[Array]]
GPUS: tuple[str, ...] = "cuda", "rocm"
CROSSING = 256  # items for each of the host's threads, from which XLA on a GPU should be faster
_FEWEST_IN_LANES = 3  # fewer items are quicker one by one


class _Lacking(Unsupported):
    """The user has not asked for XLA."""


def lower(
    ctx: mlir.LoweringRuleContext,
    args: Sequence[Any],
    function: Function,
    batch: Batch,
    platform: str | None,
) -> Any:
    """`platform` is None for a device that is not known to have float64, such as a TPU."""
    types, x64 = cast(Sequence[ShapedArray], ctx.avals_in), _has_64_bits(function, platform)
    try:
        if ctx.module_context.lowering_parameters.for_export:
            raise Unsupported("the program is exported")
        shape = batch.shape(types)
        program = program_for(function, batch, math.prod(shape), platform)
        ctx.module_context.add_keepalive(program)
        run = _on_engine(program, function, batch, shape, is_remote=platform in GPUS)
    except Unsupported as reason:
        if isinstance(reason, _Lacking):
            warn(
                f"nsipm_jax runs on XLA, which is far slower, since {reason}. "
                "NSIPM_NATIVE=0 silences this.",
                EngineWarning,
            )
        line = f"Running on XLA, since {reason}."
        logging.getLogger("nsipm_jax").info(line)
        run = xla.runner(function, batch, x64, platform == "cpu", line)
    with on_one_device(x64):
        local = [ShapedArray(each.shape, each.dtype) for each in types]
        # A symbolic length has the integer type of JAX's mode, which may just have changed.
        kind = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64 if x64 else 32))
        lengths = [stablehlo.convert(kind, length) for length in ctx.dim_var_values]
        return mlir.lower_fun(run)(ctx.replace(avals_in=local, dim_var_values=lengths), *args)


def _check_side(function: Function, items: float) -> None:
    """Raises unless a GPU's work, of so many items for each of the host's threads, goes there."""
    side = environment.choice("NSIPM_RUN_ON", "host", "device")
    if function.source.traits.is_tiny:
        raise Unsupported("the function is not worth a callback")
    if side == "device":
        raise Unsupported("NSIPM_RUN_ON is device")
    if side is None and items >= CROSSING:
        raise Unsupported("the batch is large enough for the GPU")


def _has_64_bits(function: Function, platform: str | None) -> bool:
    """A solve is bound by memory and by launches, so they cost little even on a GPU."""
    return function.source.x64 or (platform is not None and os.environ.get("NSIPM_FLOAT32") != "1")


def program_for(function: Function, batch: Batch, items: int, platform: str | None) -> Handle:
    """Raises `Unsupported` if the work is for XLA."""
    if platform is None:
        raise Unsupported("the device is neither a CPU nor a GPU")
    if not _has_64_bits(function, platform):
        raise Unsupported("NSIPM_FLOAT32 is 1")
    engine, has_many = library(), items >= _FEWEST_IN_LANES
    if platform in GPUS:
        _check_side(function, items / engine.threads)
    batched = tuple(map(any, zip(*batch.levels, strict=True))) or (False,) * len(function.inputs)

    def linked() -> "Handle | str":
        try:
            template, known = template_for(engine, function)
            known = known | {ANNOUNCES: function.is_verbose}
            names = function.input_names, function.output_names
            return Handle(engine, template.linked(engine, known, *names, batched, has_many))
        except Unsupported as reason:
            return str(reason)

    if isinstance(program := function.once((batched, has_many), linked), str):
        raise _Lacking(program)
    return program


def _on_engine(
    program: Handle, function: Function, batch: Batch, shape: tuple[int, ...], is_remote: bool
) -> Run:
    lead = (math.prod(shape),) if shape else ()
    types = [Type(lead + each.shape, native(each.dtype)) for each in function.outputs]

    def call(*args: Array) -> Sequence[Array]:
        engine = jax.ffi.ffi_call(TARGET, types, has_side_effect=function.is_verbose)
        return engine(program.words, *args)

    def run(*args: Array) -> list[Array]:
        args = tuple(arg.astype(native(arg.dtype)) for arg in batch.flattened(args))
        results = (through_host(call) if is_remote else call)(*args)
        pairs = zip(results, function.outputs, strict=True)
        return [result.reshape(shape + each.shape).astype(each.dtype) for result, each in pairs]

    return run


@functools.cache
def native(dtype: np.dtype[np.generic]) -> np.dtype[np.generic]:
    """A type that the engine reads and writes, and that holds every value of this one."""
    if dtype in TYPES:
        return dtype
    return np.dtype(np.float32 if jnp.issubdtype(dtype, jnp.floating) else np.int64)
