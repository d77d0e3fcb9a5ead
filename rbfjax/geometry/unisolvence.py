"""The polynomial degree at which a set of nodes becomes independent."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..arrays import HostNodes
from ..expansions.monomials import taylor_exponents

# Nodes this close to a curve or surface, relative to their extent, count as lying on it.
_THIN = 1e-3
# In general position the last monomial across the nodes is at least this, next to that along them,
_THINNEST = 1e-7
# and none is within this many roundings of depending on the others.
_MARGIN = 30


def polynomial_count(dim: int, degree: int) -> int:
    return math.comb(degree + dim, dim)


def generic_degree(dim: int, n: int) -> int:
    """The least degree with at least n polynomials: what scattered nodes need."""
    degree = 0
    while polynomial_count(dim, degree) < n:
        degree += 1
    return degree


def interpolation_degree(nodes: HostNodes) -> int:
    """The least degree of polynomials that take any values at the nodes.

    Block Arnoldi on the coordinates keeps the rank decisions well scaled at every degree.
    """
    n, dim = nodes.shape
    if dim == 1:
        return n - 1
    x = nodes - nodes.mean(axis=0)
    x = x / max(abs(x).max(), 1e-300)
    basis = np.full((n, n), n**-0.5)
    start, stop, degree = 0, 1, 0
    while stop < n:
        block = (x[:, :, None] * basis[:, None, start:stop]).reshape(n, -1)
        for _ in range(2):
            block -= basis[:, :stop] @ (basis[:, :stop].T @ block)
        directions, sizes, _ = np.linalg.svd(block, full_matrices=False)
        degree += 1
        most = min(n - stop, polynomial_count(dim - 1, degree))
        rank = int(np.clip(np.sum(sizes > _THIN), 1, most))
        basis[:, stop : stop + rank] = directions[:, :rank]
        start, stop = stop, stop + rank
    return degree


def needed_degree(nodes: HostNodes) -> int:
    """The degree to which an expansion must be explicit on these nodes, for εR up to 2.

    On stretched nodes the last independent polynomials are small, and what is left to the tail
    must be smaller still.
    """
    degree = interpolation_degree(nodes)
    widths = np.linalg.svd(nodes - nodes.mean(axis=0), compute_uv=False)
    if degree == 0:
        return degree
    aspect = widths[widths > 1e-8 * widths[0]][-1] / widths[0]
    excess = -1.2 * degree * np.log(aspect) - np.log(1e3)
    while excess > 0:
        degree += 4
        excess -= 4 * np.log(degree / 8)
    return degree


def in_general_position(
    x: Float[np.ndarray, "m n dim"], rounding: Float[np.ndarray, " m"]
) -> Bool[np.ndarray, " m"]:
    """Whether each set of nodes in the unit ball is neither thin nor on a curve of low degree.

    The second means that the first n monomials are independent on the nodes, by more than the
    `rounding` of the coordinates.
    """
    _, n, dim = x.shape
    top = generic_degree(dim, n)
    if top == 0:
        return np.ones(len(x), bool)
    powers = np.cumprod(np.stack([np.ones_like(x), *[x] * top]), axis=0)
    exponents = taylor_exponents(dim, top)[:n]
    columns = np.prod([powers[exponents[:, axis], :, :, axis] for axis in range(dim)], axis=0)
    triangle: Any = np.linalg.qr(np.moveaxis(columns, 0, -1), mode="r")
    pivot = abs(np.diagonal(triangle, axis1=1, axis2=2)).min(axis=1)
    widths = np.linalg.svd(x - x.mean(axis=1, keepdims=True), compute_uv=False)
    thin = widths[:, -1] < widths[:, 0] * _THINNEST ** (1 / top)
    return ~thin & (pivot > _MARGIN * rounding)
