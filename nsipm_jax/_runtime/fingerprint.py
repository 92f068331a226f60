"""A digest of what a template depends on, which is the same in every process."""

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


def _of_the_sources() -> str:
    files = sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix)
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


# Taken on import, since an upgrade may change the files under a process that is running.
SOURCES = _of_the_sources()
VERSIONS = tuple(module.__version__ for module in (equinox, jax, jaxlib, lineax, np, scipy))


def fingerprint(description: object) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(description):
        digest.update(b"%d:" % len(piece))
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: object) -> Iterator[bytes]:
    """Every field counts, so that none can be forgotten."""
    kind, parts = type(value), list[object]()
    yield kind.__qualname__.encode()
    if value is None or isinstance(value, int | float | str | bytes | enum.Enum | np.generic):
        yield repr(value).encode()
    elif isinstance(value, type) and value.__module__.partition(".")[0] == _PACKAGE:
        yield f"{value.__module__}.{value.__qualname__}".encode()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode()
        yield value.tobytes()
    elif isinstance(value, jax.ShapeDtypeStruct):
        yield f"{value.dtype}{value.shape}".encode()
    elif isinstance(value, tuple | list):
        parts = [len(value), *value]
    elif isinstance(value, PyTreeDef):
        parts = [value.unflatten([0] * value.num_leaves)]
    elif dataclasses.is_dataclass(kind) and kind.__module__.partition(".")[0] == _PACKAGE:
        parts = [getattr(value, field.name) for field in dataclasses.fields(kind)]
    else:
        raise Foreign(kind.__name__)
    for part in parts:
        yield from _pieces(part)
