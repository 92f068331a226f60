"""Compiles the CPU engine when the package is built, once for each set of vector instructions, and
traces the templates of common problems.

The system's compiler is used if there is one, and otherwise Zig's, from the package `ziglang`. If
NSIPM_TARGET names one of `TARGETS`, Zig's builds the wheel of that platform.

As a script it rebuilds in place, or makes one build with the sanitisers in another folder.
Pythran is kept apart, since its requirements clash with PyTorch's:

    pip install --no-deps --target build/headers pythran
    PYTHONPATH=build/headers python hatch_build.py [FOLDER]
"""

import hashlib
import importlib.util
import os
import platform
import runpy
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

ROOT = Path(__file__).parent
PACKAGED = Path("nsipm_jax", "_runtime", "engine", "native")
NATIVE = ROOT / PACKAGED
SHIPPED = Path("nsipm_jax", "_runtime", "shipped")
FLAGS = "-std=c++17 -O3 -fno-tree-vectorize -shared -fPIC -pthread -fvisibility=hidden"
FLAGS += " -Wall -Wextra -Wno-psabi"
# Products are fused only where a program says so, which keeps rounding the same throughout.
FLAGS += " -ffp-contract=off -fno-math-errno -fno-strict-aliasing"
BUILDS = {
    "avx512": "-mavx2 -mfma -mavx512f -mavx512cd -mavx512dq -mavx512vl -mavx512bw",
    "avx2": "-mavx2 -mfma",
    "baseline": "",
}
# Each wheel's tag, and Zig's name for its platform. None is older than jaxlib's own wheel needs.
TARGETS = {
    "manylinux_2_27_x86_64": "x86_64-linux-gnu.2.27",
    "manylinux_2_27_aarch64": "aarch64-linux-gnu.2.27",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
    "win_amd64": "x86_64-windows-gnu",
}


def headers(package, folder=""):
    (root,) = importlib.util.find_spec(package).submodule_search_locations
    return ["-isystem", str(Path(root, folder))]


def system_compiler():
    """Its command, if there is one. That of macOS is only a stub until its tools are installed."""
    command = shlex.split(os.environ.get("CXX", "")) or ["c++"] * (os.name != "nt")
    if os.environ.get("CXX"):
        return command
    is_there = command and shutil.which(command[0])
    is_sound = is_there and subprocess.run([*command, "--version"], capture_output=True)
    return command if is_sound and is_sound.returncode == 0 else None


def compiler_for(target):
    if not target and (command := system_compiler()):
        return command
    zig = [sys.executable, "-m", "ziglang", "c++", "-s", "-mcpu=baseline"]
    return [*zig, "-target", TARGETS[target]] if target else zig


def builds_for(target):
    is_x86 = (target or platform.machine()).lower().endswith(("x86_64", "amd64"))
    return list(BUILDS) if is_x86 else ["baseline"]


def compile_engine(folder, extra_flags=(), builds=None, target=None):
    """The libraries, built in `folder` unless they are current."""
    digest = runpy.run_path(str(NATIVE.with_name("sources.py")))["digest"]
    compiler = [*compiler_for(target), *FLAGS.split()]
    compiler += [*shlex.split(os.environ.get("CXXFLAGS", "")), *extra_flags]
    # XLA's interface comes with jaxlib, and the library xsimd with Pythran.
    includes = [*headers("jaxlib", "include"), *headers("pythran")]
    Path(folder).mkdir(parents=True, exist_ok=True)

    def build(name, source, flags):
        library = Path(folder, f"{name}.so")
        command = [*compiler, *flags.split(), f'-DNSIPM_SOURCES="{digest(name)}"']
        stamp = library.with_suffix(".stamp")

        def state():
            """It covers the library too, so that no stamp vouches for another."""
            made_by = repr((command, platform.machine())).encode()
            return hashlib.sha256(made_by + library.read_bytes()).hexdigest()

        if not (library.exists() and stamp.exists() and stamp.read_text() == state()):
            library.unlink(missing_ok=True)
            subprocess.run([*command, *includes, NATIVE / source, "-o", library], check=True)
            stamp.write_text(state())
        return library

    jobs = [(f"engine-{name}", "engine.cc", BUILDS[name]) for name in builds or builds_for(target)]
    jobs += [("support", "support.cc", "-O2"), ("linker", "linker/linker.cc", "-O2")]
    with ThreadPoolExecutor() as pool:
        return list(pool.map(lambda job: build(*job), jobs))


def trace_templates():
    """The files, made unless they are current. They are the same for every platform."""
    subprocess.run([sys.executable, "-m", "nsipm_jax._shipping"], cwd=ROOT, check=True)
    return sorted((ROOT / SHIPPED).iterdir())


def own_tag():
    """That of a wheel for this machine alone."""
    tags = list(platform_tags())
    return next((tag for tag in tags if tag.startswith("linux_")), tags[0])


class EngineHook(BuildHookInterface):
    def dependencies(self):
        return ["ziglang>=0.15"] * bool(os.environ.get("NSIPM_TARGET") or not system_compiler())

    def initialize(self, version, build_data):
        target = os.environ.get("NSIPM_TARGET")
        try:
            folder = ROOT / "build" / target if target else NATIVE
            libraries, templates = compile_engine(folder, target=target), trace_templates()
        except (OSError, subprocess.CalledProcessError) as error:
            if target or os.environ.get("NSIPM_REQUIRE_ENGINE") == "1":
                raise
            self.app.display_warning(f"The CPU engine was not built, so XLA will run: {error}")
            return
        if version != "editable":
            packaged = {str(path): (PACKAGED / path.name).as_posix() for path in libraries}
            packaged |= {str(path): (SHIPPED / path.name).as_posix() for path in templates}
            build_data["force_include"].update(packaged)
        # The libraries use nothing of Python's, so one wheel serves all its versions.
        build_data["pure_python"], build_data["tag"] = False, f"py3-none-{target or own_tag()}"


if __name__ == "__main__":
    if sys.argv[1:]:
        checks = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
        compile_engine(sys.argv[1], ["-O0", "-g1", "-march=native", *checks], ["baseline"])
    else:
        compile_engine(NATIVE)
        trace_templates()
