"""Compiles the kernel. `python rbfjax/native/build.py` rebuilds it in place.

This file imports nothing of the package, because pip runs it before the dependencies are there.
"""

import os
import platform
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FOLDER = Path(__file__).parent
# The doubles in a vector, and the compiler's flags.
INSTRUCTION_SETS = {
    "portable": (2, []),
    "avx2": (4, ["-mavx2", "-mfma"]),
    "avx512": (8, ["-mavx512f", "-mavx512dq", "-mfma"]),
}
_FLAGS = "-std=c++17 -O3 -shared -fPIC -pthread -fvisibility=hidden -fno-math-errno"
ZIG = [sys.executable, "-m", "ziglang", "c++", "-mcpu=baseline", "-s"]


def library_path(name: str, folder: Path = FOLDER) -> Path:
    return folder / f"kernel-{name}.{'dll' if os.name == 'nt' else 'so'}"


def system_compiler() -> list[str] | None:
    """The compiler in CXX, or the usual one. On Windows that is MSVC, which lacks GCC's vectors."""
    command = shlex.split(os.environ.get("CXX", "" if os.name == "nt" else "c++"))
    return command if command and shutil.which(command[0]) else None


def compile_library(compiler: list[str], lanes: int, flags: list[str], target: Path) -> Path:
    source, unfinished = FOLDER / "src" / "library.cpp", target.with_stem(f"new-{target.stem}")
    options = [*_FLAGS.split(), f"-DLANES={lanes}", *flags]
    subprocess.run([*compiler, *options, source, "-o", unfinished], check=True, timeout=1200)
    return unfinished.replace(target)  # A running process keeps the old file.


def build(compiler: list[str]) -> list[Path]:
    """One library for each instruction set of this kind of processor."""
    on_x86 = platform.machine().lower() in ("x86_64", "amd64")

    def one(name: str) -> Path:
        lanes, flags = INSTRUCTION_SETS[name]
        return compile_library(compiler, lanes, flags, library_path(name))

    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return list(threads.map(one, INSTRUCTION_SETS if on_x86 else ["portable"]))


if __name__ == "__main__":
    build(system_compiler() or ZIG)
