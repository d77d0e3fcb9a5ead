"""Stable, differentiable radial basis function methods in JAX."""

from . import expansions
from .bases.methods import Direct, PolarChebyshev, SphericalHarmonics, Taylor
from .geometry.neighbors import Stencils, nearest
from .interpolants.interpolant import Interpolant, interpolate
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
from .numerics.alarms import ConditioningWarning
from .operators.cartesian import Identity, Laplacian, Partial
from .operators.composite import Composite
from .operators.surface import LaplaceBeltrami, SurfaceGradient
from .pde.poisson import solve_poisson
from .shape.optimize import optimize_shape
from .stencils.discretize import discretize
from .stencils.sparse import SparseOperator
from .stencils.weights import differentiation_matrix, weights

__all__ = [
    "Bessel",
    "Composite",
    "ConditioningWarning",
    "CustomKernel",
    "Direct",
    "Gaussian",
    "Identity",
    "Interpolant",
    "InverseMultiquadric",
    "InverseQuadratic",
    "LaplaceBeltrami",
    "Laplacian",
    "Matern",
    "Multiquadric",
    "Partial",
    "PolarChebyshev",
    "Polyharmonic",
    "RBFInterpolator",
    "SparseOperator",
    "SphericalHarmonics",
    "Stencils",
    "SurfaceGradient",
    "Taylor",
    "ThinPlate",
    "Wendland",
    "differentiation_matrix",
    "discretize",
    "expansions",
    "interpolate",
    "nearest",
    "optimize_shape",
    "solve_poisson",
    "weights",
]
