"""Builds the native kernel into a wheel: by the system's compiler, or else by that of `ziglang`."""

import runpy
import subprocess
import sysconfig
from pathlib import Path

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

NATIVE = runpy.run_path(str(Path(__file__).parent / "rbfjax" / "native" / "build.py"))


class KernelHook(BuildHookInterface):
    def dependencies(self):
        return [] if NATIVE["system_compiler"]() else ["ziglang>=0.14"]

    def initialize(self, version, build_data):
        try:
            libraries = NATIVE["build"](NATIVE["system_compiler"]() or NATIVE["ZIG"])
        except (OSError, subprocess.SubprocessError) as error:
            self.app.display_warning(f"rbfjax will run in JAX alone: {error}")
            return
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["artifacts"] += [f"/rbfjax/native/{path.name}" for path in libraries]
