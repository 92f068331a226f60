"""Elementwise primitives.

Every type is held in doubles, and a result is rounded or wrapped to its own. So a 64-bit
integer is exact only up to 2^53, which is ample for counters and indices.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax

from ..translate import Site, check_type, rule
from ..views import View, apply

_DOUBLE = np.dtype(np.float64)


def narrowed(x: View, dtype: np.dtype[np.generic]) -> View:
    """An exact result, as that type would hold it."""
    if dtype == _DOUBLE or dtype.kind == "b":
        return x
    if dtype.kind in "iu":
        if dtype == np.int64:
            return x
        info = jnp.iinfo(dtype)
        period = 2.0**info.bits
        turns = apply("floor", apply("div", apply("sub", x, info.min), period))
        return apply("sub", x, apply("mul", turns, period))
    check_type(dtype)
    if dtype == np.float32:
        return apply("round_to_single", x)
    return _with_fraction(x, jnp.finfo(dtype).nmant, float(jnp.finfo(dtype).max))


def _with_fraction(x: View, bits: int, largest: float) -> View:
    x = apply("round_fraction", x, bits)
    return apply("select", apply("lt", largest, apply("abs", x)), apply("mul", x, np.inf), x)


def clamped(x: View, low: View | float, high: View | float) -> View:
    return apply("min", apply("max", x, low), high)


@rule("abs", "sign", "floor", "ceil", "is_finite", "max", "min", "eq", "ne", "lt", "le")
def _exact(site: Site, *args: View) -> View:
    return apply(site.name, *args)


@rule("neg", "add", "sub", "pow", "atan2", "sqrt", "cbrt", "exp", "exp2", "expm1", "log", "log1p")
@rule("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "acosh")
@rule("atanh", "erf", "erfc", "lgamma")
def _rounded(site: Site, *args: View) -> View:
    return narrowed(apply(site.name, *args), site.dtype)


@rule("gt", "ge")
def _greater(site: Site, a: View, b: View) -> View:
    return apply("lt" if site.name == "gt" else "le", b, a)


@rule("add_any")
def _add(site: Site, a: View, b: View) -> View:
    return narrowed(apply("add", a, b), site.dtype)


@rule("mul", ignoring="out_dtype")
def _multiply(site: Site, a: View, b: View) -> View:
    overflows = site.dtype.itemsize == 4 and site.dtype.kind in "iu"
    return narrowed(apply("mul_32_bits" if overflows else "mul", a, b), site.dtype)


@rule("div")
def _divide(site: Site, a: View, b: View) -> View:
    if site.dtype.kind not in "iu":
        return narrowed(apply("div", a, b), site.dtype)
    quotient = apply("div", apply("sub", a, apply("rem", a, b)), b)
    return narrowed(apply("select", apply("eq", b, 0), -1, quotient), site.dtype)


@rule("rem")
def _remainder(site: Site, a: View, b: View) -> View:
    rest = apply("rem", a, b)
    return apply("select", apply("eq", b, 0), a, rest) if site.dtype.kind in "iu" else rest


@rule("square", "integer_pow")
def _power(site: Site, x: View, *, y: int = 2) -> View:
    factors = []
    for bit in range(abs(y).bit_length()):
        x = _multiply(site, x, x) if bit else x
        factors += [x] * (abs(y) >> bit & 1)
    if not factors:
        return View.full(site.graph, 1, site.shape)
    x = functools.reduce(functools.partial(_multiply, site), factors)
    return x if y > 0 else narrowed(apply("div", 1, x), site.dtype)


@rule("one_minus_square")
def _one_minus_square(site: Site, x: View) -> View:
    return narrowed(apply("mul", apply("add", 1, x), apply("sub", 1, x)), site.dtype)


@rule("fmuladd")
def _multiply_add(site: Site, a: View, b: View, c: View) -> View:
    """It may round once or twice, unlike `fma`."""
    return _add(site, _multiply(site, a, b), c)


@rule("polynomial", ignoring="unroll")
def _polynomial(site: Site, x: View, *coefficients: View) -> View:
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = _multiply_add(site, value, x, coefficient)
    return value.broadcast(site.shape, range(len(value.shape)))


@rule("rsqrt")
def _inverse_root(site: Site, x: View) -> View:
    return narrowed(apply("div", 1, apply("sqrt", x)), site.dtype)


@rule("logistic")
def _logistic(site: Site, x: View) -> View:
    return narrowed(apply("div", 1, apply("add", 1, apply("exp", apply("neg", x)))), site.dtype)


@rule("round")
def _round(site: Site, x: View, *, rounding_method: lax.RoundingMethod) -> View:
    is_even = rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN
    return apply("round_to_even" if is_even else "round_away", x)


@rule("reduce_precision")
def _reduce_precision(site: Site, x: View, *, exponent_bits: int, mantissa_bits: int) -> View:
    if exponent_bits < jnp.finfo(site.dtype).nexp:
        raise site.lacks("with fewer bits of exponent")
    return _with_fraction(x, mantissa_bits, float(jnp.finfo(site.dtype).max))


@rule("and", "or", "xor")
def _bitwise(site: Site, a: View, b: View) -> View:
    logical = {"and": "both", "or": "either", "xor": "ne"}[site.name]
    return apply(logical if site.dtype.kind == "b" else f"bits_{site.name}", a, b)


@rule("not")
def _not(site: Site, x: View) -> View:
    return (
        apply("sub", 1, x) if site.dtype.kind == "b" else narrowed(apply("sub", -1, x), site.dtype)
    )


@rule("clamp")
def _clamp(site: Site, low: View, x: View, high: View) -> View:
    return clamped(x, low, high)


@rule("select_n")
def _select(site: Site, which: View, *cases: View) -> View:
    if site.eqn.invars[0].aval.dtype == bool:  # type: ignore[attr-defined]
        return apply("select", which, cases[-1], cases[0])
    chosen = cases[0]
    for k, case in enumerate(cases[1:], 1):
        chosen = apply("select", apply("le", k, which), case, chosen)
    return chosen


@rule("convert_element_type", ignoring="new_dtype weak_type")
def _convert(site: Site, x: View) -> View:
    old, new = site.eqn.invars[0].aval.dtype, site.dtype  # type: ignore[attr-defined]
    if new in (_DOUBLE, old) or (old.kind == "b" and new.kind in "iuf"):
        return x
    if new.kind == "b":
        return apply("ne", x, 0)
    if new.kind in "iu" and old.kind not in "iu":
        x = clamped(apply("trunc", x), jnp.iinfo(new).min, jnp.iinfo(new).max)
        return apply("select", apply("eq", x, x), x, 0)
    return narrowed(x, new)
