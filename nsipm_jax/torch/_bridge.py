"""A JAX function as an operation of PyTorch's autograd."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jaxtyping import Array, PyTree

Arrays: TypeAlias = tuple[Array, ...]
Tensors: TypeAlias = tuple[torch.Tensor, ...]
Mask: TypeAlias = tuple[bool, ...]
Axes: TypeAlias = tuple[int | None, ...]
Context: TypeAlias = Any  # autograd's, whose attributes are ours to set


class Function:
    """It keeps what is compiled for it.

    Args:
        f: From settings and arrays, to arrays and a report. Only the arrays have derivatives.
    """

    def __init__(self, f: Callable[[PyTree, Arrays], tuple[Arrays, PyTree]]) -> None:
        self._f = f
        self.run = jax.jit(self._run, static_argnums=0)
        self.pull = jax.jit(lambda pullback, weights: pullback(weights)[0])
        self.gradient = functools.cache(self._gradient)
        self.batched = functools.cache(self._batched)

    def __call__(self, settings: PyTree, tensors: Sequence[torch.Tensor]) -> tuple[Tensors, PyTree]:
        moving = tuple(torch.is_grad_enabled() and tensor.requires_grad for tensor in tensors)
        call = _Call(self, settings, moving)
        return _Operation.apply(call, *tensors), call.report

    def _run(self, moving: Mask, settings: PyTree, arrays: Arrays) -> tuple[Arrays, PyTree, PyTree]:
        """The results, their pullback to the moving arrays, and the report."""
        if not any(moving):
            results, report = self._f(settings, arrays)
            return results, None, report

        def f(chosen: Arrays) -> tuple[Arrays, PyTree]:
            return self._f(settings, _filled(moving, chosen, arrays))

        chosen = tuple(array for array, moves in zip(arrays, moving, strict=True) if moves)
        return jax.vjp(f, chosen, has_aux=True)

    def _gradient(self, moving: Mask) -> "Function":
        """From the arrays and the results' weights, so that it has a derivative in both."""

        def gradient(settings: PyTree, given: Arrays) -> tuple[Arrays, None]:
            pullback = self._run(moving, settings, given[: len(moving)])[1]
            return pullback(given[len(moving) :])[0], None

        return Function(gradient)

    def _batched(self, axes: Axes) -> "Function":
        return Function(jax.vmap(self._f, (None, axes)))


class _Call:
    """What autograd need not see. It is no container, which `torch.func` would copy."""

    def __init__(self, function: Function, settings: PyTree, moving: Mask) -> None:
        self.function, self.settings, self.moving = function, settings, moving
        self.pullback: PyTree = None
        self.report: PyTree = None


class _Operation(torch.autograd.Function):  # type: ignore[misc]
    @staticmethod
    def forward(call: _Call, *tensors: torch.Tensor) -> Tensors:
        with jax.enable_x64(True), jax.default_device("cpu"):
            results, call.pullback, call.report = call.function.run(
                call.moving, call.settings, _arrays(tensors)
            )
        return _tensors(results)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.call = inputs[0]
        ctx.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(ctx: Context, *weights: torch.Tensor) -> "tuple[torch.Tensor | None, ...]":
        # The pullback may share the inputs' memory, and reading these checks that none has changed.
        call, tensors, moving = ctx.call, ctx.saved_tensors, ctx.needs_input_grad[1:]
        if torch.is_grad_enabled() or call.pullback is None or moving != call.moving:
            gradients, _ = call.function.gradient(moving)(call.settings, (*tensors, *weights))
        else:
            with jax.enable_x64(True), jax.default_device("cpu"):
                gradients = _tensors(call.function.pull(call.pullback, _arrays(weights)))
        return None, *_filled(moving, gradients, [None] * len(moving))

    @staticmethod
    def vmap(_: object, axes: Axes, call: _Call, *tensors: torch.Tensor) -> tuple[Tensors, int]:
        results, call.report = call.function.batched(axes[1:])(call.settings, tensors)
        return results, 0


# PyTorch asks for it at every call.
_Operation.forward.__signature__ = inspect.signature(_Operation.forward)  # type: ignore[attr-defined]


def _arrays(tensors: Sequence[torch.Tensor]) -> tuple[np.ndarray, ...]:
    """Views of them. DLPack would take longer than a small solve."""
    return tuple(
        tensor.detach().resolve_neg().view(torch.int16).numpy().view(jnp.bfloat16)
        if tensor.dtype == torch.bfloat16
        else tensor.numpy(force=True)
        for tensor in tensors
    )


def _tensors(arrays: Arrays) -> Tensors:
    """Copies, which the user may write to. It waits for them."""
    return tuple(
        torch.from_numpy(array.view(np.int16)).view(torch.bfloat16)
        if array.dtype == jnp.bfloat16
        else torch.from_numpy(array)
        for array in map(np.array, arrays)
    )


def _filled(mask: Mask, chosen: Sequence[PyTree], others: Sequence[PyTree]) -> tuple[PyTree, ...]:
    rest = iter(chosen)
    return tuple(next(rest) if flag else other for flag, other in zip(mask, others, strict=True))
