"""Cartesian operators as sums of partial derivatives, for the chain rule and the product rule."""

import itertools
import math
from collections import defaultdict
from typing import Any

import numpy as np

from ..runtime.arrays import AnyArray, on_host
from .base import Operator, Sum
from .cartesian import MAX_PARTIAL_ORDER, Identity, Laplacian, Partial
from .composite import Composite

Orders = tuple[int, ...]


def _laplacian(power: int, dim: int) -> dict[Orders, int]:
    """(Σ ∂_i²)^power by the multinomial theorem."""
    terms = defaultdict(int)
    for axes in itertools.combinations_with_replacement(range(dim), power):
        counts = [axes.count(axis) for axis in range(dim)]
        number = math.factorial(power) // math.prod(map(math.factorial, counts))
        terms[tuple(2 * count for count in counts)] = number
    return terms


def as_partials(op: Operator, dim: int) -> dict[Orders, Any]:
    """The coefficient of each partial derivative."""
    found: dict[Orders, Any] = defaultdict(float)
    for c, derivative in op.terms():
        if isinstance(derivative, Laplacian):
            terms = _laplacian(derivative.power, dim)
        elif isinstance(derivative, Partial | Identity):
            terms = {getattr(derivative, "orders", (0,) * dim): 1}
        else:
            raise ValueError(
                f"`op` holds {type(derivative).__name__}, which does not work with patches, an "
                "`eps` that differs with direction, or rj.reference. Use rj.Partial, rj.Laplacian "
                "and their sums."
            )
        for orders, number in terms.items():
            found[orders] += (c.item() if isinstance(c, np.generic) else c) * number
    return dict(found)


def partial_of(orders: Orders) -> Partial | Identity:
    if sum(orders) > MAX_PARTIAL_ORDER:
        raise ValueError(
            f"`op` is of order {sum(orders)}, but patches and one `eps` per axis reach order "
            f"{MAX_PARTIAL_ORDER}. Lower the power of the Laplacian."
        )
    return Partial(*orders) if any(orders) else Identity()


def chain_rule(partials: dict[Orders, Any], stretch: AnyArray, diagonal: bool) -> dict[Orders, Any]:
    """The same sum in the coordinates y = A x, where ∂/∂x_i = Σ_k A[k, i] ∂/∂y_k.

    `stretch` is A or its diagonal. Any further axes, which come last, go to the coefficients.
    """
    dim, found = len(stretch), defaultdict(float)
    for orders, c in partials.items():
        terms = {(0,) * dim: c}
        for i in np.repeat(np.arange(dim), orders):
            before, terms = terms, defaultdict(float)
            for (lower, factor), k in itertools.product(
                before.items(), [i] if diagonal else range(dim)
            ):
                higher = tuple(order + int(axis == k) for axis, order in enumerate(lower))
                terms[higher] += factor * (stretch[i] if diagonal else stretch[k, i])
        for each, factor in terms.items():
            found[each] += factor
    return dict(found)


def stretched(op: Operator, stretch: AnyArray) -> Operator:
    """The operator in the coordinates y = A x, for one matrix A or its diagonal."""
    if isinstance(op, Identity):
        return op
    terms, stretch = [], on_host(stretch)
    for c, derivative in op.terms():
        if isinstance(derivative, Composite):
            outer, inner = (stretched(x, stretch) for x in (derivative.outer, derivative.inner))
            terms.append((c, Composite(outer, inner)))
            continue
        partials = chain_rule(as_partials(derivative, len(stretch)), stretch, stretch.ndim == 1)
        terms += [(c * factor, partial_of(orders)) for orders, factor in partials.items()]
    return Sum.of(terms)
