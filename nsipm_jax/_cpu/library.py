"""Building and loading the kernels, on first use. Any failure leaves JAX to do the work."""

import ctypes
import functools
import hashlib
import logging
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import jaxlib

from .._cache import cache_folder, instruction_sets

_SOURCE = Path(__file__).with_name("kernels.cc")
_FLAGS = "-std=c++17", "-O2", "-fopenmp-simd", "-fno-math-errno", "-fPIC", "-shared"
_KERNELS = "multiply", "gram", "factor", "solve", "solve_lu", "solve_cholesky"


@functools.cache
def is_available() -> bool:
    if os.environ.get("NSIPM_NATIVE") == "0" or jax.default_backend() != "cpu":
        return False
    try:
        library = _load()
        library.nsipm_link(*_lapack())
    except (OSError, ValueError, subprocess.SubprocessError) as error:
        reason = getattr(error, "stderr", None) or error
        logging.getLogger("nsipm_jax").info("no native kernels: %s", reason)
        return False
    for name in _KERNELS:
        handler = jax.ffi.pycapsule(getattr(library, f"nsipm_{name}"))
        jax.ffi.register_ffi_target(f"nsipm_{name}", handler, platform="cpu")
    return True


def call(name: str, shapes: Any, *args: Any) -> Any:
    """Run a kernel. `shapes` holds a shape and a type for each result."""
    results = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
    return jax.ffi.ffi_call(f"nsipm_{name}", results)(*args)


def panel_scratch(height: int, width: int) -> tuple[int, int]:
    """The shape of the block that the kernels multiply a panel in: whole tiles wide."""
    return min(height, 128 if width <= 300 else 512), width + -width % 24


def _load() -> ctypes.CDLL:
    has_avx2 = {"X86_V3", "AVX2"} & set(instruction_sets())
    command = [*shlex.split(os.environ.get("CXX") or "c++"), *_FLAGS]
    command += ["-mavx2", "-mfma"] if has_avx2 else []
    build = repr((command, platform.platform(), jaxlib.__version__)).encode()
    name = f"kernels-{hashlib.sha256(build + _SOURCE.read_bytes()).hexdigest()[:32]}.so"
    folder = cache_folder()
    if folder is not None:
        try:
            return ctypes.CDLL(str(folder / name))
        except OSError:  # missing or damaged
            pass
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = Path(scratch, name)
        command += ["-I", jax.ffi.include_dir(), str(_SOURCE), "-o", str(built)]
        subprocess.run(command, check=True, capture_output=True, text=True, timeout=120)
        return ctypes.CDLL(str(built if folder is None else built.replace(folder / name)))


def _lapack() -> list[ctypes.c_void_p]:
    """SciPy's routines, which are also the ones that JAX calls."""
    from scipy.linalg import cython_blas, cython_lapack

    text, address, capsule = ctypes.c_char_p, ctypes.c_void_p, ctypes.py_object
    get_name = ctypes.PYFUNCTYPE(text, capsule)(("PyCapsule_GetName", ctypes.pythonapi))
    get = ctypes.PYFUNCTYPE(address, capsule, text)(("PyCapsule_GetPointer", ctypes.pythonapi))
    capsules = cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__
    routines = [capsules[name] for name in ("ssyrk", "sgetrf", "dsyrk", "dgetrf")]
    if not all(b" int *" in get_name(routine) for routine in routines):
        raise ValueError("SciPy's LAPACK does not take 32-bit integers")
    return [address(get(routine, get_name(routine))) for routine in routines]
