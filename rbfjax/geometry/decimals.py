"""Recognising a lattice whose coordinates were rounded to decimals, as in a text file.

native/src/decimals.h follows this.
"""

import numpy as np
from jaxtyping import Float

from ..runtime.arrays import EPSILON, AnyArray, dot, namespace
from ..runtime.batching import where_needed

NodeSets = Float[AnyArray, "*m n dim"]
ByAxis = Float[AnyArray, "*m dim"]

# float64 tells so many significant digits from a full number.
_MOST_DIGITS = 15
# Powers of ten, rounded once. XLA's own are less exact.
_LARGEST_POWER = 300
_POWERS = np.array([float(f"1e{k}") for k in range(-_LARGEST_POWER, _LARGEST_POWER + 1)])
# Decimals whose unit is above this share of the spacing, such as 0.25, are taken to be meant.
_COARSEST_UNIT = 0.01
# So many nodes with a mirror image show a lattice: two pairs, as one may be chance.
_LEAST_MIRRORED = 4


def _power_of_ten(exponent: AnyArray) -> AnyArray:
    xp = namespace(exponent)
    return xp.take(_POWERS, exponent.astype(int) + _LARGEST_POWER, mode="clip")


def _exponent(x: AnyArray) -> AnyArray:
    xp = namespace(x)
    return xp.floor(xp.log10(xp.maximum(abs(x), 1e-280)))


def _digits(x: NodeSets, exponents: AnyArray, rounding: ByAxis) -> Float[AnyArray, "*m 1"]:
    """The least d for which each coordinate is a whole multiple of 10^(its exponent + 1 − d), to
    within its rounding. It is infinite if there is none."""
    xp, d = namespace(x, rounding), np.arange(1.0, _MOST_DIGITS + 1).reshape(-1, *[1] * x.ndim)
    scales = _power_of_ten(d - 1 - exponents)
    tolerance = scales * (EPSILON * abs(x) + rounding[..., None, :])
    whole = (abs(x * scales - xp.round(x * scales)) <= tolerance).all(axis=(-2, -1))
    return xp.where(whole[..., None], d[..., 0], np.inf).min(axis=0)


def _decimal_unit(x: NodeSets, rounding: ByAxis) -> ByAxis:
    """The last place written, with a fixed number of decimals (%f) or of digits (%g)."""
    xp, by_axis = namespace(x, rounding), _exponent(abs(x).max(axis=-2))
    largest = by_axis.max(axis=-1, keepdims=True)
    fixed = largest - _digits(x, largest[..., None], rounding)
    place = 1 + xp.maximum(fixed, by_axis - _digits(x, _exponent(x), rounding))
    return xp.where(place > -np.inf, _power_of_ten(xp.maximum(place, -_LARGEST_POWER)), 0)


def _looks_like_lattice(x: NodeSets, unit: ByAxis) -> Float[AnyArray, "*m 1"]:
    """Whether the central node lies halfway between pairs of others, to within the rounding."""
    xp, n = namespace(x, unit), x.shape[-2]
    offsets = x - (x.min(axis=-2, keepdims=True) + x.max(axis=-2, keepdims=True)) / 2
    central = dot(offsets, offsets).argmin(axis=-1)[..., None]
    y, others = x - xp.take_along_axis(x, central[..., None], axis=-2), np.arange(n) != central
    spacing = xp.sqrt(xp.where(others, dot(y, y), np.inf).min(axis=-1, keepdims=True))
    # y_i + y_j sums four roundings of half a unit each.
    mirrors = (abs(y[..., None, :] + y[..., None, :, :]) <= 2.5 * unit[..., None, None, :]).all(-1)
    mirrored = (mirrors.any(axis=-1) & others).sum(axis=-1, keepdims=True)
    fine = unit.max(axis=-1, keepdims=True) <= _COARSEST_UNIT * spacing
    return fine & (mirrored >= _LEAST_MIRRORED)


def decimal_rounding(x: NodeSets, rounding: ByAxis) -> ByAxis:
    """Half the last decimal place where the nodes may be a rounded lattice, and otherwise 0.

    `rounding` is that of their floating-point type, which hides any finer place.
    """
    xp, unit = namespace(x, rounding), _decimal_unit(x, rounding)
    visible = (unit > 4 * rounding).any(axis=-1)
    return where_needed(
        visible, lambda: xp.where(_looks_like_lattice(x, unit), unit / 2, 0), xp.zeros_like(unit)
    )
