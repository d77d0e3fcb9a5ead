"""Global interpolation and least squares."""

import dataclasses
from functools import partial
from typing import Any, overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..kernels.smooth import Gaussian, Quadric
from ..operators.base import Operator, Operators, as_operators, derivatives_in, shaped_like
from ..operators.cartesian import Identity
from ..operators.components import components
from ..rbfqr.dense import lies_on_sphere, solve_dense
from ..rbfqr.derivatives import guard_node_derivatives
from ..rbfqr.features.base import Functions
from ..rbfqr.features.translates import Translates
from ..rbfqr.kinks import guard_kinks
from ..rbfqr.methods import Direct, Method, SphericalHarmonics
from ..rbfqr.plan import LARGE, Plan, on_sphere
from ..rbfqr.problem import Problem
from ..rbfqr.report import FIT_LIMIT, Report
from ..rbfqr.systems.factorised import FactorisedBasis
from ..rbfqr.tasks import has_composite
from ..runtime.arrays import (
    ArrayLike,
    as_jax,
    brief,
    cache_for,
    in_jax,
    is_traced,
    namespace,
    on_host,
)
from ..runtime.devices import is_eager, on_cpu
from ..runtime.inputs import Checked, as_array, as_field, as_points
from ..runtime.pickles import Fields, Storable
from ..runtime.placement import following_inputs
from ..runtime.programs import run_compiled, tuning_for
from ..runtime.settings import with_library_settings
from ..runtime.threads import outside_jit
from ..runtime.times import in_time_unit
from .evaluation import Evaluated, FitEvaluation, ValuesInNumPy, evaluate
from .fits import Probe, Unfactorised, collocate_chosen, fit_all
from .leaves import Leaves, Solution, Solved, SplitSettings, packed, split_settings, unpacked
from .noise import warn_of_noise
from .power import power_function
from .smoothing import with_best_smoothing
from .stored_form import StoredFit

Values = Inexact[Array, "m ..."]
_SETTINGS = "shape", "is_complex", "throw", "time_unit"


class Interpolant(Storable):
    """A fitted function: `s(points)` gives its values, and `s(points, op=op)` any derivative.

    A pytree that can be pickled. It keeps its factors, so that `refit` costs two triangular solves.
    A file holds only the inputs and the coefficients; the factors come back when first needed.
    """

    problem: Problem
    solution: Solution
    shape: tuple[int, ...] = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)
    throw: bool = eqx.field(static=True, default=True)
    time_unit: str | None = eqx.field(static=True, default=None)

    # `jax.jit` asks this of a function.
    __hash__ = object.__hash__  # pyright: ignore

    def __repr__(self) -> str:
        kernel, centers = self.problem.kernel, brief(self.problem.nodes)
        kind = self.problem.constraint or f"values of shape {self.shape}"
        return f"Interpolant({kernel!r}, centers={centers}, {kind})"

    @property
    def smoothing(self) -> Float[Array, " n"] | None:
        """The smoothing at each node, as it was given or chosen."""
        smoothing = self.problem.smoothing
        return None if smoothing is None else smoothing[: len(self.problem.distinct_nodes)]

    def __getstate__(self) -> Fields:
        settings = {name: getattr(self, name) for name in _SETTINGS}
        if stored := cache_for(self).get("stored") or _stored(self):
            return stored.fields() | settings
        solved, split = self.solution.leaves
        return {"problem": self.problem, "split": split} | solved._asdict() | settings

    def __setstate__(self, state: Fields) -> None:
        if "inputs" in state:
            cache_for(self)["stored"] = stored = StoredFit.from_fields(state)
            solution = Solution(partial(_solved_again, stored))
            settings = {name: state[name] for name in _SETTINGS if name in state}
            state = {"problem": stored.problem, "solution": solution} | settings
        super().__setstate__(state)

    @overload
    def __call__(self, points: ArrayLike, *, op: Operator | None = ...) -> Values: ...
    @overload
    def __call__(self, points: ArrayLike, *, op: Operators) -> tuple[Values, ...]: ...
    @following_inputs
    def __call__(
        self, points: ArrayLike, *, op: Operator | Operators | None = None
    ) -> Values | tuple[Values, ...]:
        """`op` of the function at (m, dim) points, as (m, ...). A tuple gives a tuple."""
        x = _as_points(self, points)
        return shaped_like(op, [in_jax(each) for each in values_of(self, op, x)])

    @following_inputs
    def refit(self, values: ArrayLike, *, gradients: ArrayLike | None = None) -> "Interpolant":
        """The fit to new data at the same nodes, without factorising again."""
        data, (systems, chosen, _) = _as_data(values, gradients, self.problem), _solved(self)
        return _interpolant(
            self.problem,
            _fitted(systems, chosen, data),
            data,
            self.throw,
            self.solution.leaves.split,
            self.time_unit,
        )

    @following_inputs
    def power_function(self, points: ArrayLike) -> Float[Array, " m"]:
        """P at (m, dim) points: the error in any f is at most P times f's native-space norm.

        It is also the standard deviation of the Gaussian process with this kernel, given the data.
        It includes a bound on its own rounding, and so is not quite 0 at the nodes.
        """
        if (problem := self.problem).constraint:
            raise ValueError("A field has no power function. Fit one component at a time.")
        x = problem.placed(_as_points(self, points))
        return power_function(problem, *_solved(self)[:2], x, self.throw)


