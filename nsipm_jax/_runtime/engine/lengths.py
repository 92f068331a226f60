"""Lengths, which may be JAX's symbolic ones."""

import ast
import functools
import math
import operator
from collections.abc import Sequence
from typing import TypeAlias

Shape: TypeAlias = tuple[int, ...]
# A number, a symbol's name, or an operation on two formulas.
Formula: TypeAlias = "int | str | tuple[str, Formula, Formula]"
# In the order of `Formula` in template.h.
OPERATIONS = {
    "add": operator.add,
    "mul": operator.mul,
    "floordiv": operator.floordiv,
    "mod": operator.mod,
    "max": max,
    "min": min,
}
_TYPICAL = 100
remembered = functools.lru_cache(4096)  # arithmetic on a symbolic length is slow


def is_exactly(length: int, number: int) -> bool:
    """Whatever the symbols are."""
    return type(length) is int and length == number


@remembered
def size_of(shape: Shape) -> int:
    return math.prod(shape)


@remembered
def contiguous_strides(shape: Shape) -> Shape:
    return tuple(size_of(shape[axis + 1 :]) for axis in range(len(shape)))


@remembered
def merged_axes(shape: Shape, strides: Shape) -> tuple[tuple[int, int], ...]:
    """The fewest (length, stride) pairs that visit the same entries in the same order."""
    axes: list[tuple[int, int]] = []
    for length, stride in zip(shape, strides, strict=True):
        if length == 1:
            continue
        if axes and axes[-1][1] == length * stride:
            length *= axes.pop()[0]
        axes.append((length, stride))
    return tuple(axes)


def plain(lengths: Sequence[int]) -> Shape:
    """With Python's integers for NumPy's."""
    return tuple(int(n) if hasattr(n, "dtype") and hasattr(n, "item") else n for n in lengths)


@remembered
def formula_of(length: int) -> Formula:
    """Its text is all that JAX shows of a symbolic length."""
    return _parsed(ast.parse(str(length).replace("^", "**"), mode="eval").body)


def _parsed(node: ast.expr) -> Formula:
    match node:
        case ast.Constant(value=int(value)) | ast.Name(id=value):
            return value
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return "mul", -1, _parsed(operand)
        case ast.BinOp(left, ast.Sub(), right):
            return "add", _parsed(left), ("mul", -1, _parsed(right))
        case ast.BinOp(left, ast.Pow(), ast.Constant(value=int(power))):
            return functools.reduce(lambda a, b: ("mul", a, b), [_parsed(left)] * power)
        case ast.BinOp(left, ast.Add() | ast.Mult() as op, right):
            return "add" if isinstance(op, ast.Add) else "mul", _parsed(left), _parsed(right)
        case ast.Call(func=ast.Name(id=name), args=[left, right]) if name in OPERATIONS:
            return name, _parsed(left), _parsed(right)
    raise ValueError(f"the length {ast.unparse(node)} has no formula")


@remembered
def typical(length: int) -> int:
    """For a choice that affects only the speed."""

    def value(formula: Formula) -> int:
        if isinstance(formula, tuple):
            return OPERATIONS[formula[0]](*map(value, formula[1:]))  # type: ignore[operator]
        return _TYPICAL if isinstance(formula, str) else formula

    return length if type(length) is int else value(formula_of(length))
