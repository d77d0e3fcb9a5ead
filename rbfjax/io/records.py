"""The classes that a saved file may hold, as named fields."""

import dataclasses
from typing import Any

from ..domains.curved_edges import CurvedEdges
from ..domains.mesh import Mesh
from ..domains.nodeset import NodeSet
from ..domains.planes import Plane
from ..geometry.cover import Cover, FinerCover
from ..geometry.neighbors import Stencils
from ..geometry.subspace import Subspace
from ..interpolants.interpolant import Interpolant
from ..interpolants.partition import PatchInterpolant
from ..interpolants.scipy_like import RBFInterpolator
from ..kernels.bessel import Bessel
from ..kernels.fields import CurlFree, DivergenceFree
from ..kernels.piecewise import Matern, Polyharmonic, ThinPlate, Wendland
from ..kernels.smooth import Gaussian, InverseMultiquadric, InverseQuadratic, Multiquadric
from ..operators.base import Sum
from ..operators.cartesian import Identity, Laplacian, Partial
from ..operators.composite import Composite
from ..operators.surface import LaplaceBeltrami, SurfaceGradient
from ..pde.adapt import Adapted, AdaptHistory
from ..pde.continua import Elasticity, NavierStokes, Stokes
from ..pde.evolution.boundary import BoundaryConditions
from ..pde.evolution.eigenvalues import Spectrum
from ..pde.evolution.equispaced import BarycentricInterpolant
from ..pde.schemes.davydov_oanh import Compact, Multipoint, SinglePoint
from ..pde.terms.base import (
    Diffusion,
    Dirichlet,
    Neumann,
    Periodic,
    Pressure,
    Robin,
    Sliding,
    Terms,
    Traction,
)
from ..rbfqr.methods import Direct, PolarChebyshev, Scattered, SphericalHarmonics, Taylor
from ..runtime.pickles import UPGRADES
from ..shape.multilevel import ShapeEstimate
from ..shape.optimize import ShapeHistory, ShapeResult
from ..stencils.sparse import SparseOperator, Transpose

_GROUPS: list[tuple[type, ...]] = [
    (Gaussian, Multiquadric, InverseMultiquadric, InverseQuadratic, Bessel),
    (Polyharmonic, ThinPlate, Matern, Wendland, DivergenceFree, CurlFree),
    (Identity, Partial, Laplacian, SurfaceGradient, LaplaceBeltrami, Composite, Sum),
    (Direct, Taylor, PolarChebyshev, SphericalHarmonics, Scattered),
    (SinglePoint, Multipoint, Compact),
    (NodeSet, Stencils, SparseOperator, Transpose, BoundaryConditions, Spectrum),
    (Dirichlet, Neumann, Robin, Diffusion, ShapeResult, ShapeHistory, ShapeEstimate),
    (Adapted, AdaptHistory),
    (Traction, Pressure, Sliding, Periodic, Elasticity, Stokes, NavierStokes, Terms),
    (Interpolant, PatchInterpolant, RBFInterpolator, BarycentricInterpolant),
    # The parts of node sets and of interpolants.
    (Mesh, CurvedEdges, Plane, Cover, FinerCover, Subspace),
]
CLASSES = {cls.__name__: cls for group in _GROUPS for cls in group}


def _names(cls: Any) -> list[str]:
    return getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]


def fields_of(record: Any) -> dict[str, Any]:
    if isinstance(record, SparseOperator):  # Whole, if it was split over devices.
        return {"weights": record.weights, "indices": record.indices, "columns": record.columns}
    if isinstance(record, Interpolant | Stencils):
        return record.__getstate__()
    fields = {name: getattr(record, name) for name in _names(type(record))}
    return fields | {"_filling": None} if isinstance(record, NodeSet) else fields


def build(name: str, stored: dict[str, Any]) -> Any:
    cls = CLASSES[name]
    if cls is SparseOperator or issubclass(cls, tuple):
        return cls(**stored)
    record = object.__new__(cls)
    if isinstance(record, Interpolant):
        record.__setstate__(stored)
        return record
    fields = UPGRADES.get(cls, dict)(stored)
    for field in _names(cls):
        object.__setattr__(record, field, fields[field])
    return record
