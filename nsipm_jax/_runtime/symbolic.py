"""Tracing once for many structures.

What the analysis of a structure finds is held in dataclasses and named tuples, whose annotations
say which fields a trace may not depend on: lengths, tables, switches and numbers. The other fields
are its facts. Its twin has the same facts, and a symbol or an input in place of each of those. The
same code runs on either, so XLA gets plain numbers and the engine a template.
"""

import dataclasses
import enum
import functools
import math
import typing
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import AbstractArray, Array, ArrayLike, Bool, Float, UInt64

from .engine.lengths import Shape
from .kernel import kernel

T = TypeVar("T")
Role = enum.Enum("Role", ["length", "lengths", "switch", "number", "host"])
Length: TypeAlias = Annotated[int, Role.length]
Lengths: TypeAlias = Annotated[tuple[int, int], Role.lengths]
Switch: TypeAlias = Annotated[Bool[Array, ""] | bool, Role.switch]
Setting: TypeAlias = Annotated[Float[Array, ""] | float, Role.number]
OnHost: TypeAlias = Annotated[T, Role.host]  # no trace of a twin may read it
_once: Callable[[Callable[[Any], T]], Callable[[Any], T]] = functools.cache
_SCOPE = jax.export.SymbolicScope()


class _Axes(NamedTuple):
    """The role of a table."""

    names: tuple[str, ...]
    dtype: type


class Table(NamedTuple):
    """In a twin, until `sized` makes an array of it."""

    name: str
    axes: _Axes

    @property
    def shape(self) -> Shape:
        return tuple(symbol(f"{self.name}__{k}") for k in range(len(self.axes.names)))


class Description(NamedTuple):
    """Both by the path that leads to each."""

    facts: dict[str, Any]
    known: dict[str, Any]


@functools.cache
def symbol(name: str) -> int:
    return jax.export.symbolic_shape(name, scope=_SCOPE)[0]  # type: ignore[return-value]


def is_symbolic(length: int) -> bool:
    return not isinstance(length, int | np.integer)


def is_positive(length: int) -> Bool[Array, ""] | bool:
    """JAX itself would take a symbol for at least one."""
    return jnp.asarray(length) > 0 if is_symbolic(length) else bool(length > 0)


