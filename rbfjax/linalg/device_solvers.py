"""Sparse systems by lineax's solvers, which stay on the device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..runtime.optional import require

Columns = Float[Array, "n k"]


def default_solver(square: bool) -> Any:
    """For a mesh of devices, which a sparse LU cannot use."""
    lineax = require("lineax", "solvers")
    return lineax.BiCGStab(1e-10, 1e-10) if square else lineax.CG(1e-12, 1e-12)


def takes_preconditioner(solver: Any) -> bool:
    lineax = require("lineax", "solvers")
    return isinstance(solver, lineax.GMRES | lineax.BiCGStab)


def check_solver(solver: Any, symmetric: bool) -> None:
    lineax = require("lineax", "solvers")
    general = "lineax.GMRES, BiCGStab, Normal(CG(...)), or for a small problem LU, QR or SVD"
    if not isinstance(solver, lineax.AbstractLinearSolver):
        raise TypeError(f"`solver` is {solver!r}. Leave it out, or pass an instance of {general}.")
    special = (lineax.Diagonal, lineax.Triangular, lineax.Tridiagonal)
    if isinstance(solver, special + (() if symmetric else (lineax.CG, lineax.Cholesky))):
        raise ValueError(
            f"`solver` is lineax.{type(solver).__name__}, which needs a structure that this "
            f"matrix lacks. Leave it out, or use {general}."
        )


def tolerance_of(solver: Any) -> Any:
    """The residual to allow, relative to the right-hand side."""
    solver = getattr(solver, "inner_solver", solver)
    return 100 * (getattr(solver, "rtol", 0) + getattr(solver, "atol", 0))


def solve_scaled(
    solver: Any,
    product: Callable[[Array], Array],
    scales: tuple[Any, Any],
    rhs: Columns,
    positive: bool,
    inverse: Callable[[Array], Array] | None = None,
) -> Columns:
    """Solve with the matrix scaled from the left and the right, and perhaps an approximate
    `inverse` of that. Each column of `rhs` is scaled too, so that `atol` is relative."""
    lineax, (left, right) = require("lineax", "solvers"), scales
    operator = lineax.FunctionLinearOperator(
        lambda u: left * product(right * u),
        jax.eval_shape(product, rhs[:, 0]),  # It has the sharding that a mesh gives the vectors.
        lineax.positive_semidefinite_tag if positive else (),
    )
    options = {}
    if inverse is not None:
        options["preconditioner"] = lineax.FunctionLinearOperator(inverse, operator.in_structure())

    def column(b: Array) -> Array:
        size = jnp.maximum(abs(left * b).max(), 1e-300)
        solution = lineax.linear_solve(
            operator, left * b / size, solver, options=options, throw=False
        )
        return size * right * solution.value

    return lax.map(column, rhs.T).T
