"""The device that work goes to, and whether it runs at once."""

from typing import Any

import jax

from .arrays import is_traced


def default_device() -> Any:
    """The device or platform that is the default here, or None for JAX's own."""
    return jax.config.jax_default_device  # pyright: ignore


def current_device() -> Any:
    """The device that work goes to."""
    device = default_device()
    return device if hasattr(device, "platform") else jax.local_devices(backend=device)[0]


def on_cpu() -> bool:
    return current_device().platform == "cpu"


def is_eager(*trees: Any) -> bool:
    """Whether these are concrete, and no enclosing `jit` records operations on them."""
    return not is_traced(trees, jax.device_put(0))
