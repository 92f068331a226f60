"""The values of CVXPY's atoms, in JAX. A stored layer names them, so no entry can be removed."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy.linalg import eigvalsh
from jax.scipy import linalg, special
from jaxtyping import Array, Inexact

Value: TypeAlias = Inexact[Array, "..."]
Axis: TypeAlias = int | tuple[int, ...] | None
_EVALUATION_DECIMALS = 4  # to which CVXPY rounds before a step function
_SIGN_TOLERANCE = 1e-10
_SHIFT, _MOST_SHIFT = 0.83, 5e-5  # of a unit diagonal: a power of epsilon, and what `solve` admits


def signed(value: Value, sign: int) -> Value:
    """NaN where it is against the sign, on which the model's convexity may rest."""
    return jnp.where(sign * value < -_SIGN_TOLERANCE, jnp.nan, value) if sign else value


def _adjoint(X: Value) -> Value:
    return jnp.conj(X.T)


def _squares(x: Value) -> Value:
    return jnp.real(x * jnp.conj(x))


def _pnorm(x: Value, p: float, axis: Axis) -> Value:
    """With a derivative of zero at zero."""
    total = jnp.sum(_squares(x) if p == 2 else abs(x) ** p, axis)
    return jnp.where(total == 0, 0, jnp.where(total == 0, 1, total) ** (1 / p))


def _rows(x: Value, axis: Axis) -> Value:
    """With those axes as the last, in CVXPY's order."""
    axes = tuple(range(x.ndim)) if axis is None else np.atleast_1d(axis).tolist()
    moved = jnp.moveaxis(x, axes, range(x.ndim - len(axes), x.ndim))
    return moved.reshape(*moved.shape[: x.ndim - len(axes)], -1, order="F")


def _sum_largest(x: Value, k: float, axis: Axis) -> Value:
    rows = _rows(x, axis)
    return jnp.sort(rows, descending=True) @ np.clip(k - np.arange(rows.shape[-1]), 0, 1)


def _geo_mean(x: Value, weights: list[float], kept: Any, axis: Axis) -> Value:
    rows = _rows(x, axis)
    return jnp.prod((rows if kept is None else rows[..., kept]) ** np.array(weights), -1)


def _dotsort(x: Value, w: Value) -> Value:
    return jnp.sort(x.ravel()) @ jnp.sort(jnp.pad(w.ravel(), (0, x.size - w.size)))


def _huber(x: Value, M: Value) -> Value:
    return jnp.where(abs(x) <= M, x**2, 2 * M * abs(x) - M**2)


def _quantum_rel_entr(X: Value, Y: Value) -> Value:
    values, Q = jnp.linalg.eigh(Y)
    cross = jnp.real(jnp.diag(_adjoint(Q) @ X @ Q)) @ jnp.log(values)
    return -special.entr(jnp.maximum(eigvalsh(X), 0)).sum() - cross


def _gen_lambda_max(A: Value, B: Value) -> Value:
    solve = functools.partial(linalg.solve_triangular, jnp.linalg.cholesky(B), lower=True)
    return eigvalsh(solve(_adjoint(solve(A))))[-1]


def _factor(S: Value) -> Value:
    """R with R^H R = S. A shift of the size of rounding keeps a singular one differentiable."""
    diagonal = jax.lax.stop_gradient(jnp.real(jnp.diag(S)))
    least, eps = jnp.finfo(diagonal.dtype).tiny ** 0.5, jnp.finfo(diagonal.dtype).eps
    scales = jnp.sqrt(jnp.maximum(diagonal, eps**_SHIFT * diagonal.max() + least))
    unit = S / jnp.outer(scales, scales)
    lack = jnp.maximum(-eigvalsh(jax.lax.stop_gradient(unit))[0], 0)
    shift = jnp.where(lack <= _MOST_SHIFT, 2 * lack + eps**_SHIFT, jnp.nan)
    return _adjoint(jnp.linalg.cholesky(unit + shift * jnp.eye(len(S)))) * scales


def _gathered(*given: Any) -> Value:
    """Entry k of the arguments, flattened and joined, is numbered k + 1. Zero is for none."""
    *arguments, marks = given
    return jnp.concatenate([jnp.zeros(1, arguments[0].dtype), *map(jnp.ravel, arguments)])[marks]


def _sparse(values: Any, places: Any, shape: tuple[int, ...]) -> Any:
    from jax.experimental.sparse import BCOO  # which is slow to import

    return BCOO((jnp.asarray(values), jnp.asarray(places)), shape=tuple(shape))


def _folded(f: Callable[[Value, Value], Value]) -> Callable[..., Value]:
    return lambda *values: functools.reduce(f, values)


def _rounded(f: Callable[[Value], Value]) -> Callable[[Value], Value]:
    return lambda x: f(jnp.round(x, _EVALUATION_DECIMALS))


