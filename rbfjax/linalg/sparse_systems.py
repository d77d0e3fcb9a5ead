"""Square sparse systems, solved on the host or on the device, with checked residuals."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..checks.alarms import nan_where
from ..checks.optional import require
from .sparse_lu import host_solve

Columns = Float[Array, "n k"]


def _iterate(solver: Any, product: Any, diagonal: Float[Array, " n"], rhs: Columns) -> Columns:
    """A lineax solver with a diagonal preconditioner. Columns are scaled, so `atol` is relative."""
    lineax = require("lineax", "solvers")

    shape = jax.ShapeDtypeStruct(diagonal.shape, diagonal.dtype)
    operator = lineax.FunctionLinearOperator(lambda u: product(u[:, None])[:, 0] / diagonal, shape)

    def column(b: Array) -> Array:
        size = jnp.maximum(abs(b).max(), 1e-300)
        return size * lineax.linear_solve(operator, b / size, solver, throw=False).value

    return lax.map(column, (rhs / diagonal[:, None]).T).T


@eqx.filter_jit
def sparse_solve(
    weights: Float[Array, "n size"], indices: Int[Array, "n size"], rhs: Columns, solver: Any = None
) -> Columns:
    """Solve Σ_j weights[i, j] u[indices[i, j]] = rhs[i], by a sparse LU or a lineax solver.

    Derivatives follow the implicit rule. Their solves reuse the LU, and are checked too.
    """
    fixed = lax.stop_gradient(weights)
    tolerance = (
        0.0 if solver is None else 100 * (getattr(solver, "rtol", 0) + getattr(solver, "atol", 0))
    )

    def solve(trans: str, product: Any, b: Columns) -> Columns:
        if solver is None:
            u = host_solve(trans, fixed, indices, b)
        else:
            diagonal = jnp.sum(fixed * (indices == jnp.arange(len(fixed))[:, None]), axis=1)
            # A small diagonal entry would inflate its row.
            least = 0.3 * abs(fixed).max(axis=1)
            u = _iterate(
                solver, product, jnp.copysign(jnp.maximum(abs(diagonal), least), diagonal), b
            )
        allowed = 1e-11 * abs(fixed).max() * abs(u).max(axis=0) + tolerance * abs(b).max(axis=0)
        return eqx.error_if(
            u,
            ~(abs(product(u) - b).max(axis=0) <= allowed).all(),
            "The sparse solve left a large residual: the matrix is singular, the data hold NaN, or "
            "`solver` did not converge. Check the data, change `size` or `eps`, or give the solver "
            "more steps or leave it out.",
        )

    def product(u: Columns) -> Columns:
        return jnp.sum(weights[..., None] * u[indices], axis=1)

    u = lax.custom_linear_solve(product, rhs, partial(solve, "N"), partial(solve, "T"))
    # A derivative that needs only the transposed solve must keep this one, for its check.
    return nan_where(u, jnp.isnan(u).any())
