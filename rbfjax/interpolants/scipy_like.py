"""An interpolator with the interface of scipy.interpolate.RBFInterpolator."""

import warnings
from functools import partial
from typing import Any, overload

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..expansions.monomials import taylor_exponents
from ..geometry.search import Tree
from ..geometry.subspace import Subspace
from ..kernels.anisotropy import for_stencils
from ..kernels.base import Kernel
from ..operators.base import Operator, Operators, as_operators, derivatives_in, shaped_like
from ..operators.cartesian import Identity
from ..rbfqr.dense import problem_of, require_room
from ..rbfqr.plan import Planner
from ..runtime.arrays import (
    AnyArray,
    ArrayLike,
    Input,
    Nodes,
    Points,
    brief,
    by_row,
    cache_for,
    detached,
    in_jax,
    is_traced,
    namespace,
    on_host,
)
from ..runtime.inputs import (
    as_array,
    as_field,
    as_integer,
    as_nodes,
    as_points,
    precision_of,
    require_distinct,
)
from ..runtime.pickles import Storable
from ..runtime.placement import following_inputs
from ..runtime.settings import with_library_settings
from ..runtime.times import in_time_unit, time_unit
from .interpolant import Interpolant, Values, fit_problem, values_of
from .neighbors import Neighbors
from .scipy_names import KernelName, named_kernel

# Numbers that one chunk of points may hold with `neighbors`.
_CHUNK_ENTRIES = 1 << 22


def _whole(name: str, value: Input, least: int, most: float = np.inf) -> int:
    """SciPy takes any number, and cuts off its fraction."""
    if isinstance(value, float | np.floating) and np.isfinite(value := min(value, most)):
        value = int(value)
    return int(min(as_integer(name, value, least), most))


def _degree(degree: Input, kernel: Kernel) -> int:
    least = max(kernel.least_degree, 0)
    degree = least if degree is None else _whole("degree", degree, -1)
    if -1 < degree < least:
        warnings.warn(
            f"`degree` is {degree}, but this kernel needs {least} to be sure of a unique solution.",
            stacklevel=4,
        )
    return degree


def _ridge(smoothing: Input, count: int) -> Float[Array, " n"] | None:
    smoothing = as_array("smoothing", smoothing)
    if smoothing.shape not in ((), (count,)):
        raise ValueError(f"`smoothing` has shape {smoothing.shape}. Pass a scalar or ({count},).")
    if is_traced(smoothing):
        return jnp.broadcast_to(smoothing, count)
    return in_jax(np.full(count, smoothing)) if smoothing.any() else None


def _subspace(nodes: Nodes, kernel: Kernel, degree: int, precision: float) -> Subspace | None:
    """The tilted line or plane that the nodes lie on. For a constant column SciPy raises too."""
    if degree < 1 or is_traced(nodes) or np.ndim(kernel.eps) or not np.ptp(nodes, axis=0).all():
        return None
    return Subspace.around(np.asarray(nodes), precision) if len(nodes) > nodes.shape[1] else None


def _finite_part(x: AnyArray, spare: Any, axis: int | None) -> tuple[Any, Any]:
    """x with `spare` where it is not finite, and a factor of NaN there; None if there is none."""
    known = on_host(detached(x))
    xp = namespace(known)
    finite = xp.isfinite(known).all(axis=axis, keepdims=True)
    if xp is np and finite.all():
        return x, None
    return namespace(x, spare).where(finite, x, spare), xp.where(finite, 1.0, np.nan)


