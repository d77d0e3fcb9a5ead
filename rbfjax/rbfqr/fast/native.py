"""The native kernel as a first pass over a batch. The driver takes the rows that it leaves.

It solves the systems of the saddle, split and direct paths, and reports them as those paths. So
every derivative but the slope in ε comes from the JAX code.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from ...geometry.unisolvence import generic_degree
from ...kernels.base import Kernel
from ...kernels.piecewise import Polyharmonic, ThinPlate
from ...kernels.smooth import Gaussian, InverseMultiquadric, InverseQuadratic, Multiquadric
from ...kernels.splitting import split_of
from ...native.library import Library, library
from ...operators.base import derivatives_in
from ...operators.cartesian import Identity, Laplacian, Partial
from ...operators.second_order import SecondOrder
from ...runtime.arrays import AnyArray, Flags, aligned_zeros, namespace
from ...runtime.platforms import per_platform
from ..driver import Outcome, diagnosed
from ..paths import DirectPath, ExpandedPath, Path, SaddlePath, SplitPath
from ..plan import LARGE, Plan, Planner
from ..report import UNSOLVED, Report
from ..rows import Batch, Rows
from ..scales import ACCEPTED_ERROR, tolerance_for
from ..traced import drive_in_program, posed, row_by_row
from .product import ProductPath
from .recipes import Family, Limits, Recipe, direct_recipe, gaussian_recipe, split_recipe

# A subclass may be another function, so these are exact types.
_FAMILIES = {
    Gaussian: Family.GAUSSIAN,
    **dict.fromkeys([Multiquadric, InverseMultiquadric, InverseQuadratic], Family.QUADRIC),
    **dict.fromkeys([Polyharmonic, ThinPlate], Family.POLYHARMONIC),
}
# Beyond this εR the direct path comes first.
_MOST_EPS_RADIUS = 3.0
# In radii: the points that need no more of the Gaussian's series, and none of the split's remedy.
_FURTHEST_GAUSSIAN, _FURTHEST_SPLIT = 3.0, 1.25
# Stencils × size² in one call outside `jit`: a fraction of a second, after which Ctrl-C is seen.
_WORK = 1 << 25


def _most_eps_radius(path: Path) -> float:
    """The εR up to which a path may outdo the direct one."""
    if isinstance(path, ExpandedPath):
        return path.family.useless_above
    return path.useless_above if isinstance(path, SplitPath) else 0.0


def _recipes(place: int, planner: Planner, plan: Plan) -> Iterator[Recipe]:
    kernel: Any = planner.kernel
    path = plan.paths[place]
    dim, size, tolerance = planner.dim, planner.n, tolerance_for(planner.n)
    if isinstance(path, DirectPath):
        family = _FAMILIES[type(kernel)]
        power = getattr(kernel, "power", None) or int(2 * getattr(kernel, "exponent", 0))
        # At ε = 0 a logarithm's scale, or the whole kernel matrix, is singular.
        least = 0.0 if family == Family.POLYHARMONIC and power % 2 else max(path.flat_below, 1e-300)
        # Where no other path applies, a larger error must do.
        alone = max(least, *map(_most_eps_radius, plan.paths))
        for start, end, accepted in [(least, alone, tolerance), (alone, np.inf, ACCEPTED_ERROR)]:
            if start < end:
                limits = Limits(start, end, np.inf, tolerance, accepted)
                yield direct_recipe(place, limits, dim, path.added, family, power)
    if isinstance(path, SaddlePath) and path.added < 0:
        # In 1-D the pivoted path is better on any nodes.
        accepted = ACCEPTED_ERROR if dim > 1 else tolerance
        limits = Limits(0.0, _MOST_EPS_RADIUS, _FURTHEST_GAUSSIAN, tolerance, accepted)
        for pivots in (False, True):
            yield gaussian_recipe(place, limits, dim, size, path.degree, pivots)
    if isinstance(path, SplitPath) and path.degree == generic_degree(dim, size):
        limits = Limits(0.0, path.useless_above, _FURTHEST_SPLIT, tolerance, ACCEPTED_ERROR)
        split = split_of(kernel, path.degree)
        yield split_recipe(place, limits, dim, size, path.added, split)


def _is_served(kernel: Kernel, ops: Any, added: int) -> bool:
    order = min(kernel.smoothness, 2)
    plain = isinstance(ops, SecondOrder) or all(
        isinstance(d, Identity | Partial | Laplacian) and d.order <= order
        for d in derivatives_in(ops)
    )
    return plain and type(kernel) in _FAMILIES and added >= kernel.least_degree


def recipes_for(planner: Planner, plan: Plan, batch: Batch) -> tuple[Recipe, ...]:
    """The recipes of the paths that the kernel serves, the likeliest first."""
    shared = batch.shared
    if (
        planner.method is not None
        or isinstance(plan.paths[0], ProductPath)
        or planner.dim > 3
        or not 1 < planner.n <= LARGE
        or shared.sphere
        or shared.hermite
        or shared.constraint
        or shared.data is not None
        or batch.rows.smoothing is not None
        or not _is_served(planner.kernel, shared.ops, planner.added)
        or library() is None
    ):
        return ()
    places = reversed(range(len(plan.paths)))
    return tuple(recipe for place in places for recipe in _recipes(place, planner, plan))


_BY_ROW = "indices", "points", "eps", "rounding"


class _Inputs(NamedTuple):
    """The arrays of `Batch` in native/src/stencils.h."""

    nodes: Float[AnyArray, "n dim"]
    indices: Int[AnyArray, "m size"]
    points: Float[AnyArray, "m points dim"]
    eps: Float[AnyArray, " m"]
    rounding: Float[AnyArray, "m dim"]
    operators: Float[AnyArray, "ops 1+dim 1+dim"]
    period: Float[AnyArray, " dim"]

    @staticmethod
    def of(batch: Batch, xp: ModuleType) -> "_Inputs":
        shared, rows, dim = batch.shared, batch.rows, batch.nodes.shape[1]
        ops = shared.ops if isinstance(shared.ops, SecondOrder) else SecondOrder.of(shared.ops, dim)
        period = np.zeros(dim) if shared.period is None else shared.period
        rounding = xp.broadcast_to(shared.rounding, (len(rows.indices), dim))
        if rows.decimals is not None:  # Infinite rounding leaves a row to the driver.
            rounding = xp.where(rows.decimals > 0, np.inf, rounding)
        floats = batch.nodes, rows.points, rows.eps, rounding, ops.coefficients, period
        nodes, *others = (xp.asarray(x, float) for x in floats)
        return _Inputs(nodes, xp.asarray(rows.indices, np.int32), *others)

    def with_rows(self, function: Callable) -> "_Inputs":
        return self._replace(**{name: function(getattr(self, name)) for name in _BY_ROW})


def _blank(batch: Batch, with_slope: bool, error: AnyArray) -> list:
    """The arrays of `Outcome` in native/src/weights.h."""
    xp, (count, *shape) = namespace(batch, error), batch.shape
    zeros = aligned_zeros if xp is np else jnp.zeros
    slope, choice = zeros((count * with_slope, *shape)), xp.full(count, UNSOLVED, np.int32)
    return [zeros(batch.shape), slope, choice, error]


def _outcome(results: list, with_slope: bool) -> Outcome:
    weights, slope, choice, error = results
    error = namespace(error).where(choice == np.int32(UNSOLVED), np.inf, error)
    report = Report.unsolved(len(choice))._replace(choice=choice, error=error)
    return Outcome(weights, slope if with_slope else None, report)


def solve_in_numpy(
    recipes: tuple[Recipe, ...], batch: Batch, with_slope: bool, advance: Callable[[int], Any]
) -> Outcome:
    count, ops, points, size = batch.shape
    results, kernel = _blank(batch, with_slope, np.full(count, np.inf)), library()
    if kernel is not None and recipes:
        inputs = jax.tree.map(lambda x: np.require(x, None, ["C", "A"]), _Inputs.of(batch, np))
        step = max(_WORK // (size * (size + 8 * ops * points)), 64)
        for rows in (slice(start, start + step) for start in range(0, count, step)):
            some, own = inputs.with_rows(itemgetter(rows)), [x[rows] for x in results]
            for recipe in recipes:
                kernel.call("weights", *some, *recipe.arrays, *own)
            advance(np.sum(own[2] != UNSOLVED))
    return _outcome(results, with_slope)


def last_recipes_for(planner: Planner, plan: Plan) -> tuple[Recipe, ...]:
    """Recipes that keep any result, if they can stand in for all of a plan that refuses lattices.

    A program for the CPU then holds none of its paths.
    """
    direct, saddle = plan.paths[0], plan.paths[-1]
    if not (plan.refuses_lattices and isinstance(saddle, SaddlePath) and saddle.added < 0):
        return ()
    assert isinstance(direct, DirectPath)
    anything = partial(
        Limits,
        furthest=np.inf,
        tolerance=tolerance_for(planner.n),
        accepted=np.inf,
        tests_nodes=False,
    )
    peaked, flat = anything(direct.flat_below, np.inf), anything(0.0, saddle.family.useless_above)
    return (
        direct_recipe(0, peaked, planner.dim, -1, Family.GAUSSIAN, 0),
        gaussian_recipe(1, flat, planner.dim, planner.n, saddle.degree, True),
    )


def _call(kernel: Library, recipes: tuple[Recipe, ...], inputs: _Inputs, results: list) -> list:
    written = range(-len(results), 0)
    for recipe in recipes:
        results = kernel.traced_call("weights", *inputs, *recipe.arrays, *results, written=written)
    return results


def _folding_vmap(solve: Callable[[_Inputs, list], list]) -> Callable[[_Inputs, list], list]:
    """Under `vmap`, all members' rows become one batch, which fills the lanes and the cores."""
    folding = custom_vmap(solve)

    @folding.def_vmap
    def _(count: int, batched: list, *arguments: Any) -> tuple[list, list]:
        def folded(x: Array) -> Array:
            return x.reshape(count * x.shape[1], *x.shape[2:])

        inputs, results = jax.tree.map(
            lambda x, own: x if own else jnp.broadcast_to(x, (count, *x.shape)),
            list(arguments),
            batched,
        )
        all_batched = [True] * len(results)
        if batched[0].operators or batched[0].period or count == 0:
            return jax.lax.map(lambda x: folding(*x), (inputs, results)), all_batched
        whole = arguments[0]._replace(**{k: getattr(inputs, k) for k in _BY_ROW})
        if batched[0].nodes:
            starts = inputs.nodes.shape[1] * jnp.arange(count, dtype=np.int32)[:, None, None]
            whole = whole._replace(nodes=folded(inputs.nodes), indices=inputs.indices + starts)
        found = folding(whole.with_rows(folded), [*map(folded, results)])
        return jax.tree.map(lambda x, like: x.reshape(like.shape), found, results), all_batched

    return folding


