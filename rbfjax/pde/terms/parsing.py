"""From the ways in which users write an equation to its entries and nonlinear terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

from ...operators.base import Operator, derivatives_in
from ...operators.cartesian import Identity
from ...runtime.arrays import Input
from ...runtime.inputs import as_array
from .base import Divergence, Pointwise, Term
from .continuum import Continuum
from .data import Datum
from .equation import Entry, ParsedEquation
from .nonlinear import Fields, Inertia, PointFunction, ShapeMismatch

# If no datum tells the number of fields, the nonlinear terms are tried with up to so many.
_MOST_FIELDS = 12


class _Summand(NamedTuple):
    """`place` is its (row, column) in a matrix of terms, or None outside one."""

    factor: Datum
    term: Any
    place: tuple[int, int] | None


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


def _placed(equation: Input, dim: int) -> tuple[list[_Summand], int]:
    """All summands, and the rows of the matrix among them."""
    items = equation if isinstance(equation, list) else [equation]
    rows, others = ([x for x in items if isinstance(x, list) == own] for own in (True, False))
    found = [_Summand(*x, None) for x in (_summands(others, dim) if others or not rows else ())]
    found += [
        _Summand(*summand, (i, j))
        for i, row in enumerate(rows)
        for j, block in enumerate(row)
        if not (block is None or (isinstance(block, int) and block == 0))
        for summand in _summands(block, dim)
    ]
    if not found or any(len(row) != len(rows) for row in rows):
        raise ValueError(
            "`equation` must be k lists of k entries, with None where a component does not "
            "appear in an equation."
        )
    found.sort(key=lambda each: not isinstance(each.term, Continuum))
    if rows and any(isinstance(x.term, Continuum) and x.place != (0, 0) for x in found):
        raise TypeError(
            "`equation` is a matrix, in which a solid or a flow can only be the first entry of the "
            "first row. Move it there."
        )
    return found, len(rows)


def _parsed(summands: list[_Summand], dim: int, further: int, is_scalar: bool) -> ParsedEquation:
    """For a solid or a flow if there is one, and so many `further` fields."""
    first = summands[0]
    continuum = first.term if isinstance(first.term, Continuum) else None
    vector = tuple(range(dim if continuum else 0))
    scalars = range(len(vector), loaded := len(vector) + further)
    pressure = (loaded,) * (continuum.components(dim) - dim if continuum else 0)
    columns = (*vector, *pressure, *scalars)
    blocks: list[Fields] = [*[vector] * bool(vector), *scalars]
    entries, nonlinear = [Entry(*first[:2])] if continuum else [], []
    if continuum and continuum.has_inertia:
        nonlinear.append(Inertia(as_array("factor", first.factor), vector, False))
    for factor, term, place in summands[bool(continuum) :]:
        row, column = (blocks[k] for k in place) if place else (vector or tuple(scalars),) * 2
        if isinstance(term, Divergence | Pointwise):
            offers = [(0, 0)] if is_scalar else [(columns, row if place else columns)]
            # A force acts on the vector alone, and a scalar function on the field of its column.
            offers += [(columns, vector)] * (bool(vector) and not place)
            offers += [(column, row)] * isinstance(column, int)
            nonlinear.append(PointFunction.of(factor, term, dim, offers))
        elif isinstance(row, int) and isinstance(column, int):
            entries.append(Entry(factor, term, row, column))
        elif row != column:
            raise TypeError(
                f"`equation` couples {continuum!r} and a scalar field by {term!r}, which has no "
                "direction. Write the coupling as an rj.Pointwise."
            )
        elif continuum and Entry(factor, term).has_order(2):
            raise ValueError(
                f"`equation` has second derivatives beside {continuum!r}. Keep to terms of order "
                "0 and 1, or write the system as a matrix of terms."
            )
        else:
            entries += [Entry(factor, term, k, k) for k in vector or scalars]
    entries = entries or [Entry(0.0, Identity())]
    return ParsedEquation(entries, nonlinear, loaded, columns, len(columns), is_scalar)


def parsed(equation: Input, dim: int, components: Callable[[], int | None]) -> ParsedEquation:
    """Where no matrix tells the number of fields, it is that of the data's `components`, or else
    the least that the nonlinear terms take."""
    summands, rows = _placed(equation, dim)
    has_vector = isinstance(summands[0].term, Continuum)
    if rows:
        return _parsed(summands, dim, rows - has_vector, False)
    tries = [(0, False) if has_vector else (1, True)]
    if any(isinstance(each.term, Divergence | Pointwise) for each in summands):
        tries += [(k, False) for k in range(1, _MOST_FIELDS + 1)]
        if not has_vector and (count := components()):
            tries = [(count, False)]
    errors = []
    for further, is_scalar in tries:
        try:
            return _parsed(summands, dim, further, is_scalar)
        except ShapeMismatch as error:
            errors.append(error)
    raise errors[0]