def _as_points(s: Interpolant, points: ArrayLike) -> Checked:
    """No method, since binding one flattens the pytree, for which a loaded fit must factorise."""
    points = in_time_unit("points", points, s.time_unit)
    return as_points("points", points, s.problem.nodes.shape[1])


def _interpolant(
    problem: Problem,
    solved: Solved,
    data: Checked,
    throw: bool,
    split: SplitSettings | None,
    time_unit: str | None,
) -> Interpolant:
    stored = solved if split is None else packed(solved, _columns(data), problem, split)
    s = Interpolant(
        problem,
        Solution(Leaves(stored, split)),
        data.shape[1:],
        np.iscomplexobj(data),
        throw,
        time_unit,
    )
    cache_for(s)["solved"] = solved
    return s


def _solved(s: Interpolant) -> Solved:
    if "solved" in (cache := cache_for(s)):
        return cache["solved"]
    stored, split = s.solution.leaves
    solved = stored if split is None else unpacked(stored, s.problem, split)
    # What an enclosing transform traced must not outlive it.
    return solved if is_traced(solved) else cache.setdefault("solved", solved)


def _unfactorised(s: Interpolant) -> Solved:
    """`_solved` with only the functions of each system, which is all that a file holds."""
    if stored := cache_for(s).get("stored"):
        return Solved((Unfactorised(stored.functions),), np.ones(1, bool), (stored.fit,))  # pyright: ignore
    systems, chosen, fits = _solved(s)
    functions = (Functions(system.basis.frame, system.basis.features) for system in systems)
    return Solved(tuple(map(Unfactorised, functions)), chosen, fits)  # pyright: ignore


@with_library_settings
def _stored(s: Interpolant) -> StoredFit | None:
    """None for what only leaves can describe: traced fits, a stack from `vmap`, or a tree map's."""
    leaves = jax.tree.leaves(s, is_leaf=lambda x: x is None)
    is_fit = all(x is None or isinstance(x, Array | np.ndarray | np.generic) for x in leaves)
    chosen = s.solution.leaves.solved.chosen
    if not is_fit or is_traced(s) or chosen is None or chosen.ndim != 1 or chosen.dtype != bool:
        return None
    systems, chosen, fits = outside_jit(partial(_solved, s))
    place = int(np.argmax(np.asarray(chosen)))
    return outside_jit(partial(StoredFit.of, s.problem, systems[place], fits[place]))


