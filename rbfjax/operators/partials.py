"""Cartesian operators as sums of partial derivatives, for the chain rule and the product rule."""

import itertools
import math
from collections import defaultdict
from typing import Any

import numpy as np

from ..runtime.arrays import Point, on_host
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
                f"`op` holds {type(derivative).__name__}, which does not work with patches, one "
                "`eps` per axis or rj.reference. Use rj.Partial, rj.Laplacian and their sums."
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


def stretched(op: Operator, stretch: Point) -> Operator:
    """The operator in the coordinates y = stretch · x, where ∂/∂x_i = stretch_i ∂/∂y_i."""
    if isinstance(op, Identity):
        return op
    terms, stretch = [], on_host(stretch)
    for c, derivative in op.terms():
        if isinstance(derivative, Composite):
            outer, inner = (stretched(x, stretch) for x in (derivative.outer, derivative.inner))
            terms.append((c, Composite(outer, inner)))
            continue
        for orders, number in as_partials(derivative, len(stretch)).items():
            factor = math.prod(stretch[axis] ** k for axis, k in enumerate(orders) if k)
            terms.append((c * number * factor, partial_of(orders)))
    return Sum.of(terms)
