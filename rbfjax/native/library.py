"""Loads the kernel for this processor, and calls it with NumPy's arrays."""

import ctypes
import os
import warnings
from collections.abc import Sequence
from functools import cache, cached_property
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array

from ..runtime import resources
from .build import FOLDER, INSTRUCTION_SETS, library_path

# XLA's numbers for the types of arrays.
_TYPES = {np.dtype(np.int32): 4, np.dtype(np.float64): 12}
# The entry points that XLA may call.
_IN_PROGRAMS = "weights", "build_tree", "query_tree"


class _Buffer(ctypes.Structure):
    _fields_ = [
        ("struct_size", ctypes.c_size_t),
        ("extension", ctypes.c_void_p),
        ("type", ctypes.c_int),
        ("data", ctypes.c_void_p),
        ("rank", ctypes.c_int64),
        ("shape", ctypes.POINTER(ctypes.c_int64)),
    ]


class Library:
    def __init__(self, path: Path):
        self.name, self.functions = path.stem, ctypes.CDLL(str(path))
        self.functions.rbfjax_allow_threads(resources.cores())

    def call(self, name: str, *arrays: np.ndarray) -> None:
        """Results are written into some of the arrays. Other threads run meanwhile."""
        if not all(x.flags.c_contiguous and x.flags.aligned for x in arrays):
            raise ValueError(f"The native kernel's {name} got an array that is not contiguous.")
        shapes = [(ctypes.c_int64 * x.ndim)(*x.shape) for x in arrays]
        pointers = [
            ctypes.pointer(_Buffer(0, None, _TYPES.get(x.dtype, 0), x.ctypes.data, x.ndim, shape))
            for x, shape in zip(arrays, shapes, strict=True)
        ]
        function = getattr(self.functions, f"rbfjax_{name}")
        function.restype = ctypes.c_char_p
        buffers = (ctypes.POINTER(_Buffer) * len(arrays))(*pointers)
        if message := function(buffers, ctypes.c_int64(len(arrays))):
            error = MemoryError if message == b"out of memory" else ValueError
            raise error(f"The native kernel's {name} failed: {message.decode()}.")

    @cached_property
    def runs_in_programs(self) -> bool:
        """XLA promises its interface for a year only, so a later JAX may refuse the handlers."""
        try:
            for name in _IN_PROGRAMS:
                handler = jax.ffi.pycapsule(getattr(self.functions, f"rbfjax_{name}_handler"))
                jax.ffi.register_ffi_target(self._target(name), handler, platform="cpu")
        except RuntimeError as error:
            warnings.warn(
                f"This JAX does not take rbfjax's native kernel ({error}), so stencils inside "
                "`jit` are slower. Update rbfjax.",
                stacklevel=2,
            )
            return False
        return True

    def _target(self, name: str) -> str:
        return f"rbfjax_{name}_1_{self.name}"

    def traced_call(
        self, name: str, *arrays: Array | np.ndarray, written: Sequence[int]
    ) -> list[Array]:
        """`call` inside a program for the CPU. Returns the arrays that are `written`."""
        shapes = [jax.ShapeDtypeStruct(arrays[k].shape, arrays[k].dtype) for k in written]
        aliases = {k % len(arrays): place for place, k in enumerate(written)}
        call = jax.ffi.ffi_call(self._target(name), shapes, input_output_aliases=aliases)
        return list(call(*arrays))


def runnable() -> list[str]:
    """The instruction sets that this machine has, of which the last is the best."""
    lanes = Library(library_path("portable")).functions.rbfjax_supported_lanes()
    return [name for name, (own, _) in INSTRUCTION_SETS.items() if own <= lanes]


@cache
def _load(setting: str) -> Library | None:
    if setting == "0":
        return None
    if Path(setting).is_absolute():
        return Library(Path(setting))
    try:
        names = runnable()
        if setting not in ("", "1", *names):
            raise ValueError(f"RBFJAX_NATIVE is {setting!r}. Set it to 0, 1 or one of {names}.")
        return Library(library_path(setting if setting in names else names[-1]))
    except OSError as error:
        warnings.warn(
            f"rbfjax cannot load its native kernel ({error}), and runs in JAX alone, which is "
            f"slower. Install it again, or run `python {FOLDER / 'build.py'}`. RBFJAX_NATIVE=0 "
            "silences this.",
            stacklevel=2,
        )
        return None


def library() -> Library | None:
    """None if the kernel is turned off, or cannot be loaded."""
    return _load(os.environ.get("RBFJAX_NATIVE", ""))
