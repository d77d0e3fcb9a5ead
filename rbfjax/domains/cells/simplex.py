"""Gauss rules and Lagrange polynomials on a simplex, in barycentric coordinates."""

import itertools
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from ...runtime.arrays import AnyArray, namespace
from ..facets import Cells

Barycentric = Float[np.ndarray, "points corners"]


class Gauss(NamedTuple):
    """The weights add up to the volume of the unit simplex, 1 / dim!."""

    points: Barycentric
    weights: Float[np.ndarray, " points"]


@cache
def gauss_rule(dim: int, degree: int) -> Gauss:
    """Exact to that degree: a product of Gauss–Jacobi rules on the simplex as a collapsed cube."""
    if dim == 0:
        return Gauss(np.ones((1, 1)), np.ones(1))
    x, w = scipy.special.roots_jacobi(degree // 2 + 1, dim - 1, 0)[:2]
    base, heights = gauss_rule(dim - 1, degree), (1 + x) / 2
    points = [np.c_[(1 - t) * base.points, np.full(len(base.points), t)] for t in heights]
    return Gauss(np.concatenate(points), np.outer(w / 2**dim, base.weights).ravel())


def lattice(dim: int, degree: int) -> Barycentric:
    """The nodes of the Lagrange polynomials."""
    steps = itertools.product(range(degree + 1), repeat=dim + 1)
    return np.array([step for step in steps if sum(step) == degree]) / degree


def lagrange(degree: int, points: Barycentric) -> Float[np.ndarray, "points nodes"]:
    """The polynomial of the node a / degree is Π_k Π_(j < a_k) (degree λ_k − j) / (j + 1)."""
    columns = []
    for node in np.rint(degree * lattice(points.shape[1] - 1, degree)).astype(int):
        factors = (
            (degree * points[:, k] - j) / (j + 1) for k, a in enumerate(node) for j in range(a)
        )
        columns.append(math.prod(factors))
    return np.stack(columns, axis=1)


def lagrange_slopes(degree: int, points: Barycentric) -> Float[np.ndarray, "points dim nodes"]:
    """Along the edges from the first corner, by a complex step."""
    corners = np.eye(points.shape[1])
    steps = 1e-100j * (corners[1:] - corners[0])
    return np.stack([np.imag(lagrange(degree, points + step)) * 1e100 for step in steps], axis=1)


def cross(tangents: AnyArray) -> Any:
    """The vector n with n · v = det [v; tangents], for (..., dim − 1, dim) tangents."""
    xp, dim = namespace(tangents), tangents.shape[-1]
    if dim == 1:
        return np.ones((*tangents.shape[:-2], 1))
    if dim == 2:
        return tangents[..., 0, ::-1] * np.array([1, -1])
    return xp.cross(tangents[..., 0, :], tangents[..., 1, :])


def determinant(matrix: AnyArray) -> AnyArray:
    return (matrix[..., 0, :] * cross(matrix[..., 1:, :])).sum(axis=-1)


def edges(corners: AnyArray) -> Any:
    """The edges from the first corner."""
    return corners[..., 1:, :] - corners[..., :1, :]


def positive(x: np.ndarray, cells: Cells) -> Cells:
    """The simplices, with two corners exchanged where the determinant is negative."""
    mirrored = determinant(edges(x[cells])) < 0
    return np.where(mirrored[:, None], cells[:, [1, 0, *range(2, cells.shape[1])]], cells)


def hat_gradients(corners: AnyArray) -> Float[Any, "cells corners dim"]:
    """The gradients of the barycentric coordinates, times the determinant of the `edges`."""
    sides, dim = edges(corners), corners.shape[-1]
    others = [(-1) ** k * cross(sides[:, np.delete(np.arange(dim), k)]) for k in range(dim)]
    return namespace(corners).stack([-sum(others), *others], axis=1)
