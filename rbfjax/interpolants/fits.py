"""Fitting and evaluating in whichever of several bases was chosen."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..operators.base import Operator
from ..operators.cartesian import Identity
from ..operators.components import Component
from ..rbfqr.features.base import Functions
from ..rbfqr.features.fields import FieldFeatures
from ..rbfqr.plan import Plan
from ..rbfqr.problem import HIDDEN_ROUNDING, Problem
from ..rbfqr.systems.factorised import FactorisedBasis
from ..rbfqr.tasks import Task
from ..runtime.arrays import (
    EPSILON,
    Points,
    Scalar,
    detached,
    module_of,
    namespace,
    pseudo_random,
    squared_distances,
    total,
)
from ..runtime.batching import gradient_only_if, where_needed
from ..runtime.programs import program
from .noise import fit_to_noise

Chosen = Bool[Array, " systems"]
# A fit is tested at so many points. Nodes within this share of R of each other are a close pair.
_PROBES, _CLOSE = 32, 1e-6


class Sampled(NamedTuple):
    """An operator on a fit. `error` and `size` are relative to the data."""

    values: Float[Array, "m k"]
    error: Float[Array, " m"]
    # The largest value at the point, or that of the operator on a function as large as the data.
    size: Float[Array, " m"]
    # The effect of the data's own noise, in units of what is tolerated.
    noise: Float[Array, " m"]


class Unfactorised(eqx.Module):
    """Stands in for a system where the operator is not composite, and so needs no factors."""

    basis: Functions

    def sample(self, op: Operator, points: Points) -> Float[Array, "m features"]:
        return total(c * self.basis.sample(d, points) for c, d in op.terms())


class Fit(eqx.Module):
    """Coefficients of the features, draws of their error, and the size of each column of data.

    The first draw is of the rounding, and the second is `fit_to_noise`.
    """

    coefficients: Float[Array, "features k"]
    errors: Float[Array, "features 2"]
    sizes: Float[Array, " k"]

    @staticmethod
    def of(system: FactorisedBasis, data: Float[Array, "n k"]) -> "Fit":
        return Fit._judged(system, data, *system.fit(data))

    @staticmethod
    def _judged(system: FactorisedBasis, data: Array, coefficients: Array, draws: Array) -> "Fit":
        """With the larger of two draws of the rounding."""
        xp, (first, second) = namespace(system, data), draws.T
        rounding = xp.where(abs(first).max() > abs(second).max(), first, second)
        errors = xp.stack([rounding, fit_to_noise(system, data, coefficients)], axis=1)
        return Fit(coefficients, errors, _sizes(data))

    def at(self, system: FactorisedBasis | Unfactorised, op: Operator, points: Points) -> Sampled:
        radius, density = system.basis.frame.radius, len(self.errors) ** (1 / points.shape[1])

        def unit(length: Scalar) -> Any:
            return sum(abs(c) / length**d.order for c, d in op.terms())

        return self.of_samples(system.sample(op, points), unit(radius), unit(radius / density / 4))

    def of_samples(
        self, samples: Float[Array, "m features"], unit: Any = 1.0, rough_unit: Any = 1.0
    ) -> Sampled:
        """The units are the operator's size on a smooth and on a rough function of size 1."""
        xp, values = module_of(samples), samples @ self.coefficients
        spread = (abs(self.coefficients) / self.sizes).max(axis=1)
        rounding, noise = abs(samples @ self.errors).T
        error = rounding + EPSILON / 4 * (abs(samples) @ spread)
        size = xp.maximum((abs(values) / self.sizes).max(axis=1), unit + 1e-300)
        return Sampled(values, *detached((error, size, noise / (rough_unit + 1e-300))))


def _sizes(data: Float[Array, "n k"]) -> Float[Array, " k"]:
    return namespace(data).maximum(abs(data).max(axis=0), 1e-300)


