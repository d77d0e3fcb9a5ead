"""Fitting and evaluating in whichever of several bases was chosen."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..arrays import EPSILON, Points, Scalar, dot, scrambled, total
from ..bases.collocation import Collocation
from ..bases.problem import HIDDEN_ROUNDING, Problem
from ..execution.batching import gradient_only_if, where_needed
from ..operators.base import Operator
from ..operators.cartesian import Identity
from ..solver.plan import Plan
from ..solver.tasks import Task

Chosen = Bool[Array, " systems"]
_PROBES, _CLOSE = 32, 1e-6


class Sampled(NamedTuple):
    """An operator on a fit. `error` and `size` are relative to the data."""

    values: Float[Array, "m k"]
    error: Float[Array, " m"]
    # The largest value at the point, or that of the operator on a function as large as the data.
    size: Float[Array, " m"]


class Fit(eqx.Module):
    """Coefficients of the features, draws of their error, and the size of each column of data."""

    coefficients: Float[Array, "features k"]
    errors: Float[Array, "features 2"]
    sizes: Float[Array, " k"]

    @staticmethod
    def of(system: Collocation, data: Float[Array, "n k"]) -> "Fit":
        return Fit(*system.fit(data), jnp.maximum(abs(data).max(axis=0), 1e-300))

    def columns(self, which: slice) -> "Fit":
        return Fit(self.coefficients[:, which], self.errors, self.sizes[which])

    def at(self, system: Collocation, op: Operator, points: Points) -> Sampled:
        samples = system.sample(op, points)
        values = samples @ self.coefficients
        unit = sum(abs(c) / system.basis.frame.radius**d.order for c, d in op.terms())
        spread = jnp.max(abs(self.coefficients) / self.sizes, axis=1)
        error = abs(samples @ self.errors).max(axis=1) + EPSILON / 4 * abs(samples) @ spread
        size = jnp.maximum(jnp.max(abs(values) / self.sizes, axis=1), unit + 1e-300)
        return Sampled(values, *lax.stop_gradient((error, size)))


class Probe(Task):
    """The error of the fit to a mixture of the columns, between some nodes and their neighbours.

    With `keeps_fit` the result is the system and its fit to the columns, which spares compiling
    them again. Systems differ in structure, so that works only outside `jit`.
    """

    columns: Float[Array, "n k"]
    interpolates: bool = eqx.field(static=True)
    keeps_fit: bool = eqx.field(static=True)

    def blank(self, problem: Problem) -> None:
        return None

    def __call__(self, system: Collocation) -> tuple[tuple[Collocation, Fit] | None, Scalar]:
        scaled = self.columns / jnp.maximum(abs(self.columns).max(axis=0), 1e-300)
        mixed = scaled @ (1 + scrambled((scaled.shape[1], 1)))
        nodes = system.nodes
        some = nodes[np.linspace(0, len(nodes) - 1, _PROBES, dtype=int)]
        offsets = (some[:, None] - nodes) / system.basis.frame.radius
        squares = dot(offsets, offsets)
        between = (some + nodes[jnp.argmin(jnp.where(squares > 0, squares, jnp.inf), axis=1)]) / 2
        # Zero data would make every basis look exact.
        data, floor = mixed + (mixed == 0).all(), 0.0
        if self.interpolates:
            # Data that agree on a close pair of nodes would hide that a basis merges them.
            pairs = (nodes[:, None] - nodes) / system.basis.frame.radius
            earlier = jnp.arange(len(nodes))[:, None] < jnp.arange(len(nodes))
            gaps = jnp.sqrt(jnp.where(earlier, dot(pairs, pairs), jnp.inf).min(axis=0))
            data = data + (gaps < _CLOSE)[:, None]
            floor = jnp.where(gaps.min() < _CLOSE, 10 * HIDDEN_ROUNDING / gaps.min(), 0)
        fit = Fit.of(system, jnp.hstack([data, self.columns]) if self.keeps_fit else data)
        found = fit.columns(slice(1)).at(system, Identity(), between)
        error = system.checked(found.error.max() / found.size.max() + floor, found.values)
        return ((system, fit.columns(slice(1, None))) if self.keeps_fit else None), error


def _if_chosen(chosen: Chosen, i: int, function: Callable, *inputs: Any) -> Any:
    """function(*inputs) if system i was chosen, and zeros otherwise."""
    if len(chosen) == 1:
        return function(*inputs)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *inputs))
    return where_needed(chosen[i], lambda: function(*gradient_only_if(chosen[i], inputs)), zeros)


@partial(jax.jit, static_argnums=0)
def collocate_chosen(plan: Plan, problem: Problem, chosen: Chosen) -> tuple[Collocation, ...]:
    return tuple(_if_chosen(chosen, i, path.system, problem) for i, path in enumerate(plan.paths))


def fit_all(systems: tuple[Collocation, ...], chosen: Chosen, data: Array) -> tuple[Fit, ...]:
    return tuple(_if_chosen(chosen, i, Fit.of, system, data) for i, system in enumerate(systems))


def sample_chosen(
    systems: tuple[Collocation, ...],
    chosen: Chosen,
    fits: tuple[Fit, ...],
    op: Operator,
    points: Points,
) -> Sampled:
    parts = [
        _if_chosen(chosen, i, Fit.at, fit, system, op, points)
        for i, (system, fit) in enumerate(zip(systems, fits, strict=True))
    ]
    return jax.tree.map(lambda *each: total(each), *parts)
