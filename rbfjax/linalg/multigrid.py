"""Smoothed-aggregation multigrid: set up on the host with PyAMG, and applied on the devices."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from ..runtime.arrays import AnyArray
from ..runtime.sharding import DeviceLayout
from ..runtime.threads import map_in_parts
from .products import RowMatrix

Vector = Float[Array, " n"]

# A coupling is strong above this share of the diagonal.
_STRONG = 0.05
# Rows longer than this, as Galerkin's are, get a smoother of local inverses on so many unknowns.
_LONG, _LOCAL = 64, 32
# A level of this size is inverted. The damping ω is this over the spectral radius of S A.
_COARSEST, _DAMPING, _POWER_STEPS = 500, 4 / 3, 12
# A cycle is kept if BiCGStab gains so much in so many steps with it.
_TRIAL_GAIN, _TRIAL_STEPS = 1e-2, 15


class Level(eqx.Module):
    """`smoother` is ω S for a local inverse S. `prolongation` leads here from the next level."""

    matrix: Any
    smoother: Any
    prolongation: Any

    def smoothed(self, u: Vector, r: Vector) -> Vector:
        """Two steps. The loop keeps XLA from fusing a chain of products into one, whose size
        is exponential in their number."""

        def step(_: Any, u: Vector) -> Vector:
            return u + self.smoother @ (r - self.matrix @ u)

        return (
            step(1, step(0, u)) if isinstance(r, np.ndarray) else jax.lax.fori_loop(0, 2, step, u)
        )


class Multigrid(eqx.Module):
    """An approximate inverse of [[A, B], [G, I]], whose last unknowns are ghosts.

    They are eliminated first, since their rows are flux conditions, unlike the others. The levels
    belong to A − B G. The matrices are `RowMatrix` on the devices, and SciPy's on the host.
    """

    levels: tuple[Level, ...]
    coarsest: Float[Array, "k k"] | None
    b_transposed: Any
    g: Any

    def on_devices(self, layout: DeviceLayout | None) -> "Multigrid":
        """Under `jit`, call this inside: a program cannot close over another process's rows."""

        def placed(x: AnyArray) -> Any:
            is_sparse = scipy.sparse.issparse(x)
            return RowMatrix.from_scipy(x, layout) if is_sparse else jax.device_put(x)

        return jax.tree.map(placed, self)

    def _cycle(self, r: Vector, depth: int = 0) -> Vector:
        """A V-cycle."""
        if depth == len(self.levels):
            return 0 * r if self.coarsest is None else self.coarsest @ r
        level = self.levels[depth]

        u = level.smoothed(level.smoother @ r, r)
        coarse = self._cycle(level.prolongation.T @ (r - level.matrix @ u), depth + 1)
        return level.smoothed(u + level.prolongation @ coarse, r)

    def __call__(self, residual: Vector) -> Vector:
        if self.g is None:
            return self._cycle(residual)
        inner, flux = residual[: -self.g.shape[0]], residual[-self.g.shape[0] :]
        u = self._cycle(inner - self.b_transposed.T @ flux)
        xp: Any = np if isinstance(u, np.ndarray) else jnp
        return xp.concatenate([u, flux - (self.g @ u[:, None])[:, 0]])


def _local_inverse(matrix: Any, size: int) -> Any:
    """Row i is that of the inverse among unknown i and those that it is most coupled with.

    For size 1 that is Jacobi's D⁻¹.
    """
    count, lengths = matrix.shape[0], np.diff(matrix.indptr)
    if size == 1:
        return scipy.sparse.diags_array(1 / matrix.diagonal(), format="csr")
    present = np.arange(max(lengths.max(), size)) < lengths[:, None]
    own, columns = np.arange(count)[:, None], np.zeros(present.shape, np.int32)
    couplings, columns[present] = np.zeros(present.shape), matrix.indices
    couplings[present] = abs(matrix.data * matrix[matrix.indices, np.nonzero(present)[0]])
    couplings = np.where(present, np.where(columns == own, np.inf, couplings), -1)
    strongest = own, np.argsort(-couplings, axis=1)[:, :size]
    near, present = columns[strongest], present[strongest]

    def rows(some: np.ndarray) -> np.ndarray:
        places = np.tile(near[some], size).ravel(), np.repeat(near[some], size)
        both = present[some, :, None] & present[some, None]
        transposes = np.where(both, matrix[places].reshape(both.shape), np.eye(size))
        return np.linalg.solve(transposes + 1e-12 * np.eye(size), np.eye(size, 1)).ravel()

    weights = np.concatenate(map_in_parts(rows, np.arange(count), 512))
    return scipy.sparse.csr_array(
        (weights, near.ravel(), size * np.arange(count + 1)), matrix.shape
    )


def _damped(inverse: Any, matrix: AnyArray) -> Any:
    x = np.random.default_rng(0).normal(size=matrix.shape[0])
    for _ in range(_POWER_STEPS):
        x = inverse @ (matrix @ (x / np.linalg.norm(x)))
    return inverse * (_DAMPING / np.linalg.norm(x))


def _level(matrix: Any, local: int) -> Level:
    from pyamg import aggregation, strength

    matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    matrix.sum_duplicates()
    smoother = _damped(_local_inverse(matrix, local), matrix)
    couplings = strength.symmetric_strength_of_connection(matrix, _STRONG)  # pyright: ignore
    tentative = aggregation.standard_aggregation(couplings)[0].astype(float)
    prolongation = tentative - smoother @ (matrix @ tentative)
    return Level(matrix, smoother, scipy.sparse.csr_array(prolongation))


def _on_host(matrix: Any, ghosts: int) -> Multigrid:
    b = g = None
    if ghosts:
        b, g = matrix[:-ghosts, -ghosts:], matrix[-ghosts:, :-ghosts]
        matrix, b = matrix[:-ghosts, :-ghosts] - b @ g, b.T.tocsr()
    levels: list[Level] = []
    local = _LOCAL if matrix.nnz > _LONG * matrix.shape[0] else 1
    while matrix.shape[0] > _COARSEST and matrix.diagonal().all():
        levels.append(_level(matrix, local))
        prolongation = levels[-1].prolongation
        matrix = prolongation.T.tocsr() @ (matrix @ prolongation)
    small = matrix.shape[0] <= _COARSEST and np.isfinite(matrix.data).all()
    coarsest: Any = np.linalg.pinv(matrix.toarray()) if small else None
    return Multigrid(tuple(levels), coarsest, b, g)


def _helps(cycle: Multigrid, matrix: AnyArray) -> bool:
    """Whether the cycle helps. It may not for waves, strong convection or unstable stencils."""
    solvers, b = scipy.sparse.linalg, np.random.default_rng(0).random(matrix.shape[0])
    inverse = solvers.LinearOperator(matrix.shape, cycle, dtype=float)  # pyright: ignore
    return solvers.bicgstab(matrix, b, rtol=_TRIAL_GAIN, maxiter=_TRIAL_STEPS, M=inverse)[1] == 0


def multigrid_for(matrix: AnyArray, ghosts: int) -> Multigrid | None:
    """A cycle on the host for a CSR matrix with a diagonal of about 1, or None if it is no help."""
    with np.errstate(all="ignore"):
        cycle = _on_host(matrix, ghosts)
        return cycle if _helps(cycle, matrix) else None
