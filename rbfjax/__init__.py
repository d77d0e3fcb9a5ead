"""Stable, differentiable radial basis function methods in JAX."""

from . import expansions, plot, reference
from .checks.alarms import ConditioningWarning
from .evolution.boundary import BoundaryConditions
from .evolution.damping import hyperviscosity, inverse_matrix_filter
from .evolution.eigenvalues import spectrum
from .evolution.equispaced import (
    arnoldi_basis,
    barycentric_interpolate,
    barycentric_matrix,
    stable_nodes,
)
from .evolution.least_squares import arnoldi_matrix, least_squares_matrix
from .geometry.domains import Curve, Polygon, SignedDistance
from .geometry.generate import generate_nodes
from .geometry.neighbors import Stencils, nearest
from .geometry.nodeset import NodeSet
from .integrals.quadrature import quadrature
from .interpolants.interpolant import Interpolant
from .interpolants.interpolate import interpolate
from .interpolants.partition import PatchInterpolant
from .interpolants.scipy_like import RBFInterpolator
from .kernels.bessel import Bessel
from .kernels.piecewise import Matern, Polyharmonic, ThinPlate, Wendland
from .kernels.smooth import (
    CustomKernel,
    Gaussian,
    InverseMultiquadric,
    InverseQuadratic,
    Multiquadric,
)
from .meshes import read_nodes, write_fields
from .operators.cartesian import Identity, Laplacian, Partial
from .operators.composite import Composite
from .operators.surface import LaplaceBeltrami, SurfaceGradient
from .pde.collocation.scheme import Collocation
from .pde.continua import Elasticity, Stokes
from .pde.galerkin.scheme import Galerkin
from .pde.linear import assemble, estimate_error, solve_bvp
from .pde.poisson import solve_poisson
from .pde.schemes import Compact, Multipoint, SinglePoint
from .pde.system import System
from .pde.terms import Diffusion, Dirichlet, Neumann, Periodic, Pressure, Robin, Sliding, Traction
from .shape.cross_validation import leave_one_out
from .shape.multilevel import estimate_shape, safe_shape
from .shape.optimize import optimize_shape
from .solver.methods import Direct, PolarChebyshev, SphericalHarmonics, Taylor
from .stencils.discretize import discretize
from .stencils.sparse import SparseOperator
from .stencils.weights import differentiation_matrix, weights
from .storage.archive import load, save
from .storage.migration import keep_old_modules

keep_old_modules()

__all__ = [
    "Bessel",
    "BoundaryConditions",
    "Collocation",
    "Compact",
    "Composite",
    "ConditioningWarning",
    "Curve",
    "CustomKernel",
    "Diffusion",
    "Direct",
    "Dirichlet",
    "Elasticity",
    "Galerkin",
    "Gaussian",
    "Identity",
    "Interpolant",
    "InverseMultiquadric",
    "InverseQuadratic",
    "LaplaceBeltrami",
    "Laplacian",
    "Matern",
    "Multipoint",
    "Multiquadric",
    "Neumann",
    "NodeSet",
    "Partial",
    "PatchInterpolant",
    "Periodic",
    "PolarChebyshev",
    "Polygon",
    "Polyharmonic",
    "Pressure",
    "RBFInterpolator",
    "Robin",
    "SignedDistance",
    "SinglePoint",
    "Sliding",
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
    "arnoldi_basis",
    "arnoldi_matrix",
    "assemble",
    "barycentric_interpolate",
    "barycentric_matrix",
    "differentiation_matrix",
    "discretize",
    "estimate_error",
    "estimate_shape",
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
    "weights",
    "write_fields",
]
