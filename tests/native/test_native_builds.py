"""The native kernel under sanitizers, beside jaxlib's header, in a fork, and missing."""

import os
import shutil
import subprocess
from pathlib import Path

import jax
import pytest

from rbfjax.native import build

pytestmark = pytest.mark.slow
COMPILER = build.system_compiler()
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="There is no C++ compiler.")
START = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
import rbfjax as rj

def check(count=500, size=15, transform=lambda f: f):
    x = np.random.default_rng(0).random((count, 2))
    stencils = rj.nearest(x, size)
    laplacian = transform(lambda eps: rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps)))
    assert np.allclose(laplacian(0.0) @ (x**2).sum(axis=1), 4, rtol=1e-6)
"""


def passes(result):
    assert result.returncode == 0, result.stdout + result.stderr
    return result


@needs_compiler
def test_under_the_address_and_undefined_behaviour_sanitizers(python, tmp_path, monkeypatch):
    asked = ([*COMPILER, f"-print-file-name={name}.so"] for name in ("libasan", "libstdc++"))
    runtimes = [subprocess.check_output(each, text=True, timeout=60).strip() for each in asked]
    if not os.path.isabs(runtimes[0]):
        pytest.skip("The compiler has no shared runtime for the address sanitizer.")
    flags = "-O0 -fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS"
    library = build.compile_library(COMPILER, 2, flags.split(), tmp_path / "checked.so")
    monkeypatch.setenv("RBFJAX_NATIVE", str(library))
    monkeypatch.setenv("LD_PRELOAD", " ".join(runtimes))
    monkeypatch.setenv("ASAN_OPTIONS", "detect_leaks=0")
    tests = (
        str(Path(__file__).with_name("test_native.py")),
        "-q",
        "-k",
        "checked and not 56 and not Inverse",
    )
    assert " passed" in passes(python("-m", "pytest", *tests)).stdout


@needs_compiler
def test_the_structs_are_those_of_jaxlibs_header(tmp_path):
    places = {
        ("Buffer", "XLA_FFI_Buffer"): "type:dtype data:data rank:rank shape:dims",
        ("xla::Version", "XLA_FFI_Api_Version"): "major:major_version minor:minor_version",
        ("xla::Metadata", "XLA_FFI_Metadata"): "version:api_version traits:traits",
        ("xla::Extension", "XLA_FFI_Metadata_Extension"): "metadata:metadata",
        ("xla::ErrorArguments", "XLA_FFI_Error_Create_Args"): "message:message code:errc",
        ("xla::Api", "XLA_FFI_Api"): "create_error:XLA_FFI_Error_Create",
        ("xla::Buffers", "XLA_FFI_Args"): "count:size buffers:args",
        ("xla::CallFrame", "XLA_FFI_CallFrame"): "api:api stage:stage arguments:args results:rets",
    }
    claims = [
        f"offsetof({ours}, {pair.split(':')[0]}) == offsetof({theirs}, {pair.split(':')[1]})"
        for (ours, theirs), pairs in places.items()
        for pair in pairs.split()
    ] + [
        "xla::MAJOR == XLA_FFI_API_MAJOR && xla::MINOR <= XLA_FFI_API_MINOR",
        "xla::METADATA == XLA_FFI_Extension_Metadata",
        "xla::EXECUTE == XLA_FFI_ExecutionStage_EXECUTE",
        "type_code<double> == XLA_FFI_DataType_F64 && type_code<int32_t> == XLA_FFI_DataType_S32",
    ]
    lines = ['#include "xla/ffi/api/c_api.h"', f'#include "{build.FOLDER}/src/xla.h"']
    source = tmp_path / "claims.cpp"
    source.write_text("\n".join(lines + [f"static_assert({claim});" for claim in claims]))
    command = [*COMPILER, "-std=c++17", "-fsyntax-only", f"-I{jax.ffi.include_dir()}", source]
    passes(subprocess.run(command, capture_output=True, text=True, timeout=120))


def test_without_the_kernel_the_library_works_and_says_so_once(python, tmp_path):
    skipped = shutil.ignore_patterns("kernel-*")
    shutil.copytree(build.FOLDER.parent, tmp_path / "rbfjax", ignore=skipped)
    code = f"import sys; sys.path.insert(0, {str(tmp_path)!r}){START}\ncheck(); check()"
    said = passes(python("-W", "always::UserWarning", "-c", code)).stderr
    assert said.count("cannot load its native kernel") == 1


def test_a_jax_that_refuses_the_handler_runs_its_own_code(python):
    refusal = """
def refuse(*arguments, **options):
    raise jax.errors.JaxRuntimeError("The API version is incompatible.")
jax.ffi.register_ffi_target = refuse
check(transform=jax.jit)
"""
    assert passes(python("-c", START + refusal)).stderr.count("does not take") == 1


@pytest.mark.skipif(not hasattr(os, "fork"), reason="There is no fork.")
def test_a_forked_child_searches_and_solves(python):
    forking = """
import os, signal
x = np.random.default_rng(0).random((20_000, 2))

def work():
    stencils = rj.nearest(x, 20)
    weights = np.asarray(rj.discretize(rj.Identity(), stencils, rj.Gaussian(1)).weights)
    assert np.allclose(weights[:, 0], 1) and np.asarray(stencils.indices)[-1, 0] == len(x) - 1
    return np.asarray(rj.RBFInterpolator(x, x[:, 0], neighbors=20)(x / 2))

assert np.allclose(work(), x[:, 0] / 2)
if os.fork() == 0:
    signal.alarm(20)
    os._exit(0 if np.allclose(work(), x[:, 0] / 2) else 1)
assert os.wait()[1] == 0
"""
    passes(python("-c", START + forking))


def test_one_thread_if_asked(python, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    timing = """
import time
x = np.random.default_rng(0).random((200_000, 2))
rj.discretize(rj.Laplacian(), rj.nearest(x[:100], 15), rj.Gaussian(1))
own, every = time.thread_time(), time.process_time()
rj.discretize(rj.Laplacian(), rj.nearest(x, 15), rj.Gaussian(1))
assert time.thread_time() - own > 0.8 * (time.process_time() - every)
"""
    passes(python("-c", START + timing))


def test_a_polar_grid_compiles_in_little_memory(python):
    polar = """
import resource
r, angle = np.meshgrid(np.linspace(0.05, 1, 72), np.arange(72) * 2 * np.pi / 72)
x = np.c_[(r * np.cos(angle)).ravel(), (r * np.sin(angle)).ravel()]
resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
found = rj.discretize(rj.Laplacian(), rj.nearest(x, 21), rj.Gaussian(1.0), throw=False)
translates = np.exp(-((x[found.indices] - x[:, None]) ** 2).sum(axis=2))
laplacians = (found.weights * translates).sum(axis=1).reshape(72, 72)
assert np.allclose(laplacians[:, 5:], -4)
"""
    passes(python("-c", START + polar))