# These only move entries about, so CVXPY itself says where they go.
REARRANGING = frozenset(
    {"broadcast_to", "Concatenate", "diag_mat", "diag_vec", "Hstack", "index", "special_index"}
    | {"Promote", "reshape", "transpose", "upper_tri", "Vstack"}
)
_SAME_NAME = (
    "abs asinh atan atan2 atanh conj cos exp imag kron log log1p multiply real sin sinh tan tanh"
)
# By the name of an atom's class. After its arguments come the attributes that are named.
ATOMS: dict[str, tuple[Any, ...]] = {name: (getattr(jnp, name),) for name in _SAME_NAME.split()} | {
    "AddExpression": (_folded(jnp.add),),
    "And": (_folded(jnp.minimum),),
    "ceil": (_rounded(jnp.ceil),),
    "condition_number": (lambda X: eigvalsh(X)[-1] / eigvalsh(X)[0],),
    "conv": (lambda a, b: jnp.convolve(a.ravel(), b.ravel()),),
    "convolve": (lambda a, b: jnp.convolve(a.ravel(), b.ravel()),),
    "cummax": (lambda x, axis: jax.lax.cummax(x, axis % x.ndim), "axis"),
    "cumprod": (jnp.cumprod, "axis"),
    "cumsum": (jnp.cumsum, "axis"),
    "dist_ratio": (lambda x, a, b: _pnorm(x - a, 2, None) / _pnorm(x - b, 2, None),),
    "DivExpression": (jnp.divide,),
    "dotsort": (_dotsort,),
    "entr": (special.entr,),
    "eye_minus_inv": (lambda X: jnp.linalg.inv(jnp.eye(len(X)) - X),),
    "floor": (_rounded(jnp.floor),),
    "gen_lambda_max": (_gen_lambda_max,),
    "GeoMean": (_geo_mean, "w", "_keep", "axis"),
    "gmatmul": (lambda X, A: jnp.exp(A @ jnp.log(X)), "A"),
    "huber": (_huber, "M"),
    "HuberAtom": (_huber, "M"),
    "HuberPerspectiveAtom": (lambda x, t, M: t * _huber(x / t, M), "M"),
    "kl_div": (special.kl_div,),
    "lambda_max": (lambda X: eigvalsh(X)[..., -1],),
    "lambda_sum_largest": (lambda X, k: _sum_largest(eigvalsh(X), k, -1), "k"),
    "length": (lambda x: 1.0 * jnp.max((abs(x) > 1e-4) * jnp.arange(1, x.size + 1)),),
    "log_det": (lambda X: 2 * jnp.log(jnp.real(jnp.diag(jnp.linalg.cholesky(X)))).sum(),),
    "log_sum_exp": (special.logsumexp, "axis"),
    "logistic": (jax.nn.softplus,),
    "MatrixFrac": (lambda X, P: jnp.real(jnp.vdot(X, jnp.linalg.solve(P, X))),),
    "max": (jnp.max, "axis"),
    "maximum": (_folded(jnp.maximum),),
    "min": (jnp.min, "axis"),
    "minimum": (_folded(jnp.minimum),),
    "MulExpression": (lambda a, b: a @ b if a.ndim and b.ndim else a * b,),
    "NegExpression": (jnp.negative,),
    "norm1": (lambda x, axis: jnp.sum(abs(x), axis), "axis"),
    "norm_inf": (lambda x, axis: jnp.max(abs(x), axis), "axis"),
    "normcdf": (special.ndtr,),
    "normNuc": (lambda X: jnp.linalg.svdvals(X).sum(),),
    "Not": (lambda x: 1 - x,),
    "one_minus_pos": (lambda x: 1 - x,),
    "Or": (_folded(jnp.maximum),),
    "pf_eigenvalue": (lambda X: abs(jnp.linalg.eigvals(X)).max(),),
    "Pnorm": (_pnorm, "p", "axis"),
    "Power": (jnp.power, "p"),
    "Prod": (jnp.prod, "axis"),
    "quad_over_lin": (lambda x, y, axis: jnp.sum(_squares(x), axis) / y.reshape(()), "axis"),
    "QuadForm": (lambda x, P: jnp.real(jnp.vdot(x, P @ x)),),
    "quantum_rel_entr": (_quantum_rel_entr,),
    "rel_entr": (special.rel_entr,),
    "sigma_max": (lambda X: jnp.linalg.svdvals(X)[0],),
    "sign": (lambda x: jnp.where(x > 0, 1.0, -1.0),),
    "Sum": (jnp.sum, "axis"),
    "sum_largest": (_sum_largest, "k", "axis"),
    "tr_inv": (lambda X: jnp.real(jnp.trace(jnp.linalg.inv(X))),),
    "Trace": (jnp.linalg.trace,),
    "von_neumann_entr": (lambda X: special.entr(jnp.maximum(eigvalsh(X), 0)).sum(),),
    "Wrap": (lambda x: x,),
    "xexp": (lambda x: x * jnp.exp(x),),
    "Xor": (_folded(lambda a, b: (a + b) % 2),),
}
# The steps of a formula that are no atoms.
OTHERS: dict[str, Callable[..., Any]] = {
    "constant": jnp.asarray,
    "sparse": _sparse,
    "gathered": _gathered,
    "factor": _factor,
    "signed": signed,
    "complex": jax.lax.complex,
    "hermitian": lambda X: (
        jnp.triu(X, 1) + _adjoint(jnp.triu(X, 1)) + jnp.real(X) * jnp.eye(len(X))
    ),
}
