import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
jax.config.update("jax_enable_x64", True)
if os.environ.get("RBFJAX_QUICK_COMPILE"):
    # The suite's time is nearly all compilation, and these settings cut that by two thirds.
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):
        os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Every program maps memory, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()


@pytest.fixture
def python(tmp_path):
    """Runs Python with arguments in a new process, with a timeout and XLA's own settings."""

    def run(*arguments, timeout=300):
        return subprocess.run(
            [sys.executable, *arguments],
            capture_output=True,
            text=True,
            timeout=timeout,
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(ROOT), "XLA_FLAGS": ""},
        )

    return run
