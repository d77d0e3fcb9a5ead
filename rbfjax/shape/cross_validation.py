"""Leave-one-out residuals of an interpolant."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..kernels.base import Kernel
from ..rbfqr.dense import pose, solve_differentiably
from ..rbfqr.leave_one_out import LeaveOneOut
from ..rbfqr.methods import Method
from ..rbfqr.plan import on_sphere
from ..rbfqr.report import FIT_LIMIT
from ..runtime.arrays import ArrayLike
from ..runtime.inputs import as_array, as_field
from ..runtime.settings import with_library_settings

# The coefficients of the translates are known up to a power of ε, so this εR stands in for 0.
_LEAST_EPS_RADIUS = 1e-8


@with_library_settings
def leave_one_out(
    nodes: ArrayLike,
    values: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = None,
    method: Method = None,
) -> Float[Array, "n ..."]:
    """For each node, its real value minus that of the interpolant through all the other nodes.

    It costs about one interpolation, is stable down to ε = 0 where `interpolate` is, and is
    differentiable: minimise its norm with `optimize_shape` to choose ε.

    Example:
        misses = rj.leave_one_out(nodes[::10], values[::10], rj.Gaussian(2))
    """
    problem = pose(nodes, kernel, sphere=on_sphere(method, []), any_dimension=True)
    n = len(problem.nodes)
    if n < 2:
        raise ValueError("Too few nodes: leaving one out needs at least two.")
    data = as_field("values", as_array("values", values), n)
    eps = problem.kernel.eps
    eps = jnp.where(eps < 0, eps, jnp.hypot(eps, _LEAST_EPS_RADIUS / problem.frame.radius))
    problem = dataclasses.replace(problem, kernel=problem.kernel.with_eps(eps))
    task = LeaveOneOut(jnp.reshape(data, (n, -1)))
    return solve_differentiably(problem, task, degree, method, n, FIT_LIMIT).reshape(data.shape)
