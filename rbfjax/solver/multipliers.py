"""A second solver of the saddle-point system, for large batches on the CPU.

It needs no pivoting, so that a tile of stencils runs on the vector lanes. It serves the Gaussian
without added polynomials, and polyharmonic kernels with theirs. A stencil whose error estimate is
too large is left to the ladder.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import stored, total
from ..bases.systems import StencilSystem
from ..execution import devices
from ..execution.batching import batch_max
from ..expansions.monomials import log_scale, monomials, remainder, taylor_exponents
from ..features.gaussian import TaylorExpansion
from ..geometry.unisolvence import generic_degree, polynomial_count
from ..kernels.piecewise import Polyharmonic
from ..kernels.smooth import Gaussian
from ..linalg.lanes import Matrices, Vectors, contract
from ..linalg.multipliers import Pairs, PerSystem, Saddle
from ..operators.second_order import SecondOrder
from ..series.powers import power
from .ladder import Outcome
from .paths import LATTICE_SUSPICION, DirectPath, SaddlePath, Scales
from .plan import Planner
from .report import Choice, Report
from .stencil import Batch, BatchWeights, Common, Stencil

# Fewer stencils are solved by the LU in less time than this solver takes to compile.
# Four points of a stencil count as a stencil.
LEAST_COUNT = 5001
_LARGEST_SIZE, _HIGHEST_DEGREE, _LARGEST_REACH = 90, 8, 3.0
_SERIES_LENGTHS = (9, 24, 56)


class _Settings(NamedTuple):
    """A lower floor on Λ contracts faster, and amplifies rounding."""

    tolerance: float
    accepted: float
    gaussian_floor: float
    polyharmonic_floor: float


_SETTINGS = {
    "float64": _Settings(1e-12, 4e-12, 1e-4, 1e-7),
    "float32": _Settings(1e-5, 4e-5, 3e-2, 1e-3),
}


class _Framed(NamedTuple):
    """Stencils in their frames: nodes, εR, right-hand sides, and the share of the error allowed."""

    x: Float[Array, "dim n batch"]
    reach: PerSystem
    t: Float[Array, "k n batch"]
    b: Float[Array, "k terms batch"]
    allowance: PerSystem


class _Posed(NamedTuple):
    """Systems whose unknowns w give the weights `units` * w, if their error is below `limit`."""

    system: Saddle
    rhs: Pairs
    units: Vectors
    limit: PerSystem


def _series(coefficients: Vectors, x: Matrices, lowest: int = 0) -> Matrices:
    """Σ_k coefficients[k] (x_i·x_j)^(lowest + k), for nodes x of shape (dim, n, batch)."""
    u = total(axis[:, None] * axis for axis in x)
    result = jnp.broadcast_to(coefficients[-1], u.shape)
    for k in reversed(range(len(coefficients) - 1)):
        result = result * u + coefficients[k]
    return result * u**lowest


def _tail(x: Matrices, s: PerSystem, top: int, reversible: bool) -> Matrices:
    """T = Σ_(k>top) (d_k / d_top) (x_i·x_j)^k, in one pass unless reverse mode is to apply."""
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


def _as_weights(w: Float[Array, "k n batch"], stencils: Stencil) -> BatchWeights:
    count, points, _ = stencils.points.shape
    return jnp.moveaxis(w, -1, 0).reshape(count, -1, points, w.shape[1]).astype(float)


@dataclasses.dataclass(frozen=True)
class Multipliers:
    """Solves the system of `path` for `tile` stencils at once, in the arithmetic of `dtype`."""

    path: SaddlePath | DirectPath
    tile: int
    dtype: str = "float64"
    with_slope: bool = False
    steps: int | None = None

    def _framed(self, stencil: Stencil, common: Common) -> _Framed:
        problem = common.problem(stencil)
        system = self.path.system(problem)  # Its blocks go unused: `_posed` builds them faster.
        assert isinstance(system, StencilSystem)
        basis = system.basis
        t, b, _ = system.blocks(common.task(stencil).sample(basis))
        # Read twice, these are not fused into their transposition, which runs without vectors.
        t, b = stored(t), stored(b)
        reach = stencil.eps * basis.frame.radius
        largest = _LARGEST_REACH if isinstance(self.path, SaddlePath) else np.inf
        usable = (reach >= 0) & (reach < largest) & jnp.isfinite(t[0, 0] + b[0, :1].sum())
        # Stay below the error at which the ladder would look for a lattice.
        suspicious = LATTICE_SUSPICION / Scales.of(lax.stop_gradient(problem)).coarseness
        allowance = jnp.where(usable, jnp.minimum(1, suspicious / _SETTINGS["float64"].accepted), 0)
        x = basis.frame(problem.nodes).T
        return _Framed(x, jnp.where(usable, reach, 0), t, b, allowance)

    def _posed(self, stencils: Stencil, common: Common, reversible: bool = False) -> _Posed:
        framed = jax.vmap(self._framed, (0, None), -1)(stencils, common)
        x, reach, t, b, allowance = jax.tree.map(lambda a: stored(a.astype(self.dtype)), framed)
        settings = _SETTINGS[self.dtype]
        if isinstance(self.path, SaddlePath):
            top, s = self.path.degree, stored(reach**2)
            k = np.arange(top + 1)[:, None]
            ratios = np.exp(log_scale(np.asarray(top)) - log_scale(k)).astype(self.dtype)
            kernel = _tail(x, s, top, reversible)
            slack = power(s, top - k, top) * ratios  # Λ_k = d_top / d_k
            units, floor = jnp.exp(s * total(axis**2 for axis in x)), settings.gaussian_floor
            # Nodes that fill the top degree converge at any floor, and gain from a higher one.
            floor *= 10 if polynomial_count(len(x), top) == x.shape[1] else 1
        else:
            top, r2 = self.path.added, total((axis[:, None] - axis) ** 2 for axis in x)
            kernel = common.kernel.with_eps(reach).scaled(r2, jnp.ones((), self.dtype))
            slack = jnp.zeros((top + 1, len(reach)), self.dtype)
            units, floor = jnp.ones_like(x[0]), settings.polyharmonic_floor
        penalty = 1 / jnp.maximum(lax.stop_gradient(slack), floor)
        degrees = taylor_exponents(len(x), top).sum(axis=1)
        polynomials, penalised = monomials(x, top), _series(penalty, lax.stop_gradient(x))
        system = Saddle.of(
            kernel, polynomials, slack[degrees], penalty[degrees], penalised, units, self.steps
        )
        return _Posed(system, (t, b), units, lax.stop_gradient(allowance) * settings.accepted)

    def __call__(self, stencils: Stencil, common: Common) -> Outcome:
        """The weights, perhaps with their slope in ε. Rows that it does not accept are unsolved."""

        def pose(eps: PerSystem) -> _Posed:
            return self._posed(stencils._replace(eps=eps), common)

        eps, change, slope = stencils.eps, None, None
        if self.with_slope:
            posed, change = jax.jvp(pose, (eps,), (jnp.ones_like(eps),))
        else:
            posed = pose(eps)
        system, rhs, units, limit = posed
        # Stencils that are out of reach get 1, so that the iteration does not wait for them.
        tolerance = jnp.where(limit > 0, jnp.minimum(limit, _SETTINGS[self.dtype].tolerance), 1)
        (w, z), error = system.solve_checked(rhs, tolerance)
        if change is not None:
            by_kernel = lax.map(lambda each: contract(change.system.kernel, each, 0), w)
            moved = jax.tree.map(jnp.subtract, change.rhs, (by_kernel, -change.system.slack * z))
            w_slope, _ = system.solve(moved, jnp.maximum(tolerance, 1e-10))
            slope = _as_weights(change.units * w + units * w_slope, stencils)
        accepted = (error < limit) & jnp.isfinite(w).all(axis=(0, 1))
        report = Report.unsolved(len(eps))._replace(
            choice=jnp.where(accepted, np.int32(Choice.MULTIPLIERS), np.int32(Choice.NONE)),
            error=jnp.where(accepted, error.astype(float), jnp.inf),
        )
        return Outcome(_as_weights(units * w, stencils), slope, report)

    def repeat(self, stencils: Stencil, common: Common) -> BatchWeights:
        """The weights of rows that were accepted, differentiably."""
        system, rhs, units, limit = self._posed(stencils, common, reversible=True)
        w, _ = system.solve_differentiably(rhs, jnp.minimum(limit, _SETTINGS[self.dtype].tolerance))
        return _as_weights(units * w, stencils)


def suitable_multipliers(planner: Planner, batch: Batch, single: bool) -> tuple[Multipliers, ...]:
    """The solvers to try before the ladder: none, one, or with `single` first one in float32."""
    common, kernel, size, added = batch.common, planner.kernel, planner.n, planner.added
    top, count = generic_degree(planner.dim, size), batch.shape[0] * max(batch.shape[2] / 4, 1)
    ops = () if isinstance(common.ops, SecondOrder) else common.ops
    derivatives = [d for op in ops for _, d in op.terms()]
    if (
        not (single or (count >= LEAST_COUNT and devices.on_cpu()))
        or planner.method is not None
        or planner.explicit
        or common.sphere
        or common.hermite
        or batch.rows.smoothing is not None
        or not 1 < size <= _LARGEST_SIZE
        or any(d.order > kernel.smoothness for d in derivatives)
    ):
        return ()
    if isinstance(kernel, Polyharmonic) and kernel.least_degree <= added <= _HIGHEST_DEGREE:
        path = DirectPath(added)
    elif isinstance(kernel, Gaussian) and added < 0 and top <= _HIGHEST_DEGREE:
        path = SaddlePath(added, TaylorExpansion, top)
    else:
        return ()
    tile = 64 if size <= 20 else 32 if size <= 36 else 16
    return tuple(Multipliers(path, tile, dtype) for dtype in ["float32"] * single + ["float64"])
