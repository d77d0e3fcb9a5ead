"""Global interpolation and least squares."""

import dataclasses
from typing import overload

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..arrays import ArrayLike, Input, as_jax, brief, is_traced, namespace
from ..bases.collocation import Collocation
from ..bases.problem import Problem
from ..checks.inputs import as_array, as_field, as_points
from ..execution.devices import is_eager, run_compiled, tuning_for
from ..execution.placement import following_inputs
from ..kernels.base import Kernel
from ..kernels.smooth import Gaussian, Quadric
from ..operators.base import Operator, Operators, as_operators, derivatives_in, shaped_like
from ..operators.cartesian import Identity
from ..solver.dense import lies_on_sphere, pose, solve_dense
from ..solver.derivatives import guard_node_derivatives
from ..solver.kinks import guard_kinks
from ..solver.methods import Method, SphericalHarmonics
from ..solver.plan import LARGE, on_sphere
from ..solver.report import FIT_LIMIT
from ..storage.pickles import Storable
from .evaluation import Evaluand, evaluate
from .fits import Fit, Probe, collocate_chosen, fit_all

Values = Inexact[Array, "m ..."]


class Interpolant(Storable):
    """A fitted function: `s(points)` gives its values, and `s(points, op=op)` any derivative.

    A pytree that can be pickled. It keeps its factors, so that `refit` costs two triangular solves.
    """

    problem: Problem
    # One system, or under `jit` one for each basis that may have been chosen.
    systems: tuple[Collocation, ...]
    chosen: Array
    fits: tuple[Fit, ...]
    shape: tuple[int, ...] = eqx.field(static=True)
    is_complex: bool = eqx.field(static=True)
    throw: bool = eqx.field(static=True, default=True)

    def __repr__(self) -> str:
        kernel, centers = self.problem.kernel, brief(self.problem.nodes)
        return f"Interpolant({kernel!r}, centers={centers}, values of shape {self.shape})"

    @overload
    def __call__(self, points: ArrayLike, *, op: Operator | None = ...) -> Values: ...
    @overload
    def __call__(self, points: ArrayLike, *, op: Operators) -> tuple[Values, ...]: ...
    @following_inputs
    def __call__(
        self, points: ArrayLike, *, op: Operator | Operators | None = None
    ) -> Values | tuple[Values, ...]:
        """`op` of the function at (m, dim) points, as (m, ...). A tuple gives a tuple."""
        dim = self.problem.nodes.shape[1]
        x = as_points("points", points, dim)
        ops = as_operators(Identity() if op is None else op, dim)
        return shaped_like(op, [jax.device_put(self._evaluate(each, x)) for each in ops])

    def _evaluate(self, op: Operator, points: Input) -> Inexact[Array | np.ndarray, "m ..."]:
        problem = self.problem
        surface = on_sphere(SphericalHarmonics() if problem.sphere else None, derivatives_in([op]))
        if len(points) == 0:
            return np.zeros((0, *self.shape), complex if self.is_complex else float)
        points = guard_kinks(points, problem.nodes, problem.kernel, (op,), self.throw)
        evaluand = Evaluand(problem, self.systems, self.chosen, self.fits, op, surface)
        columns, report = evaluate(evaluand, points)
        columns = (report.worst() if self.throw else report).enforce(columns, FIT_LIMIT, self.throw)
        if self.is_complex:
            half = columns.shape[1] // 2
            columns = columns[:, :half] + 1j * columns[:, half:]
        return columns.reshape(len(points), *self.shape)

    @following_inputs
    def refit(self, values: ArrayLike) -> "Interpolant":
        """The fit to new values at the same nodes, without factorising again."""
        data = _as_values(values, self.problem)
        tuning = tuning_for(len(data))
        fits = run_compiled(fit_all, self.systems, self.chosen, _columns(data), tuning=tuning)
        return dataclasses.replace(
            self, fits=fits, shape=data.shape[1:], is_complex=np.iscomplexobj(data)
        )


def _as_values(values: Input, problem: Problem) -> Inexact[Array, "n ..."]:
    return as_field("values", as_array("values", values, complex_ok=True), len(problem.sites))


def _columns(values: Inexact[Array, "n ..."]) -> Float[Array, "n k"]:
    flat = values.reshape(len(values), -1)
    return namespace(flat).hstack([flat.real, flat.imag]) if np.iscomplexobj(flat) else flat


def fit_problem(
    problem: Problem, values: Input, degree: Input, method: Method, throw: bool = True
) -> Interpolant:
    data = _as_values(values, problem)
    interpolates = problem.data is None and problem.smoothing is None
    probe = Probe(_columns(data), interpolates, keeps_fit=is_eager(problem, data))
    kept, report, plan = solve_dense(problem, probe, degree, method, 0)
    # Every evaluation checks the nodes, which carry a failure of the fit to it.
    nodes = report.enforce(problem.nodes, FIT_LIMIT, throw)
    if is_traced(nodes):
        nodes = guard_node_derivatives(nodes, report, throw=throw)
    problem, plan = dataclasses.replace(problem, nodes=nodes), plan.taken(report)
    chosen = report.choice == np.array([path.choice for path in plan.paths])
    problem, chosen = jax.tree.map(as_jax, (problem, chosen))
    form = data.shape[1:], np.iscomplexobj(data), throw
    if kept is None:
        systems = collocate_chosen(plan, problem, chosen)
        return Interpolant(problem, systems, chosen, (), *form).refit(data)
    system, fit = kept
    return Interpolant(problem, (system,), chosen, (fit,), *form)


@following_inputs
def interpolate(
    nodes: ArrayLike,
    values: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = None,
    centers: ArrayLike | None = None,
    method: Method = None,
    throw: bool = True,
) -> Interpolant:
    """The interpolant of (n, ...) real or complex values at (n, dim) nodes.

    Args:
        kernel: for example `rj.Gaussian(eps)`, with any eps ≥ 0.
        degree: the degree of added polynomials. None is the least the kernel needs.
        centers: fewer centres than nodes give the least-squares fit instead.
        method: None picks the most accurate of RBF-QR and a direct solve. More than 200 nodes on
            the unit sphere get `rj.SphericalHarmonics()`, whose result lives on the sphere alone.
        throw: False gives NaN values where the fit or an evaluation fails or is badly conditioned,
            in place of an error or a warning. The programs then have no host callback.

    Differentiable in `eps`, the values, the nodes and the centres.
    """
    problem = pose(nodes, kernel, centers, throw=throw)
    harmonic = method is None and isinstance(kernel, Gaussian | Quadric)
    if on_sphere(method, []) or (
        harmonic
        and len(problem.nodes) > LARGE
        and all(map(lies_on_sphere, (problem.nodes, problem.sites)))
    ):
        problem = dataclasses.replace(problem, sphere=True)
    return fit_problem(problem, values, degree, method, throw)
