"""Recognising a lattice whose coordinates were rounded to decimals, as in a text file.

native/src/decimals.h follows this.
"""

import numpy as np
from jaxtyping import Array, Float

from ..runtime.arrays import EPSILON, AnyArray, Flags, HostNodes, Nodes, Point, dot, namespace
from ..runtime.batching import scan, where_needed
from .lower_sets import GridLines

NodeSets = Float[AnyArray, "*m n dim"]
ByAxis = Float[AnyArray, "*m dim"]

# float64 tells so many significant digits from a full number.
_MOST_DIGITS = 15
# Powers of ten, rounded once. XLA's own are less exact.
_LARGEST_POWER = 300
_POWERS = np.array([float(f"1e{k}") for k in range(-_LARGEST_POWER, _LARGEST_POWER + 1)])
# Decimals whose unit is above this share of the spacing, such as 0.25, are taken to be meant.
_COARSEST_UNIT = 0.01
# Scattered nodes have a mirrored pair about 1,000 (unit / spacing)^dim of the time. Below this
# value of that power one pair shows a lattice, and above it two.
_NO_CHANCE = 1e-10
# A mirror image sums four roundings of half a unit, and a little of float64's.
_MIRROR_UNITS = 2.5
# Rounding may spare the symmetry about one node by chance, but hardly about so many.
_MIRRORS = 8
# So many nodes of a set show how it was rounded.
_SAMPLED_NODES = 256


def _power_of_ten(exponent: AnyArray) -> AnyArray:
    xp = namespace(exponent)
    return xp.take(_POWERS, exponent.astype(int) + _LARGEST_POWER, mode="clip")


def _exponent(x: AnyArray) -> AnyArray:
    xp = namespace(x)
    return xp.floor(xp.log10(xp.maximum(abs(x), 1e-280)))


def _digits(x: NodeSets, exponents: AnyArray, rounding: ByAxis) -> Float[AnyArray, "*m 1"]:
    """The least d for which each coordinate is a whole multiple of 10^(its exponent + 1 − d), to
    within its rounding. It is infinite if there is none."""
    xp, tolerance = namespace(x, rounding), EPSILON * abs(x) + rounding[..., None, :]

    def bisect(too_few: AnyArray, step: AnyArray) -> tuple[AnyArray, None]:
        scales = _power_of_ten(too_few[..., None] + step - 1 - exponents)
        whole = abs(x * scales - xp.round(x * scales)) <= scales * tolerance
        return too_few + step * ~whole.all(axis=(-2, -1))[..., None], None

    digits = 1 + scan(xp, bisect, xp.zeros((*x.shape[:-2], 1)), np.array([8.0, 4, 2, 1]))[0]
    return xp.where(digits <= _MOST_DIGITS, digits, np.inf)


def _decimal_unit(x: NodeSets, rounding: ByAxis) -> ByAxis:
    """The last place written, with a fixed number of decimals (%f) or of digits (%g)."""
    xp, by_axis = namespace(x, rounding), _exponent(abs(x).max(axis=-2))
    largest = by_axis.max(axis=-1, keepdims=True)
    fixed = largest - _digits(x, largest[..., None], rounding)
    place = 1 + xp.maximum(fixed, by_axis - _digits(x, _exponent(x), rounding))
    return xp.where(place > -np.inf, _power_of_ten(xp.maximum(place, -_LARGEST_POWER)), 0)


def _mirror_errors(y: NodeSets) -> NodeSets:
    """How far each node is from the nearest mirror image of a node in the origin."""
    sums = y[..., None, :] + y[..., None, :, :]
    nearest = dot(sums, sums).argmin(axis=-1)[..., None, None]
    return abs(namespace(y).take_along_axis(sums, nearest, axis=-2)[..., 0, :])


def _if_symmetric(x: NodeSets, unit: ByAxis) -> Float[Array, "*m dim"]:
    """Half the unit if the central node lies halfway between pairs of others, and otherwise 0."""
    xp = namespace(x, unit)
    offsets = x - (x.min(axis=-2, keepdims=True) + x.max(axis=-2, keepdims=True)) / 2
    central = dot(offsets, offsets).argmin(axis=-1)[..., None]
    y = x - xp.take_along_axis(x, central[..., None], axis=-2)
    others = dot(y, y) > 0
    spacing = xp.sqrt(xp.where(others, dot(y, y), np.inf).min(axis=-1, keepdims=True))
    mirrored = others & (_mirror_errors(y) <= _MIRROR_UNITS * unit[..., None, :]).all(axis=-1)
    share = unit.max(axis=-1, keepdims=True) / spacing
    least = xp.where(share ** x.shape[-1] < _NO_CHANCE, 2, 4)
    enough = mirrored.sum(axis=-1, keepdims=True) >= least
    return xp.where(enough & (share <= _COARSEST_UNIT), unit / 2, 0)


def decimal_rounding(x: NodeSets, rounding: ByAxis) -> Float[Array, "*m dim"]:
    """Half the last decimal place where the nodes may be a rounded lattice, and otherwise 0.

    `rounding` is that of their floating-point type, which hides any finer place.
    """
    xp, unit = namespace(x, rounding), _decimal_unit(x, rounding)
    in_decimals = (unit > 4 * rounding).any(axis=-1)
    return where_needed(in_decimals, lambda: _if_symmetric(x, unit), xp.zeros_like(unit))


def has_all_digits(x: HostNodes, rounding: Point) -> bool:
    """Whether some of the nodes show that they were not rounded to decimals, or to float32."""
    some = x[:: -(-len(x) // _SAMPLED_NODES)]
    return bool(
        (np.maximum(_decimal_unit(some, rounding), rounding) <= 4 * EPSILON * abs(x).max()).all()
    )


def lattice_rounding(x: NodeSets, rounding: ByAxis) -> Float[Array, "*m dim"]:
    """`decimal_rounding`, which here counts the rounding of the floating-point type too."""
    return _if_symmetric(x, namespace(x, rounding).maximum(_decimal_unit(x, rounding), rounding))


def is_distorted(x: Nodes, decimals: Point, rounding: Point) -> Flags:
    """Whether `decimal_rounding` has surely broken a lattice.

    Short decimals by nature keep every symmetry exactly, and a tensor grid stays one when rounded.
    """

    def examine() -> Flags:
        errors, unit = _mirror_errors(x - x[:_MIRRORS, None]), 2 * decimals
        inexact = (errors <= _MIRROR_UNITS * unit).all(axis=-1) & (errors > 4 * rounding).any(
            axis=-1
        )
        return inexact.any() & ~GridLines.of(x).is_lower_set()

    return where_needed((decimals > 0).any(), examine, np.array(False))
