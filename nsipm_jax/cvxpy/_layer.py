"""A parametrised CVXPY problem as a JAX function."""

import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from cvxpy.utilities import scopes
from jaxtyping import Array, ArrayLike

from .. import Problem, Solution, solve
from .._algebra.types import DType
from .._cones.base import Cone
from .._model import delivery
from .._model.inputs import INFINITIES, is_traced, numbers
from .._model.unsolved import known, watched
from .._options import OPTIONS, Options, Static, translated, warn_of_ignored
from .._program.compiled import program_for
from .._runtime import fork
from ._atoms import signed
from ._formulas import Slots
from ._lifting import Lifting
from ._natural import SmallNaturalCones
from ._outputs import Results, as_expression, delivered
from ._solver import NSIPM, Shape, guess_from
from ._tensors import cones_of, tensors_of
from ._wiring import Canonical, check, inputs_of

T = TypeVar("T")


class _Canonical(NSIPM):
    # A layer is traced once for many solves, and these have no variables that could be ambiguous.
    SUPPORTED_CONSTRAINTS = (*NSIPM.SUPPORTED_CONSTRAINTS, cp.PowConeND, SmallNaturalCones)
    BOUNDED_VARIABLES = False  # bounds become rows, so that they may hold parameters
    REQUIRES_PARAM_TENSORS = True

    def name(self) -> str:
        return "NSIPM_LAYER"


