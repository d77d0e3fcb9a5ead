"""Loads the kernel for this processor, and calls it with NumPy's arrays."""

import ctypes
import os
import warnings
from functools import cache
from pathlib import Path

import numpy as np

from ..runtime import resources
from .build import FOLDER, INSTRUCTION_SETS, library_path

# XLA's numbers for the types of arrays.
_TYPES = {np.dtype(np.int32): 4, np.dtype(np.float64): 12}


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
