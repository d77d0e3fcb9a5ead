import collections
import gc
import os
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from rbfjax.linalg.fronts import FrontalLU
from rbfjax.rbfqr.report import Report

ROOT = Path(__file__).parents[1]
jax.config.update("jax_enable_x64", True)
# The library must work for users who forbid this.
jax.config.update("jax_numpy_rank_promotion", "raise")
# These passes of XLA only move work about, to make a program run sooner.
SKIPPED_PASSES = (
    "constant_folding",
    "cpu-parallel-task-assigner",
    "reshape-mover",
    "transpose-folding",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
)
# Most of the suite's time is tracing and compilation, and these settings cut that to a third.
QUICK_COMPILE = {
    "JAX_DISABLE_MOST_OPTIMIZATIONS": "1",
    "JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0",
    "XLA_FLAGS": "--xla_cpu_parallel_codegen_split_count=1 --xla_llvm_disable_expensive_passes"
    + f" --xla_disable_hlo_passes={','.join(SKIPPED_PASSES)}"
    + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11)),
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests" / "quick")]),
}
if os.environ.get("RBFJAX_QUICK_COMPILE"):
    jax.config.update("jax_disable_most_optimizations", True)
    jax.config.update("jax_traceback_in_locations_limit", 0)
    os.environ["XLA_FLAGS"] = QUICK_COMPILE["XLA_FLAGS"]
    runpy.run_path(str(ROOT / "tests" / "quick" / "sitecustomize.py"))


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


@pytest.fixture(autouse=True)
def optimise_if_marked(request):
    name = "jax_disable_most_optimizations"
    quick = jax.config.read(name)
    if quick and request.node.get_closest_marker("optimised"):
        jax.config.update(name, False)
        request.addfinalizer(lambda: jax.config.update(name, True))


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    """Every program maps memory, and a process may hold only so many mappings."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Runs Python with arguments in a new process, with a timeout and XLA's own settings."""
    folder = tmp_path_factory.mktemp("python")

    def run(*arguments, timeout=300, quick=False):
        settings = QUICK_COMPILE if quick and os.environ.get("RBFJAX_QUICK_COMPILE") else {}
        return subprocess.run(
            [sys.executable, *arguments],
            capture_output=True,
            text=True,
            timeout=timeout,
            cwd=folder,
            env={**os.environ, "PYTHONPATH": str(ROOT), "XLA_FLAGS": "", **settings},
        )

    return run


@pytest.fixture
def choices(monkeypatch):
    """For each solve, the path that each of its stencils took."""
    seen, enforce = [], Report.enforce
    monkeypatch.setattr(Report, "enforce", lambda r, *a: seen.append(r.choice) or enforce(r, *a))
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