@jax.tree_util.register_static
class Layer:
    """Maps values of `parameters` to the optimal values of `variables`.

    The call is a JAX function. Leading axes of the values are a batch, and broadcast.

    Args:
        problem: Any that is convex once its parameters are numbers, real or complex.
        parameters: In the order of the call. One that is not listed keeps its present value.
        variables: The outputs: variables, expressions in them, or constraints for their duals.
        solver: An `NSIPM` gives its options. Any other is ignored, with a warning.
        gp: Whether it is a geometric program.
        verbose: Print the iterations.
        canon_backend: As for CVXPY.
        solver_args: Keywords of `nsipm_jax.solve`, or of the solvers of cvxpylayers.
        **options: The same, such as `smoothing=1e-3`. A call may override them.
    """

    _promotes = False  # of mixed types the narrowest is taken, so that a float32 network stays one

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
        for name, group in ("parameters", parameters), ("variables", variables):
            if isinstance(group, cp.Expression | cp.Constraint):
                raise ValueError(f"{name} must be a list, such as [{group}]")
        self._forget()
        self._parameters, self._gp, self._token = list(parameters), gp, uuid.uuid4().hex
        given = {"verbose": True} if verbose else {}
        if isinstance(solver, NSIPM):
            given |= solver.options
        elif solver not in (None, "NSIPM"):
            options["solver"] = solver
        self._options = given | self._ours((solver_args or {}) | options)
        outputs = list(map(as_expression, variables))
        check(problem, self._parameters, outputs)
        lifting = Lifting(problem, self._parameters, gp)
        with scopes.quad_form_dpp_scope():
            data, chain, inverse = lifting.problem.get_problem_data(
                _Canonical(), gp=gp, enforce_dpp=True, canon_backend=canon_backend
            )
        program = data[cp.settings.PARAM_PROB]
        tensors = tensors_of(program)
        self._maps = tensors.maps
        self._lay_out(tensors.A, cones_of(program), tensors.P)
        self._negated = isinstance(problem.objective, cp.Maximize)
        self._inputs = inputs_of(lifting, chain, program)
        results = Results(problem, lifting, Canonical(program, chain, inverse), gp)
        self._results = list(map(results.result, outputs))
        self._outputs, self._steps = results.parts, lifting.formulas.steps
        self._names = _listed(outputs, results.is_dual)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def __eq__(self, other: object) -> bool:
        """A copy equals its original, so that pytrees which hold them have one structure. That of
        a subclass does not, since it may have more state."""
        if type(self) is Layer and type(other) is Layer:
            return self._token == other._token
        return self is other

    def __hash__(self) -> int:
        return hash(self._token)

    def _lay_out(self, A: sp.coo_array, cones: list[Cone], P: sp.coo_array | None) -> None:
        m, n = A.shape
        self._blank = np.zeros(n, np.float32), A, np.zeros(m, np.float32), cones, P

    def _forget(self) -> None:
        """All that calls add to a layer, none of which is stored."""
        self._last: Solution | None = None  # for `warm_start=True`
        self._warned: frozenset[str] = frozenset()
        self._problems: dict[tuple[bool, DType], Problem] = {}
        self._compiled = jax.jit(self._solve, static_argnums=0)

    def __getstate__(self) -> dict[str, object]:
        """For a user's subclass, which has no stored form."""
        return vars(self) | {"_compiled": None, "_problems": {}, "_last": None}

    def __repr__(self) -> str:
        return f"Layer({self._summary()})"

    def _summary(self) -> str:
        options = "".join(f"; {key}={value!r}" for key, value in self._options.items())
        conic = self._template(jnp.result_type(float))._summary()
        return f"{_listed(self._parameters)} -> {self._names}; {conic}{options}"

    def __call__(self, *values: ArrayLike, **options: Any) -> tuple[Array, ...]:
        """The variables. An item that is not solved causes a `StatusWarning`."""
        variables, solution = self.solve(*values, **options)
        return watched(variables, solution.status)

    def solve(self, *values: ArrayLike, **options: Any) -> tuple[tuple[Array, ...], Solution]:
        """The variables, and the `Solution` with each item's status and objective.

        Args:
            *values: One for each parameter, unless it is given by its name.
            **options: As for the constructor, `solver_args` included. `warm_start` is a
                `Solution`, or True for that of the last call outside `jit` and `vmap`.
        """
        arrays = [_as_array(p, v) for p, v in self._paired(self._with_named(values, options))]
        batch = self._batch([array.shape for array in arrays])
        settings = self._settings(options, batch, is_eager=known(arrays) is not None)
        variables, solution = self._compiled(*settings, arrays)
        self._last = known(solution) or self._last
        return variables, solution

    def _with_named(self, values: Sequence[T], options: Options) -> list[T]:
        """Takes those that follow the positional values out of the options."""
        names = [p.name() for p in self._parameters[len(values) :]]
        for name in options.keys() & names:
            if name in OPTIONS | {"solver_args"} or names.count(name) > 1:
                cause = "two parameters" if names.count(name) > 1 else "a parameter and an option"
                raise ValueError(f"{name!r} names both {cause}: pass its value by position")
        return [*values, *(options.pop(name) for name in names if name in options)]

    def _paired(self, values: Sequence[T]) -> Iterable[tuple[cp.Parameter, T]]:
        fork.require_threads()
        if len(values) != len(self._parameters):
            names = ", ".join(p.name() for p in self._parameters)
            raise ValueError(
                f"the layer takes {len(self._parameters)} values ({names}), not {len(values)}"
            )
        return zip(self._parameters, values, strict=True)

    def _batch(self, shapes: list[Shape]) -> Shape:
        """That of values with these shapes."""
        batches = []
        for p, shape in zip(self._parameters, shapes, strict=True):
            axes = max(len(shape) - p.ndim, 0)
            if shape[axes:] != p.shape:
                raise ValueError(
                    f"parameter {p.name()} has shape {p.shape}, but its value has {shape}"
                )
            batches.append(shape[:axes])
        try:
            return jnp.broadcast_shapes(*batches)
        except ValueError:
            named = (f"{p.name()} has {b}" for p, b in zip(self._parameters, batches, strict=True))
            raise ValueError(
                f"the batch shapes of the parameters do not agree: {', '.join(named)}"
            ) from None

    def _ours(self, given: Options) -> Options:
        options, ignored = translated(given)
        warn_of_ignored(ignored - self._warned)
        self._warned |= ignored
        return options

    def _settings(self, given: Options, batch: Shape, is_eager: bool) -> tuple[Static, Options]:
        """A call's options: those that make a program of their own, and the others."""
        given = (given.pop("solver_args", None) or {}) | given
        options = self._options | self._ours(given)
        start = options.pop("warm_start", None)
        if isinstance(start, bool | np.bool_):
            # A compiled function would start from one solution for ever.
            may_start = start and is_eager
            start = guess_from(self._last, self._blank[1].shape, batch) if may_start else None
        traced = {
            key: options.pop(key)
            for key, value in list(options.items())
            if is_traced(value) or (key in ("smoothing", "tol") and np.all(value > 0))
        }
        return tuple(sorted(options.items())), traced | {"warm_start": start}

    def _template(self, dtype: DType) -> Problem:
        """For parameters whose coarsest type is `dtype`."""
        key = jax.config.jax_enable_x64, dtype  # type: ignore[attr-defined]
        if key not in self._problems:
            with jax.ensure_compile_time_eval():
                problem = Problem(*self._blank, negated=self._negated)
            self._problems[key] = problem._made_from(dtype)
        return self._problems[key]

    def _presolve_is_safe(self, template: Problem) -> bool:
        """Presolve divides by some entries of A, which a parameter could make zero."""
        A = self._maps["A"]
        fixed = A.constant.copy()
        fixed[A.target] = 0
        return program_for(template, None, True, False, check=False).analysis.pipeline.suits(fixed)

    def _solve(
        self, static: Static, traced: Options, arrays: Sequence[Array]
    ) -> tuple[tuple[Array, ...], Solution]:
        floats = _floats(array.dtype for array in arrays)
        template, dtype = self._template(floats[0]), floats[-1 if self._promotes else 0]
        options: Options = dict(static) | traced
        final = {name: options.pop(name) for name in delivery.OPTIONS if name in options}
        options.setdefault("presolve", self._presolve_is_safe(template))

        def one(start: Solution | None, *arrays: Array) -> tuple[tuple[Array, ...], Solution]:
            slots = self._slots(list(map(_as_declared, self._parameters, arrays)))
            pieces = [slots[i.argument].astype(float).ravel()[i.entries] for i in self._inputs]
            pieces = [
                _log(v) if i.logarithm else v for v, i in zip(pieces, self._inputs, strict=True)
            ]
            stacked = jnp.concatenate([*pieces, jnp.zeros(0)])
            data = {name: affine(stacked) for name, affine in self._maps.items()}
            problem = template.replace(**data | {"offset": data["offset"][0]})
            solution = solve(problem, warm_start=start, **options)
            return delivered(self._outputs, self._results, self._gp, solution, slots, dtype, final)

        # One flat batch axis, so that the items are scheduled together.
        batch, start = self._batch([array.shape for array in arrays]), options.pop("warm_start")
        if not batch:
            return one(start, *arrays)
        size = math.prod(batch)
        axes = [0 if a.ndim > p.ndim else None for p, a in self._paired(arrays)]
        arrays = [
            a if axis is None else jnp.broadcast_to(a, batch + p.shape).reshape(size, *p.shape)
            for p, a, axis in zip(self._parameters, arrays, axes, strict=True)
        ]
        batched = start is not None and start.x.ndim > 1
        if batched:
            start = jax.tree.map(lambda v: v.reshape(size, *v.shape[len(batch) :]), start)
        results = jax.vmap(one, (0 if batched else None, *axes))(start, *arrays)
        return jax.tree.map(lambda v: v.reshape(batch + v.shape[1:]), results)

    def _slots(self, arrays: Sequence[Array]) -> Slots:
        """Outside a formula's domain its derivative is NaN, which must not reach a gradient."""
        slots = Slots(self._steps, arrays)
        computed = [slots[i.argument] for i in self._inputs if i.argument >= len(arrays)]
        if not computed:
            return slots
        is_valid = jnp.array([jnp.isfinite(value).all() for value in computed]).all()
        return Slots(
            self._steps, [jnp.where(is_valid, v, jax.lax.stop_gradient(v)) for v in arrays]
        )


