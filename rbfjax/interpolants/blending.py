"""Derivatives of Shepard's blend u = Σ b_j s_j / Σ b_j, from those of the local fits s_j."""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from ..operators.cartesian import MAX_PARTIAL_ORDER
from ..operators.partials import Orders
from ..runtime.arrays import by_row, namespace

# The derivatives of a function at some points, by their orders.
Derivatives = dict[Orders, Any]
Pairs = Float[Array, "pairs dim"]

# It rises from 0 at −1 to 1 at 1, where as many derivatives vanish as any operator takes.
_RISE = (np.polynomial.Polynomial([1, 0, -1]) ** MAX_PARTIAL_ORDER).integ(lbnd=-1)
_RISE = _RISE / _RISE(1)


def lower_orders(orders: Iterable[Orders]) -> list[Orders]:
    """The orders that the product rule needs, each after all that are below it."""
    return sorted(
        {low for each in orders for low in itertools.product(*(range(k + 1) for k in each))}
    )


def _product_rule(f: Derivatives, g: Derivatives, orders: Orders) -> Any:
    """∂^α (f g) = Σ_β C(α, β) ∂^β f ∂^(α − β) g, over the β that f has."""
    return sum(
        math.prod(map(math.comb, orders, beta)) * f[beta] * by_row(g[rest], f[beta])
        for beta in lower_orders([orders])
        if beta in f
        for rest in [tuple(np.subtract(orders, beta).tolist())]
    )


def bump(above_low: Pairs, below_high: Pairs, ramps: Pairs, orders: list[Orders]) -> Derivatives:
    """b, at points that lie so far inside the faces of their boxes: a product over the axes."""
    xp, rising = namespace(above_low, ramps), above_low < below_high
    inside = xp.where(rising, above_low, below_high)
    on_ramp = inside < ramps
    t, slope = 2 * xp.where(on_ramp, inside, 0) / ramps - 1, xp.where(rising, 2, -2) / ramps
    factors = [
        xp.where(on_ramp, xp.polyval(_RISE.deriv(k).coef[::-1], t) * slope**k, k == 0)
        for k in range(max(map(max, orders)) + 1)
    ]
    return {each: math.prod(factors[k][:, axis] for axis, k in enumerate(each)) for each in orders}


def blend(fits: Derivatives, bumps: Derivatives, by_point: Callable[[Any], Any]) -> Derivatives:
    """The derivatives of u, from u Σ b_j = Σ b_j s_j. `by_point` sums over a point's patches."""
    weight, found = {orders: by_point(each) for orders, each in bumps.items()}, {}
    for orders in fits:
        product = by_point(_product_rule(fits, bumps, orders))
        rest = product - _product_rule(found, weight, orders)
        found[orders] = rest / by_row(weight[(0,) * len(orders)], rest)
    return found
