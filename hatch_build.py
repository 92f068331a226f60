"""Compiles the CPU engine when the package is built, once for each set of vector instructions.

As a script it rebuilds in place, or makes one build with the sanitisers in another folder.
Pythran is kept apart, since its requirements clash with PyTorch's:

    pip install --no-deps --target build/headers pythran
    PYTHONPATH=build/headers python hatch_build.py [FOLDER]
"""

import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

ROOT = Path(__file__).parent
NATIVE = ROOT / "nsipm_jax" / "_runtime" / "engine" / "native"
FLAGS = "-std=c++17 -O3 -fno-tree-vectorize -shared -fPIC -pthread -fvisibility=hidden"
FLAGS += " -Wall -Wextra -Wno-psabi"
# Products are fused only where a program says so, which keeps rounding the same throughout.
FLAGS += " -ffp-contract=off -fno-math-errno -fno-strict-aliasing"
BUILDS = {"baseline": ""}
if platform.machine().lower() in ("x86_64", "amd64"):
    BUILDS["avx2"] = "-mavx2 -mfma"
    BUILDS["avx512"] = "-mavx2 -mfma -mavx512f -mavx512cd -mavx512dq -mavx512vl -mavx512bw"


def headers(package, folder=""):
    (root,) = importlib.util.find_spec(package).submodule_search_locations
    return ["-isystem", str(Path(root, folder))]


def compile_engine(folder, extra_flags=(), builds=BUILDS):
    """The libraries, built in `folder` unless they are current."""
    compiler = [*shlex.split(os.environ.get("CXX") or "c++"), *FLAGS.split()]
    compiler += [*shlex.split(os.environ.get("CXXFLAGS", "")), *extra_flags]
    # XLA's interface comes with jaxlib, and the library xsimd with Pythran.
    files = [*headers("jaxlib", "include"), *headers("pythran"), str(NATIVE / "engine.cc")]
    sources = b"".join(map(Path.read_bytes, sorted([*NATIVE.glob("*.h"), *NATIVE.glob("*.cc")])))

    def build(name):
        library, command = Path(folder, f"engine-{name}.so"), [*compiler, *BUILDS[name].split()]
        stamp = library.with_suffix(".stamp")
        digest = hashlib.sha256(repr((command, platform.machine())).encode() + sources).hexdigest()
        if not (library.exists() and stamp.exists() and stamp.read_text() == digest):
            library.unlink(missing_ok=True)
            subprocess.run([*command, *files, "-o", str(library)], check=True)
            stamp.write_text(digest)
        return library

    with ThreadPoolExecutor() as pool:
        return list(pool.map(build, builds))


class EngineHook(BuildHookInterface):
    def initialize(self, version, build_data):
        try:
            libraries = compile_engine(NATIVE)
        except (OSError, subprocess.CalledProcessError) as error:
            if os.environ.get("NSIPM_REQUIRE_ENGINE") == "1":
                raise
            self.app.display_warning(f"The CPU engine was not built, so XLA will run: {error}")
            return
        build_data["artifacts"] += [path.relative_to(ROOT).as_posix() for path in libraries]
        # The libraries use nothing of Python's, so one wheel serves all its versions.
        system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data["pure_python"], build_data["tag"] = False, f"py3-none-{system}"


if __name__ == "__main__":
    if sys.argv[1:]:
        checks = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
        compile_engine(sys.argv[1], ["-O1", "-g1", "-march=native", *checks], ["baseline"])
    else:
        compile_engine(NATIVE)
