"""The module, round the JAX layer."""

import functools
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import torch

from .. import Solution
from .._model.unsolved import warn_if_unsolved
from .._solve import EXTRAPOLATE
from ..cvxpy._layer import Layer, Static
from ..cvxpy._options import Options
from ._bridge import Function, Tensors


class _Promoting(Layer):
    _promotes = True  # as PyTorch does


class CvxpyLayer(torch.nn.Module):  # type: ignore[misc]
    """Maps tensors for `parameters` to the optimal values of `variables`.

    It takes what `nsipm_jax.cvxpy.Layer` takes. It computes in float64 on the CPU, whatever
    JAX's mode, and its results have the tensors' dtype and device.
    """

    def __init__(
        self,
        problem: cp.Problem,
        parameters: Sequence[cp.Parameter],
        variables: Sequence[cp.Variable],
        solver: object = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Options | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        given = problem, parameters, variables, solver, gp, verbose, canon_backend, solver_args
        with jax.enable_x64(True):
            self._layer = _Promoting(*given, **options)
        self._functions: dict[Static, Function] = {}

    def forward(self, *values: torch.Tensor, **options: Any) -> Tensors:
        """The variables. An item that is not solved causes a `StatusWarning`."""
        return _uncompiled(self._forward)(*values, **options)

    def solve(self, *values: torch.Tensor, **options: Any) -> tuple[Tensors, Solution]:
        """The variables, and a `Solution` of NumPy arrays with each item's status."""
        return _uncompiled(self._reported)(*values, **options)

    def _reported(self, *values: torch.Tensor, **options: Any) -> tuple[Tensors, Solution]:
        variables, solution = self._solve(*values, **options)
        return variables, jax.tree.map(np.asarray, solution)

    def _forward(self, *values: torch.Tensor, **options: Any) -> Tensors:
        variables, solution = self._solve(*values, **options)
        warn_if_unsolved(np.asarray(solution.status))
        return variables

    def _solve(self, *values: torch.Tensor, **options: Any) -> tuple[Tensors, Solution]:
        given = [value for value in values if isinstance(value, torch.Tensor)]
        floats = [tensor.dtype for tensor in given if tensor.is_floating_point()]
        dtype = functools.reduce(torch.promote_types, floats or [torch.get_default_dtype()])
        device = next((tensor.device for tensor in given if not tensor.is_cpu), "cpu")
        named = self._layer._paired(values)
        tensors = [_on_the_cpu(parameter.name(), value, dtype) for parameter, value in named]
        batch = self._layer._batch([tuple(tensor.shape) for tensor in tensors])
        dtypes = (jax.numpy.dtype(str(tensor.dtype).removeprefix("torch.")) for tensor in tensors)
        with jax.enable_x64(True):
            static, traced = self._layer._settings(options, batch, dtypes, is_eager=True)
        if static not in self._functions:
            polish = EXTRAPOLATE if dict(static).get("polish", True) else False
            polished = (*static, ("polish", polish))
            self._functions[static] = Function(functools.partial(self._layer._solve, polished))
        variables, solution = self._functions[static](traced, tensors)
        self._layer._last = solution
        return tuple(variable.to(device) for variable in variables), solution

    def extra_repr(self) -> str:
        return self._layer._summary()

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_functions": {}}

    def _load_from_state_dict(self, state: dict[str, object], prefix: str, *rest: object) -> None:
        # A checkpoint from cvxpylayers holds these constants of the model.
        for name in "PqA":
            state.pop(prefix + name, None)
        super()._load_from_state_dict(state, prefix, *rest)


def _uncompiled(method: Any) -> Any:
    """`torch.compile` cannot trace JAX. Telling it so beforehand would import its compiler."""
    return torch.compiler.disable(method) if torch.compiler.is_compiling() else method


def _on_the_cpu(name: str, value: object, dtype: torch.dtype) -> torch.Tensor:
    if isinstance(value, torch.Tensor) and value.is_floating_point():
        return value.cpu()
    if torch.as_tensor(value).is_complex():
        raise TypeError(f"parameter {name} must hold real numbers")
    return torch.as_tensor(value, dtype=dtype, device="cpu")
