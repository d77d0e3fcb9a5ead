"""All that is needed to open the files of earlier releases.

Equinox's files name nothing, so for them the order and shapes of the leaves must simply stay.
"""

import copy
import importlib
import sys
import types
from functools import partial
from typing import Any

from ..domains.implicit import SignedDistance
from ..domains.mesh import Mesh
from ..domains.nodeset import NodeSet
from ..domains.outlines import Curve, Polygon
from ..domains.pieces import on_curve, on_edge
from ..geometry.neighbors import Stencils
from ..interpolants.fits import Fit
from ..interpolants.interpolant import Interpolant
from ..interpolants.leaves import Leaves, Solution, Solved
from ..interpolants.partition import PatchInterpolant
from ..interpolants.scipy_like import RBFInterpolator
from ..linalg.dense_lu import LU
from ..rbfqr.features.base import Frame
from ..rbfqr.features.bessel import BesselExpansion
from ..rbfqr.features.cap import CapExpansion
from ..rbfqr.features.expansion import ExpansionFeatures
from ..rbfqr.features.gaussian import ChebyshevExpansion, TaylorExpansion
from ..rbfqr.features.harmonic import HarmonicExpansion
from ..rbfqr.features.split import SplitFeatures
from ..rbfqr.features.translates import Translates
from ..rbfqr.problem import Problem
from ..rbfqr.systems.basis import Basis
from ..rbfqr.systems.factorised import FactorisedBasis, LeastSquares
from ..rbfqr.systems.newton import NewtonPolynomials
from ..runtime.alarms import ConditioningWarning
from ..runtime.arrays import EPSILON
from ..runtime.pickles import UPGRADES, Fields
from .records import CLASSES

# The modules that old pickles name, where they are gone or hold those classes no more.
_OLD_MODULES = {
    "bases": "basis bessel cap collocation direct gaussian graded harmonic methods newton problem",
    "checks": "alarms",
    "domains": "outlines",
    "evolution": "boundary eigenvalues equispaced",
    "features": "base bessel cap expansion gaussian harmonic split translates",
    "geometry": "cells domains nodeset planes",
    "numerics": "alarms linalg",
    "pde": "schemes terms",
    "solver": "methods",
}
# Up to 0.7 a fit was stored as the solver's own objects. One that only its leaves describe, such as
# a stack from `vmap`, still is.
_PARTS_OF_A_FIT = [
    *(Problem, FactorisedBasis, LeastSquares, LU, Fit, Basis, Frame),
    *(Translates, NewtonPolynomials, SplitFeatures, ExpansionFeatures),
    *(TaylorExpansion, ChebyshevExpansion, HarmonicExpansion, CapExpansion, BesselExpansion),
]
_RENAMED_CLASSES = {"Collocation": FactorisedBasis}
_RENAMED_FIELDS = {
    Basis: {"doubt": "mixing_error"},
    RBFInterpolator: {"smoothing": "ridge", "kernel": "function"},
}
_ADDED_FIELDS = {
    Interpolant: {"throw": True, "time_unit": None},
    Mesh: {
        "sets": {},
        "numbers": None,
        "labels": None,
        "plane": None,
        "regions": {},
        "follows_curve": False,
        "curved": None,
    },
    NodeSet: {
        "groups": {},
        "surface": False,
        "_filling": None,
        "_mesh": None,
        "regions": {},
        "point_data": {},
    },
    Problem: {"slopes": False, "stretch": None, "constraint": None},
    PatchInterpolant: {"smoothing": None, "constraint": None, "finer": None, "time_unit": None},
    RBFInterpolator: {"subspace": None, "time_unit": None},
    Translates: {"slopes": False},
    Stencils: {"sizes": (), "rows_by_size": (), "groups": None, "normals": None, "layout": None},
}
_FLOAT32 = 2.0**-23


def _upgraded(cls: type, stored: Fields) -> Fields:
    """The stored fields of an object, as its class has them now."""
    renamed = _RENAMED_FIELDS.get(cls, {})
    fields = copy.deepcopy(_ADDED_FIELDS.get(cls, {}))
    fields |= {renamed.get(name, name): value for name, value in stored.items()}
    if cls is NodeSet and isinstance(mesh := fields.pop("_refiner", None), Mesh):
        fields["_mesh"] = mesh
    if cls is Stencils and fields["normals"] is not None and "layout" not in stored:
        # Up to 0.8 a surface's precision included a factor for its tangent planes.
        fields["precision"] = _FLOAT32 if fields["precision"] >= _FLOAT32 else EPSILON
    if cls is Interpolant and "systems" in fields:
        solved = Solved(*(fields.pop(name) for name in Solved._fields))
        fields["solution"] = Solution(Leaves(solved, fields.pop("split", None)))
    return fields


def _old_class(name: str) -> Any:
    others = ConditioningWarning, Curve, Polygon, SignedDistance
    functions = {"_on_edge": on_edge, "_on_curve": on_curve}
    if found := (CLASSES | functions | {cls.__name__: cls for cls in others}).get(name):
        return found
    raise AttributeError(name)


def _module(name: str) -> types.ModuleType:
    """The module of that name, or an empty one in its place."""
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        module = sys.modules[name] = types.ModuleType(name)
        module.__path__ = []
        return module


def register_migrations() -> None:
    """Let `pickle` and `load` find old classes, and bring their fields up to date."""
    CLASSES.update({cls.__name__: cls for cls in _PARTS_OF_A_FIT} | _RENAMED_CLASSES)
    UPGRADES.update({cls: partial(_upgraded, cls) for cls in _RENAMED_FIELDS | _ADDED_FIELDS})
    for folder, names in _OLD_MODULES.items():
        _module(f"rbfjax.{folder}")
        for name in names.split():
            vars(_module(f"rbfjax.{folder}.{name}"))["__getattr__"] = _old_class
    # An old node set's `_refiner` is this attribute of its mesh.
    type.__setattr__(Mesh, "_refine", property(lambda mesh: mesh))