def solve_in_program(
    recipes: tuple[Recipe, ...], batch: Batch, with_slope: bool, wanted: Flags
) -> Outcome:
    """On the `wanted` rows. An exported program solves none, since it must run without rbfjax."""
    results, kernel = _blank(batch, with_slope, jnp.where(wanted, np.inf, 0.0)), library()
    if recipes and kernel is not None and kernel.runs_in_programs:
        codes = {"cpu": partial(_call, kernel, recipes), "default": lambda _, results: results}
        solve = _folding_vmap(partial(per_platform, **codes, exportable=False))
        results = solve(_Inputs.of(batch, jnp), results)
    return _outcome(results, with_slope)


def finish_in_program(
    recipes: tuple[Recipe, ...], plan: Plan, batch: Batch, wanted: Flags, best: Outcome
) -> Outcome:
    """`drive_in_program`, where on the CPU any `last_recipes_for` take the place of the paths."""
    kernel = library()
    if not (recipes and kernel and kernel.runs_in_programs):
        return drive_in_program(plan, batch, wanted, best)

    def solve(batch: Batch, row: Rows) -> Outcome:
        one = batch._replace(rows=jax.tree.map(lambda x: x[None], row))
        blank = _blank(one, best.slope is not None, jnp.full(1, np.inf))
        found = _outcome(
            _call(kernel, recipes, _Inputs.of(one, jnp), blank), best.slope is not None
        )
        return diagnosed(plan, *posed(batch, row), jax.tree.map(itemgetter(0), found))

    cpu, default = partial(row_by_row, solve), partial(drive_in_program, plan)
    return per_platform(batch, wanted, best, cpu=cpu, default=default, exportable=False)
