"""A user's equation as a list of entries, which a scheme evaluates at its points."""

import abc
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...operators.base import Derivative, Operator, derivatives_in
from ...operators.cartesian import Identity, Laplacian, Partial
from ...operators.surface import SurfaceGradient
from ...runtime.arrays import Input, namespace, on_host
from .base import Diffusion, Term
from .continuum import Continuum
from .data import Datum, is_constant, may_be_nonzero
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


def _summands(equation: Input, dim: int) -> list[tuple[Datum, Any]]:
    found = []
    for term in equation if isinstance(equation, list) else [equation]:
        factor, term = term if isinstance(term, tuple) and len(term) == 2 else (None, term)
        if isinstance(term, Term):
            found += (term if factor is None else term * factor).summands()
        elif isinstance(term, Operator):
            found.append((1.0 if factor is None else factor, term))
        else:
            raise TypeError(
                f"`equation` holds {term!r}. Pass a list of operators, (coefficient, operator) "
                "pairs and terms such as rj.Diffusion(a)."
            )
    for op in (term for _, term in found if isinstance(term, Operator)):
        for derivative in derivatives_in([op]):
            derivative.check_dimension(dim)
        if max(derivative.order for _, derivative in op.terms()) > 2:
            raise ValueError("`equation` has order above 2, which is too high. Split it.")
    if not found:
        raise ValueError("`equation` is empty. Pass at least one term, such as rj.Laplacian().")
    return found


def _matrix_entries(rows: list, dim: int) -> list[Entry]:
    if not all(isinstance(row, list) and len(row) == len(rows) for row in rows):
        raise ValueError(
            "`equation` must be k lists of k entries, with None where a component does not "
            "appear in an equation."
        )
    entries = [
        Entry(*summand, i, j)
        for i, row in enumerate(rows)
        for j, block in enumerate(row)
        if not (block is None or (isinstance(block, int) and block == 0))
        for summand in _summands(block, dim)
    ]
    if not entries or any(isinstance(entry.term, Continuum) for entry in entries):
        raise TypeError(
            "`equation` is a matrix, which must hold operators and rj.Diffusion. Pass "
            "rj.Elasticity or rj.Stokes by itself."
        )
    return entries


class ParsedEquation(NamedTuple):
    """`loaded` fields have a source and conditions, and `shown` ones a column in the solution.

    A flow shows its pressure too. A solid may have one that is among the `fields` alone.
    """

    entries: list[Entry]
    loaded: int
    shown: int
    fields: int
    is_scalar: bool = False

    @staticmethod
    def of(equation: Input, dim: int) -> "ParsedEquation":
        if isinstance(equation, list) and any(isinstance(row, list) for row in equation):
            count = len(equation)
            return ParsedEquation(_matrix_entries(equation, dim), count, count, count)
        entries = [Entry(*summand) for summand in _summands(equation, dim)]
        first, *others = sorted(entries, key=lambda entry: not isinstance(entry.term, Continuum))
        if not isinstance(first.term, Continuum):
            return ParsedEquation(entries, 1, 1, 1, is_scalar=True)
        if any(entry.has_order(2) for entry in others):
            raise ValueError(
                f"`equation` has second derivatives beside {first.term!r}. Keep to terms of order "
                "0 and 1, or write the system as a matrix of terms."
            )
        each = [entry._replace(row=i, column=i) for entry in others for i in range(dim)]
        shown = first.term.components(dim)
        return ParsedEquation([first, *each], dim, shown, shown)

    @property
    def continuum(self) -> Continuum | None:
        term = self.entries[0].term
        return term if isinstance(term, Continuum) else None

    @property
    def is_flow(self) -> bool:
        return self.shown > self.loaded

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
        return any(entry.has_order(order) for entry in self.entries)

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
