"""The numbers with which the kernel builds one path's linear system. src/system.h has its form."""

import dataclasses
import enum
import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...expansions.monomials import log_scale, taylor_exponents
from ...geometry.unisolvence import generic_degree, polynomial_count
from ...kernels.splitting import Split, tail_series
from ..features.polar_terms import Graded, PolarTerms
from ..systems.split import eliminate

# The coordinate that stands for |x|².
_SQUARE = 3


class Family(enum.IntEnum):
    """What T is: the tail of an expansion or of a split, or a whole kernel."""

    GAUSSIAN_TAIL = 0
    SPLIT_TAIL = enum.auto()
    GAUSSIAN = enum.auto()
    QUADRIC = enum.auto()
    POLYHARMONIC = enum.auto()


class Step(NamedTuple):
    """Adds factor × coordinate × the term `parent` to the `term`. Term 0 is 1."""

    term: int
    parent: int
    coordinate: int
    factor: float


class Limits(NamedTuple):
    """A recipe tries stencils with εR in this range, points within `furthest` radii, and an
    error so far above `tolerance`. It keeps results up to the error `accepted`."""

    least_eps_radius: float
    most_eps_radius: float
    furthest: float
    tolerance: float
    accepted: float
    # Whether it leaves a doubtful result on nodes that may be a lattice.
    tests_nodes: bool = True


@dataclasses.dataclass(frozen=True, eq=False)
class Recipe:
    """The arrays that src/recipe.h reads."""

    arrays: tuple[np.ndarray, ...]


def _recipe(
    family: Family,
    choice: int,
    limits: Limits,
    degrees: tuple[int, int],
    steps: Iterable[Step],
    blocks: tuple[Graded, Graded, Graded],
    tested: tuple[int, int] = (0, 0),
    pieces: np.ndarray | None = None,
    series: np.ndarray | None = None,
    pivots: bool = True,
) -> Recipe:
    """`blocks` are S, F and Λ. A doubtful result is kept only if the first terms are independent on
    the nodes, and `tested` gives their number and degree. Each of the `pieces` has its least 4s,
    its largest q and its factor on T."""
    table, places = np.reshape(list(steps), (-1, 4)), [b.numbers.any(axis=0) for b in blocks]
    entries = [
        np.c_[np.full(used.sum(), k), np.argwhere(used), block.exponents[used]]
        for k, (block, used) in enumerate(zip(blocks, places, strict=True))
    ]
    numbers = [block.numbers[:, used].T for block, used in zip(blocks, places, strict=True)]
    arrays = [
        (
            np.int32,
            [
                family,
                choice,
                *degrees,
                *blocks[1].exponents.shape,
                *(tested if limits.tests_nodes else (0, 0)),
                pivots,
            ],
        ),
        (float, limits[:-1]),
        (np.int32, table[:, :3]),
        (float, table[:, 3]),
        (float, [[0, np.inf, 1]] if pieces is None else pieces),
        (np.int32, np.concatenate(entries)),
        (float, np.concatenate(numbers)),
        (float, np.zeros((3, 1, 1)) if series is None else series),
    ]
    return Recipe(tuple(np.ascontiguousarray(values, kind) for kind, values in arrays))


def _monomial_steps(dim: int, degree: int) -> Iterable[Step]:
    """m_α = √(|α| / α_d) x_d m_(α − e_d)."""
    exponents = taylor_exponents(dim, degree).tolist()
    places = {tuple(alpha): k for k, alpha in enumerate(exponents)}
    for term, alpha in enumerate(exponents[1:], 1):
        axis = alpha.index(max(alpha))
        parent = places[tuple(a - (d == axis) for d, a in enumerate(alpha))]
        yield Step(term, parent, axis, math.sqrt(sum(alpha) / alpha[axis]))


