"""Discrete equations R(z, rate) = 0, in the form that Newton's method and time steps need.

The rate is ∂u/∂t at the nodes, or any other nodal field that enters the equation as it does.
"""

import abc
from typing import Any, Generic, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ...linalg.gmres import Vector
from ...runtime.arrays import AnyArray, Input, on_host, updated
from ..terms.data import Datum
from .discretised import Discretised, Equations, Fields, Gauge, SparseRows


class Entries(NamedTuple):
    """What each entry of z is: `known`, a `loaded` field's value at a node, or a `pressure`.

    The entries of one of the `groups` count next to its largest. A vector and its pressure are one.
    """

    known: Bool[AnyArray, " z"]
    loaded: Bool[AnyArray, " z"]
    pressure: Bool[AnyArray, " z"]
    groups: Bool[AnyArray, "groups z"]

    @staticmethod
    def of(known: np.ndarray, shown: AnyArray, fields: int, loaded: int, vector: int) -> "Entries":
        field = np.arange(len(known)) * fields // len(known)
        group = np.where(field < loaded, np.maximum(field - max(vector - 1, 0), 0), 0)
        at_nodes = np.isin(np.arange(len(known)), shown) & (field < loaded)
        return Entries(known, at_nodes, field >= loaded, group == np.unique(group)[:, None])

    def sizes(self, z: Vector) -> Float[AnyArray, " groups"]:
        return (self.groups * abs(z)).max(axis=1)


class Inputs(NamedTuple):
    """A problem's data at one time: the values of the `known` entries of z, the `sizes` and `given`
    values of a `RightHandSide`, and whatever else the scheme has `sampled`.

    `inertia` is 1 / step for the tiny steps that start a flow, and otherwise 0.
    """

    known: Vector
    sizes: Float[AnyArray, " 2"]
    given: Any
    sampled: Any
    time: AnyArray = np.zeros(())
    inertia: AnyArray = np.zeros(())


FieldsT = TypeVar("FieldsT", bound=Fields, covariant=True)


class Residual(eqx.Module, Generic[FieldsT]):
    """R has a row for each entry of z. A `gauge` has its source in all of them."""

    fields: FieldsT
    entries: Entries
    gauge: Gauge | None

    @abc.abstractmethod
    def inputs(self, f: Datum, g: Input) -> Inputs: ...

    @abc.abstractmethod
    def __call__(self, z: Vector, rate: Vector, inputs: Inputs) -> Vector: ...

    @property
    def has_pressure(self) -> bool:
        return False

    @property
    def is_linear(self) -> bool:
        return True

    @abc.abstractmethod
    def jacobian(self, z: Vector, rate: Vector, inputs: Inputs, shift: Any) -> SparseRows:
        """∂R/∂z + shift ∂R/∂rate."""


def by_entry(free: AnyArray, count: int) -> AnyArray:
    """For each entry of z its row among those of the `free` ones, or any if it has none."""
    return updated(np.zeros(count, int), free, np.arange(len(free)))


class LinearResidual(Residual[Equations]):
    """K z + M rate − loads, for any scheme."""

    stiffness: SparseRows
    mass: SparseRows

    @staticmethod
    def of(discretised: Discretised, count: int) -> "LinearResidual":
        """For `count` fields, none of which is a solid's or a flow's."""
        equations, rows, known = discretised[:3]
        places = by_entry(np.flatnonzero(~known), len(known))
        entries = Entries.of(known, on_host(equations.shown), count, count, 0)
        return LinearResidual(
            equations, entries, None, rows.take(places), equations.mass().take(places)
        )

    def inputs(self, f: Datum, g: Input) -> Inputs:
        placed, known = self.fields.placed(f, g), on_host(self.entries.known)
        values = updated(np.zeros(len(known), placed.known.dtype), known, placed.known[:, 0])
        loads = placed.rhs[by_entry(np.flatnonzero(~known), len(known)), 0]
        return Inputs(values, placed.sizes, placed.given, loads)

    def __call__(self, z: Vector, rate: Vector, inputs: Inputs) -> Vector:
        return self.stiffness.times(z) + self.mass.times(rate) - inputs.sampled

    def jacobian(self, z: Vector, rate: Vector, inputs: Inputs, shift: Any) -> SparseRows:
        return SparseRows.sum_of(
            self.stiffness, self.mass._replace(weights=shift * self.mass.weights)
        )
