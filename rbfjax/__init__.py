"""Stable, differentiable radial basis function methods in JAX."""

from . import expansions, plot, reference
from .domains.generate import generate_nodes
from .domains.implicit import SignedDistance
from .domains.nodeset import NodeSet
from .domains.outlines import Curve, Outline, Polygon
from .domains.pieces import Arc, Line, Parametric
from .domains.quadrature import quadrature
from .domains.solid import Solid
from .geometry.nearest import nearest
from .geometry.neighbors import Stencils
from .interpolants.interpolant import Interpolant
from .interpolants.interpolate import interpolate
from .interpolants.partition import PatchInterpolant
from .interpolants.scipy_like import RBFInterpolator
from .io.archive import load, save
from .io.exports import register_exports
from .io.meshes import read_nodes, write_fields
from .io.migration import register_migrations
from .kernels.bessel import Bessel
from .kernels.fields import CurlFree, DivergenceFree
from .kernels.piecewise import Matern, Polyharmonic, ThinPlate, Wendland
from .kernels.smooth import (
    CustomKernel,
    Gaussian,
    InverseMultiquadric,
    InverseQuadratic,
    Multiquadric,
)
from .operators.cartesian import Identity, Laplacian, Partial
from .operators.composite import Composite
from .operators.surface import LaplaceBeltrami, SurfaceGradient
from .pde.adapt import adapt
from .pde.bvp import assemble, estimate_error, solve_bvp
from .pde.continua import Elasticity, NavierStokes, Stokes
from .pde.evolution.boundary import BoundaryConditions
from .pde.evolution.damping import hyperviscosity, inverse_matrix_filter
from .pde.evolution.eigenvalues import spectrum
from .pde.evolution.equispaced import (
    arnoldi_basis,
    barycentric_interpolate,
    barycentric_matrix,
    stable_nodes,
)
from .pde.evolution.evolve import evolve
from .pde.evolution.least_squares import arnoldi_matrix, least_squares_matrix
from .pde.poisson import solve_poisson
from .pde.schemes.collocation.scheme import Collocation
from .pde.schemes.davydov_oanh import Compact, Multipoint, SinglePoint
from .pde.schemes.galerkin.scheme import Galerkin
from .pde.system import System
from .pde.terms.base import (
    Diffusion,
    Dirichlet,
    Divergence,
    Neumann,
    Periodic,
    Pointwise,
    Pressure,
    Robin,
    Sliding,
    Traction,
)
from .pde.transfer import transfer
from .rbfqr.methods import Direct, PolarChebyshev, Scattered, SphericalHarmonics, Taylor
from .runtime.alarms import ConditioningWarning
from .shape.cross_validation import leave_one_out
from .shape.multilevel import estimate_shape, safe_shape
from .shape.optimize import optimize_shape
from .stencils.discretize import discretize
from .stencils.sparse import SparseOperator
from .stencils.weights import differentiation_matrix, weights

register_migrations()
register_exports()

__all__ = [
    "Arc",
    "Bessel",
    "BoundaryConditions",
    "Collocation",
    "Compact",
    "Composite",
    "ConditioningWarning",
    "CurlFree",
    "Curve",
    "CustomKernel",
    "Diffusion",
    "Direct",
    "Dirichlet",
    "Divergence",
    "DivergenceFree",
    "Elasticity",
    "Galerkin",
    "Gaussian",
    "Identity",
    "Interpolant",
    "InverseMultiquadric",
    "InverseQuadratic",
    "LaplaceBeltrami",
    "Laplacian",
    "Line",
    "Matern",
    "Multipoint",
    "Multiquadric",
    "NavierStokes",
    "Neumann",
    "NodeSet",
    "Outline",
    "Parametric",
    "Partial",
    "PatchInterpolant",
    "Periodic",
    "Pointwise",
    "PolarChebyshev",
    "Polygon",
    "Polyharmonic",
    "Pressure",
    "RBFInterpolator",
    "Robin",
    "Scattered",
    "SignedDistance",
    "SinglePoint",
    "Sliding",
    "Solid",
    "SparseOperator",
    "SphericalHarmonics",
    "Stencils",
    "Stokes",
    "SurfaceGradient",
    "System",
    "Taylor",
    "ThinPlate",
    "Traction",
    "Wendland",
    "adapt",
    "arnoldi_basis",
    "arnoldi_matrix",
    "assemble",
    "barycentric_interpolate",
    "barycentric_matrix",
    "differentiation_matrix",
    "discretize",
    "estimate_error",
    "estimate_shape",
    "evolve",
    "expansions",
    "generate_nodes",
    "hyperviscosity",
    "interpolate",
    "inverse_matrix_filter",
    "least_squares_matrix",
    "leave_one_out",
    "load",
    "nearest",
    "optimize_shape",
    "plot",
    "quadrature",
    "read_nodes",
    "reference",
    "safe_shape",
    "save",
    "solve_bvp",
    "solve_poisson",
    "spectrum",
    "stable_nodes",
    "transfer",
    "weights",
    "write_fields",
]
