"""Changing the fields of a module without its checks."""

from typing import TypeVar

T = TypeVar("T")


def with_fields(module: T, **fields: object) -> T:
    """A copy. Equinox would keep one from `copy.copy` for ever, as still under construction."""
    new = object.__new__(type(module))
    vars(new).update(vars(module), **fields)
    return new
