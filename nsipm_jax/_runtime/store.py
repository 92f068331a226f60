"""Keeping the engine's templates and a GPU's kernels between processes, each with a checksum."""

import contextlib
import contextvars
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import platformdirs

from . import environment
from .engine.graph import Unsupported
from .fingerprint import SOURCES, VERSIONS, Foreign, fingerprint
from .notices import set_up

T = TypeVar("T")
_MEBIBYTES = 256  # of all templates by default; the least recently used go first
_CHECKSUM_BYTES = 32
_is_on = contextvars.ContextVar("is_on", default=True)


@contextlib.contextmanager
def switched_off() -> Iterator[None]:
    token = _is_on.set(False)
    try:
        yield
    finally:
        _is_on.reset(token)


def stored(description: object, make: Callable[[], bytes], load: Callable[[bytes], T]) -> T:
    """Loads what `make` gives, which the `description` must determine. A stored template that is
    refused is made again."""
    limit = environment.integer("NSIPM_CACHE_SIZE", _MEBIBYTES, least=0) * 2**20
    if not (limit and _is_on.get() and (file := _file(description))):
        return load(make())
    with contextlib.suppress(OSError, ValueError, Unsupported):
        with file.open("rb") as opened:
            checksum, content = opened.read(_CHECKSUM_BYTES), opened.read()
        if checksum == _checksum(file, content):
            with contextlib.suppress(OSError):
                file.touch()
            loaded = load(content)
            set_up.info("Read a stored template.")
            return loaded
    loaded = load(content := make())
    if len(content) <= limit // 2:
        with contextlib.suppress(OSError):
            _write(file, content)
            _prune(file.parent, limit)
    return loaded


def _file(description: object) -> Path | None:
    try:
        folder = os.environ.get("NSIPM_CACHE_DIR") or platformdirs.user_cache_dir("nsipm-jax")
        return Path(folder, f"{fingerprint((SOURCES, VERSIONS, description))[:32]}.program")
    except Foreign as kind:
        set_up.info("This template is not stored, since it depends on a %s of yours.", kind)
    except (KeyError, RuntimeError):  # there is no home folder
        pass
    return None


def _checksum(file: Path, content: bytes) -> bytes:
    """It covers the name too, so that no template passes for another."""
    digest = hashlib.sha256(file.name.encode())
    digest.update(content)
    return digest.digest()


def _write(file: Path, content: bytes) -> None:
    file.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=file.parent) as scratch:
        with Path(scratch, file.name).open("wb") as opened:
            opened.writelines([_checksum(file, content), content])
        Path(scratch, file.name).replace(file)


def _prune(folder: Path, limit: int) -> None:
    found, total = [], 0
    for file in folder.glob("*.program"):
        with contextlib.suppress(FileNotFoundError):  # another process has pruned it
            found.append((file.stat(), file))
    for status, file in sorted(found, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > limit:
            file.unlink(missing_ok=True)
