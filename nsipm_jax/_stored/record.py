"""An object in a pickle: the format's version, the name of its kind, and a state of plain data."""

import copyreg
import dataclasses
import importlib
import pickle
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._runtime.arrays import on_device
from .._runtime.notices import PrecisionWarning, warn

T = TypeVar("T")
State: TypeAlias = dict[str, Any]  # numbers, strings, arrays, other records, and lists of those

# Any change of a state, or a new kind, needs the next version and a step in `earlier.py`.
VERSION = 1
_BUILDERS: dict[str, Callable[[State], object]] = {}


def restore(version: int, kind: str, state: State) -> Any:
    """Every pickle names this function, so it can never move."""
    if version > VERSION:
        raise pickle.UnpicklingError(
            f"this {kind} was stored by a later nsipm_jax, in version {version} of the format. "
            f"This one reads up to version {VERSION}: upgrade it."
        )
    if extra := kind.rpartition(".")[0]:
        importlib.import_module(f"nsipm_jax.{extra}")
    return _BUILDERS[kind](_each_leaf(_unwrapped, state))


def register(
    kind: str, cls: type[T], state_of: Callable[[T], State], build: Callable[[State], object]
) -> None:
    """The name of a kind begins with the subpackage that registers it, if that is an extra."""
    _BUILDERS[kind] = build
    copyreg.pickle(cls, lambda it: (restore, (VERSION, kind, _each_leaf(_wrapped, state_of(it)))))


def register_by_fields(*classes: type[Any], extra: str = "") -> None:
    """For named tuples and dataclasses, whose fields are plain or are records themselves."""
    for cls in classes:
        _register_by_fields(f"{extra}.{cls.__name__}".lstrip("."), cls)


def _register_by_fields(kind: str, cls: type[Any]) -> None:
    is_tuple = issubclass(cls, tuple)
    names = cls._fields if is_tuple else [field.name for field in dataclasses.fields(cls)]

    def build(state: State) -> object:
        fields = {name: state[name.lstrip("_")] for name in names}
        return cls(**fields) if is_tuple else unchecked(cls, **fields)

    register(kind, cls, lambda it: {name.lstrip("_"): getattr(it, name) for name in names}, build)


def unchecked(cls: type[T], **fields: object) -> T:
    """Without the constructor, since a pytree's leaves may be a batch, a gradient or None."""
    it = object.__new__(cls)
    vars(it).update(fields)
    return it


@dataclasses.dataclass
class _OnDevice:
    """A JAX array, which is stored as NumPy's. A copy shares it, and so keeps its device."""

    array: Array

    def __reduce__(self) -> tuple[object, ...]:
        return restore, (VERSION, "Array", {"values": np.asarray(self.array)})

    def __deepcopy__(self, _: object) -> "_OnDevice":
        return self


def _array(state: State) -> Array:
    values = state["values"]
    with np.errstate(over="ignore"):
        array = on_device(values)
    if array.dtype != values.dtype and not np.array_equal(array, values, equal_nan=True):
        warn_of_rounding("holds float64 data, which is")
    return array


_BUILDERS["Array"] = _array


def warn_of_rounding(what: str) -> None:
    warn(
        f"A stored object of nsipm_jax {what} rounded to float32, since JAX is in 32-bit mode. To "
        'keep every digit, call jax.config.update("jax_enable_x64", True) before it is loaded.',
        PrecisionWarning,
    )


def _wrapped(leaf: object) -> object:
    is_known = isinstance(leaf, Array) and not isinstance(leaf, jax.core.Tracer)
    is_numeric = is_known and not jnp.issubdtype(leaf.dtype, jax.dtypes.extended)  # type: ignore[attr-defined]
    return _OnDevice(leaf) if is_numeric else leaf  # type: ignore[arg-type]


def _unwrapped(leaf: object) -> object:
    return leaf.array if isinstance(leaf, _OnDevice) else leaf


def _each_leaf(f: Callable[[object], object], state: State) -> PyTree:
    return jax.tree.map(f, state, is_leaf=lambda node: type(node) in copyreg.dispatch_table)
