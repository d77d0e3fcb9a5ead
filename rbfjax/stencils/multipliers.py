"""The fast path: a chunk of well-placed stencils as saddle-point systems.

It serves the Gaussian without added polynomials, and polyharmonic kernels with theirs. A stencil
whose error estimate is too large is left to the general bases.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..bases.basis import Basis
from ..bases.direct import direct_basis
from ..bases.gaussian import TaylorExpansion
from ..bases.graded import ExpansionFeatures
from ..bases.methods import Method
from ..bases.saddle import Pairs, PerSystem, Saddle
from ..bases.selection import coarseness
from ..expansions.monomials import log_scale, monomials, remainder, taylor_exponents
from ..geometry.unisolvence import generic_degree, polynomial_count
from ..kernels.piecewise import Polyharmonic
from ..kernels.smooth import Gaussian
from ..numerics.arrays import Nodes
from ..numerics.batching import batch_max
from ..numerics.lanes import Matrices, Vectors, contract, stored, total
from ..numerics.series import power
from ..operators.base import derivatives_in
from ..operators.composite import Composite
from .rows import BatchWeights, Inputs, Rows, Shared

_LARGEST_SIZE, _HIGHEST_DEGREE, _LARGEST_REACH = 90, 8, 3.0
_SERIES_LENGTHS = (6, 24, 56)
# By precision: the iteration's tolerance, the largest error accepted, and the floors of Λ for the
# Gaussian and for polyharmonic kernels. A lower floor contracts faster, and amplifies rounding.
_SETTINGS = {"float64": (1e-12, 4e-12, 1e-4, 1e-7), "float32": (1e-5, 4e-5, 3e-2, 1e-3)}


def _series(coefficients: Vectors, x: Matrices, lowest: int = 0) -> Matrices:
    """Σ_k coefficients[k] (x_i·x_j)^(lowest + k), for nodes x of shape (dim, n, batch)."""
    u = total(axis[:, None] * axis for axis in x)
    result = jnp.broadcast_to(coefficients[-1], u.shape)
    for k in reversed(range(len(coefficients) - 1)):
        result = result * u + coefficients[k]
    return result * u**lowest


def _tail(x: Matrices, s: PerSystem, top: int, reversible: bool) -> Matrices:
    """Σ_(k>top) (d_k / d_top) (x_i·x_j)^k, in one pass unless reverse mode is to apply."""
    if reversible:
        return 2 * s / (top + 1) * remainder(total(axis[:, None] * axis for axis in x), s, top)
    k = np.arange(1, _SERIES_LENGTHS[-1] + 1)
    logs = log_scale(top + k) - log_scale(np.asarray(top))
    reach = np.exp((np.log(1e-17) + logs[0] - logs[1:]) / k[:-1])[np.array(_SERIES_LENGTHS[:-1])]
    # Powers of s over its largest value, so that float32 does not overflow.
    scale = _LARGEST_REACH**2
    factors = np.exp(logs + k * np.log(scale)).astype(s.dtype)
    coefficients = stored(factors[:, None] * power(s / scale, k[:, None], len(k)))
    branches = [lambda n=n: _series(coefficients[:n], x, top + 1) for n in _SERIES_LENGTHS]
    return lax.switch(jnp.sum(batch_max(lax.stop_gradient(s)) > reach), branches)


@dataclasses.dataclass(frozen=True)
class Multipliers:
    """`degree` is that of the explicit polynomials, and `dtype` that of the arithmetic."""

    degree: int
    dtype: str = "float64"

    @staticmethod
    def suited_to(inputs: Inputs, added: int, method: Method) -> "Multipliers | None":
        nodes, rows, shared = inputs
        size, kernel = rows.indices.shape[1], shared.kernel
        top = generic_degree(nodes.shape[1], size)
        derivatives = [d for op in shared.ops for _, d in op.terms()]
        if (
            method is not None
            or shared.sphere
            or shared.hermite
            or rows.smoothing is not None
            or not 1 < size <= _LARGEST_SIZE
            or any(isinstance(d, Composite) for d in derivatives)
            or any(d.order > kernel.smoothness for d in derivatives_in(shared.ops))
        ):
            return None
        if isinstance(kernel, Polyharmonic) and kernel.least_degree <= added <= _HIGHEST_DEGREE:
            return Multipliers(added)
        if isinstance(kernel, Gaussian) and added < 0 and top <= _HIGHEST_DEGREE:
            return Multipliers(top)
        return None

    def _local(self, nodes: Nodes, row: Rows, shared: Shared) -> dict[str, Any]:
        """One stencil in its frame, and the operators on its kernel part and its polynomials."""
        problem, task = shared.pose(nodes, row)
        n, dim = problem.nodes.shape
        usable = (row.eps >= 0) & (row.eps < np.inf)
        polyharmonic = isinstance(shared.kernel, Polyharmonic)
        if not polyharmonic:
            frame, x = problem.frame, problem.centers()
            usable &= row.eps * frame.radius <= _LARGEST_REACH
            shape = (jnp.where(usable, row.eps, 0) * frame.radius) ** 2
            features = ExpansionFeatures(TaylorExpansion(shape, dim, self.degree), x, -1)
            basis = Basis(frame, features, None, None, jnp.zeros((0, n)))
        else:
            basis = direct_basis(problem, self.degree)
            x, shape = basis.frame(problem.nodes), row.eps * basis.frame.radius
        samples = jnp.concatenate(
            [total(c * basis.sample(d, task.points) for c, d in op.terms()) for op in task.ops]
        )
        t, b = (
            (samples[:, :n], samples[:, n:]) if polyharmonic else (samples[:, -n:], samples[:, :-n])
        )
        # Coarse coordinates can hide a lattice behind a merely sensitive system.
        limit = jnp.minimum(_SETTINGS["float64"][1], 1e-3 / coarseness(problem))
        return {"x": x.T, "shape": shape, "t": t, "b": b, "limit": jnp.where(usable, limit, 0)}

    def _system(
        self, inputs: Inputs, reversible: bool = False
    ) -> tuple[Saddle, Pairs, Vectors, PerSystem]:
        """The system, its right-hand sides, the factor from w to weights, and the error allowed."""
        nodes, rows, shared = inputs
        local = jax.vmap(self._local, (None, 0, None), -1)(nodes, rows, shared)
        local = jax.tree.map(lambda a: stored(a.astype(self.dtype)), local)
        x, shape, t, b = (local[name] for name in ("x", "shape", "t", "b"))
        _, accepted, gaussian_floor, polyharmonic_floor = _SETTINGS[self.dtype]
        top, k = self.degree, np.arange(self.degree + 1)[:, None]
        if isinstance(shared.kernel, Gaussian):
            # Everything is divided by d of the top degree, so that Λ_k = d_top / d_k.
            ratios = np.exp(log_scale(np.asarray(top)) - log_scale(k)).astype(self.dtype)
            slack = ratios * power(shape, top - k, top)
            kernel, t = _tail(x, shape, top, reversible), 2 * shape / (top + 1) * t
            units, floor = jnp.exp(shape * total(axis**2 for axis in x)), gaussian_floor
            # Nodes that fill the top degree converge at any floor, and gain from a higher one.
            floor *= 10 if polynomial_count(len(x), top) == x.shape[1] else 1
        else:
            r2 = total((axis[:, None] - axis) ** 2 for axis in x)
            kernel = shared.kernel.with_eps(shape).scaled(r2, jnp.ones((), self.dtype))
            slack = jnp.zeros((top + 1, len(shape)), self.dtype)
            units, floor = jnp.ones_like(x[0]), polyharmonic_floor
        penalty = 1 / jnp.maximum(lax.stop_gradient(slack), floor)
        degrees = taylor_exponents(len(x), top).sum(axis=1)
        polynomials, penalised = monomials(x, top), _series(penalty, lax.stop_gradient(x))
        system = Saddle.of(kernel, polynomials, slack[degrees], penalty[degrees], penalised, units)
        limit = lax.stop_gradient(local["limit"]) * (accepted / _SETTINGS["float64"][1])
        return system, (t, b), units, limit

    def _tolerance(self, limit: PerSystem) -> PerSystem:
        """Stencils that are out of reach get 1, so that the iteration does not wait for them."""
        return jnp.where(limit > 0, jnp.minimum(limit, _SETTINGS[self.dtype][0]), 1)

    @staticmethod
    def _as_weights(w: Array, inputs: Inputs) -> BatchWeights:
        count, points, _ = inputs[1].points.shape
        return jnp.moveaxis(w, -1, 0).reshape(count, -1, points, w.shape[1]).astype(float)

    def attempt(
        self, inputs: Inputs, with_slope: bool
    ) -> tuple[tuple[BatchWeights, ...], PerSystem, Bool[Array, " batch"]]:
        """The weights, perhaps with their slope in ε; their error; and whether they stand."""
        nodes, rows, shared = inputs
        if not with_slope:
            system, rhs, units, limit = self._system(inputs)
            (w, _), error = system.solve_checked(rhs, self._tolerance(limit))
            results = [units * w]
        else:
            (system, rhs, units, limit), (d_system, d_rhs, d_units, _) = jax.jvp(
                lambda eps: self._system((nodes, dataclasses.replace(rows, eps=eps), shared)),
                (rows.eps,),
                (jnp.ones_like(rows.eps),),
            )
            (w, z), error = system.solve_checked(rhs, self._tolerance(limit))
            moved = lax.map(lambda each: contract(d_system.kernel, each, 0), w), -d_system.slack * z
            d_rhs = jax.tree.map(jnp.subtract, d_rhs, moved)
            d_w, _ = system.solve(d_rhs, jnp.maximum(self._tolerance(limit), 1e-10))
            results = [units * w, d_units * w + units * d_w]
        weights = tuple(self._as_weights(each, inputs) for each in results)
        return weights, error.astype(float), (error < limit) & jnp.isfinite(w).all(axis=(0, 1))

    def repeat(self, inputs: Inputs) -> BatchWeights:
        """The weights of stencils that stood, differentiably."""
        system, rhs, units, limit = self._system(inputs, reversible=True)
        return self._as_weights(units * system.solve(rhs, self._tolerance(limit))[0], inputs)
