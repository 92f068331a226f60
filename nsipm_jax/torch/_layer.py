"""The module, round the JAX layer."""

from collections.abc import Hashable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import torch

from .. import Solution
from .._model.data import Triple
from .._model.solution import Errors, History
from .._model.unsolved import warn_if_unsolved
from .._options import Options, Static
from .._runtime.cpu import in_float64
from .._solve import THOROUGH
from .._stored.record import register
from ..cvxpy._layer import Layer
from ..cvxpy._stored import register_layer
from ._bridge import Arrays, Function, Tensors, has_numbers
from ._devices import in_jax
from ._operation import plain_shape
from ._tensors import ReportedTensor, on_one_device, untraced

_FIELDS = tuple(Solution.__dataclass_fields__)


class _Promoting(Layer):
    _promotes = True  # as PyTorch does


register_layer("torch.Layer", _Promoting)
register(
    "torch.ReportedTensor",
    ReportedTensor,
    lambda it: {"tensor": it.as_subclass(torch.Tensor)},
    lambda state: state["tensor"].as_subclass(ReportedTensor),
)


class CvxpyLayer(torch.nn.Module):  # type: ignore[misc]
    """Maps tensors for `parameters` to the optimal values of `variables`.

    It takes what `nsipm_jax.cvxpy.Layer` takes. It computes in float64, whatever JAX's mode,
    and its results have the tensors' dtype and device.
    """

    __module__ = "nsipm_jax.torch"  # PyTorch's pickles name the class

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Expression | cp.Constraint],
        solver: object = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Options | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        given = problem, parameters, variables, solver, gp, verbose, canon_backend, solver_args
        with in_float64():
            self._layer = _Promoting(*given, **options)
        self._functions: dict[Hashable, Function] = {}

    def forward(self, *values: torch.Tensor, **options: Any) -> Tensors:
        """The variables. An item that is not solved causes a `StatusWarning`."""
        return untraced(_call, self, values, _with_plain_start(options), False)

    def solve(self, *values: torch.Tensor, **options: Any) -> tuple[Tensors, Solution]:
        """The variables, and a `Solution` of tensors, whose objective is differentiable too."""
        results = untraced(_call, self, values, _with_plain_start(options), True)
        count = len(self._layer._results)
        return results[:count], _solution(results[count:])

    def _function(self, static: Static, keys: tuple[str, ...], reports: bool) -> Function:
        """Its arrays are the parameters, and then the options of these keys."""
        layer, key = self._layer, (static, keys, reports)
        if key in self._functions:
            return self._functions[key]
        polish = THOROUGH if dict(static).get("polish", True) else False
        count = len(layer._parameters)

        def f(traced: Options, arrays: Arrays) -> tuple[Arrays, Solution]:
            traced = traced | dict(zip(keys, arrays[count:], strict=True))
            if "x" in traced:
                traced["warm_start"] = Triple(*map(traced.pop, Triple._fields))
            values = [
                jax.lax.complex(v[..., 0], v[..., 1]) if parameter.is_complex() else v
                for parameter, v in layer._paired(arrays[:count])
            ]
            results, solution = layer._solve((*static, ("polish", polish)), traced, values)
            variables = (
                jnp.stack([v.real, v.imag], -1) if jnp.iscomplexobj(v) else v for v in results
            )
            return (*variables, *(jax.tree.leaves(solution) if reports else ())), solution

        def listen(solution: Solution) -> None:
            layer._last = solution
            if not reports:
                warn_if_unsolved(solution.status)

        return self._functions.setdefault(key, Function(f, listen, (_function_of, (self, *key))))

    def extra_repr(self) -> str:
        with in_float64():
            return self._layer._summary()

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_functions": {}}

    def _load_from_state_dict(self, state: dict[str, object], prefix: str, *rest: object) -> None:
        # A checkpoint from cvxpylayers holds these constants of the model.
        for name in "PqA":
            state.pop(prefix + name, None)
        super()._load_from_state_dict(state, prefix, *rest)


def _function_of(module: CvxpyLayer, *key: Any) -> Function:
    """Exported programs name this function, so it can never move."""
    return module._function(*key)


def _with_plain_start(options: Options) -> Options:
    """A compiler's graph can hold the tensors of a `Solution`, but not that itself."""
    if isinstance(start := options.get("warm_start"), Solution):
        return options | {"warm_start": (start.x, start.s, start.z)}
    return options


def _call(module: CvxpyLayer, values: Tensors, options: Options, reports: bool) -> Tensors:
    layer, options = module._layer, (options.get("solver_args") or {}) | options
    options = _with_plain_start(options) | {"solver_args": None}
    pairs = list(layer._paired(layer._with_named(values, options)))
    # Complex numbers pass as pairs of reals, so that PyTorch's own convention holds for gradients.
    values = tuple(_as_pairs(v) if p.is_complex() else v for p, v in pairs)
    tensors, device = on_one_device([f"parameter {p.name()}" for p, _ in pairs], values)
    shapes = [plain_shape(v)[: v.ndim - p.is_complex()] for p, v in layer._paired(tensors)]
    batch = layer._batch(shapes)
    moving = {k: options.pop(k) for k in ("smoothing", "tol") if torch.is_tensor(options.get(k))}
    if isinstance(options.get("warm_start"), tuple):
        start = (
            v if torch.is_tensor(v) else torch.tensor(np.asarray(v))
            for v in options.pop("warm_start")
        )
        moving |= dict(zip(Triple._fields, (v.detach() for v in start), strict=True))
    is_eager = all(map(has_numbers, tensors))
    working = tensors[0].device if tensors else device
    if layer._last is not None and layer._last.x.device is not in_jax(working):
        layer._last = None
    with in_float64():
        static, traced = layer._settings(options, batch, is_eager)
    function = module._function(static, tuple(moving), reports)
    with torch._C.DisableTorchFunctionSubclass():
        results = function(traced, [*tensors, *(tensor.to(working) for tensor in moving.values())])
    flags = {k for k, (_, is_complex) in enumerate(layer._results) if is_complex}
    joined = (torch.view_as_complex(v) if k in flags else v for k, v in enumerate(results))
    return tuple(result.to(device) for result in joined)


def _as_pairs(value: object) -> torch.Tensor:
    tensor = torch.as_tensor(value)
    tensor = tensor.to(torch.promote_types(tensor.dtype, torch.complex64))
    return torch.view_as_real(tensor.resolve_conj())


def _solution(leaves: Tensors) -> Solution:
    """Built field by field, which `torch.compile` can follow."""
    if not torch.compiler.is_compiling() and not torch._C._are_functorch_transforms_active():
        leaves = tuple(leaf.as_subclass(ReportedTensor) for leaf in leaves)
    objective, status, iterations, factorisations, steps, centred, *rest, x, s, z = leaves
    errors, history = Errors(*rest[:3]), History(*rest[3:]) if rest[3:] else None
    values = objective, status, iterations, factorisations, steps, centred, errors, history, x, s, z
    solution = object.__new__(Solution)
    for name, value in zip(_FIELDS, values, strict=True):
        object.__setattr__(solution, name, value)
    return solution
