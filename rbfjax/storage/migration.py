"""What the files of earlier releases call things that have since moved or changed.

Equinox's files name nothing, so for them the order and shapes of the leaves must simply stay.
"""

import copy
import importlib
import sys
import types
from typing import Any

# Modules that are gone, and where their classes are now.
_MODULES = {
    "numerics": None,
    "numerics.alarms": "checks.alarms",
    "numerics.linalg": "linalg.dense_lu",
    "bases.bessel": "features.bessel",
    "bases.cap": "features.cap",
    "bases.gaussian": "features.gaussian",
    "bases.harmonic": "features.harmonic",
    "bases.methods": "solver.methods",
}
# Classes that have left a module which still exists.
_CLASSES = {
    "bases.basis.Frame": "features.base",
    "bases.direct.Translates": "features.translates",
    "bases.graded.ExpansionFeatures": "features.expansion",
}
_RENAMED_FIELDS = {
    "Basis": {"doubt": "mixing_error"},
    "RBFInterpolator": {"smoothing": "ridge", "kernel": "function"},
}
_ADDED_FIELDS = {
    "Interpolant": {"throw": True, "split": None},
    "Mesh": {"sets": {}, "numbers": None, "labels": None, "plane": None, "regions": {}},
    "NodeSet": {"groups": {}, "surface": False, "_mesh": None, "regions": {}},
    "Problem": {"slopes": False, "stretch": None},
    "RBFInterpolator": {"subspace": None},
    "Translates": {"slopes": False},
    "Stencils": {"sizes": (), "rows_by_size": (), "groups": None, "normals": None},
}


def _module(name: str) -> types.ModuleType:
    return importlib.import_module(f"rbfjax.{name}")


def keep_old_modules() -> None:
    """Let `pickle` find classes under their old names."""
    for old, new in _MODULES.items():
        alias = sys.modules[f"rbfjax.{old}"] = types.ModuleType(f"rbfjax.{old}")
        alias.__path__ = []
        if new:
            vars(alias).update(
                (name, value)
                for name, value in vars(_module(new)).items()
                if isinstance(value, type)
            )
    for old, new in _CLASSES.items():
        module, _, name = old.rpartition(".")
        setattr(_module(module), name, getattr(_module(new), name))


def upgraded(class_name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The stored fields of an object, as its class has them now."""
    renamed = _RENAMED_FIELDS.get(class_name, {})
    current = {renamed.get(name, name): value for name, value in fields.items()}
    return copy.deepcopy(_ADDED_FIELDS.get(class_name, {})) | current
