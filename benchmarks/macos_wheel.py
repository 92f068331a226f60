"""Check the macOS wheel as far as that needs no Mac: its tag, architecture and linked libraries.

    python benchmarks/macos_wheel.py WHEEL

It needs `macholib`.
"""

import sys
import tempfile
import zipfile
from pathlib import Path

from macholib import mach_o
from macholib.MachO import MachO
from packaging.tags import mac_platforms
from packaging.utils import parse_wheel_filename

OLDEST = 11, 0
LIBRARIES = ["engine-baseline", "linker", "support"]


def main(wheel):
    (tag,) = parse_wheel_filename(wheel.name)[3]
    for version in OLDEST, (15, 0):
        assert tag.platform in mac_platforms(version, "arm64"), f"macOS {version} refuses {tag}"
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(wheel).extractall(folder)
        libraries = sorted(Path(folder).rglob("*.so"))
        assert [path.stem for path in libraries] == LIBRARIES, libraries
        for path in libraries:
            (image,) = MachO(str(path)).headers
            commands = {load.cmd: command for load, command, _ in image.commands}
            linked = [name for _, _, name in image.walkRelocatables()]
            assert mach_o.CPU_TYPE_NAMES[image.header.cputype] == "ARM64"
            assert commands[mach_o.LC_BUILD_VERSION].minos <= OLDEST[0] << 16 | OLDEST[1] << 8
            assert mach_o.LC_CODE_SIGNATURE in commands, "Apple's processors run only signed code"
            assert all(name.startswith("/usr/lib/") for name in linked), linked
            print(f"{path.name}: {tag.platform}, signed, links {', '.join(linked)}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
