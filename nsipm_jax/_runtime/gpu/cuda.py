"""Compiling a kernel with NVRTC, loading it, and starting it from XLA.

JAX's plug-in for CUDA brings NVRTC, and has loaded it by the time that a program is lowered.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .. import store
from ..engine.graph import Unsupported
from ..engine.library import Library
from ..engine.sources import SOURCES
from ..function import Type

_FILES = *sorted(Path(__file__).with_name("native").glob("*.h")), SOURCES / "operations.h"
# Read on import, since an upgrade may change the files under a process that is running.
HEADERS = {file.name: file.read_text() for file in _FILES}
_TARGET = "nsipm_launch"
# Products are fused only where a program says so, as on the CPU.
_OPTIONS = ["-std=c++17", "-default-device", "-fmad=false", "-w"]
# As a whole program, the time to compile would grow with the square of its length. NVRTC's own
# -split-compile loses the pragma of `CALLED`.
_OPTIONS += "-Xptxas=-Ofc=min", "-Xptxas=-split-compile=0"


@functools.cache
def _opened(*names: str) -> ctypes.CDLL:
    for name in names:
        with contextlib.suppress(OSError):
            return ctypes.CDLL(name)
    raise Unsupported(f"{names[0]} is missing")


@functools.cache
def _nvrtc() -> ctypes.CDLL:
    """That of NVIDIA's wheel does not look for its second library in its own folder."""
    nvrtc = _opened("libnvrtc.so.13", "libnvrtc.so.12")
    major, minor = ctypes.c_int(), ctypes.c_int()
    _check(nvrtc.nvrtcVersion, ctypes.byref(major), ctypes.byref(minor))
    name = f"libnvrtc-builtins.so.{major.value}.{minor.value}"
    files = (file for folder in sys.path for file in Path(folder).glob(f"nvidia/*/lib/{name}"))
    _opened(name, *map(str, files))
    return nvrtc


def _check(function: Any, *args: object) -> None:
    if code := function(*args):
        raise Unsupported(f"{function.__name__} failed with the error {code}")


def _texts(texts: Sequence[str]) -> ctypes.Array[ctypes.c_char_p]:
    return (ctypes.c_char_p * len(texts))(*map(str.encode, texts))


def compiled(text: str, architecture: str) -> bytes:
    """The machine code, for an architecture such as 90."""
    nvrtc, program = _nvrtc(), ctypes.c_void_p()
    options = [*_OPTIONS, f"-arch=sm_{architecture}"]

    def output(name: str) -> bytes:
        _check(nvrtc[f"nvrtcGet{name}Size"], program, ctypes.byref(size := ctypes.c_size_t()))
        content = ctypes.create_string_buffer(size.value)
        _check(nvrtc[f"nvrtcGet{name}"], program, content)
        return content.raw

    headers = len(HEADERS), _texts([*HEADERS.values()]), _texts([*HEADERS])
    _check(nvrtc.nvrtcCreateProgram, ctypes.byref(program), text.encode(), b"run.cu", *headers)
    try:
        if nvrtc.nvrtcCompileProgram(program, len(options), _texts(options)):
            raise Unsupported(f"NVRTC failed: {output('ProgramLog')[:-1].decode()[:2000]}")
        return output("CUBIN")
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


@functools.cache
def _register(library: Library) -> None:
    entry = jax.ffi.pycapsule(library.support.nsipm_launch)
    jax.ffi.register_ffi_target(_TARGET, entry, platform="CUDA")


def _first_gpu() -> Any:
    try:
        return jax.local_devices(backend="cuda")[0]
    except RuntimeError:
        raise Unsupported("JAX has no GPU with CUDA") from None


def multiprocessors() -> int:
    return _first_gpu().core_count


class Kernel:
    """It is loaded for every GPU of the process, for as long as this lives."""

    def __init__(self, library: Library, text: str) -> None:
        architecture = _first_gpu().compute_capability.replace(".", "")
        driver, description = _opened("libcuda.so.1"), (text, architecture, *HEADERS.values())
        code = store.stored(description, lambda: compiled(text, architecture), bytes)
        self._key = int.from_bytes(hashlib.sha256(repr(description).encode()).digest()[:8])
        loaded, kernel, key = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.c_uint64(self._key)
        _check(driver.cuLibraryLoadData, ctypes.byref(loaded), code, None, None, 0, None, None, 0)
        _check(driver.cuLibraryGetKernel, ctypes.byref(kernel), loaded, b"run")
        library.support.nsipm_note_kernel(key, kernel, driver.cuLaunchKernel)
        _register(library)

        def unload(process: int) -> None:
            if process == os.getpid():  # a forked one must not call CUDA
                library.support.nsipm_note_kernel(key, kernel, None)
                driver.cuLibraryUnload(loaded)

        weakref.finalize(self, unload, os.getpid()).atexit = False

    def __call__(
        self,
        blocks: int,
        threads: int,
        items: int,
        args: Sequence[Array],
        results: Sequence[Type],
    ) -> Sequence[Array]:
        """It changes its first argument in place, which is its first result."""
        call = jax.ffi.ffi_call(_TARGET, results, input_output_aliases={0: 0})
        return call(*args, request=np.array([self._key, blocks, threads, items], np.uint64))
