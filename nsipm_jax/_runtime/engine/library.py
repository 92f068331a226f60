"""Loading the build of the engine that suits this processor, and linking it to the process."""

import _signal
import ctypes
import functools
import os
import signal
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax
import scipy

from .. import environment
from ..host import emit
from ..notices import EngineWarning, warn
from . import sources
from .graph import Unsupported

FOLDER = sources.SOURCES
TARGET = "nsipm_run"
_ROUTINES = "dgemm", "dtrsm", "dgetrf", "dpotrf", "dsyevd", "zheevd", "dgesdd", "dgeqrf", "dorgqr"
_python_thread = ctypes.pythonapi.PyGILState_GetThisThreadState


class Library(NamedTuple):
    native: ctypes.CDLL
    support: ctypes.CDLL
    linker: ctypes.CDLL
    threads: int


def library() -> Library:
    if os.environ.get("NSIPM_NATIVE") == "0":
        raise Unsupported("NSIPM_NATIVE is 0")
    if isinstance(loaded := _loaded(), str):
        _warn_once(loaded)
        raise Unsupported(f"the engine {loaded}")
    return loaded


def built() -> Library | None:
    """Its orderings serve XLA too, so this heeds no setting."""
    return None if isinstance(loaded := _loaded(), str) else loaded


@functools.cache
def _warn_once(reason: str) -> None:
    warn(
        f"nsipm_jax runs on XLA, which is far slower, since its CPU engine {reason}. Install a "
        "wheel, or install again from the source with NSIPM_REQUIRE_ENGINE=1 to see why the build "
        "fails. NSIPM_NATIVE=0 silences this.",
        EngineWarning,
    )


@functools.cache
def _loaded() -> Library | str:
    count = threads()
    try:
        return _load(count)
    except OSError as error:
        return f"failed to load: {error}" if any(FOLDER.glob("*.so")) else "was not built"


def _opened(name: str) -> ctypes.CDLL:
    """The suffix is the same on every platform."""
    native = ctypes.CDLL(str(FOLDER / f"{name}.so"))
    if not hasattr(native, "nsipm_sources") or _text(native.nsipm_sources) != sources.digest(name):
        raise OSError(f"{name}.so was built from other sources")
    return native


def _load(threads: int) -> Library:
    support = _opened("support")
    names = [f"engine-{build}" for build in _text(support.nsipm_builds).split()]
    native = _opened(next((name for name in names if (FOLDER / f"{name}.so").exists()), names[-1]))
    host: list[Any] = [
        *_lapack(),
        *(ctypes.cast(f, ctypes.c_void_p) for f in (_print, _handler)),
    ]
    host += [id(signal.default_int_handler), ctypes.cast(_python_thread, ctypes.c_void_p)]
    host += [threading.main_thread().ident, threads]
    native.nsipm_link((ctypes.c_void_p * len(host))(*host))
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(native.nsipm_run), platform="cpu")
    return Library(native, support, _opened("linker"), threads)


def _text(function: Any) -> str:
    function.restype = ctypes.c_char_p
    return function().decode()


def threads() -> int:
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
    # Windows does not look for a name in the libraries that another one needs.
    bundled = Path(scipy.__file__).parents[1].glob("scipy.libs/*openblas*.dll")
    blas, controls = ctypes.CDLL(str(next(bundled, cython_blas.__file__))), [None, None]
    for pattern in ("scipy_openblas_{}_num_threads", "openblas_{}_num_threads"):
        if hasattr(blas, pattern.format("set")):
            pair = (getattr(blas, pattern.format(verb)) for verb in ("get", "set"))
            controls = [ctypes.cast(f, address) for f in pair]  # type: ignore[misc]
    return [*(address(get(routine, get_name(routine))) for routine in routines), *controls]


@ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.POINTER(ctypes.c_double), ctypes.c_int)  # type: ignore[untyped-decorator]
def _print(template: bytes, values: "ctypes._Pointer[ctypes.c_double]", count: int) -> bool:
    try:
        emit(template.decode(), values[:count])
    except KeyboardInterrupt:
        return True
    except OSError:  # a closed pipe must not end the solve
        pass
    return False


# It runs no bytecode, which would make Python raise the interrupt here, where it is lost.
_handler = ctypes.CFUNCTYPE(ctypes.py_object)(functools.partial(_signal.getsignal, signal.SIGINT))
