"""A solve as one operation of a graph, from `torch.compile` or `torch.export`.

A graph holds only tensors and plain constants, so each of our objects enters it by a name. In an
exported graph the name is the object's pickle, so that another process can run it.
"""

import base64
import pickle
import uuid
from collections.abc import Sequence
from typing import Any

import jax
import torch
from jaxtyping import PyTree

from .._runtime.cpu import in_float64
from ._bridge import Context, Function, Tensors, dtype_in_jax

_PICKLE = "pickle:"
_STAND_IN = 100_000  # is added to the example's length, to mark it as symbolic


class _Named(dict[str, Any]):
    """For as long as a graph may live."""

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, pickle.loads(base64.b64decode(name.removeprefix(_PICKLE))))


named = _Named()


def name_of(thing: object, is_exported: bool = False) -> str:
    """Unique, since the compiler stores graphs between processes."""
    name = (
        _PICKLE + base64.b64encode(pickle.dumps(thing)).decode()
        if is_exported
        else uuid.uuid4().hex
    )
    named[name] = thing
    return name


def in_graph(function: Function, settings: PyTree, tensors: Sequence[torch.Tensor]) -> Tensors:
    return tuple(_run(name_of((function, settings), torch.compiler.is_exporting()), list(tensors)))


def plain_shape(tensor: torch.Tensor) -> tuple[int, ...]:
    """An exported graph keeps its batch symbolic. The compiler makes a graph for each length."""
    if not torch.compiler.is_exporting():
        return tuple(map(int, tensor.shape))
    return tuple(k if type(k) is int else _STAND_IN + (k.node.hint or 0) for k in tensor.shape)


def _lengths(tensors: Sequence[torch.Tensor]) -> dict[int, Any]:
    """By their plain values. While PyTorch traces, it has a symbol for each axis of each input,
    even for those of one `Dim`. So only the example tells which are the same."""
    lengths: dict[int, Any] = {}
    for tensor in tensors:
        for k, own in zip(plain_shape(tensor), tensor.shape, strict=True):
            torch._check(lengths.setdefault(k, own) == own)
    return lengths


@torch.library.custom_op("nsipm_jax::run", mutates_args=())  # type: ignore[untyped-decorator]
def _run(name: str, tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    function, settings = named[name]
    return list(function.run(settings, tensors)[0])


@_run.register_fake  # type: ignore[untyped-decorator]
def _results_without_numbers(name: str, tensors: list[torch.Tensor]) -> list[torch.Tensor]:
    function, settings = named[name]
    types = tuple(jax.ShapeDtypeStruct(plain_shape(t), dtype_in_jax(t.dtype)) for t in tensors)
    lengths = _lengths(tensors)
    with in_float64():
        results, _ = jax.eval_shape(function.f, settings, types)
    return [
        tensors[0].new_empty(
            [lengths.get(k, k) for k in v.shape], dtype=getattr(torch, v.dtype.name)
        )
        for v in results
    ]


def _save(ctx: Context, inputs: tuple[str, Tensors], output: Tensors) -> None:
    ctx.name, ctx.floats = inputs[0], [result.is_floating_point() for result in output]
    ctx.save_for_backward(*inputs[1])


def _backward(ctx: Context, weights: Tensors) -> tuple[None, list[torch.Tensor]]:
    """An exported graph has lost the autograd function round the operation."""
    (function, settings), tensors = named[ctx.name], ctx.saved_tensors
    given = [*tensors, *(weight for weight, has in zip(weights, ctx.floats, strict=True) if has)]
    return None, list(function.gradient((True,) * len(tensors))(settings, given))


_run.register_autograd(_backward, setup_context=_save)