@with_library_settings
def _solved_again(stored: StoredFit) -> Leaves:
    problem, features = stored.problem, stored.functions.features
    failed = not np.isfinite(problem.nodes).all()
    is_direct = isinstance(getattr(features, "scalar", features), Translates)
    method = Direct() if failed or is_direct else None
    return fit_problem(problem, stored.values, features.added, method, throw=False).solution.leaves  # pyright: ignore


def _fitted(systems: tuple[FactorisedBasis, ...], chosen: Array, data: Checked) -> Solved:
    fits = run_compiled(fit_all, systems, chosen, _columns(data), tuning=tuning_for(len(data)))
    return Solved(systems, chosen, fits)


def _in_numpy(s: Interpolant) -> ValuesInNumPy | None:
    if "in NumPy" not in (cache := cache_for(s)):
        (system, *others), _, (fit, *_) = solved = _unfactorised(s)
        usable = system.basis.features.run_in_numpy and not (others or is_traced(s.problem, solved))
        cache["in NumPy"] = ValuesInNumPy(s.problem, system.basis, fit) if usable else None
    return cache["in NumPy"]


def _by_compiled_code(s: Interpolant, op: Operator, points: Checked) -> Evaluated:
    problem, op = s.problem, s.problem.operator(op)
    surface = on_sphere(SphericalHarmonics() if problem.sphere else None, derivatives_in([op]))
    solved = _solved(s) if has_composite((op,)) else _unfactorised(s)
    if len(points) == 0:
        values: Any = np.zeros((0, len(solved.fits[0].sizes)))
        return Evaluated(values, Report.unsolved(0), values[:, 0])
    points = guard_kinks(points, problem.nodes, problem.kernel, (op,), s.throw, spent=problem.spent)
    return evaluate(FitEvaluation(problem, *solved, op, surface), points)


def values_of(s: Interpolant, op: Operator | Operators | None, points: Checked) -> list[Any]:
    """Each operator at checked points. Concrete results may be in NumPy."""
    points = s.problem.placed(points)
    dim, plain = points.shape[1], op is None and len(points) and not is_traced(points)

    def checked(found: Evaluated) -> Any:
        columns, report, noise = found
        if len(points):
            columns = (report.worst() if s.throw else report).enforce(columns, FIT_LIMIT, s.throw)
        if s.throw:
            warn_of_noise(noise * (report.error <= FIT_LIMIT))
        if s.is_complex:
            half = columns.shape[1] // 2
            columns = columns[:, :half] + 1j * columns[:, half:]
        return columns.reshape(len(points), *s.shape)

    def of_operator(op: Operator) -> Any:
        if not s.problem.constraint:
            return checked(_by_compiled_code(s, op, points))
        parts = [checked(_by_compiled_code(s, each, points)) for each in components(op, dim)]
        return namespace(parts).stack(parts, axis=1)

    if plain and (quick := _in_numpy(s)) and len(points) <= quick.most_points and on_cpu():
        return [checked(quick(points))]
    return [of_operator(each) for each in as_operators(Identity() if op is None else op, dim)]


def by_component(data: Inexact[Array, "n dim ..."], dim: int) -> Inexact[Array, "dim*n ..."]:
    """A field's values, in the order of its problem's nodes."""
    if data.shape[1:2] != (dim,):
        raise ValueError(
            f"`values` has shape {data.shape}, but a field on these nodes needs "
            f"({len(data)}, {dim}): a vector at each node."
        )
    return data.swapaxes(0, 1).reshape(-1, *data.shape[2:])