class RBFInterpolator(Storable):
    """SciPy's RBFInterpolator, with its arguments, defaults, kernel names, signs and attributes.

    The smooth kernels are stable down to `epsilon` = 0. That may also hold one
    value for each axis. A pytree, differentiable in `y`, `d`, `epsilon`, `smoothing` and the
    points. As in SciPy, NaN in a point or in `d` gives NaN in the values that depend on it.

    Example:
        at_center = rj.RBFInterpolator(nodes, values)([(0.5, 0.5)])
    """

    y: Nodes
    d: Inexact[Array, "n ..."]
    # `smoothing` and `kernel`, which SciPy has in other forms.
    ridge: Float[Array, " n"] | None
    function: Kernel
    interpolant: Interpolant | None
    degree: int = eqx.field(static=True)
    neighbors: int | None = eqx.field(static=True)
    precision: float = eqx.field(static=True)
    subspace: Subspace | None
    time_unit: str | None = eqx.field(static=True)

    # `jax.jit` asks this of a function.
    __hash__ = object.__hash__  # pyright: ignore

    @with_library_settings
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
        (count, dim), self.time_unit = nodes.shape, time_unit(y)
        self.y, self.d = (
            nodes,
            as_field("d", as_array("d", d, complex_ok=True, finite=False), count),
        )
        self.function = for_stencils(named_kernel(kernel, epsilon), dim)
        self.degree, self.ridge = _degree(degree, self.function), _ridge(smoothing, count)
        self.neighbors = None if neighbors is None else _whole("neighbors", neighbors, 1, count)
        if self.ridge is None and not is_traced(nodes):
            require_distinct("y", nodes)
        self.subspace = _subspace(nodes, self.function, self.degree, self.precision)
        self.interpolant = self._fit() if self.neighbors is None else None
        if self.neighbors is not None:
            Planner(None, self.function, self.degree, self.neighbors, self._nodes.shape[1], False)
            require_room(8 * 7 * self.neighbors**2, f"A fit to {self.neighbors} `neighbors`")

    def __setattr__(self, name: str, value: AnyArray) -> None:
        """The one attribute that can be replaced is no field, and so no part of the pytree."""
        (object if name == "_chunk_evaluator" else Storable).__setattr__(self, name, value)  # pyright: ignore

    def __repr__(self) -> str:
        return (
            f"RBFInterpolator(y={brief(self.y)}, d={brief(self.d)}, neighbors={self.neighbors}, "
            f"kernel={self.function!r}, degree={self.degree})"
        )

    @property
    def kernel(self) -> Any:
        """SciPy's name of the kernel, which can be used as the kernel too."""
        return KernelName(self.function)

    @property
    def epsilon(self) -> Any:
        eps = self.function.eps
        return eps if is_traced(eps) or eps.ndim else float(eps)

    @property
    def smoothing(self) -> Float[Array | np.ndarray, " n"]:
        return np.zeros(len(self.y)) if self.ridge is None else on_host(self.ridge)

    @property
    def d_shape(self) -> tuple[int, ...]:
        return self.d.shape[1:]

    @property
    def d_dtype(self) -> np.dtype:
        return self.d.dtype

    @property
    def powers(self) -> Int[np.ndarray, "terms dim"]:
        """The exponents of the added monomials."""
        return taylor_exponents(self.y.shape[1], self.degree).copy()

    @property
    def _nodes(self) -> Nodes:
        y = on_host(self.y)
        return y if self.subspace is None else self.subspace.coordinates("y", y)

    def _fit(self) -> Interpolant:
        problem = problem_of(self._nodes, self.function, self.precision, smoothing=self.ridge)
        return fit_problem(problem, _finite_part(on_host(self.d), 0, 0)[0], self.degree, None)

    @overload
    def __call__(self, x: ArrayLike, *, op: Operator | None = ...) -> Values: ...
    @overload
    def __call__(self, x: ArrayLike, *, op: Operators) -> tuple[Values, ...]: ...
    @following_inputs
    def __call__(
        self, x: ArrayLike, *, op: Operator | Operators | None = None
    ) -> Values | tuple[Values, ...]:
        """The values at (m, dim) points, or `op` of the fit there. A tuple gives a tuple.

        With `neighbors` that is `op` of each point's own fit, which jumps where its nodes change.
        """
        dim, x = self.y.shape[1], in_time_unit("x", x, self.time_unit)
        points, lost = _finite_part(as_points("x", x, dim, finite=False), on_host(self.y)[0], 1)
        if self.subspace is not None:
            if op is not None and any(d.order for d in derivatives_in(as_operators(op, dim))):
                raise np.linalg.LinAlgError(
                    "`y` lies on a line or a plane, across which `op` has no unique value. Pass "
                    "`y` and `x` in coordinates along it."
                )
            points = self.subspace.coordinates("x", points)
        # Binding a method would flatten the pytree, for which a loaded fit must factorise.
        own = partial(type(self)._chunk_evaluator, self)
        found = vars(self).get("_chunk_evaluator", own)(op, points)
        found = found if lost is None else [each * by_row(lost[:, 0], each) for each in found]
        return shaped_like(op, [in_jax(each) for each in found])

    def _chunk_evaluator(
        self, op: Operator | Operators | None, points: Points, memory_budget: int = _CHUNK_ENTRIES
    ) -> list[Values]:
        """The name and the last argument are SciPy's, where replacing this sets the budget."""
        data, size = on_host(self.d), self.neighbors
        if size is None or size == len(data):
            fit, lost = self.interpolant or self._fit(), _finite_part(data, 0, 0)[1]
            found = values_of(fit, op, points)
            return found if lost is None else [each * lost for each in found]
        nodes = self._nodes
        ops = as_operators(Identity() if op is None else op, self.y.shape[1])
        known = on_host(detached(nodes))
        cache = {} if is_traced(self) else cache_for(self)
        if "tree" not in cache:
            cache["tree"] = None if is_traced(known) else Tree(known)
        local = Neighbors(
            nodes, cache["tree"], size, self.function, self.degree, self.ridge, self.precision
        )
        chunk = max(memory_budget // (size * max(data[0].size, len(ops))), 256)
        starts = range(0, max(len(points), 1), chunk)
        parts = [local(ops, points[i : i + chunk], data) for i in starts]
        return list(namespace(parts).concatenate(parts, axis=1))
