"""The classes that a saved file may hold, as named fields."""

import dataclasses
from typing import Any

from ..bases.basis import Basis
from ..bases.collocation import Collocation, LeastSquares
from ..bases.newton import NewtonPolynomials
from ..bases.problem import Problem
from ..evolution.boundary import BoundaryConditions
from ..evolution.eigenvalues import Spectrum
from ..evolution.equispaced import BarycentricInterpolant
from ..features.base import Frame
from ..features.bessel import BesselExpansion
from ..features.cap import CapExpansion
from ..features.expansion import ExpansionFeatures
from ..features.gaussian import ChebyshevExpansion, TaylorExpansion
from ..features.harmonic import HarmonicExpansion
from ..features.split import SplitFeatures
from ..features.translates import Translates
from ..geometry.cells import Mesh
from ..geometry.cover import Cover
from ..geometry.neighbors import Stencils
from ..geometry.nodeset import NodeSet
from ..geometry.planes import Plane
from ..geometry.subspace import Subspace
from ..interpolants.fits import Fit
from ..interpolants.interpolant import Interpolant
from ..interpolants.partition import PatchInterpolant
from ..interpolants.scipy_like import RBFInterpolator
from ..kernels.bessel import Bessel
from ..kernels.piecewise import Matern, Polyharmonic, ThinPlate, Wendland
from ..kernels.smooth import Gaussian, InverseMultiquadric, InverseQuadratic, Multiquadric
from ..linalg.dense_lu import LU
from ..operators.base import Sum
from ..operators.cartesian import Identity, Laplacian, Partial
from ..operators.composite import Composite
from ..operators.surface import LaplaceBeltrami, SurfaceGradient
from ..pde.continua import Elasticity, Stokes
from ..pde.schemes import Compact, Multipoint, SinglePoint
from ..pde.terms import (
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
from ..shape.multilevel import ShapeEstimate
from ..shape.optimize import ShapeHistory, ShapeResult
from ..solver.methods import Direct, PolarChebyshev, SphericalHarmonics, Taylor
from ..stencils.sparse import SparseOperator, Transpose
from .migration import upgraded

_GROUPS: list[tuple[type, ...]] = [
    (Gaussian, Multiquadric, InverseMultiquadric, InverseQuadratic, Bessel),
    (Polyharmonic, ThinPlate, Matern, Wendland),
    (Identity, Partial, Laplacian, SurfaceGradient, LaplaceBeltrami, Composite, Sum),
    (Direct, Taylor, PolarChebyshev, SphericalHarmonics, SinglePoint, Multipoint, Compact),
    (NodeSet, Stencils, SparseOperator, Transpose, BoundaryConditions, Spectrum),
    (Dirichlet, Neumann, Robin, Diffusion, ShapeResult, ShapeHistory, ShapeEstimate),
    (Traction, Pressure, Sliding, Periodic, Elasticity, Stokes, Terms),
    (Interpolant, PatchInterpolant, RBFInterpolator, BarycentricInterpolant),
    # The parts of a node set.
    (Mesh, Plane),
    # The parts of an interpolant.
    (Problem, Collocation, LeastSquares, LU, Fit, Basis, Frame, Translates, NewtonPolynomials),
    (ExpansionFeatures, TaylorExpansion, ChebyshevExpansion),
    (HarmonicExpansion, CapExpansion, BesselExpansion, SplitFeatures, Cover, Subspace),
]
CLASSES = {cls.__name__: cls for group in _GROUPS for cls in group}


def _names(cls: Any) -> list[str]:
    return getattr(cls, "_fields", None) or [field.name for field in dataclasses.fields(cls)]


def fields_of(record: Any) -> dict[str, Any]:
    if isinstance(record, SparseOperator):  # Whole, if it was split over devices.
        return {"weights": record.weights, "indices": record.indices, "columns": record.columns}
    fields = {name: getattr(record, name) for name in _names(type(record))}
    return fields | {"_refiner": None} if isinstance(record, NodeSet) else fields


def build(name: str, stored: dict[str, Any]) -> Any:
    cls, fields = CLASSES[name], upgraded(name, stored)
    if cls is SparseOperator or issubclass(cls, tuple):
        return cls(**fields)
    record = object.__new__(cls)
    for field in _names(cls):
        object.__setattr__(record, field, fields[field])
    return record