def _polar_steps(dim: int, labels: list[tuple[int, int, int]]) -> Iterable[Step]:
    """For the terms |x|^(2i) Y_μν, by the recurrences of `expansions/harmonics.py`."""
    for term, (mu, nu, i) in enumerate(labels[1:], 1):
        if i or dim == 1:
            parts = [((mu, nu, i - 1), _SQUARE, 1.0) if i else ((0, 0, 0), 0, 1.0)]
        elif abs(nu) == mu:  # The real or imaginary part of (x + iy)^μ
            c = math.sqrt(1 + (mu == 1)) * (-math.sqrt(1 + 0.5 / mu) if dim == 3 else 1)
            cosine, sine = (mu - 1, mu - 1, 0), (mu - 1, 1 - mu, 0)
            parts = [(cosine, 0, c), (sine, 1, -c)] if nu > 0 else [(cosine, 1, c), (sine, 0, c)]
            parts = parts[: min(mu, 2)]
        else:
            a = math.sqrt((4 * mu**2 - 1) / (mu**2 - nu**2))
            b = a * math.sqrt(((mu - 1) ** 2 - nu**2) / abs(4 * (mu - 1) ** 2 - 1))
            parts = [((mu - 1, nu, 0), 2, a), ((mu - 2, nu, 0), _SQUARE, -b)][: 1 + (b > 0)]
        yield from (Step(term, labels.index(parent), axis, c) for parent, axis, c in parts)


def _constant(numbers: np.ndarray) -> Graded:
    return Graded(numbers[None], np.zeros(numbers.shape, int))


@lru_cache(256)
def gaussian_recipe(
    choice: int, limits: Limits, dim: int, size: int, last: int, pivots: bool
) -> Recipe:
    """The terms below degree P have Λ = d_P / d_α, and the others, to `last`, S = d_α / d_P.

    Without `pivots` the kernel moves a part of Λ into S. With them degree P is in Λ too.
    """
    top, k = generic_degree(dim, size), taylor_exponents(dim, last).sum(axis=1)
    ratios = np.exp(np.sign(k - top) * (log_scale(k) - log_scale(np.array(top))))
    low = k < top + pivots
    fold = Graded(np.diag(ratios)[None], np.diag(abs(k - top)))
    slack = Graded(np.diag(ratios[low])[None], np.diag(top - k[low]))
    blocks, steps = (fold, _constant(np.eye(len(k), low.sum())), slack), _monomial_steps(dim, last)
    family, tested = Family.GAUSSIAN_TAIL, (np.sum(k < top) if pivots else size, top)
    return _recipe(family, choice, limits, (top, last), steps, blocks, tested, pivots=pivots)


@lru_cache(256)
def direct_recipe(
    choice: int, limits: Limits, dim: int, added: int, family: Family, power: int
) -> Recipe:
    """The added polynomials have F = I and Λ = 0. `power` is that of r, or of √(1 + (εr)²)."""
    count = polynomial_count(dim, added)
    none, steps = _constant(np.zeros((count, count))), _monomial_steps(dim, added)
    blocks, tested = (none, _constant(np.eye(count)), none), (count, max(added, 0))
    return _recipe(family, choice, limits, (power, 0), steps, blocks, tested)


@lru_cache(256)
def split_recipe(
    choice: int, limits: Limits, dim: int, size: int, added: int, split: Split
) -> Recipe:
    """The elimination of `rbfqr/systems/split.py`, with the terms in order of degree."""
    found, terms = eliminate(split, dim, added, size), PolarTerms.of(dim, split.degree)
    assert found is not None
    order, count = np.argsort(terms.degrees, kind="stable"), len(found.scales.numbers)
    places = np.eye(len(order), dtype=int)[order][:, found.later]
    fold = Graded(*(places @ x @ places.T for x in (-found.schur.numbers, found.schur.exponents)))
    lift = Graded(found.lift.numbers[:, order], found.lift.exponents[order])
    steps = _polar_steps(dim, list(map(tuple, np.transpose(terms)[order].tolist())))
    ends = [piece.end for piece in split.pieces]
    pieces = np.c_[[0, *split.starts][:count], ends[:count], found.scales.numbers.ravel()]
    tables = [tail_series(split, k)[:, :count] for k in range(3)]
    series = np.array([np.pad(x, ((0, max(map(len, tables)) - len(x)), (0, 0))) for x in tables])
    degrees, blocks = (split.degree, 0), (fold, lift, found.slack)
    tested = polynomial_count(dim, added), max(added, 0)
    return _recipe(
        Family.SPLIT_TAIL, choice, limits, degrees, steps, blocks, tested, pieces, series
    )
