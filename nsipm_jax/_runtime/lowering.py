"""Choosing who runs a function on one device: the engine or its kernels, or else XLA."""

import functools
import logging
import math
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar, cast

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
from .engine.handles import TYPES, Handle, Words
from .engine.library import TARGET, Library, library
from .function import Function, Type, on_one_device
from .gpu.program import Kernels
from .notices import EngineWarning, warn
from .templates import template_for

T = TypeVar("T")
Run = Callable[..., list[Array]]
GPUS: tuple[str, ...] = "cuda", "rocm"
CROSSING = 16  # items for each of the host's threads, from which the GPU is faster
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
        items = math.prod(shape)
        kernels = _kernels_for(function, batch, items, platform) if platform in GPUS else None
        program = kernels or program_for(function, batch, items, platform)
        ctx.module_context.add_keepalive(program)
        run = _on_engine(program, function, batch, shape, platform in GPUS)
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


def _kernels_for(
    function: Function, batch: Batch, items: int, platform: str | None
) -> Kernels | None:
    """None if a GPU's work goes to the host. Raises `Unsupported` if it is for XLA."""
    engine = _engine_for(function, platform)
    side = environment.choice("NSIPM_RUN_ON", "host", "device")
    if function.source.traits.is_tiny:
        raise Unsupported("the function is not worth a callback")
    if side == "host" or (side is None and items < CROSSING * engine.threads):
        return None
    batched = _batched(function, batch)

    def made() -> Kernels:
        types = ([native(t.dtype) for t in each] for each in (function.inputs, function.outputs))
        return Kernels(engine, _linked(engine, function, batched, False, True), *types)

    kernels = _once(function, ("GPU", batched), made)
    if not isinstance(kernels, str):
        return kernels
    if side == "device":
        raise Unsupported(f"NSIPM_RUN_ON is device, and {kernels}")
    logging.getLogger("nsipm_jax").info("Running on the host, since %s.", kernels)
    return None


def _has_64_bits(function: Function, platform: str | None) -> bool:
    """A solve is bound by memory and by launches, so they cost little even on a GPU."""
    return function.source.x64 or (platform is not None and os.environ.get("NSIPM_FLOAT32") != "1")


def _engine_for(function: Function, platform: str | None) -> Library:
    if platform is None:
        raise Unsupported("the device is neither a CPU nor a GPU")
    if not _has_64_bits(function, platform):
        raise Unsupported("NSIPM_FLOAT32 is 1")
    return library()


def program_for(function: Function, batch: Batch, items: int, platform: str | None) -> Handle:
    """For the CPU. Raises `Unsupported` if the work is for XLA."""
    engine = _engine_for(function, platform)
    key = _batched(function, batch), items >= _FEWEST_IN_LANES
    program = _once(function, key, lambda: Handle(engine, _linked(engine, function, *key)))
    if isinstance(program, str):
        raise _Lacking(program)
    return program


def _batched(function: Function, batch: Batch) -> tuple[bool, ...]:
    return tuple(map(any, zip(*batch.levels, strict=True))) or (False,) * len(function.inputs)


def _linked(
    engine: Library,
    function: Function,
    batched: Sequence[bool],
    has_many: bool,
    is_for_gpu: bool = False,
) -> Words:
    template, known = template_for(engine, function)
    known = known | {ANNOUNCES: function.is_verbose}
    names = function.input_names, function.output_names
    return template.linked(engine, known, *names, batched, has_many, is_for_gpu)


def _once(function: Function, key: Hashable, make: Callable[[], T]) -> T | str:
    """Or why it cannot be made."""

    def attempt() -> T | str:
        try:
            return make()
        except Unsupported as reason:
            return str(reason)

    return function.once(key, attempt)


def _on_engine(
    program: Handle | Kernels,
    function: Function,
    batch: Batch,
    shape: tuple[int, ...],
    is_on_gpu: bool,
) -> Run:
    lead = (math.prod(shape),) if shape else ()
    types = [Type(lead + each.shape, native(each.dtype)) for each in function.outputs]

    def call(*args: Array) -> Sequence[Array]:
        if isinstance(program, Kernels):
            return program(args, types, math.prod(shape))
        if is_on_gpu:
            return through_host(functools.partial(program.run, items=math.prod(shape)), args, types)
        engine = jax.ffi.ffi_call(TARGET, types, has_side_effect=function.is_verbose)
        return engine(program.words, *args)

    def run(*args: Array) -> list[Array]:
        args = tuple(arg.astype(native(arg.dtype)) for arg in batch.flattened(args))
        pairs = zip(call(*args), function.outputs, strict=True)
        return [result.reshape(shape + each.shape).astype(each.dtype) for result, each in pairs]

    return run


@functools.cache
def native(dtype: np.dtype[np.generic]) -> np.dtype[np.generic]:
    """A type that the engine reads and writes, and that holds every value of this one."""
    if dtype in TYPES:
        return dtype
    return np.dtype(np.float32 if jnp.issubdtype(dtype, jnp.floating) else np.int64)
