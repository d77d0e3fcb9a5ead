"""The usual linear system, with every entry a ball."""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from ..operators.partials import chain_rule
from .kernels import Ball, Balls, Derivatives, flint

Point = Sequence[Ball]
# An operator, as the coefficient of each partial derivative.
Partials = dict[tuple[int, ...], float]


@cache
def _chain_rule(orders: tuple[int, ...]) -> list[tuple[int, int, tuple[int, ...]]]:
    """∂^α φ(|z|²) = Σ_k Π_i [α_i! / (k_i! (α_i − 2k_i)!) (2z_i)^(α_i − 2k_i)] φ^(|α| − |k|).

    Each term is its number, the order of the derivative of φ, and the powers of z.
    """
    terms = []
    for ks in itertools.product(*(range(a // 2 + 1) for a in orders)):
        pairs = list(zip(orders, ks, strict=True))
        number = math.prod(math.perm(a, 2 * k) // math.factorial(k) << a - 2 * k for a, k in pairs)
        terms.append((number, sum(orders) - sum(ks), tuple(a - 2 * k for a, k in pairs)))
    return terms


def _product(x: Point, exponents: Sequence[int]) -> Ball:
    """x^exponents. A ball round zero has no power in python-flint."""
    return math.prod(u for u, k in zip(x, exponents, strict=True) for _ in range(k))


def translate(phi: Derivatives, op: Partials, x: Point, y: Point) -> Ball:
    """The operator on φ(|x − y|²), as a function of x."""
    z = [a - b for a, b in zip(x, y, strict=True)]
    values = phi(sum([u * u for u in z]), max(map(sum, op)))
    if len(values) == 1:
        return sum(op.values()) * values[0]
    return sum(
        c * sum(n * values[k] * _product(z, p) for n, k, p in terms)
        for orders, c in op.items()
        for terms in [_chain_rule(orders)]
    )


def monomial(op: Partials, exponents: Sequence[int], x: Point) -> Ball:
    """The operator on x^exponents."""
    return sum(
        flint().arb(c)
        * math.prod(map(math.perm, exponents, orders))
        * _product(x, [e - k for e, k in zip(exponents, orders, strict=True)])
        for orders, c in op.items()
    )


class BallSystem(NamedTuple):
    """Translates of a kernel and polynomials up to `degree`. `eps` is a matrix or its diagonal."""

    phi: Derivatives
    eps: Point | Sequence[Point]
    nodes: Sequence[Point]
    degree: int

    def _exponents(self) -> list[list[int]]:
        axes = range(len(self.eps))
        chosen = (itertools.combinations_with_replacement(axes, k) for k in range(self.degree + 1))
        return [[each.count(axis) for axis in axes] for each in itertools.chain(*chosen)]

    def _stretched(self, points: Sequence[Point]) -> list[Point]:
        eps = np.array(self.eps, object)
        return [(eps * x if eps.ndim == 1 else eps @ x).tolist() for x in points]

    def samples(self, op: Partials, points: Sequence[Point]) -> list[list[Ball]]:
        """For each point, the operator on the translates and then on the polynomials."""
        exponents, centers = self._exponents(), self._stretched(self.nodes)
        eps = np.array(self.eps, object)
        stretched_op = chain_rule(op, eps, eps.ndim == 1)
        return [
            [translate(self.phi, stretched_op, z, y) for y in centers]
            + [monomial(op, each, x) for each in exponents]
            for x, z in zip(points, self._stretched(points), strict=True)
        ]

    def _kernel_matrix(self) -> list[list[Ball]]:
        """Φ, which is symmetric."""
        x, identity = self._stretched(self.nodes), {(0,) * len(self.eps): 1.0}
        lower = [
            [translate(self.phi, identity, x[i], y) for y in x[: i + 1]] for i in range(len(x))
        ]
        return [row + [below[i] for below in lower[i + 1 :]] for i, row in enumerate(lower)]

    def solve(self, columns: Sequence[Sequence[Ball]]) -> Balls:
        """[[Φ, P], [Pᵀ, 0]]⁻¹ times the columns, which are filled up with zeros.

        It raises ZeroDivisionError if the working precision cannot show the matrix to be regular.
        """
        exponents, rows = self._exponents(), self._kernel_matrix()
        for row, x in zip(rows, self.nodes, strict=True):
            row += [_product(x, each) for each in exponents]
        n, size, matrix = len(rows), len(rows[0]), flint().arb_mat
        rows += [[row[i] for row in rows] + [0] * (size - n) for i in range(n, size)]
        rhs = matrix([[*column, *[0] * (size - len(column))] for column in columns]).transpose()
        return matrix(rows).solve(rhs)

    def weights(self, op: Partials, points: Sequence[Point]) -> Balls:
        """An (n, m) matrix."""
        return flint().arb_mat(self.solve(self.samples(op, points)).tolist()[: len(self.nodes)])
