"""An accelerator's code, run on the CPU."""

import contextlib

import jax
import pytest
from jax.interpreters import mlir

from rbfjax.runtime import devices, platforms, resources


def _lower_on_cpu(code):
    mlir.register_lowering(platforms._per_platform, platforms._lowering(code), platform="cpu")
    jax.clear_caches()


@contextlib.contextmanager
def as_on_an_accelerator():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(devices, "on_cpu", lambda: False)
        patch.setattr(resources, "accelerator_entries", lambda: 1 << 14)
        _lower_on_cpu("default")
        try:
            yield
        finally:
            _lower_on_cpu("cpu")
