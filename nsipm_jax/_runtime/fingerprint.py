"""A digest of all that a program depends on, which is the same in every process."""

import dataclasses
import enum
import hashlib
from collections.abc import Iterator
from pathlib import Path

import equinox
import jax
import jaxlib
import lineax
import numpy as np
import scipy
from jax.tree_util import PyTreeDef

_PACKAGE = __name__.partition(".")[0]


class Foreign(Exception):
    """What a user's function or class does can change while its name stays."""


def _of_the_code() -> bytes:
    digest = hashlib.sha256()
    for module in equinox, jax, jaxlib, lineax, np, scipy:
        digest.update(f"{module.__version__};".encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.*")):
        if source.suffix in (".py", ".h", ".cc"):
            digest.update(source.read_bytes())
    return digest.digest()


# Taken on import, since an upgrade may change the files under a process that is running.
_CODE = _of_the_code()


def fingerprint(description: object) -> str:
    digest = hashlib.sha256(_CODE)
    for piece in _pieces(description):
        digest.update(b"%d:" % len(piece))
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: object) -> Iterator[bytes]:
    """Every field counts, so that none can be forgotten."""
    kind, parts = type(value), list[object]()
    yield f"{kind.__module__}.{kind.__qualname__}".encode()
    if value is None or isinstance(value, int | float | str | bytes | enum.Enum | np.generic):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, jax.ShapeDtypeStruct):
        yield f"{value.dtype}{value.shape}".encode()
    elif isinstance(value, tuple | list):
        parts = [len(value), *value]
    elif isinstance(value, PyTreeDef):
        parts = [value.unflatten([0] * value.num_leaves)]
    elif dataclasses.is_dataclass(value) and kind.__module__.partition(".")[0] == _PACKAGE:
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        raise Foreign(kind.__name__)
    for part in parts:
        yield from _pieces(part)
