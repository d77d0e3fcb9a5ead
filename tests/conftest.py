import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
jax.config.update("jax_enable_x64", True)
# The suite's time is nearly all compilation, and these settings cut that by two thirds.
QUICK_COMPILE = {
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false" if jax.__version_info__ < (0, 11) else "",
}
if os.environ.get("RBFJAX_QUICK_COMPILE"):
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["XLA_FLAGS"] = QUICK_COMPILE["XLA_FLAGS"]


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Every program maps memory, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs Python with arguments in a new process, with a timeout and XLA's own settings."""
    folder = tmp_path_factory.mktemp("python")

    def run(*arguments, timeout=300, quick=False):
        settings = QUICK_COMPILE if quick else {}
        return subprocess.run(
            [sys.executable, *arguments],
            capture_output=True,
            text=True,
            timeout=timeout,
            cwd=folder,
            env={**os.environ, "PYTHONPATH": str(ROOT), "XLA_FLAGS": "", **settings},
        )

    return run
