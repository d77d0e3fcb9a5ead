import collections
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from rbfjax.linalg.fronts import FrontalLU
from rbfjax.rbfqr import batch

ROOT = Path(__file__).parents[1]
jax.config.update("jax_enable_x64", True)
# The library must work for users who forbid this.
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Long files go first, so that the workers end together. A new process counts as ten tests.

    Before them goes the file that clears JAX's caches, while those are empty.
    """
    lengths = collections.Counter()
    for item in items:
        lengths[item.path] += 10 if "python" in item.fixturenames else 1
    items.sort(
        key=lambda item: ("not_on_cpu" not in item.fixturenames, -lengths[item.path], item.path)
    )


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs Python with arguments in a new process, with a timeout."""
    folder = tmp_path_factory.mktemp("python")

    def run(*arguments, timeout=300):
        return subprocess.run(
            [sys.executable, *arguments],
            capture_output=True,
            text=True,
            timeout=timeout,
            cwd=folder,
            env={**os.environ, "PYTHONPATH": str(ROOT)},
        )

    return run


@pytest.fixture
def choices(monkeypatch):
    """For each solve of concrete stencils, the name of the path that each of them took."""
    seen, solve = [], batch._on_host

    def recording(job, *arguments):
        outcome = solve(job, *arguments)
        names = np.array([type(path).__name__ for path in job.plan.paths])
        seen.append(names[outcome.report.choice])
        return outcome

    monkeypatch.setattr(batch, "_on_host", recording)
    return seen


@pytest.fixture
def factorisations(monkeypatch):
    """For each sparse LU, the dissection that it used."""
    seen, factorise = [], FrontalLU.__init__
    monkeypatch.setattr(FrontalLU, "__init__", lambda *a: seen.append(a[1]) or factorise(*a))
    return seen


@pytest.fixture
def in_jax_alone(monkeypatch):
    monkeypatch.setenv("RBFJAX_NATIVE", "0")


@pytest.fixture
def compiled():
    """A list that grows with each program that XLA compiles."""
    programs = []

    def listen(event, duration, **details):
        programs.extend([details] * ("backend_compile" in event))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield programs
    jax.monitoring.unregister_event_duration_listener(listen)
