"""`save` and `load`: one versioned file of plain arrays.

The file is NumPy's .npz. Its entry "manifest" holds JSON, in which a record is its class's name
and its fields, and an array is the name of another entry. No module is named, and only the classes
of `records.py` can be built, so that loading runs no code from the file.
"""

import io
import json
import os
import uuid
import zipfile
from pathlib import Path
from typing import Any, BinaryIO

import jax
import numpy as np

from ..runtime.arrays import is_traced
from .records import CLASSES, build, fields_of

_FORMAT, _VERSION = "rbfjax", 2
_SEQUENCES = {"list": list, "tuple": tuple}


def _encode(value: Any, arrays: dict[str, np.ndarray], where: str) -> Any:
    """JSON for the value, whose arrays go into `arrays`. `where` names it in messages."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is complex:
        return {"complex": [value.real, value.imag]}
    if kind in _SEQUENCES.values():
        return {kind.__name__: [_encode(x, arrays, f"{where}[{i}]") for i, x in enumerate(value)]}
    if kind is dict:
        items = value.items()
        return {"dict": [[_encode(x, arrays, f"{where}[{k!r}]") for x in (k, v)] for k, v in items]}
    if CLASSES.get(kind.__name__) is kind:
        fields = {k: _encode(x, arrays, f"{where}.{k}") for k, x in fields_of(value).items()}
        return {"record": [kind.__name__, fields]}
    if isinstance(value, jax.Array | np.ndarray | np.generic) and kind is not np.ma.MaskedArray:
        if is_traced(value):
            raise TypeError(f"`{where}` is traced, and has no values to save. Save it outside jit.")
        if (array := np.asarray(value)).dtype.kind in "biufcUS":
            arrays[name := f"array{len(arrays)}"] = array
            place = "jax" if isinstance(value, jax.Array) else "numpy"
            return {"scalar" if isinstance(value, np.generic) else place: name}
    raise TypeError(
        f"`{where}` is a {kind.__name__}, which cannot be saved as plain arrays. rj.save takes "
        "rbfjax's results, arrays, numbers and strings, in lists, tuples and dicts. For anything "
        "that holds a function of yours, such as an rj.CustomKernel, use pickle."
    )


def _decode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](_decode(x, arrays) for x in content)
    if kind == "dict":
        return {_decode(key, arrays): _decode(x, arrays) for key, x in content}
    if kind == "record":
        name, fields = content
        return build(name, {k: _decode(x, arrays) for k, x in fields.items()})
    if kind == "complex":
        return complex(*content)
    return {"jax": jax.device_put, "numpy": np.asarray, "scalar": lambda x: x[()]}[kind](
        arrays[content]
    )


def _arrays_in(file: BinaryIO) -> dict[str, np.ndarray]:
    """NumPy's own reader may stop before an entry's end, where its checksum is tested."""
    arrays = {}
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            entry = io.BytesIO(archive.read(name))
            arrays[name.removesuffix(".npy")] = np.lib.format.read_array(entry, allow_pickle=False)
    return arrays


def save(path: str | os.PathLike, object: Any) -> None:
    """Write operators, stencils, kernels, interpolants and the like to one file, for `load`.

    Lists, tuples and dicts of them may also hold arrays, numbers and strings. The file is in the
    .npz format, whatever its name, and replaces an old one only once it is complete.

    Example:
        rj.save("setup.npz", {"stencils": rj.nearest(nodes, 25), "kernel": rj.Gaussian(0.1)})
        stencils = rj.load("setup.npz")["stencils"]
    """
    arrays: dict[str, Any] = {}
    manifest = {"format": _FORMAT, "version": _VERSION, "object": _encode(object, arrays, "object")}
    arrays["manifest"] = np.frombuffer(json.dumps(manifest).encode(), np.uint8)
    target = Path(path).expanduser().resolve()
    if target.is_dir() or not target.parent.is_dir():
        raise OSError(f"`path` is {target}, which is a folder or lies in none. Name a file in one.")
    unfinished = target.with_name(f".{uuid.uuid4().hex}.unfinished")
    try:
        with open(unfinished, "xb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            unfinished.chmod(target.stat().st_mode)
        os.replace(unfinished, target)
    finally:
        unfinished.unlink(missing_ok=True)


def load(path: str | os.PathLike) -> Any:
    """The object that `save` wrote, in this release or an earlier one. Nothing is solved again.

    Its arrays keep their types, even if JAX has float64 switched off.
    """
    with open(Path(path).expanduser(), "rb") as file, jax.enable_x64(True):
        try:
            arrays = _arrays_in(file)
            manifest = json.loads(arrays["manifest"].tobytes())
            version = {_FORMAT: manifest["version"]}[manifest["format"]]
            if version <= _VERSION:
                return _decode(manifest["object"], arrays)
        except MemoryError:
            raise
        except Exception as error:  # Damage can surface as almost any type.
            raise ValueError(
                f"`path` is {path}, which rj.save did not write, or which is damaged ({error!r}). "
                "Open a pickle with pickle.load, and restore a damaged file from a copy."
            ) from error
    raise ValueError(
        f"`path` is {path}, in version {version} of the format, and this release reads up to "
        f"{_VERSION}. Upgrade rbfjax."
    )
