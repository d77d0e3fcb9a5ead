"""A user's equation as a list of entries, which a scheme evaluates at its points."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...operators.base import Derivative, Operator
from ...operators.cartesian import Identity, Laplacian, Partial
from ...operators.surface import SurfaceGradient
from ...runtime.arrays import Input, namespace, on_host
from .base import Diffusion
from .continuum import Continuum
from .data import Datum, is_constant, may_be_nonzero
from .nonlinear import NonlinearTerm
from .physics import LEADING, Conduction, Derivatives, Number, PointTerm


class Sampler(abc.ABC):
    """Evaluates data at a scheme's points, on `LEADING` axes that broadcast."""

    @abc.abstractmethod
    def __call__(self, name: str, datum: Datum, *, material: bool, tensor: bool = False) -> Number:
        """A `material` is differentiated in the equation, and so is read at Dirichlet nodes too."""

    def material(self, name: str, datum: Datum) -> Number:
        return self(name, datum, material=True)

    def slope(self, values: Number) -> Number:
        """The gradient of sampled values, on a last axis."""
        raise NotImplementedError


def constant(value: Input) -> Number:
    return namespace(value).asarray(1.0 * on_host(value))[(None,) * LEADING]


class OperatorFactors(NamedTuple):
    """The operator zeroth u + first·∇u + second:∇∇u."""

    zeroth: Any
    first: Any
    second: Any

    @staticmethod
    def of(op: Operator, dim: int) -> "OperatorFactors":
        """For an operator that is not Cartesian, only the orders and their factors are right."""
        found: list[Any] = [np.zeros((dim,) * order) for order in range(3)]
        for c, derivative in op.terms():
            found[derivative.order] = found[derivative.order] + c * _table(derivative, dim)
        return OperatorFactors(*found)


def _table(derivative: Derivative, dim: int) -> np.ndarray:
    if isinstance(derivative, SurfaceGradient):
        return np.eye(dim)[derivative.axis]
    if not isinstance(derivative, Partial):
        return (np.ones(()), np.ones(dim), np.eye(dim))[derivative.order]
    table = np.zeros((dim,) * derivative.order)
    table[tuple(np.repeat(np.arange(dim), derivative.orders))] = 1
    return (table + table.T) / 2


class Entry(NamedTuple):
    """`factor` times `term`, which acts on the field `column` in the equation `row`."""

    factor: Input
    term: Operator | Diffusion | Continuum
    row: int = 0
    column: int = 0

    def has_order(self, order: int) -> bool:
        if not isinstance(self.term, Operator):
            return order == 2
        present = not is_constant(self.factor) or may_be_nonzero(self.factor)
        return present and any(d.order == order and may_be_nonzero(c) for c, d in self.term.terms())

    def materials(self) -> dict[str, Datum]:
        """The coefficients under the divergence."""
        if isinstance(self.term, Continuum):
            return self.term.materials()
        return {"a": self.term.a} if isinstance(self.term, Diffusion) else {}

    def at_points(
        self, sample: Sampler, dim: int, with_pressure: bool = False, throw: bool = True
    ) -> PointTerm:
        if isinstance(self.term, Continuum):
            return self.term.at_points(
                constant(self.factor), sample.material, dim, with_pressure, throw
            )
        if isinstance(self.term, Diffusion):
            a = sample("a", self.term.a, material=True, tensor=True)
            return Conduction(self.factor * a, self.row, self.column)
        c = sample("coefficient", self.factor, material=False)
        varies = self.has_order(2) and not is_constant(self.factor)
        slope = sample.slope(c) if varies else constant(np.zeros(dim))
        zeroth, first, second = map(constant, OperatorFactors.of(self.term, dim))
        return Derivatives(c, slope, zeroth, first, second, self.row, self.column)


class ParsedEquation(NamedTuple):
    """The linear `entries`, of which a solid or a flow is the first, and the `nonlinear` terms.

    `loaded` fields have a source and conditions. `columns` gives the field in each column of the
    solution. A pressure is the last of the `fields`: a flow shows it, and a solid may hide one.
    """

    entries: list[Entry]
    nonlinear: list[NonlinearTerm]
    loaded: int
    columns: tuple[int, ...]
    fields: int
    is_scalar: bool

    def vector(self, dim: int) -> int:
        """How many of the first fields are a solid's displacement or a flow's velocity."""
        return dim * bool(self.continuum)

    def traction_factor(self, field: int, dim: int) -> Any:
        """That of the term whose flux a traction gives, or None if the field takes no traction."""
        if field < self.vector(dim):
            return self.entries[0].factor
        return next((-t.factor for t in self.nonlinear if t.is_flux and field in t.rows), None)

    @property
    def continuum(self) -> Continuum | None:
        term = self.entries[0].term
        return term if isinstance(term, Continuum) else None

    @property
    def is_flow(self) -> bool:
        return len(self.columns) > self.loaded

    @property
    def is_cartesian(self) -> bool:
        ops = [entry.term for entry in self.entries if isinstance(entry.term, Operator)]
        plain = Identity | Partial | Laplacian
        return all(isinstance(derivative, plain) for op in ops for _, derivative in op.terms())

    @property
    def materials(self) -> list[tuple[str, Datum]]:
        return [pair for entry in self.entries for pair in entry.materials().items()]

    @property
    def by_region(self) -> list[tuple[str, Datum]]:
        """The coefficients that have a value for each region."""
        data = [("coefficient", entry.factor) for entry in self.entries] + self.materials
        return [(name, datum) for name, datum in data if isinstance(datum, Mapping)]

    def has_order(self, order: int) -> bool:
        return any(entry.has_order(order) for entry in (*self.entries, *self.nonlinear))

    def own_factors(self, sample: Sampler, dim: int, field: int) -> OperatorFactors:
        """The factors on a field in its own equation, at the sampler's points."""
        zeroth, first, second = (constant(np.zeros((dim,) * order)) for order in range(3))
        for entry in (e for e in self.entries if e.row == e.column == field):
            if isinstance(entry.term, Operator):
                c = sample("coefficient", entry.factor, material=False)
                own = OperatorFactors.of(entry.term, dim)
                zeroth, first = zeroth + c * own.zeroth, first + c[..., None] * own.first
                second = second + c[..., None, None] * own.second
            elif isinstance(entry.term, Diffusion):
                a = sample("a", entry.term.a, material=True, tensor=True)
                second = second + entry.factor * as_tensor(a, dim)
        return OperatorFactors(zeroth, first, second)


def as_tensor(values: Number, dim: int) -> Number:
    return values if values.ndim > LEADING else values[..., None, None] * np.eye(dim)