class Probe(Task):
    """The error of the fit to a mixture of the columns, between some nodes and their neighbours.

    With `keeps_fit` the result is the system and its fit to the columns, which spares compiling
    them again. Systems differ in structure, so that works only outside `jit`.
    """

    columns: Float[Array, "n k"]
    interpolates: bool = eqx.field(static=True)
    keeps_fit: bool = eqx.field(static=True)
    # The number of nodes before any repeat for derivative data.
    distinct: int = eqx.field(static=True)

    runs_in_numpy: ClassVar[bool] = True

    def blank(self, problem: Problem) -> None:
        return None

    def __call__(
        self, system: FactorisedBasis
    ) -> tuple[tuple[FactorisedBasis, Fit] | None, Scalar]:
        xp, nodes = namespace(self, system), system.nodes[: self.distinct]
        scaled = self.columns / xp.maximum(abs(self.columns).max(axis=0), 1e-300)
        mixed = scaled @ (1 + pseudo_random((scaled.shape[1], 1), xp))
        x = (nodes - nodes[0]) / system.basis.frame.radius
        some = np.linspace(0, len(nodes) - 1, _PROBES, dtype=int)
        squares = squared_distances(x[some], x)
        between = (nodes[some] + nodes[xp.where(squares > 0, squares, np.inf).argmin(axis=1)]) / 2
        # Zero data would make every basis look exact.
        data, floor = mixed + (mixed == 0).all(), 0.0
        if self.interpolates:
            # Data that agree on a close pair of nodes would hide that a basis merges them.
            earlier = xp.arange(len(x))[:, None] < xp.arange(len(x))
            gaps = xp.sqrt(xp.min(squared_distances(x, x), axis=0, where=earlier, initial=np.inf))
            data = data + xp.pad(gaps < _CLOSE, (0, len(data) - len(x)))[:, None]
            floor = xp.where(gaps.min() < _CLOSE, 10 * HIDDEN_ROUNDING / gaps.min(), 0)
        coefficients, draws = system.fit(
            xp.hstack([data, self.columns]) if self.keeps_fit else data
        )
        # Here both draws are of the rounding. A field is tested along a diagonal.
        mixture, op = Fit(coefficients[:, :1], draws, _sizes(data)), Identity()
        if isinstance(system.basis.features, FieldFeatures):
            op = Component(np.ones(x.shape[1]), op)  # pyright: ignore
        found = mixture.at(system, op, between)
        error = xp.maximum(found.error, found.noise).max() / found.size.max()
        kept = self.keeps_fit and Fit._judged(system, self.columns, coefficients[:, 1:], draws)
        return ((system, kept) if kept else None), system.checked(error + floor, found.values)


def if_chosen(chosen: Chosen, i: int, function: Callable, *inputs: Any) -> Any:
    """function(*inputs) if system i was chosen, and zeros otherwise."""
    if len(chosen) == 1:
        return function(*inputs)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *inputs))
    return where_needed(chosen[i], lambda: function(*gradient_only_if(chosen[i], inputs)), zeros)


@program
def collocate_chosen(plan: Plan, problem: Problem, chosen: Chosen) -> tuple[FactorisedBasis, ...]:
    return tuple(if_chosen(chosen, i, path.system, problem) for i, path in enumerate(plan.paths))


def fit_all(systems: tuple[FactorisedBasis, ...], chosen: Chosen, data: Array) -> tuple[Fit, ...]:
    return tuple(if_chosen(chosen, i, Fit.of, system, data) for i, system in enumerate(systems))


def sample_chosen(
    systems: tuple[FactorisedBasis, ...],
    chosen: Chosen,
    fits: tuple[Fit, ...],
    op: Operator,
    points: Points,
) -> Sampled:
    parts = [
        if_chosen(chosen, i, Fit.at, fit, system, op, points)
        for i, (system, fit) in enumerate(zip(systems, fits, strict=True))
    ]
    return jax.tree.map(lambda *each: total(each), *parts)
