"""Fitting and evaluating in whichever of several bases was chosen."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..bases.collocation import Collocation
from ..bases.plan import Plan
from ..bases.problem import HIDDEN_ROUNDING, Problem, Task
from ..bases.report import Choice
from ..bases.selection import collocate
from ..numerics.arrays import EPSILON, Points, Scalar, dot, scrambled
from ..numerics.batching import gradient_only_if, in_chunks, where_needed
from ..operators.base import Operator
from ..operators.cartesian import Identity

Chosen = Bool[Array, " systems"]
_PROBES, _CLOSE = 32, 1e-6
# Entries of the matrix of features that one chunk of points may fill.
_CHUNK_ENTRIES = 1 << 19


class Fit(eqx.Module):
    """Coefficients of the features, draws of their error, and the size of each column of data."""

    coefficients: Float[Array, "features k"]
    errors: Float[Array, "features 2"]
    sizes: Float[Array, " k"]

    @staticmethod
    def of(system: Collocation, data: Float[Array, "n k"]) -> "Fit":
        return Fit(*system.fit(data), jnp.maximum(abs(data).max(axis=0), 1e-300))

    def at(self, system: Collocation, op: Operator, points: Points) -> tuple[Array, Array]:
        """The values, and at each point their error relative to the data or to themselves."""
        samples = system.sample(op, points)
        values = samples @ self.coefficients
        unit = sum(abs(c) / system.basis.frame.radius**d.order for c, d in op.terms())
        spread = jnp.max(abs(self.coefficients) / self.sizes, axis=1)
        error = abs(samples @ self.errors).max(axis=1) + EPSILON / 4 * abs(samples) @ spread
        size = jnp.maximum(jnp.max(abs(values) / self.sizes), unit + 1e-300)
        return values, jax.lax.stop_gradient(error / size)


class Probe(Task):
    """The error of the fit to one column of data, between some nodes and their neighbours."""

    data: Float[Array, "n 1"]
    interpolates: bool = eqx.field(static=True)

    @staticmethod
    def of(problem: Problem, columns: Float[Array, "n k"]) -> "Probe":
        scaled = columns / jnp.maximum(abs(columns).max(axis=0), 1e-300)
        # Zero data would make every basis look exact.
        mixed = scaled @ (1 + scrambled((columns.shape[1], 1)))
        return Probe(mixed + (mixed == 0).all(), problem.data is None and problem.smoothing is None)

    def blank(self, problem: Problem) -> tuple:
        return ()

    def __call__(self, system: Collocation) -> tuple[tuple, Scalar]:
        nodes = system.nodes
        some = nodes[np.linspace(0, len(nodes) - 1, _PROBES, dtype=int)]
        offsets = (some[:, None] - nodes) / system.basis.frame.radius
        squares = dot(offsets, offsets)
        between = (some + nodes[jnp.argmin(jnp.where(squares > 0, squares, jnp.inf), axis=1)]) / 2
        data, floor = self.data, 0.0
        if self.interpolates:
            # Data that agree on a close pair of nodes would hide that a basis merges them.
            pairs = (nodes[:, None] - nodes) / system.basis.frame.radius
            earlier = jnp.arange(len(nodes))[:, None] < jnp.arange(len(nodes))
            gaps = jnp.sqrt(jnp.where(earlier, dot(pairs, pairs), jnp.inf).min(axis=0))
            data = data + (gaps < _CLOSE)[:, None]
            floor = jnp.where(gaps.min() < _CLOSE, 10 * HIDDEN_ROUNDING / gaps.min(), 0)
        values, errors = Fit.of(system, data).at(system, Identity(), between)
        return (), system.checked(errors.max() + floor, values)


def _if_chosen(chosen: Chosen, i: int, function, *inputs):
    """function(*inputs) if system i was chosen, and zeros otherwise."""
    if len(chosen) == 1:
        return function(*inputs)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *inputs))
    return where_needed(chosen[i], lambda: function(*gradient_only_if(chosen[i], inputs)), zeros)


@eqx.filter_jit
def collocate_chosen(
    plan: Plan, problem: Problem, choices: tuple[Choice, ...], chosen: Chosen
) -> tuple[Collocation, ...]:
    return tuple(
        _if_chosen(chosen, i, partial(collocate, plan, choice=choice), problem)
        for i, choice in enumerate(choices)
    )


@eqx.filter_jit
def fit_all(systems: tuple[Collocation, ...], chosen: Chosen, data: Array) -> tuple[Fit, ...]:
    return tuple(_if_chosen(chosen, i, Fit.of, system, data) for i, system in enumerate(systems))


def _at_points(system: Collocation, fit: Fit, op: Operator, points: Points) -> tuple[Array, Array]:
    chunk = max(_CHUNK_ENTRIES // len(fit.coefficients), 1)
    return in_chunks(lambda part: fit.at(system, op, part), points, chunk)


def evaluate(
    systems: tuple[Collocation, ...],
    chosen: Chosen,
    fits: tuple[Fit, ...],
    op: Operator,
    points: Points,
) -> tuple[Float[Array, "m k"], Scalar]:
    """The operator on the chosen fit, and its largest estimated relative error."""
    parts = [
        _if_chosen(chosen, i, _at_points, system, fit, op, points)
        for i, (system, fit) in enumerate(zip(systems, fits, strict=True))
    ]
    values, errors = jax.tree.map(lambda *each: sum(each), *parts)
    return values, errors.max()
