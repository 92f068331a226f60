"""Loading the build of the engine that suits this processor, and linking it to the process."""

import _signal
import ctypes
import functools
import os
import secrets
import signal
import threading
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import UInt32

from .. import environment
from ..notices import EngineWarning, warn
from .graph import Unsupported

FOLDER = Path(__file__).with_name("native")
TARGET = "nsipm_run"
KEY = slice(5, 7)  # of a program's header
_MOST_BYTES_IN_XLA = 2**22
_ROUTINES = "dgemm", "dtrsm", "dgetrf", "dpotrf", "dsyevd", "zheevd", "dgesdd", "dgeqrf", "dorgqr"
_python_thread = ctypes.pythonapi.PyGILState_GetThisThreadState


class Library(NamedTuple):
    native: ctypes.CDLL
    threads: int
    instructions: dict[str, int]
    operations: dict[str, int]


class _Fused:
    """The engine keeps the machine code of a program's chains while this lives."""

    def __init__(self, library: Library, key: int, words: UInt32[np.ndarray, " words"]) -> None:
        fuse = functools.partial(library.native.nsipm_fuse, ctypes.c_uint64(key))
        fuse(ctypes.c_void_p(words.ctypes.data))
        weakref.finalize(self, fuse, None)


_all_fused = weakref.WeakValueDictionary[int, _Fused]()


def _fused(library: Library, words: UInt32[np.ndarray, " words"]) -> _Fused:
    key = int(words[KEY].view(np.uint64)[0])
    return _all_fused.get(key) or _all_fused.setdefault(key, _Fused(library, key, words))


class Handle:
    """A program as XLA holds it: the words themselves, or the key of a large one."""

    def __init__(self, library: Library, words: UInt32[np.ndarray, " words"]) -> None:
        self.words, self._fused = words, _fused(library, words)
        if words.nbytes > _MOST_BYTES_IN_XLA:
            self.words = np.frombuffer(secrets.token_bytes(8), np.uint32)
            key = ctypes.c_uint64(int(self.words.view(np.uint64)[0]))
            shelve = library.native.nsipm_shelve
            shelve.restype = ctypes.c_bool
            if not shelve(key, ctypes.c_void_p(words.ctypes.data), ctypes.c_size_t(words.size)):
                raise MemoryError("the solve's program does not fit in memory")
            weakref.finalize(self, shelve, key, None, ctypes.c_size_t(0))


def library() -> Library:
    if os.environ.get("NSIPM_NATIVE") == "0":
        raise Unsupported("NSIPM_NATIVE is 0")
    loaded = _loaded()
    if isinstance(loaded, str):
        raise Unsupported(loaded)
    return loaded


@functools.cache
def _loaded() -> Library | str:
    threads = _threads()
    try:
        return _load(threads)
    except OSError as error:
        is_built = any(FOLDER.glob("*.so"))
        reason = f"failed to load: {error}" if is_built else "was not built"
        warn(
            f"nsipm_jax runs on XLA, which is slower, since its CPU engine {reason}. Install it "
            "again with a C++ compiler at hand, or set NSIPM_NATIVE=0 to silence this.",
            EngineWarning,
        )
        return f"the engine {reason}"


def _load(threads: int) -> Library:
    native = ctypes.CDLL(str(FOLDER / "engine-baseline.so"))
    builds = _names(native, "builds")
    build = next(name for name in builds if (FOLDER / f"engine-{name}.so").exists())
    native = ctypes.CDLL(str(FOLDER / f"engine-{build}.so"))
    host: list[Any] = [
        *_lapack(),
        *(ctypes.cast(f, ctypes.c_void_p) for f in (_print, _handler)),
    ]
    host += [id(signal.default_int_handler), ctypes.cast(_python_thread, ctypes.c_void_p)]
    host += [threading.main_thread().ident, threads]
    native.nsipm_link((ctypes.c_void_p * len(host))(*host))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(native.nsipm_run), platform="cpu")
    return Library(native, threads, _names(native, "instructions"), _names(native, "operations"))


def _names(native: ctypes.CDLL, kind: str) -> dict[str, int]:
    listing = getattr(native, f"nsipm_{kind}")
    listing.restype = ctypes.c_char_p
    return {name: number for number, name in enumerate(listing().decode().split())}


def _threads() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(environment.integer("NSIPM_THREADS", cores or 1), cores or 1)


def _lapack() -> list[ctypes.c_void_p | None]:
    """SciPy's routines, which are also the ones that JAX calls, and the control of its threads."""
    from scipy.linalg import cython_blas, cython_lapack

    text, address, capsule = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    get_name = ctypes.PYFUNCTYPE(text, capsule)(("PyCapsule_GetName", ctypes.pythonapi))
    get = ctypes.PYFUNCTYPE(address, capsule, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    routines = [capsules[name] for name in _ROUTINES]
    if not all(b" int *" in get_name(routine) for routine in routines):
        raise OSError("SciPy's LAPACK does not take 32-bit integers")
    blas, controls = ctypes.CDLL(cython_blas.__file__), [None, None]
    for pattern in ("scipy_openblas_{}_num_threads", "openblas_{}_num_threads"):
        if hasattr(blas, pattern.format("set")):
            pair = (getattr(blas, pattern.format(verb)) for verb in ("get", "set"))
            controls = [ctypes.cast(f, address) for f in pair]  # type: ignore[misc]
    return [*(address(get(routine, get_name(routine))) for routine in routines), *controls]


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.POINTER(ctypes.c_double), ctypes.c_int)  # type: ignore[untyped-decorator]
def _print(template: bytes, values: "ctypes._Pointer[ctypes.c_double]", count: int) -> bool:
    try:
        print(template.decode().format(*values[:count]), flush=True)
    except KeyboardInterrupt:
        return True
    except OSError:  # a closed pipe must not end the solve
        pass
    return False


# It runs no bytecode, which would make Python raise the interrupt here, where it is lost.
_handler = ctypes.CFUNCTYPE(ctypes.py_object)(functools.partial(_signal.getsignal, signal.SIGINT))
