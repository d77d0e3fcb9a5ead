import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Every program maps memory, and a process may hold only so many mappings."""
    yield
    jax.clear_caches()


@pytest.fixture
def python(tmp_path):
    """Runs Python with arguments in a new process, with a timeout."""

    def run(*arguments, timeout=300, **environment):
        return subprocess.run(
            [sys.executable, *arguments],
            capture_output=True,
            text=True,
            timeout=timeout,
            cwd=tmp_path,
            env={**os.environ, "PYTHONPATH": str(ROOT), **environment},
        )

    return run