def _as_array(parameter: cp.Parameter, value: Any) -> Array:
    name = f"parameter {parameter.name()}"
    if parameter.is_complex() and not isinstance(value, Array):
        parts = (numbers(name, part(np.asarray(value))) for part in (np.real, np.imag))
        return jax.lax.complex(*parts)
    if jnp.iscomplexobj(value) and not parameter.is_complex():
        raise TypeError(f"{name} must hold real numbers")
    return value if isinstance(value, Array) else numbers(name, value, INFINITIES)


def _floats(dtypes: Iterable[DType]) -> list[DType]:
    """Those of floats, the narrowest first."""
    floats = (jnp.finfo(dtype).dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact))
    return sorted(floats, key=lambda dtype: dtype.itemsize) or [jnp.result_type(float)]


def sign_of(parameter: cp.Parameter) -> int:
    return int(parameter.is_nonneg()) - int(parameter.is_nonpos())


def _as_declared(parameter: cp.Parameter, value: Array) -> Array:
    if parameter.is_complex():
        return value.astype(complex)
    return signed(value.astype(float), sign_of(parameter))


def _log(value: Array) -> Array:
    """NaN for an invalid value, with a derivative of zero there."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1)), jnp.nan)


def _listed(
    parts: Sequence[cp.Expression], is_dual: Callable[[Any], bool] = lambda _: False
) -> str:
    return ", ".join(f"{'dual' if is_dual(p) else p.name()}{list(p.shape) or ''}" for p in parts)