def _as_data(
    values: ArrayLike, gradients: ArrayLike | None, problem: Problem
) -> Inexact[Array, "n ..."]:
    """The values, and then R times each first derivative if the problem has those."""
    if problem.slopes != (gradients is not None):
        raise ValueError("`gradients` must be given to `refit` if and only if the fit had them.")
    count, dim = (problem.distinct_nodes if problem.spent else problem.sites).shape
    data = as_field("values", as_array("values", values, complex_ok=True), count)
    if not problem.slopes:
        return by_component(data, dim) if problem.constraint else data
    slopes, shape = as_array("gradients", gradients, complex_ok=True), (*data.shape, dim)
    if slopes.shape != shape and not (dim == 1 and slopes.shape == data.shape):
        raise ValueError(
            f"`gradients` has shape {slopes.shape}, but must be {shape}: that of `values`, and "
            "then one entry for each axis."
        )
    problem, xp = on_host(problem), namespace(data, slopes, problem)
    slopes = problem.frame.radius * slopes.reshape(shape)
    if (stretch := problem.stretch) is not None:  # ∇_y = A⁻ᵀ ∇_x
        slopes = slopes / stretch if stretch.ndim == 1 else slopes @ xp.linalg.inv(stretch)
    return xp.concatenate([data, *xp.moveaxis(slopes, -1, 0)])


def _with_slopes(problem: Problem, method: Method) -> Problem:
    if problem.data is not None or not isinstance(method, Direct | None):
        raise ValueError("`gradients` works without `centers` and `method`. Leave those out.")
    if problem.kernel.smoothness < 2:
        raise ValueError(
            "`gradients` needs a `kernel` with two derivatives at its centre. Choose a smoother "
            "one, such as rj.Polyharmonic(3)."
        )
    nodes = namespace(problem.nodes).tile(problem.nodes, (1 + problem.nodes.shape[1], 1))
    return dataclasses.replace(problem, nodes=nodes, slopes=True)


def _columns(values: Inexact[Array, "n ..."]) -> Float[Array, "n k"]:
    flat = values.reshape(len(values), -1)
    return namespace(flat).hstack([flat.real, flat.imag]) if np.iscomplexobj(flat) else flat


def fit_problem(
    problem: Problem,
    data: Checked,
    degree: int | None,
    method: Method,
    throw: bool = True,
    time_unit: str | None = None,
) -> Interpolant:
    interpolates = problem.data is None and problem.smoothing is None
    probe = Probe(
        _columns(data), interpolates, is_eager(problem, data), len(problem.distinct_nodes)
    )
    kept, report, plan = solve_dense(problem, probe, degree, method, 0)
    # Every evaluation checks the nodes, which carry a failure of the fit to it.
    nodes = report.enforce(problem.nodes, FIT_LIMIT, throw)
    if is_traced(nodes):
        nodes = guard_node_derivatives(nodes, report, throw=throw)
    split = split_settings(plan, problem)
    places, paths = zip(*plan.taken(report), strict=True)
    problem, plan = dataclasses.replace(problem, nodes=nodes), Plan(paths)
    chosen = report.choice == np.array(places, np.int32)
    problem, chosen = jax.tree.map(as_jax, (problem, chosen))
    if kept is None:
        solved = _fitted(collocate_chosen(plan, problem, chosen), chosen, data)
    else:
        solved = Solved(kept[:1], chosen, kept[1:])
    return _interpolant(problem, solved, data, throw, split, time_unit)


def fit_globally(
    problem: Problem,
    values: ArrayLike,
    gradients: ArrayLike | None,
    degree: int | None,
    method: Method,
    throw: bool,
    *,
    choose_smoothing: bool,
    time_unit: str | None,
) -> Interpolant:
    harmonic = method is None and isinstance(problem.kernel, Gaussian | Quadric)
    if gradients is not None:
        problem = _with_slopes(problem, method)
    elif on_sphere(method, []) or (
        harmonic
        and len(problem.nodes) > LARGE
        and problem.stretch is None
        and problem.smoothing is None
        and not problem.constraint
        and all(map(lies_on_sphere, (problem.nodes, problem.sites)))
    ):
        problem = dataclasses.replace(problem, sphere=True)
    data = _as_data(values, gradients, problem)
    if choose_smoothing:
        problem = with_best_smoothing(problem, _columns(data), degree, method)
    return fit_problem(problem, data, degree, method, throw, time_unit)