def hashes(length: int, seed: int = 0) -> UInt64[np.ndarray, " length"]:
    """Vigna's SplitMix64, as the linker has it."""
    x = np.arange(length, dtype=np.uint64) + np.uint64((seed << 32) + 0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        x = (x ^ x >> shift) * np.uint64(factor)
    return x ^ x >> 31


def random(length: int, seed: int) -> Float[Array, " length"]:
    """Fixed pseudo-random numbers in [-1, 1)."""
    if is_symbolic(length):
        kind = jax.ShapeDtypeStruct((length,), float)
        return 2 * kernel("random", [kind], operands=(seed,))[0] - 1
    return jnp.asarray((hashes(length, seed) >> 40) / 2**23 - 1, float)


def pieces(array: Array, sizes: Sequence[int], axis: int = 0) -> Sequence[Array]:
    """The last has what those sizes leave."""
    return jax.lax.split(array, [*sizes, array.shape[axis] - sum(sizes)], axis)


def resized(array: ArrayLike, shape: Shape) -> Array:
    """The same entries under other names for their lengths. Any that it lacks are zero."""
    array = jnp.asarray(array)
    if array.shape == shape:
        return array
    flat, size = array.ravel(), math.prod(shape)
    if flat.size != size:
        flat = jax.lax.pad(flat, np.zeros((), flat.dtype), [(0, size - flat.size, 0)])
    return flat.reshape(shape)


def sized(holder: T, **lengths: int) -> T:
    """With arrays for its own tables. Axes of one name get one length, which may be given."""
    tables = {}
    for field, role in _roles(type(holder)) or ():
        if type(table := getattr(holder, field)) is Table:
            shape = tuple(
                int(name) if name.isdigit() else lengths.setdefault(name, own)
                for name, own in zip(role.names, table.shape, strict=True)
            )
            tables[field] = _input(table.name, shape, role.dtype)
    return _with(holder, tables) if tables else holder


def unused(kind: type[T], **fields: object) -> T:
    """With empty tables, lengths of zero and switches that are off, but for those fields."""
    return kind(**_blanks(kind) | fields)


@_once
def _blanks(kind: Any) -> dict[str, object]:
    plain = {Role.length: 0, Role.switch: False, Role.host: None}

    def empty(axes: _Axes) -> np.ndarray:
        return np.zeros([int(name) if name.isdigit() else 0 for name in axes.names], axes.dtype)

    return {
        field: empty(role) if type(role) is _Axes else plain[role]
        for field, role in _roles(kind) or ()
        if type(role) is _Axes or role in plain
    }


def described(value: object) -> Description:
    found = Description({}, {})
    _describe(value, "of", *found)
    return found


def _describe(value: Any, path: str, facts: dict[str, Any], known: dict[str, Any]) -> None:
    if (roles := _roles(type(value))) is not None:
        facts[path] = type(value)
        for field, role in roles:
            own, name = getattr(value, field), f"{path}__{field}"
            if role is Role.host:
                continue
            if role is None or own is None:
                _describe(own, name, facts, known)
            elif role is Role.lengths:
                known[f"{name}_0"], known[f"{name}_1"] = own
            else:
                known[name] = own
    elif type(value) in (tuple, dict):
        for key, item in _items(value):
            _describe(item, f"{path}_{key}", facts, known)
    else:
        facts[path] = value


def twin(value: T, path: str = "of") -> T:
    """It must be made within the trace that uses it."""
    if (roles := _roles(type(value))) is not None:
        fields = {f: _stand_in(getattr(value, f), f"{path}__{f}", role) for f, role in roles}
        return _with(value, fields)
    if type(value) in (tuple, dict):
        items = {key: twin(item, f"{path}_{key}") for key, item in _items(value)}
        return typing.cast(T, items if type(value) is dict else tuple(items.values()))
    return value


def _stand_in(value: object, name: str, role: Role | _Axes | None) -> object:
    if role is Role.host:
        return None
    if role is None or value is None:
        return twin(value, name)
    match role:
        case Role.length:
            return symbol(name)
        case Role.lengths:
            return symbol(f"{name}_0"), symbol(f"{name}_1")
        case Role.switch:
            return is_positive(symbol(name))
        case Role.number:
            return _input(name, (), np.float64)
    return Table(name, role)


def _input(name: str, shape: Shape, dtype: type) -> Array:
    return kernel("table", [jax.ShapeDtypeStruct(shape, dtype)], operands=name)[0]


def _items(items: Any) -> Iterable[tuple[str, Any]]:
    """A structure may lack an item that has a name. It then has no entries."""
    if type(items) is dict:
        return items.items()
    return ((getattr(item, "name", f"{k}of{len(items)}"), item) for k, item in enumerate(items))


def _with(holder: Any, fields: dict[str, Any]) -> Any:
    if isinstance(holder, tuple):
        return holder._replace(**fields)  # type: ignore[attr-defined]
    new = object.__new__(type(holder))
    vars(new).update({f: getattr(holder, f) for f, _ in _roles(type(holder)) or ()}, **fields)
    return new


@_once
def _roles(kind: Any) -> tuple[tuple[str, Any], ...] | None:
    """None for a value that is a fact as a whole, as a method or a cone is."""
    if hasattr(kind, "__dataclass_fields__") and not issubclass(kind, eqx.Module):
        fields = [field.name for field in dataclasses.fields(kind)]
    elif not (fields := getattr(kind, "_fields", [])):
        return None
    annotations = typing.get_type_hints(kind, include_extras=True)
    return tuple((field, _role(annotations[field])) for field in fields)


def _role(annotation: Any) -> Role | _Axes | None:
    if typing.get_origin(annotation) is Annotated:
        return annotation.__metadata__[-1]
    is_optional = type(None) in typing.get_args(annotation)
    for kind in typing.get_args(annotation) if is_optional else [annotation]:
        if isinstance(kind, type) and issubclass(kind, AbstractArray):
            dtype = {"Bool": np.bool_, "Float": np.float64}.get(kind.dtype.__name__, np.uint32)
            return _Axes(tuple(kind.dim_str.split()), dtype)
    return None
