"""Terms that move unstable eigenvalues to the left and leave smooth modes alone."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from ...geometry.neighbors import Stencils, nearest_images, whole
from ...geometry.unisolvence import polynomial_count
from ...kernels.base import Kernel
from ...kernels.smooth import Multiquadric
from ...operators.cartesian import Laplacian
from ...operators.surface import LaplaceBeltrami
from ...rbfqr.dense import pose, require_memory
from ...rbfqr.methods import Method
from ...rbfqr.plan import Planner
from ...rbfqr.problem import Problem
from ...rbfqr.report import MESSAGES, Fault
from ...rbfqr.systems.direct import direct_basis
from ...rbfqr.systems.factorised import FactorisedBasis
from ...runtime.alarms import raise_if, warn_above
from ...runtime.arrays import EPSILON, ArrayLike, Matrix, detached
from ...runtime.inputs import as_array
from ...runtime.placement import following_inputs
from ...runtime.programs import program
from ...runtime.settings import with_library_settings
from ...stencils.discretize import discretize
from ...stencils.sparse import SparseOperator

# A tenth of the documented rate is about what the plain finite difference of Δ^10 reaches.
_WEAKEST_DAMPING = 0.1


def _spacing(stencils: Stencils, dim: int) -> Array:
    """At each stencil, the side of a cube that holds one node's share of its ball."""
    x, points, indices = (
        stencils.nodes[stencils.indices],
        stencils.points[:, None],
        stencils.indices,
    )
    if stencils.period is not None:
        x = nearest_images(x, points, stencils.period)
    sizes = 1 + jnp.sum(indices != indices[:, :1], axis=1)  # A short row repeats its centre.
    volume = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / sizes
    return jnp.sqrt(jnp.sum((x - points) ** 2, axis=2).max(axis=1)) * volume ** (1 / dim)


def _warn_if_weak(matrix: SparseOperator, h: Array, dim: int, power: int) -> None:
    """A flat kernel on n nodes spans n polynomials, on which too high a power of Δ is zero."""
    needed, size = polynomial_count(dim, 2 * power), matrix.weights.shape[1]
    if size >= needed or len(h) == 0:
        return
    # No wave decays faster than Σ |w|, and the shortest should decay at (π / h)^2k.
    share = abs(matrix.weights).sum(axis=1) * (h / math.pi) ** (2 * power)
    warn_above(
        1 - jnp.median(detached(share)),
        1 - _WEAKEST_DAMPING,
        lambda _: (
            f"Stencils of {size} nodes hardly damp with `power`={power} at this `eps`. Use a "
            f"`size` of at least {needed}, a lower `power`, or a larger `eps`."
        ),
    )


@following_inputs
def hyperviscosity(
    stencils: Stencils,
    kernel: Kernel,
    *,
    power: int = 4,
    speed: ArrayLike = 1.0,
    strength: ArrayLike = 2.0,
    sphere: bool = False,
    degree: int | None = None,
    method: Method = None,
) -> SparseOperator:
    """The damping term (-1)^(k+1) · strength · speed · (h/π)^(2k-1) Δ^k, to add to a transport.

    k is `power`, h the local node spacing, and `speed` a number or one per stencil. The shortest
    wave, of length 2h, then decays at `strength` times the rate at which it is carried past. With
    `sphere`, Δ is the Laplace–Beltrami operator. Check the outcome with `spectrum`.

    A nearly flat kernel needs as many nodes as there are polynomials of degree 2k, such as 45 for
    k = 4 in 2-D. Smaller stencils need a larger `eps`, and otherwise bring a warning.

    Example:
        damping = rj.hyperviscosity(rj.nearest(nodes, 25), rj.Gaussian(2), power=2)
    """
    op = LaplaceBeltrami(power) if sphere else Laplacian(power)
    matrix = discretize(op, stencils, kernel, degree=degree, method=method)
    dim = 2 if sphere else stencils.nodes.shape[1]
    h = _spacing(whole(stencils), dim)
    _warn_if_weak(matrix, h, dim, power)
    scaled = (-1) ** (power + 1) * (h / math.pi) ** (2 * power - 1) * matrix
    return as_array("strength", strength) * (abs(as_array("speed", speed)) * scaled)


@program
def _inverse(problem: Problem, added: int) -> Matrix:
    system, n = FactorisedBasis.of(direct_basis(problem, added), problem), len(problem.nodes)
    inverse = system.solve(jnp.eye(len(system.matrix), n))[:n]
    return (inverse + inverse.T) / 2


@with_library_settings
def inverse_matrix_filter(nodes: ArrayLike, kernel: Kernel) -> Matrix:
    """Minus the inverse of the kernel matrix, scaled to an infinity norm of 1.

    Add a multiple to a global differentiation matrix: that multiple bounds the rate at which the
    roughest mode decays, and smooth modes hardly decay (Larsson et al. 2013, §1). It comes from a
    direct solve, so it needs an `eps` at which that is well conditioned.
    """
    problem = pose(nodes, kernel)
    # The multiquadric is definite only on coefficients that sum to zero.
    degree = max(kernel.least_degree, 0 if isinstance(kernel, Multiquadric) else -1)
    plan = Planner(None, problem.kernel, degree, *problem.nodes.shape, sphere=False).direct
    require_memory(plan, problem, 0)
    inverse = raise_if(
        _inverse(problem, plan.added), problem.kernel.eps < 0, MESSAGES[Fault.NEGATIVE]
    )
    norm = abs(inverse).sum(axis=1).max()
    warn_above(
        EPSILON * len(inverse) * norm,
        1e-2,
        lambda _: "The kernel matrix is too ill-conditioned to invert. Use a larger `eps`.",
    )
    message = "The kernel matrix has no inverse. Check `nodes` for NaN, and use a larger `eps`."
    return raise_if(-inverse / norm, ~jnp.isfinite(norm), message)
