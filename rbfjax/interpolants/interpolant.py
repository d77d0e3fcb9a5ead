"""Global interpolation and least squares."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..bases.collocation import Collocation
from ..bases.dense import lies_on_sphere, pose, solve_dense
from ..bases.derivatives import guard_node_derivatives
from ..bases.diagnosis import evaluation_fault
from ..bases.kinks import guard_kinks
from ..bases.methods import Method, SphericalHarmonics
from ..bases.plan import LARGE, on_sphere
from ..bases.problem import Problem
from ..bases.report import Choice, Fault, Report
from ..kernels.base import Kernel
from ..kernels.smooth import Gaussian, Quadric
from ..numerics.arrays import Input, Points, brief, is_traced
from ..numerics.inputs import as_array, as_field, as_points
from ..operators.base import Operator, as_operators, derivatives_in, shaped_like
from ..operators.cartesian import Identity
from .fits import Fit, Probe, collocate_chosen, evaluate, fit_all

# Results with a larger estimated relative error come with a warning.
WARNING_LEVEL = 1e-4


class Interpolant(eqx.Module):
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

    def __repr__(self) -> str:
        kernel, centers = self.problem.kernel, brief(self.problem.nodes)
        return f"Interpolant({kernel!r}, centers={centers}, values of shape {self.shape})"

    def __call__(self, points: Input, *, op: Operator | tuple[Operator, ...] | None = None) -> Any:
        """`op` of the function at (m, dim) points, as (m, ...). A tuple gives a tuple."""
        dim = self.problem.nodes.shape[1]
        points = as_points("points", points, dim)
        ops = as_operators(Identity() if op is None else op, dim)
        return shaped_like(op, [self._evaluate(each, points) for each in ops])

    def _evaluate(self, op: Operator, points: Points) -> Inexact[Array, "m ..."]:
        surface = on_sphere(
            SphericalHarmonics() if self.problem.sphere else None, derivatives_in([op])
        )
        if len(points) == 0:
            return jnp.zeros((0, *self.shape), complex if self.is_complex else float)
        points = guard_kinks(points, self.problem.nodes, self.problem.kernel, (op,))
        columns, report = _evaluate(self, op, points, surface)
        columns = report.enforce(columns, WARNING_LEVEL)
        if self.is_complex:
            columns = jax.lax.complex(*jnp.split(columns, 2, axis=1))
        return columns.reshape(len(points), *self.shape)

    def refit(self, values: Input) -> "Interpolant":
        """The fit to new values at the same nodes, without factorising again."""
        values = _as_values(values, self.problem)
        fits = fit_all(self.systems, self.chosen, _columns(values))
        return Interpolant(
            self.problem, self.systems, self.chosen, fits, values.shape[1:], np.iscomplexobj(values)
        )


@eqx.filter_jit
def _evaluate(s: Interpolant, op: Operator, points: Points, surface: bool) -> tuple[Array, Report]:
    columns, error = evaluate(s.systems, s.chosen, s.fits, op, points)
    fault = jnp.maximum(
        evaluation_fault(*jax.lax.stop_gradient((s.problem, op, points)), surface),
        jnp.where(jnp.isfinite(columns).all(), Fault.NONE, Fault.UNREACHABLE),
    )
    return columns, Report(jnp.int32(Choice.DIRECT), error, fault, jnp.ones(()))


def _as_values(values: Input, problem: Problem) -> Inexact[Array, "n ..."]:
    return as_field("values", as_array("values", values, complex_ok=True), len(problem.sites))


def _columns(values: Inexact[Array, "n ..."]) -> Float[Array, "n k"]:
    flat = jnp.reshape(values, (len(values), -1))
    return jnp.concatenate([flat.real, flat.imag], axis=1) if jnp.iscomplexobj(flat) else flat


def fit_problem(problem: Problem, values: Input, degree: Input, method: Method) -> Interpolant:
    values = _as_values(values, problem)
    columns = _columns(values)
    _, report, plan = solve_dense(problem, Probe.of(problem, columns), degree, method, 0)
    nodes = guard_node_derivatives(report.enforce(problem.nodes, WARNING_LEVEL), report)
    problem = jax.tree.map(jnp.asarray, dataclasses.replace(problem, nodes=nodes))
    choices = plan.choices if is_traced(report) else [Choice(int(report.choice))]
    chosen = report.choice == jnp.array(choices)
    systems = collocate_chosen(plan, problem, tuple(choices), chosen)
    fits = fit_all(systems, chosen, columns)
    return Interpolant(problem, systems, chosen, fits, values.shape[1:], np.iscomplexobj(values))


def interpolate(
    nodes: Input,
    values: Input,
    kernel: Kernel,
    *,
    degree: int | None = None,
    centers: Input = None,
    method: Method = None,
) -> Interpolant:
    """The interpolant of (n, ...) real or complex values at (n, dim) nodes.

    Args:
        kernel: for example `rj.Gaussian(eps)`, with any eps ≥ 0.
        degree: the degree of added polynomials. None is the least the kernel needs.
        centers: fewer centres than nodes give the least-squares fit instead.
        method: None picks the most accurate of RBF-QR and a direct solve. More than 200 nodes on
            the unit sphere get `rj.SphericalHarmonics()`, whose result lives on the sphere alone.

    Differentiable in `eps`, the values, the nodes and the centres.
    """
    problem = pose(nodes, kernel, centers)
    harmonic = method is None and isinstance(kernel, Gaussian | Quadric)
    if on_sphere(method, []) or (
        harmonic
        and len(problem.nodes) > LARGE
        and all(map(lies_on_sphere, (problem.nodes, problem.sites)))
    ):
        problem = dataclasses.replace(problem, sphere=True)
    return fit_problem(problem, values, degree, method)
