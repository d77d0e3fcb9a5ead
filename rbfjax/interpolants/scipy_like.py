"""An interpolator with the interface of scipy.interpolate.RBFInterpolator."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..arrays import ArrayLike, Input, Nodes, brief, detached, is_traced, namespace, on_host
from ..bases.problem import Problem
from ..checks.inputs import (
    as_array,
    as_field,
    as_integer,
    as_nodes,
    as_points,
    precision_of,
    require_distinct,
)
from ..execution.placement import following_inputs
from ..geometry.neighbors import MAX_STENCIL_SIZE, stencils_of
from ..geometry.search import Tree
from ..geometry.sharing import equal_supports
from ..kernels.base import Kernel, as_kernel
from ..kernels.piecewise import Polyharmonic
from ..kernels.smooth import Gaussian, InverseMultiquadric, InverseQuadratic, Multiquadric
from ..operators.cartesian import Identity
from ..solver.methods import Direct
from ..solver.plan import Planner
from ..solver.report import FIT_LIMIT
from ..stencils.discretize import row_weights
from ..stencils.sparse import SparseOperator
from .interpolant import Interpolant, fit_problem

_POWERS = {"linear": 1, "thin_plate_spline": 2, "cubic": 3, "quintic": 5}
_SMOOTH: dict[str, Callable[[Input], Kernel]] = {
    "multiquadric": Multiquadric,
    "inverse_multiquadric": InverseMultiquadric,
    "inverse_quadratic": InverseQuadratic,
    "gaussian": Gaussian,
}
# Gathered values that one chunk of targets may hold.
_CHUNK_ENTRIES = 1 << 22
# For fewer points, sharing supports saves less time than its program takes to compile.
_SHARED_POINTS = 2000


def _named_kernel(name: Input, epsilon: Input) -> Kernel:
    name = name.lower() if isinstance(name, str) else name
    if name in _POWERS:
        return Polyharmonic(_POWERS[name], eps=1.0 if epsilon is None else epsilon)
    if name not in _SMOOTH:
        raise ValueError(f"`kernel` is {name!r}. Choose one of {', '.join([*_POWERS, *_SMOOTH])}.")
    if epsilon is None:
        raise ValueError(f"`epsilon` must be specified for the kernel {name!r}. Pass a number.")
    return _SMOOTH[name](epsilon)


def _degree(degree: Input, kernel: Kernel) -> int:
    least = max(kernel.least_degree, 0)
    degree = least if degree is None else as_integer("degree", degree, -1)
    if -1 < degree < least:
        warnings.warn(
            f"`degree` is {degree}, but this kernel needs {least} to be sure of a unique solution.",
            stacklevel=4,
        )
    return degree


def _smoothing(smoothing: Input, count: int) -> Float[Array, " n"] | None:
    smoothing = as_array("smoothing", smoothing)
    if smoothing.shape not in ((), (count,)):
        raise ValueError(f"`smoothing` has shape {smoothing.shape}. Pass a scalar or ({count},).")
    return jnp.broadcast_to(smoothing, count) if is_traced(smoothing) or smoothing.any() else None


class RBFInterpolator(eqx.Module):
    """SciPy's RBFInterpolator, with its arguments, defaults, kernel names and signs.

    The Gaussian without smoothing is stable down to `epsilon` = 0. A pytree, differentiable in
    `d`, `epsilon` and `smoothing`. With `neighbors`, `y` and the evaluation points must be
    concrete; without, they take gradients too.
    """

    y: Nodes
    d: Inexact[Array, "n ..."]
    smoothing: Float[Array, " n"] | None
    kernel: Kernel
    interpolant: Interpolant | None
    degree: int = eqx.field(static=True)
    neighbors: int | None = eqx.field(static=True)
    precision: float = eqx.field(static=True)

    def __init__(
        self,
        y: ArrayLike,
        d: ArrayLike,
        neighbors: int | None = None,
        smoothing: ArrayLike = 0.0,
        kernel: str = "thin_plate_spline",
        epsilon: ArrayLike | None = None,
        degree: int | None = None,
    ):
        self.precision, nodes = precision_of(y), as_nodes("y", y, any_dimension=True)
        count, dim = nodes.shape
        self.y, self.d = nodes, as_field("d", as_array("d", d, complex_ok=True), count)
        self.kernel = as_kernel(_named_kernel(kernel, epsilon), dim)
        self.degree, self.smoothing = _degree(degree, self.kernel), _smoothing(smoothing, count)
        if self.smoothing is None and not is_traced(nodes):
            require_distinct("y", nodes)
        if neighbors is None:
            rounding = self.precision * abs(on_host(detached(nodes))).max(axis=0)
            problem = Problem(nodes, self.kernel, rounding, smoothing=self.smoothing)
            self.neighbors, self.interpolant = None, fit_problem(problem, self.d, self.degree, None)
        else:
            size = min(as_integer("neighbors", neighbors, 1), count)
            self.neighbors = as_integer("neighbors", size, 1, MAX_STENCIL_SIZE)
            self.interpolant = None
            Planner(None, self.kernel, self.degree, size, dim, False)

    def __repr__(self) -> str:
        return (
            f"RBFInterpolator(y={brief(self.y)}, d={brief(self.d)}, neighbors={self.neighbors}, "
            f"kernel={self.kernel!r}, degree={self.degree})"
        )

    @following_inputs
    def __call__(self, x: ArrayLike) -> Inexact[Array, "m ..."]:
        """The values at (m, dim) points."""
        points = as_points("x", x, self.y.shape[1])
        if self.interpolant is not None:
            return self.interpolant(points)
        if is_traced(points, self.y):
            raise TypeError(
                "`x` or `y` is traced, but `neighbors` searches on the host. Keep both outside "
                "jit and grad, or leave `neighbors` out."
            )
        assert self.neighbors is not None
        chunk = max(_CHUNK_ENTRIES // (self.neighbors * max(self.d[0].size, 1)), 256)
        starts = range(0, max(len(points), 1), chunk)
        tree = Tree(np.asarray(self.y))
        parts = [self._locally(tree, points[i : i + chunk], self.neighbors) for i in starts]
        return jax.device_put(namespace(parts).concatenate(parts))

    def _locally(self, tree: Tree, x: np.ndarray, size: int) -> Inexact[Array, "m ..."]:
        indices, groups = tree.nearest(x, size), None
        if len(x) >= _SHARED_POINTS:
            indices, groups = equal_supports(indices)
        stencils = stencils_of(tree.nodes, x, indices, self.precision, groups=groups)
        weights = row_weights(
            (Identity(),),
            stencils,
            self.kernel,
            self.degree,
            None if self.smoothing is None else Direct(),
            smoothing=self.smoothing,
            limit=FIT_LIMIT,
        )
        if is_traced(weights, self.d):
            return SparseOperator(weights[:, 0, 0], stencils.indices, len(self.y)) @ self.d
        # In NumPy, a new number of points has nothing to compile.
        weights, indices, data = on_host((weights, stencils.indices, self.d))
        return np.einsum("ij,ij...->i...", weights[:, 0, 0], data[indices])  # pyright: ignore
