"""Solving sparse equations for the values that are not given."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import Input
from ..checks.alarms import raise_if
from ..geometry.nodeset import Mask
from ..linalg.sparse_systems import sparse_solve
from ..stencils.sparse import SparseOperator

Values = Float[Array, " n"]


def _row_scales(rows: SparseOperator) -> Float[Array, "m 1"]:
    return 1 / jnp.maximum(lax.stop_gradient(abs(rows.weights).max(axis=1, keepdims=True)), 1e-300)


def solve_unknown(rows: SparseOperator, rhs: Array, known: Mask, u: Values, solver: Any) -> Values:
    """`u` with its entries outside `known`, which are zero, set so that rows @ u = rhs."""
    if known.all():
        return u
    scales = _row_scales(rows)
    columns = jnp.asarray(np.maximum(np.cumsum(~known) - 1, 0), jnp.int32)[rows.indices]
    weights = jnp.where(jnp.asarray(known)[rows.indices], 0, scales * rows.weights)
    solution = sparse_solve(weights, columns, scales * (rhs - rows @ u)[:, None], solver)
    return u.at[np.flatnonzero(~known)].set(solution[:, 0])


def solve_with_mean(
    rows: SparseOperator,
    rhs: Array,
    equations: Mask,
    count: int,
    mean: Input,
    size: Input,
    solver: Any,
) -> Values:
    """The solution of a pure Neumann problem whose first `count` entries have the given mean.

    A constant added to the source in the rows `equations` takes up the discretisation's share of
    the incompatibility; `size` is the scale of a source. The matrix is made regular by doubling
    one diagonal entry, and a 2 × 2 system undoes that.
    """
    scales, pin = _row_scales(rows), int(np.argmax(equations))
    weights = scales * rows.weights
    extra = weights[pin, 0]
    sources = jnp.c_[scales * jnp.c_[rhs, equations], (np.arange(len(rhs)) == pin) * extra]
    solutions = sparse_solve(weights.at[pin, 0].add(extra), rows.indices, sources, solver)
    particular, (a, b), (c, d) = solutions[:, 0], solutions[pin, 1:], solutions[:count, 1:].mean(0)
    first, second = -particular[pin], mean - particular[:count].mean()
    determinant = a * d - (b - 1) * c
    shift, pinned = (
        (d * first - (b - 1) * second) / determinant,
        (a * second - c * first) / determinant,
    )
    return raise_if(
        particular + shift * solutions[:, 1] + pinned * solutions[:, 2],
        ~(abs(shift) <= 0.05 * size + 1e-6 * abs(pinned) / scales[pin, 0]),
        "This pure Neumann problem has no solution: the integral of `f` must equal the flux "
        "through the boundary. Correct the data, or use more nodes if they are coarse.",
    )
