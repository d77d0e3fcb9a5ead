"""Stable, differentiable radial basis function methods in JAX."""

from . import expansions
from .bases.methods import Direct, PolarChebyshev, Taylor
from .geometry.neighbors import Stencils, nearest
from .kernels.smooth import Gaussian
from .numerics.alarms import ConditioningWarning
from .operators.cartesian import Identity, Laplacian, Partial
from .pde.poisson import solve_poisson
from .shape.optimize import optimize_shape
from .stencils.discretize import discretize
from .stencils.sparse import SparseOperator
from .stencils.weights import differentiation_matrix, weights

__all__ = [
    "ConditioningWarning",
    "Direct",
    "Gaussian",
    "Identity",
    "Laplacian",
    "Partial",
    "PolarChebyshev",
    "SparseOperator",
    "Stencils",
    "Taylor",
    "differentiation_matrix",
    "discretize",
    "expansions",
    "nearest",
    "optimize_shape",
    "solve_poisson",
    "weights",
]
